"""The results of the simulator's run, as plain data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean
from seqpost._ground.types import Floats

from ..particles.job import Job
from ..particles.statistics import summarise
from .design import InnerDesign
from .policies import Ending, test_functions
from .totals import Predictive, Totals

# Beyond this SD of the groups' log ML, a few groups carry the mean and the NSE is too small.
_GROUP_SPREAD_LIMIT = 1.5


class Report(NamedTuple):
    """The posterior's moments at one date: for each name, a row of mean, SD, NSE and RNE."""

    names: list[str]
    table: Floats

    def withheld(self, rows: Sequence[int] | slice = slice(None)) -> "Report":
        """Returns it with an infinite NSE, and so an RNE of zero, in these rows or else in all."""
        table = self.table.copy()
        table[rows, 2:] = np.inf, 0
        return Report(self.names, table)


class History(NamedTuple):
    """How the simulator fared."""

    test_functions: tuple[str, ...]
    # These two are by group.
    group_log_ml: Floats
    group_log_score: Floats
    # These two are by cycle: the RSS that ended its C phase, and the correlation that its M phase left.
    rss: Floats
    correlation: Floats
    # These two are by Metropolis step, and `rne` is by test function too.
    acceptance: Floats
    rne: Floats
    likelihood_seconds: float

    @classmethod
    def empty(cls, groups: int) -> "History":
        """Returns the history of a fit in which the simulator did not run."""
        unknown, nothing = np.full(groups, np.nan), np.empty(0)
        return cls((), unknown, unknown, nothing, nothing, nothing, np.empty((0, 1)), 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A finished run of the simulator, over all its groups."""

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
        """The paper's estimate: the log of the mean, over groups, of each one's product of weights."""
        return log_of_mean(self.history.group_log_ml)


def assemble_simulation(
    job: Job, design: InnerDesign, totals: Totals, endings: list[Ending] | None = None
) -> Simulation:
    """Turns a run's totals into its results. Only an adaptive run has `endings`."""
    if endings is None:
        correlation = np.full(len(totals.cycle_ends), np.nan)
    else:
        correlation = np.array([ending.correlation for ending in endings])
    acceptance, rne = totals.step_statistics()
    history = History(
        test_functions=test_functions(job.model, design.settings),
        group_log_ml=totals.log_ml,
        group_log_score=totals.log_score,
        rss=totals.stage_rss()[totals.cycle_ends - 1],
        correlation=correlation,
        acceptance=acceptance,
        rne=rne,
        likelihood_seconds=totals.likelihood_seconds,
    )
    reports = {
        count: Report(names, summarise(moments[:, 0], moments[:, 1], job.particles))
        for count, (names, moments) in totals.reports.items()
    }
    checks = _check_run(design, totals)
    return Simulation(
        design=design,
        device=", ".join(totals.devices),
        history=history,
        predictive=totals.predictive(),
        reports=reports,
        cloud=totals.cloud,
        log_weights=totals.log_weights,
        checks=checks,
        warnings=(*totals.notes, *design.warnings, *warnings_of(checks)),
    )


def _check_run(design: InnerDesign, totals: Totals) -> tuple[Check, ...]:
    """Checks for NaN densities and, where log ML is the simulator's own, the groups' spread."""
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
        "probably too low, and its NSE is withheld. Use more particles in each group."
    )
    size = design.model.size
    return nans, Check("group_spread", size, spread, _GROUP_SPREAD_LIMIT, warning, withholds=True)
