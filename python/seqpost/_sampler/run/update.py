"""Continues a finished run over further observations."""

import dataclasses
import math
import os
import time
from typing import Any

import numpy as np

from seqpost._core import CloudRow
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate, log_of_mean, standard_error
from seqpost._model.abilities import Extendable, as_before
from seqpost._model.compiled import Compiled
from seqpost._model.identity import difference, identity
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device
from seqpost._readers.returns import read_returns

from ..importance import annealing, estimates
from ..importance.weights import log_mean
from ..smc.design import InnerDesign, Position
from ..smc.job import Job
from ..smc.policies import Replay
from ..smc.population import Batch
from ..smc.simulation import History, Simulation, simulation_of
from ..smc.simulator import Run, Snapshot
from ..smc.totals import Predictive
from .inner_fit import InnerFit
from .memory import device_for, population_for
from .observers import Observers
from .passes import adaptive_pass, local_estimation, simulate, totals_of
from .proposals import learnt
from .request import checked_functions, new_design, suits_a_flow
from .restriction import restricted, unrestricted
from .results import Estimates, Results, results_of
from .rough import refined

# Without a search, an update goes at most this many observations past the last one, and only while
# they fall short of the model's best days by fewer nats than this.
_MOST_UNSEARCHED, _MOST_SHORTFALL = 32, 6


def updated(
    fit: InnerFit, new: Any, overlap: int | None, functions: Any, device: str, threads: int | None
) -> InnerFit:
    """`new` is a longer model, further observations, or a file of them."""
    if isinstance(new, InnerModel):
        if reason := difference(new, fit.results.design.model, as_start=True):
            raise InputError(f"the new model does not continue this fit, which is of {reason}")
        if overlap is not None:
            raise InputError("overlap is for new data, and a model has all of its own")
        _require_same_start(fit.model, new)
        model = as_before(new, fit.model, fit.results.design.model.tuning)
    else:
        model = _extended(fit.job("update").model, new, overlap)
    if model.size == fit.results.size:
        return fit
    model = refined(model)
    functions = fit.functions if functions is None else checked_functions(functions)
    job = dataclasses.replace(fit, model=model, functions=functions).job("update")
    whole, share = unrestricted(fit.results)
    results = restricted(_continued(job, whole, device_for(job, device, threads)), share)
    theta = results.cloud[: model.prior.dims, :, 0]
    return InnerFit(results.checked(model.checks(theta)), model, model.dates, functions)


def reading_options(model: InnerModel | None) -> dict[str, Any]:
    return dict(model.options.get("reading", {})) if isinstance(model, Compiled) else {}


def _require_same_start(old: InnerModel | None, new: InnerModel) -> None:
    """A model's identity covers its sample, but not the rows on which that is conditioned."""
    if isinstance(old, Compiled) and isinstance(new, Compiled):
        old.history().require_same_start(new.history().rows)


def _extended(model: InnerModel, new: Any, overlap: int | None) -> InnerModel:
    if not isinstance(model, Extendable):
        raise InputError(f"to update a fit of {model.name}, pass the same model with a larger size")
    files = list(new.values()) if isinstance(new, dict) else new if isinstance(new, list) else [new]
    if files and isinstance(files[0], str | os.PathLike):
        own = model.read_file(new)
        new = read_returns(new, **reading_options(model)) if own is None else own
    return model.extended(new, overlap)


def _continued(job: Job, old: Results, device: Device) -> Results:
    started, stops = time.perf_counter(), (*old.design.stops, job.model.size)
    design = dataclasses.replace(old.design, model=identity(job.model), stops=stops, origin="")
    is_same_state = len(old.cloud) == job.model.prior.dims + len(CloudRow) + job.model.states()
    if not (design.has_simulator and job.model.has_fixed_past() and is_same_state):
        return _afresh(job, old, design, device)
    if not design.settings.evidence:
        new = _simulated(job, old, design, device)
    else:
        new = (_reweighted if _is_calm(job, old, device) else _searched)(job, old, design, device)
    return dataclasses.replace(
        new,
        history=_joined(old.history, new.history),
        predictive=Predictive(
            *map(np.concatenate, zip(old.predictive, new.predictive, strict=True))
        ),
        reports={count: old.reports[count] for count in design.dates} | new.reports,
        checks=old.checks + new.checks,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        seconds=time.perf_counter() - started,
    )


def _joined(old: History, new: History) -> History:
    return new._replace(
        rss=np.append(old.rss, new.rss),
        correlation=np.append(old.correlation, new.correlation),
        acceptance=np.append(old.acceptance, new.acceptance),
        # A table of no steps has no columns either.
        rne=np.vstack([old.rne, new.rne]) if len(new.rne) else old.rne,
    )


def _afresh(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """A new fit. Where no simulator ran, it learns from the old particles, if they have the same rows."""
    job, dims = dataclasses.replace(job, sized=not design.guide), job.model.prior.dims
    # A report at the old end, which nobody asked for, would make the run add its rows one by one.
    dates = set(design.dates) if design.dates[:-1] or job.model.is_ordered() else set()
    by_flow = design.by_flow or suits_a_flow(job, design.settings, dates)
    fresh = new_design(job, design.settings, dates, by_flow)
    is_same_form = old.theta_names == job.model.prior.theta_names
    if is_same_form and not design.has_simulator:
        job = dataclasses.replace(job, start=old.cloud[:dims].reshape(dims, -1))
        fresh = dataclasses.replace(
            new_design(job, design.settings, dates, by_flow), from_draws=design.from_draws
        )
    new = adaptive_pass(job, fresh, device, Observers())
    return dataclasses.replace(new, reports=old.reports | new.reports) if is_same_form else new


def _place(old: Results, batch: Batch) -> Snapshot:
    """Where the old run stopped, for its first few groups and an even share of their particles."""
    cycles, groups = old.design.cycles, batch.groups
    kept = np.arange(batch.particles) * old.log_weights.shape[1] // batch.particles
    steps = sum(len(cycle.steps) for cycle in cycles)
    cloud, log_weights = old.cloud[:, :groups][..., kept], old.log_weights[:groups, kept]
    return Snapshot(Position.whole(old.size), len(cycles), steps, cloud, log_weights)


def _simulated(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """The paper's simulator goes on, and each group's product with it."""
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    new = simulate(job, design, batch, device, _place(old, batch))
    history = new.history._replace(
        group_log_ml=old.history.group_log_ml + new.history.group_log_ml,
        group_log_score=old.history.group_log_score + new.history.group_log_score,
    )
    whole = dataclasses.replace(new, history=history)
    return results_of(job, new.design, old.pass_number, whole, None, 0.0)


def _is_calm(job: Job, old: Results, device: Device) -> bool:
    """Whether, by a pilot's draws, the news leaves the posterior near where it was last searched."""
    design, size = old.design, job.model.size
    if old.group_evidence is None or design.tempering != "data":
        return False
    proposal = design.proposals[-1]
    if size - proposal.count > _MOST_UNSEARCHED:
        return False
    batch = Batch(job.seed, old.pass_number, 0, 8, min(job.particles, 256), ("pilot", size))
    population = population_for(job.resized(8, batch.particles), design, batch, device)
    annealing.draw(population, proposal, 0)
    weights = population.preview(proposal.count, size)
    rss, log_ml = weights.rss(), log_mean(weights.log_mean, 1)
    if not rss.min() > design.settings.rss_threshold * rss[0]:
        return False
    # Another mode can hardly predict better than this one does on its best days.
    best = np.quantile(old.predictive.log_pl[: proposal.count][-250:], 0.9)
    return bool(np.maximum(best - np.diff(log_ml), 0).sum() <= _MOST_SHORTFALL)


def _reweighted(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """The same particles with new weights. Each group's ML is multiplied by its mean weight."""
    assert old.group_evidence is not None
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = population_for(job, design, batch, device)
    run = Run(population, Replay(design), job.functions, _place(old, batch))
    by_group = old.group_evidence + population.preview(old.size, job.model.size).log_mean
    run.go(lambda run: None)
    new = simulation_of(job, design, totals_of(job, run.snapshot()))
    log_ml = log_mean(by_group, 1)
    errors = standard_error(np.diff(np.exp(by_group - log_ml[:, None]), axis=0))
    return dataclasses.replace(
        results_of(job, design, old.pass_number, new, None, 0.0),
        estimates=_estimates(old, log_of_mean(by_group[-1]), new),
        predictive=new.predictive._replace(log_pl=np.diff(log_ml), nse=errors),
        group_evidence=old.group_evidence,
        pareto_k=old.pareto_k,
        draws=old.draws,
    )


def _searched(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Learns, freezes and estimates, over the new observations alone."""
    groups, particles = design.guide or (job.groups, job.particles)
    batch = Batch(job.seed, old.pass_number, 0, groups, particles)
    new = simulate(job, design, batch, device, _place(old, batch))
    made = learnt(job, new.design, device, Observers(), old.size)
    estimation = local_estimation(job, made, old.pass_number, device, Observers())
    sampled = estimation.sampled(new, old.size, old.log_ml_pooled)
    found = results_of(job, made, old.pass_number, new, sampled, 0.0)
    return dataclasses.replace(found, estimates=_estimates(old, found.estimates.log_ml, new))


def _estimates(old: Results, log_ml: Estimate, new: Simulation) -> Estimates:
    was, _, score, smc = old.estimates
    # Log ML at the burn-in is as it was.
    early = Estimate(was.value - score.value, math.sqrt(max(score.nse**2 - was.nse**2, 0)), 0)
    score = estimates.difference(log_ml, early) if old.burn_in else log_ml
    return Estimates(log_ml, log_ml, score, estimates.total(smc, new.log_ml))
