"""Continues a finished run over further observations."""

import dataclasses
import os
import time
from typing import Any

import numpy as np

from .._algorithm.job import Job
from .._algorithm.plan import Position
from .._algorithm.policies import Adaptive
from .._algorithm.population import Batch
from .._algorithm.results import Results, build_results
from .._algorithm.simulator import Run
from .._ground.errors import InputError
from .._ground.types import Tree
from .._models.compiled import Compiled
from .._models.definition import Definition
from .._models.identity import difference, identity
from .._native.devices import Device
from .._reading.returns import read_returns
from .fitted import Fitted
from .memory import device_for, population_for
from .passes import totals_for
from .request import checked_functions


def reading_options(fit: Fitted) -> Tree:
    return dict(fit.model.options.get("reading", {})) if isinstance(fit.model, Compiled) else {}


def updated(fit: Fitted, new: Any, functions: Any, device: str, threads: int | None) -> Fitted:
    """`new` is a longer model, further observations, or a file of them."""
    if isinstance(new, Definition):
        if reason := difference(new, fit.results.plan.model, as_start=True):
            raise InputError(f"the new model does not continue this fit, which is of {reason}")
        model = new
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
    """New observations only reweight the particles, until the RSS rule calls for a cycle."""
    started, size = time.perf_counter(), job.model.size
    plan = dataclasses.replace(old.plan, model=identity(job.model), stops=(*old.plan.stops, size))
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = population_for(job, plan, batch, device)
    policy = Adaptive(plan, population, {}, plan.settings)
    place: Tree = {"cycle": len(plan.cycles), "step": sum(len(c.steps) for c in plan.cycles)}
    place |= {"position": Position.whole(old.size), "cloud": old.cloud}
    place["log_weights"] = old.log_weights
    run = Run(population, policy, job.functions, place)
    run.go(lambda run: None)
    totals = totals_for(job, plan)
    totals.add(run.outputs(job.groups, with_evidence=False))
    new = build_results(job, policy.plan, totals, old.pass_number, policy.endings, 0.0)

    # Importance sampling again would cost several passes over the sample. So the evidence gains
    # the later observations' predictive likelihood instead, and that estimate's error with it.
    return dataclasses.replace(
        new,
        group_log_ml=old.group_log_ml + new.group_log_ml,
        sampled_evidence=old.sampled_evidence,
        group_gain=old.group_gain + new.group_log_ml,
        pareto_k=old.pareto_k,
        discrepancy=old.discrepancy,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        group_log_score=old.group_log_score + new.group_log_score,
        predictive=_joined(old.predictive, new.predictive),
        cycles=_joined(old.cycles, new.cycles),
        steps=_joined(old.steps, new.steps) if len(new.steps["acceptance"]) else old.steps,
        reports={key: old.reports[key] for key in map(str, plan.dates)} | new.reports,
        seconds=time.perf_counter() - started,
    )


def _joined(old: Tree, new: Tree) -> Tree:
    return {name: np.concatenate([old[name], new[name]]) for name in old}
