"""Continues a finished run over further observations."""

import dataclasses
import math
import os
import time
from typing import Any

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Plan, Position
from .._algorithm.policies import Replay
from .._algorithm.population import Batch
from .._algorithm.results import Results, as_estimates, build_results, product_estimates
from .._algorithm.simulator import Run
from .._core import CloudRow
from .._ground.errors import InputError
from .._ground.estimate import Estimate, log_of_mean, standard_error
from .._ground.types import Tree
from .._importance import annealing, estimates
from .._importance.weights import log_mean
from .._models.compiled import Compiled
from .._models.definition import Definition
from .._models.identity import difference, identity
from .._native.hardware import Device
from .._reading.returns import read_returns
from .finish import learnt
from .fitted import Fitted
from .memory import device_for, population_for
from .passes import adaptive_pass, local_estimation, refined, simulate, totals_for
from .request import checked_functions, new_plan, suits_a_flow
from .restriction import restricted, unrestricted
from .workers import Observers

# Without a search, an update goes at most this many observations past the last one, and only while
# they fall short of the model's best days by fewer nats than this.
_MOST_UNSEARCHED, _MOST_SHORTFALL = 32, 6


def reading_options(fit: Fitted) -> Tree:
    return dict(fit.model.options.get("reading", {})) if isinstance(fit.model, Compiled) else {}


def updated(fit: Fitted, new: Any, functions: Any, device: str, threads: int | None) -> Fitted:
    """`new` is a longer model, further observations, or a file of them."""
    if isinstance(new, Definition):
        if reason := difference(new, fit.results.plan.model, as_start=True):
            raise InputError(f"the new model does not continue this fit, which is of {reason}")
        model = new.labelled_as(fit.model).tuned(fit.results.plan.model.get("tuning"))
    else:
        files = (
            list(new.values()) if isinstance(new, dict) else new if isinstance(new, list) else [new]
        )
        old, is_file = fit.job("update").model, files and isinstance(files[0], str | os.PathLike)
        if is_file:
            new = (
                read_returns(new, **reading_options(fit))
                if (own := old.read_file(new)) is None
                else own
            )
        model = old.extended(new)
    if model.size == fit.results.size:
        return fit
    model = refined(model)
    functions = fit.functions if functions is None else checked_functions(functions)
    job = dataclasses.replace(fit, model=model, functions=functions).job("update")
    whole, share = unrestricted(fit.results)
    results = restricted(_continued(job, whole, device_for(job, device, threads)), share)
    theta = results.cloud[: model.prior.dims, :, 0]
    return Fitted(results.checked(model.checks(theta)), model, model.dates, functions)


def _continued(job: Job, old: Results, device: Device) -> Results:
    started, stops = time.perf_counter(), (*old.plan.stops, job.model.size)
    plan = dataclasses.replace(old.plan, model=identity(job.model), stops=stops, origin="")
    is_same_state = len(old.cloud) == job.model.prior.dims + len(CloudRow) + job.model.states()
    if not (plan.has_simulator and job.model.has_fixed_past() and is_same_state):
        return _afresh(job, old, plan, device)
    if not plan.settings.evidence:
        new = _simulated(job, old, plan, device, job.groups, job.particles)
        by_group = old.group_log_ml + new.group_log_ml, old.group_log_score + new.group_log_score
        products = product_estimates(*by_group)
        new = dataclasses.replace(
            new, group_log_ml=by_group[0], group_log_score=by_group[1], estimates=products
        )
    else:
        new = (_reweighted if _is_calm(job, old, device) else _searched)(job, old, plan, device)
    return dataclasses.replace(
        new,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        checks={
            "names": [*old.checks["names"], *new.checks["names"]],
            "numbers": np.vstack([old.checks["numbers"].reshape(-1, 3), new.checks["numbers"]]),
        },
        predictive=_joined(old.predictive, new.predictive),
        cycles=_joined(old.cycles, new.cycles),
        steps=_joined(old.steps, new.steps) if len(new.steps["acceptance"]) else old.steps,
        reports={key: old.reports[key] for key in map(str, plan.dates)} | new.reports,
        seconds=time.perf_counter() - started,
    )


def _afresh(job: Job, old: Results, plan: Plan, device: Device) -> Results:
    """A new fit. Where no simulator ran, it learns from the old particles, if they have the same rows."""
    job, dims = dataclasses.replace(job, sized=not plan.guide), job.model.prior.dims
    by_flow = plan.by_flow or suits_a_flow(job, plan.settings, set(plan.dates))
    fresh = new_plan(job, plan.settings, set(plan.dates), by_flow)
    if not plan.has_simulator and old.theta_names == job.model.prior.theta_names:
        job = dataclasses.replace(job, start=old.cloud[:dims].reshape(dims, -1))
        fresh = dataclasses.replace(
            new_plan(job, plan.settings, set(plan.dates), by_flow), from_draws=plan.from_draws
        )
    return adaptive_pass(job, fresh, device, Observers())


def _place(old: Results, groups: int, particles: int) -> Tree:
    """Where the old run stopped, for its first few groups and an even share of their particles."""
    cycles, kept = old.plan.cycles, np.arange(particles) * old.log_weights.shape[1] // particles
    return {
        "position": Position.whole(old.size),
        "cycle": len(cycles),
        "step": sum(len(cycle.steps) for cycle in cycles),
        "cloud": old.cloud[:, :groups][..., kept],
        "log_weights": old.log_weights[:groups, kept],
    }


def _simulated(
    job: Job, old: Results, plan: Plan, device: Device, groups: int, particles: int
) -> Results:
    batch = Batch(job.seed, old.pass_number, 0, groups, particles)
    return simulate(job, plan, batch, device, _place(old, groups, particles), lambda run: None)


def _is_calm(job: Job, old: Results, device: Device) -> bool:
    """Whether, by a pilot's draws, the news leaves the posterior near where it was last searched."""
    plan, size = old.plan, job.model.size
    if old.group_evidence is None or plan.tempering != "data":
        return False
    proposal = plan.proposals[-1]
    if size - proposal.count > _MOST_UNSEARCHED:
        return False
    batch = Batch(job.seed, old.pass_number, 0, 8, min(job.particles, 256), ("pilot", size))
    population = population_for(job.resized(8, batch.particles), plan, batch, device)
    annealing.draw(population, proposal, 0)
    weights = population.preview(proposal.count, size)
    rss, levels = weights.rss(), log_mean(weights.log_mean, 1)
    if not rss.min() > plan.settings.rss_threshold * rss[0]:
        return False
    # Another mode can hardly predict better than this one does on its best days.
    best = np.quantile(old.predictive["log_pl"][: proposal.count][-250:], 0.9)
    return bool(np.maximum(best - np.diff(levels), 0).sum() <= _MOST_SHORTFALL)


def _reweighted(job: Job, old: Results, plan: Plan, device: Device) -> Results:
    """The same particles with new weights. Each group's ML is multiplied by its mean weight."""
    assert old.group_evidence is not None
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = population_for(job, plan, batch, device)
    run = Run(population, Replay(plan), job.functions, _place(old, job.groups, job.particles))
    logs = old.group_evidence + population.preview(old.size, job.model.size).log_mean
    run.go(lambda run: None)
    totals = totals_for(job)
    totals.add(run.outputs())
    new = build_results(job, plan, totals, old.pass_number, None, 0.0)
    levels = log_mean(logs, 1)
    errors = standard_error(np.diff(np.exp(logs - levels[:, None]), axis=0))
    return dataclasses.replace(
        new,
        estimates=_estimates(old, log_of_mean(logs[-1]), new),
        predictive=new.predictive | {"log_pl": np.diff(levels), "nse": errors},
        group_evidence=old.group_evidence,
        pareto_k=old.pareto_k,
        draws=old.draws,
    )


def _searched(job: Job, old: Results, plan: Plan, device: Device) -> Results:
    """Learns, freezes and estimates, over the new observations alone."""
    new = _simulated(job, old, plan, device, *(plan.guide or (job.groups, job.particles)))
    was = dataclasses.replace(old.estimate("log_ml"), value=float(old.predictive["log_pl"].sum()))
    gain = new.estimate("log_ml_smc")
    # The simulator went on from the old particles, so its check of the new estimate starts there.
    smc = Estimate(
        old.estimate("log_ml").value + gain.value, math.hypot(was.nse, gain.nse), gain.groups
    )
    made = learnt(job, new.plan, device, Observers(), old.size)
    simulated = dataclasses.replace(new, plan=made, estimates=as_estimates(smc, smc, smc))
    found = local_estimation(job, simulated, device, Observers()).results(old.size, was)
    return dataclasses.replace(found, estimates=_estimates(old, found.estimate("log_ml"), new))


def _estimates(old: Results, log_ml: Estimate, simulated: Results) -> Tree:
    was, score = old.estimate("log_ml"), old.estimate("log_score")
    # Log ML at the burn-in is as it was.
    early = Estimate(was.value - score.value, math.sqrt(max(score.nse**2 - was.nse**2, 0)), 0)
    smc, gain = old.estimate("log_ml_smc"), simulated.estimate("log_ml_smc")
    smc = Estimate(smc.value + gain.value, math.hypot(smc.nse, gain.nse), gain.groups)
    return as_estimates(log_ml, estimates.difference(log_ml, early) if old.burn_in else log_ml, smc)


def _joined(old: Tree, new: Tree) -> Tree:
    return {name: np.concatenate([old[name], new[name]]) for name in old}
