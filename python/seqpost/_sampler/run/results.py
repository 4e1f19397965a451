"""The numbers of a finished pass, as plain data."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.check import Check, any_withholds, as_believed, warnings_of
from seqpost._ground.estimate import Estimate, log_of_mean, withheld
from seqpost._ground.types import Floats

from ..importance import estimates
from ..importance.checks import check_requested_nse, checks_at_date
from ..importance.estimating import Drawn
from ..importance.weights import pareto_k
from ..particles.job import Job
from ..particles.proposal import Proposal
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
    # Importance sampling leaves this in blocks, which `records` expands.
    predictive: Predictive
    reports: dict[int, Report]
    cloud: Floats
    log_weights: Floats
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]
    seconds: float = 0.0
    # Importance sampling's log ML at the ends of those blocks, under the prior before any restriction.
    log_mls: dict[int, Estimate] = dataclasses.field(default_factory=dict)
    # These are of importance sampling, at the last date where it drew afresh: each group's log ML,
    # the tail of the weights, and the number of draws.
    group_evidence: Floats | None = None
    pareto_k: float | None = None
    draws: int = 0
    # The log of the prior's valid share, if the prior is restricted.
    log_share: Estimate | None = None
    # The part of log ML that is the density of a ragged edge after the sample, if there is one.
    log_edge: Estimate | None = None

    @property
    def size(self) -> int:
        """The number of observations."""
        return self.design.model.size

    @property
    def log_ml_pooled(self) -> Estimate:
        """The sum of the log predictive likelihoods and any edge's, with the NSE of log ML."""
        total = float(self.predictive.log_pl.sum()) + float(self.log_edge or 0)
        return dataclasses.replace(self.estimates.log_ml, value=total)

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
        log_mls = {
            date: withheld(one) if date in dates else one for date, one in self.log_mls.items()
        }
        headline = Estimates(log_ml, log_score, log_ml_smc)
        return dataclasses.replace(self, estimates=headline, reports=reports, log_mls=log_mls)


def importance_results(
    job: Job,
    design: InnerDesign,
    pass_number: int,
    proposals: Sequence[Proposal],
    drawn: Mapping[int, Drawn],
    cloud: Floats,
) -> Results:
    """Combines and checks the draws from these proposals, the last of which is at the sample's end."""
    log_mls = {0: Estimate(0.0, 0.0, job.groups)}
    checks: list[Check] = []
    reports = {}
    for proposal in proposals:
        count, draws = proposal.count, proposal.rounds * job.groups * job.particles
        at_date = drawn[count]
        log_ml = estimates.log_ml(at_date)
        found = checks_at_date(proposal, at_date, draws, log_ml)
        log_mls[count] = as_believed(log_ml, found)
        checks += found
        if at_date.names:
            reports[count] = Report(at_date.names, estimates.moments_table(at_date, job.particles))

    # The loop has left `count`, `draws`, `at_date` and `log_ml` at the end of the sample.
    if job.nse is not None:
        checks.append(check_requested_nse(log_ml, job.nse, count, draws))
    notes = [at_date.note] if at_date.note else []
    results = Results(
        **_about_call(job, design, pass_number, [*notes, *warnings_of(checks)]),
        device=at_date.device,
        history=History.empty(job.groups),
        estimates=headline_estimates(log_ml, log_mls, job.burn_in),
        predictive=estimates.record_by_block(log_mls),
        reports=reports,
        cloud=cloud,
        log_weights=np.zeros(cloud.shape[1:]),
        checks=tuple(checks),
        log_mls=log_mls,
        group_evidence=at_date.corrected_log_ml(),
        pareto_k=pareto_k(at_date.tail),
        draws=draws,
    )
    return results.withheld_at({check.at for check in checks if any_withholds([check])})


def headline_estimates(
    log_ml: Estimate, log_mls: Mapping[int, Estimate], burn_in: int | None
) -> Estimates:
    """Returns importance sampling's figures, given log ML at the end and at earlier dates."""
    has_burn_in = burn_in and burn_in in log_mls
    log_score = estimates.difference(log_ml, log_mls[burn_in or 0]) if has_burn_in else log_ml
    return Estimates(log_ml, log_score, log_ml)


def simulator_results(job: Job, pass_number: int, run: Simulation) -> Results:
    """Returns the results that the paper's simulator gives by itself."""
    results = Results(
        **_about_call(job, run.design, pass_number, run.warnings),
        device=run.device,
        history=run.history,
        estimates=Estimates(run.log_ml, log_of_mean(run.history.group_log_score), run.log_ml),
        predictive=run.predictive,
        reports=run.reports,
        cloud=run.cloud,
        log_weights=run.log_weights,
        checks=run.checks,
    )
    return results.withheld_at({check.at for check in run.checks if any_withholds([check])})


def _about_call(
    job: Job, design: InnerDesign, pass_number: int, warnings: Sequence[str]
) -> dict[str, Any]:
    """Returns the fields that either sampler fills alike, with the job's warnings before these."""
    return {
        "design": design,
        "seed": job.seed,
        "pass_number": pass_number,
        "precision": job.precision,
        "burn_in": job.burn_in,
        "theta_names": job.model.prior.theta_names,
        "warnings": tuple(dict.fromkeys([*job.warnings, *job.model.warnings, *warnings])),
    }
