"""Continues a finished run over further observations."""

import dataclasses
import time

import numpy as np

from .._devices import Device
from .._results.results import Results, build_results
from .._types import Tree
from .job import Job
from .passes import totals_for
from .plan import Position
from .policies import Adaptive
from .population import Batch, Population
from .run import Run


def restored(job: Job, old: Results, device: Device) -> Population:
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = job.population(old.plan, batch, device)
    population.restore(old.cloud, old.log_weights)
    return population


def continued(job: Job, old: Results, device: Device) -> Results:
    """New observations only reweight the particles, until the RSS rule calls for a cycle."""
    started, size = time.perf_counter(), job.model.size
    plan = dataclasses.replace(old.plan, model=job.model._identity(), stops=(*old.plan.stops, size))
    population = restored(job, old, device)
    policy = Adaptive(plan, population, {})
    run = Run(population, policy, job.functions)
    run.position = Position.whole(old.size)
    run.cycle, run.step = len(plan.cycles), sum(len(cycle.steps) for cycle in plan.cycles)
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
