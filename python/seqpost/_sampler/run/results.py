"""The numbers of a finished pass, as plain data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from seqpost._ground.check import Check, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean
from seqpost._ground.types import Floats

from ..importance.estimates import Sampled, difference
from ..particles.job import Job
from ..smc.design import InnerDesign
from ..smc.simulation import History, Report, Simulation
from ..smc.totals import Predictive


class Estimates(NamedTuple):
    """A pass's headline figures."""

    log_ml: Estimate
    # The log predictive likelihood of the observations after the burn-in.
    log_score: Estimate
    # The simulator's own log ML, which is the paper's estimator. It is `log_ml` if none ran.
    log_ml_smc: Estimate


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """All that one pass leaves, which is also what a file holds of it."""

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
    # These are of importance sampling, at the last date where it drew afresh: each group's log ML,
    # the tail of the weights, and the number of draws.
    group_evidence: Floats | None = None
    pareto_k: float | None = None
    draws: int = 0
    # The log of the prior's valid share, if the prior is restricted.
    log_share: Estimate | None = None

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.design.model.size

    @property
    def log_ml_pooled(self) -> Estimate:
        """The sum of the log predictive likelihoods, with the NSE of log ML."""
        return dataclasses.replace(self.estimates.log_ml, value=float(self.predictive.log_pl.sum()))

    def checked(self, checks: Sequence[Check]) -> "Results":
        """Returns the results with these diagnostics too, and the warnings of those that failed."""
        warnings = tuple(dict.fromkeys(self.warnings + warnings_of(checks)))
        return dataclasses.replace(self, checks=(*self.checks, *checks), warnings=warnings)


def assemble_results(
    job: Job,
    design: InnerDesign,
    pass_number: int,
    simulated: Simulation | None,
    sampled: Sampled | None,
    seconds: float,
) -> Results:
    """Takes every number from importance sampling if that ran, and otherwise from the simulator."""
    stages = [stage for stage in (simulated, sampled) if stage]
    reports: dict[int, Report] = {}
    checks: list[Check] = []
    warnings = [*job.warnings, *job.model.warnings]
    for stage in stages:
        reports |= stage.reports
        checks += stage.checks
        warnings += stage.warnings
    return Results(
        design=design,
        seed=job.seed,
        pass_number=pass_number,
        precision=job.precision,
        device=stages[0].device,
        burn_in=job.burn_in,
        theta_names=job.model.prior.theta_names,
        history=simulated.history if simulated else History.empty(job.groups),
        estimates=_headline_estimates(job, simulated, sampled),
        predictive=stages[-1].predictive,
        reports=reports,
        cloud=stages[-1].cloud,
        log_weights=stages[-1].log_weights,
        checks=tuple(checks),
        warnings=tuple(dict.fromkeys(warnings)),
        seconds=seconds,
        group_evidence=sampled.group_log_ml if sampled else None,
        pareto_k=sampled.pareto_k if sampled else None,
        draws=sampled.draws if sampled else 0,
    )


def _headline_estimates(
    job: Job, simulated: Simulation | None, sampled: Sampled | None
) -> Estimates:
    if sampled is None:
        assert simulated
        log_score = log_of_mean(simulated.history.group_log_score)
        return Estimates(simulated.log_ml, log_score, simulated.log_ml)
    log_ml = log_score = sampled.log_ml[job.model.size]
    if job.burn_in and job.burn_in in sampled.log_ml:
        log_score = difference(log_ml, sampled.log_ml[job.burn_in])
    return Estimates(log_ml, log_score, simulated.log_ml if simulated else log_ml)
