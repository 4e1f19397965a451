"""The numbers of the simulator's run, as plain data."""

import dataclasses
from typing import NamedTuple

import numpy as np

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean
from seqpost._ground.types import Floats

from .design import InnerDesign
from .job import Job
from .policies import Ending, test_functions
from .statistics import summarise
from .totals import Predictive, Totals

# Beyond this spread of the groups' log ML, a few groups carry the mean and the NSE is too small.
_GROUP_SPREAD = 1.5


class Report(NamedTuple):
    """For each name, a row of mean, SD, NSE and RNE."""

    names: list[str]
    table: Floats


class History(NamedTuple):
    """How the simulator fared: by group, by cycle, and by step, where `rne` is by test function too."""

    test_functions: tuple[str, ...]
    group_log_ml: Floats
    group_log_score: Floats
    rss: Floats
    correlation: Floats
    acceptance: Floats
    rne: Floats
    likelihood_seconds: float

    @classmethod
    def none(cls, groups: int) -> "History":
        unknown, nothing = np.full(groups, np.nan), np.empty(0)
        return cls((), unknown, unknown, nothing, nothing, nothing, np.empty((0, 0)), 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    design: InnerDesign
    device: str
    history: History
    predictive: Predictive
    reports: dict[int, Report]
    cloud: Floats
    log_weights: Floats
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]

    @property
    def log_ml(self) -> Estimate:
        """The paper's estimator."""
        return log_of_mean(self.history.group_log_ml)


def _checks(design: InnerDesign, totals: Totals) -> tuple[Check, ...]:
    warning = (
        f"The log density was NaN in {totals.nan_count:,} evaluations, which counted as minus "
        "infinity. If that is not overflow, the prior allows values that the model does not."
    )
    nans = Check("nan_densities", design.model.size, totals.nan_count, 0, warning)
    if design.settings.evidence:
        return (nans,)
    spread = float(totals.log_ml.std(ddof=1))
    warning = (
        f"The groups' log ML estimates have a standard deviation of {spread:.1f}, so log_ml is "
        "probably too low and its NSE too small. Use more particles in each group."
    )
    return nans, Check("group_spread", design.model.size, spread, _GROUP_SPREAD, warning)


def simulation_of(
    job: Job, design: InnerDesign, totals: Totals, endings: list[Ending] | None = None
) -> Simulation:
    """`endings` is the adaptive policy's account of its cycles; a replay has none."""
    last_stages, checks = totals.cycle_ends - 1, _checks(design, totals)
    correlation = [np.nan] * len(last_stages) if endings is None else [left for left, _ in endings]
    history = History(
        test_functions(job.model, design.settings),
        totals.log_ml,
        totals.log_score,
        totals.stage_rss()[last_stages],
        np.array(correlation),
        *totals.step_statistics(),
        totals.likelihood_seconds,
    )
    reports = {
        count: Report(names, summarise(moments[:, 0], moments[:, 1], job.particles))
        for count, (names, moments) in totals.reports.items()
    }
    return Simulation(
        design,
        ", ".join(totals.devices),
        history,
        totals.predictive(),
        reports,
        totals.cloud,
        totals.log_weights,
        checks,
        (*totals.notes, *design.warnings, *warnings_of(checks)),
    )
