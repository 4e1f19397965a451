"""Continues a finished run over further observations."""

import dataclasses
import itertools
import math
import os
import time
from typing import Any

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Plan, Position, Station
from .._algorithm.population import Batch
from .._algorithm.results import Results, as_estimates, product_estimates
from .._ground.errors import InputError
from .._ground.estimate import Estimate, log_of_mean
from .._ground.types import Tree
from .._importance.proposals import ROUGHLY, Bench
from .._models.compiled import Compiled
from .._models.definition import Definition
from .._models.identity import difference, identity
from .._native.hardware import Device
from .._reading.returns import read_returns
from .finish import surveyed
from .fitted import Fitted
from .memory import device_for, population_for
from .passes import local_weighing, simulate
from .request import checked_functions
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
        model = new.labelled_as(fit.model)
    else:
        old, is_file = fit.job("update").model, isinstance(new, str | os.PathLike)
        model = old.extended(read_returns(new, **reading_options(fit)) if is_file else new)
    if model.size == fit.results.size:
        return fit
    functions = fit.functions if functions is None else checked_functions(functions)
    job = dataclasses.replace(fit, model=model, functions=functions).job("update")
    results = _continued(job, fit.results, device_for(job, device, threads))
    return Fitted(results, model, model.dates, functions)


def _continued(job: Job, old: Results, device: Device) -> Results:
    started, stops = time.perf_counter(), (*old.plan.stops, job.model.size)
    plan = dataclasses.replace(old.plan, model=identity(job.model), stops=stops, origin="")
    if not plan.settings.evidence:
        new = _simulated(job, old, plan, device, job.groups, job.particles)
        by_group = old.group_log_ml + new.group_log_ml, old.group_log_score + new.group_log_score
        estimates = product_estimates(*by_group)
        new = dataclasses.replace(
            new, group_log_ml=by_group[0], group_log_score=by_group[1], estimates=estimates
        )
    else:
        new = _reweighted(job, old, plan, device) or _searched(job, old, plan, device)
    return dataclasses.replace(
        new,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        predictive=_joined(old.predictive, new.predictive),
        cycles=_joined(old.cycles, new.cycles),
        steps=_joined(old.steps, new.steps) if len(new.steps["acceptance"]) else old.steps,
        reports={key: old.reports[key] for key in map(str, plan.dates)} | new.reports,
        seconds=time.perf_counter() - started,
    )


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


def _reweighted(job: Job, old: Results, plan: Plan, device: Device) -> Results | None:
    """The same particles with new weights, unless the news could have favoured a mode they lack."""
    searched = plan.stations[-1].count if plan.stations else plan.dates[-1]
    if plan.tempering != "data" or job.model.size - searched > _MOST_UNSEARCHED:
        return None
    population = population_for(
        job, plan, Batch(job.seed, old.pass_number, 0, job.groups, job.particles), device
    )
    population.restore(old.cloud, old.log_weights)
    weights = population.preview(old.size, job.model.size)
    if weights.rss().min() < plan.settings.rss_threshold or not np.isfinite(weights.log_mean).all():
        return None
    del population
    new = _simulated(job, old, plan, device, job.groups, job.particles)
    # Another mode can hardly predict better than this one does on its best days.
    record = np.append(old.predictive["log_pl"], new.predictive["log_pl"])
    best = np.quantile(record[max(searched - 250, 0) : searched], 0.9)
    if np.maximum(best - record[searched:], 0).sum() > _MOST_SHORTFALL:
        return None
    # The same particles have made every gain since the search, so its error is that of the whole.
    before, after = (log_of_mean(weights.log_mean[row]).nse for row in (0, -1))
    gain = float(new.predictive["log_pl"].sum())
    estimates = {
        name: [value + gain, math.sqrt(max(nse**2 - before**2, 0) + after**2), groups]
        for name, (value, nse, groups) in old.estimates.items()
    }
    return dataclasses.replace(new, estimates=estimates, pareto_k=old.pareto_k)


def _searched(job: Job, old: Results, plan: Plan, device: Device) -> Results:
    """The simulator, the survey and the weighing, over the new observations alone."""
    new = _simulated(job, old, plan, device, *(plan.guide or (job.groups, job.particles)))
    station = _station_of(job, old, device)
    earlier = tuple(s for s in plan.stations if s.count < old.size)
    made = dataclasses.replace(new.plan, stations=(*earlier, station))
    made = surveyed(job, made, device, Observers())
    weighing = local_weighing(job, dataclasses.replace(new, plan=made), device, Observers())
    was = Estimate(float(old.predictive["log_pl"].sum()), old.estimate("log_ml").nse, job.groups)
    found = weighing.results(was, old.size)

    log_ml, score, smc = (
        found.estimate("log_ml"),
        old.estimate("log_score"),
        old.estimate("log_ml_smc"),
    )
    if old.burn_in:  # Log ML at the burn-in is as it was.
        early = max(score.nse**2 - was.nse**2, 0)
        value = log_ml.value - old.estimate("log_ml").value + score.value
        score = Estimate(value, math.sqrt(early + log_ml.nse**2), log_ml.groups)
    gain = new.estimate("log_ml_smc")
    smc = Estimate(smc.value + gain.value, math.hypot(smc.nse, gain.nse), gain.groups)
    return dataclasses.replace(
        found,
        estimates=as_estimates(log_ml, score if old.burn_in else log_ml, smc),
        # A first release's fit has no stations before these, so a replay surveys it all afresh.
        plan=made if plan.stations else dataclasses.replace(made, stations=()),
    )


def _station_of(job: Job, old: Results, device: Device) -> Station:
    """The station at the end of the old sample, which a plain reweighting does not leave."""
    plan = old.plan
    if plan.stations and plan.stations[-1].count == old.size:
        return plan.stations[-1]
    last = plan.stations[-1].proposal if plan.stations else plan.cycles[-1].steps[0].proposal
    size = min(job.groups * job.particles, 4096)
    batch = Batch(job.seed, old.pass_number, 0, 1, size, ("resume", old.size))
    bench = Bench(
        population_for(job.resized(1, size), plan, batch, device),
        plan.settings.components,
        itertools.count(),
    )
    return bench.settle(old.size, [last], plan.settings.tail_dof, ROUGHLY)


def _joined(old: Tree, new: Tree) -> Tree:
    return {name: np.concatenate([old[name], new[name]]) for name in old}
