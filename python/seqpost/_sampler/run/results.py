"""The numbers of a finished pass, as plain data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean
from seqpost._ground.types import Floats

from ..importance.estimates import Sampled, difference
from ..smc.design import InnerDesign
from ..smc.job import Job
from ..smc.simulation import History, Report, Simulation
from ..smc.totals import Predictive


class Estimates(NamedTuple):
    """`evidence` differs from `log_ml` only in a fit that was stored in format version 1."""

    log_ml: Estimate
    evidence: Estimate
    log_score: Estimate
    log_ml_smc: Estimate


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    design: InnerDesign
    seed: int
    pass_number: int
    precision: str
    device: str
    burn_in: int | None
    theta_names: tuple[str, ...]
    history: History
    estimates: Estimates
    predictive: Predictive
    reports: dict[int, Report]
    cloud: Floats
    log_weights: Floats
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]
    seconds: float
    # Importance sampling's log ML by group, where it was last estimated afresh, its tail and its draws.
    group_evidence: Floats | None = None
    pareto_k: float | None = None
    draws: int = 0
    # Where the prior is restricted: the log of its valid share.
    log_share: Estimate | None = None

    @property
    def size(self) -> int:
        return self.design.model.size

    @property
    def log_ml_pooled(self) -> Estimate:
        return dataclasses.replace(self.estimates.log_ml, value=float(self.predictive.log_pl.sum()))

    def checked(self, checks: Sequence[Check]) -> "Results":
        """With these diagnostics too, and the warnings of those that failed."""
        warnings = tuple(dict.fromkeys(self.warnings + warnings_of(checks)))
        return dataclasses.replace(self, checks=(*self.checks, *checks), warnings=warnings)


def product_estimates(history: History) -> Estimates:
    """The paper's estimator throughout."""
    log_ml = log_of_mean(history.group_log_ml)
    return Estimates(log_ml, log_ml, log_of_mean(history.group_log_score), log_ml)


def results_of(
    job: Job,
    design: InnerDesign,
    pass_number: int,
    simulated: Simulation | None,
    sampled: Sampled | None,
    seconds: float,
) -> Results:
    """Every number is importance sampling's where that ran, and otherwise the simulator's."""
    stages = [stage for stage in (simulated, sampled) if stage]
    history = simulated.history if simulated else History.none(job.groups)
    if sampled:
        log_ml, early = sampled.log_ml[job.model.size], sampled.log_ml.get(job.burn_in or -1)
        score = difference(log_ml, early) if early else log_ml
        estimates = Estimates(log_ml, log_ml, score, simulated.log_ml if simulated else log_ml)
    else:
        estimates = product_estimates(history)
    warnings = [*job.warnings, *job.model.warnings, *(w for s in stages for w in s.warnings)]
    return Results(
        design=design,
        seed=job.seed,
        pass_number=pass_number,
        precision=job.precision,
        device=stages[0].device,
        burn_in=job.burn_in,
        theta_names=job.model.prior.theta_names,
        history=history,
        estimates=estimates,
        predictive=stages[-1].predictive,
        reports={count: one for stage in stages for count, one in stage.reports.items()},
        cloud=stages[-1].cloud,
        log_weights=stages[-1].log_weights,
        checks=tuple(check for stage in stages for check in stage.checks),
        warnings=tuple(dict.fromkeys(warnings)),
        seconds=seconds,
        group_evidence=sampled.group_log_ml if sampled else None,
        pareto_k=sampled.pareto_k if sampled else None,
        draws=sampled.draws if sampled else 0,
    )
