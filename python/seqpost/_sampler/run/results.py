"""The numbers of a finished pass, as plain data."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

from seqpost._ground.check import Check, any_withholds, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean, withheld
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
        """Returns the results with these diagnostics too, and the warnings of those that failed.

        They are of the model, and not of one date's draws. So one that withholds does so at its own
        observation and at every later date.
        """
        warnings = tuple(dict.fromkeys(self.warnings + warnings_of(checks)))
        results = dataclasses.replace(self, checks=(*self.checks, *checks), warnings=warnings)
        doubted = [check.at for check in checks if any_withholds([check])]
        if not doubted:
            return results
        results = results.withheld_at({date for date in self.reports if date >= min(doubted)})
        return dataclasses.replace(results, estimates=Estimates(*map(withheld, self.estimates)))

    def withheld_at(self, dates: Collection[int]) -> "Results":
        """Returns the results with an infinite NSE in all that rests on the draws at these dates."""
        log_ml, log_score, log_ml_smc = self.estimates
        if self.size in dates or self.burn_in in dates:
            log_score = withheld(log_score)
        if self.size in dates:
            # Where the simulator's log ML is the fit's own, it is in doubt under both its names.
            log_ml_smc = withheld(log_ml_smc) if log_ml_smc == log_ml else log_ml_smc
            log_ml = withheld(log_ml)
        reports = {
            date: report.withheld() if date in dates else report
            for date, report in self.reports.items()
        }
        estimates = Estimates(log_ml, log_score, log_ml_smc)
        return dataclasses.replace(self, estimates=estimates, reports=reports)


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
    results = Results(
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
    return results.withheld_at({check.at for check in checks if any_withholds([check])})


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
