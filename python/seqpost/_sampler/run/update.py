"""Continues a finished fit over further observations.

There are four routes. Under the paper's settings the simulator goes on. By default the particles
are only reweighted if the new data are calm, and otherwise a new proposal is learnt for them. If the
old particles cannot be continued at all, the fit is made afresh.
"""

import dataclasses
import math
import os
import time
from typing import Any

import numpy as np

from seqpost._core import CloudRow
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate, log_of_mean, standard_error
from seqpost._model.abilities import Extendable, with_earlier_choices
from seqpost._model.compiled import Compiled
from seqpost._model.identity import difference, identity
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device
from seqpost._readers.returns import read_returns

from ..importance import annealing, estimates
from ..importance.weights import log_mean
from ..particles.job import Job
from ..smc.design import InnerDesign, Position
from ..smc.policies import Replay
from ..smc.population import Batch
from ..smc.simulation import History, Simulation
from ..smc.simulator import Run, Snapshot
from ..smc.totals import Predictive
from .estimation import Estimation
from .inner_fit import InnerFit
from .memory import device_for, population_for
from .observers import Observers
from .passes import adaptive_pass
from .proposals import learn_proposals
from .request import checked_functions, new_design, suits_a_flow
from .restriction import apply_restriction, undo_restriction
from .results import Estimates, Results, assemble_results
from .rough import refine_approximation
from .simulating import assemble_single_batch, simulate_adaptively
from .workers import unwatched

# Reweighting cannot find a new mode, so it goes at most this many observations past the last search.
_MOST_UNSEARCHED = 32
# Another mode can hardly predict better than this one does on its best days. So the new data are
# calm only while they fall short of those days by at most this many nats in all.
_MOST_SHORTFALL = 6
# A best day is at this quantile of the log predictive likelihoods.
_BEST_DAY_QUANTILE = 0.9
# It is taken from this many of the last observations, which for daily returns are about a year.
_RECENT_OBSERVATIONS = 250


def update_fit(
    fit: InnerFit, new: Any, overlap: int | None, functions: Any, device: str, threads: int | None
) -> InnerFit:
    """Returns the fit continued over `new`: a longer model, further observations, or a file of them."""
    if isinstance(new, InnerModel):
        model = _checked_longer_model(fit, new, overlap)
    else:
        model = _extend_model(fit.job("update").model, new, overlap)
    if model.size == fit.results.size:
        return fit
    model = refine_approximation(model)
    functions = fit.functions if functions is None else checked_functions(functions)
    job = dataclasses.replace(fit, model=model, functions=functions).job("update")
    old, log_share = undo_restriction(fit.results)
    results = apply_restriction(_continue(job, old, device_for(job, device, threads)), log_share)
    few_draws = results.cloud[: model.prior.dims, :, 0]
    return InnerFit(results.checked(model.checks(few_draws)), model, model.dates, functions)


def reading_options(model: InnerModel | None) -> dict[str, Any]:
    """Returns the options with which the model's file was read, so that a new one is read alike."""
    return dict(model.reading_options) if isinstance(model, Compiled) else {}


def _checked_longer_model(fit: InnerFit, new: InnerModel, overlap: int | None) -> InnerModel:
    """Checks that a model continues the fit's, and gives it what the fit's run had settled."""
    old_identity = fit.results.design.model
    if reason := difference(new, old_identity, as_start=True):
        raise InputError(f"the new model does not continue this fit, which is of {reason}")
    if overlap is not None:
        raise InputError("overlap is for new data, and a model has all of its own")
    # A model's identity covers its sample, but not the rows on which that is conditioned.
    if isinstance(fit.model, Compiled) and isinstance(new, Compiled):
        fit.model.history().require_same_start(new.history().rows)
    return with_earlier_choices(new, fit.model, old_identity.tuning)


def _extend_model(model: InnerModel, new: Any, overlap: int | None) -> InnerModel:
    """Returns the model with these further observations, which are read first if they are files."""
    if not isinstance(model, Extendable):
        raise InputError(f"to update a fit of {model.name}, pass the same model with a larger size")
    if _names_files(new):
        own_reading = model.read_file(new)
        new = read_returns(new, **reading_options(model)) if own_reading is None else own_reading
    return model.extended(new, overlap)


def _names_files(new: Any) -> bool:
    """Returns whether this is a path, or a list or dictionary of paths."""
    if isinstance(new, dict):
        new = list(new.values())
    first = new[0] if isinstance(new, list) and new else new
    return isinstance(first, str | os.PathLike)


def _continue(job: Job, old: Results, device: Device) -> Results:
    """Takes the quickest sound route to the job's longer sample, and returns the whole results."""
    started, model = time.perf_counter(), job.model
    stops = (*old.design.stops, model.size)
    design = dataclasses.replace(old.design, model=identity(model), stops=stops, origin="")
    has_same_rows = len(old.cloud) == model.prior.dims + len(CloudRow) + model.states()
    if not (design.has_simulator and model.has_fixed_past() and has_same_rows):
        return _fit_afresh(job, old, design, device)
    if not design.settings.evidence:
        new = _continue_simulator(job, old, design, device)
    elif _is_calm(job, old, device):
        new = _reweight(job, old, design, device)
    else:
        new = _learn_and_estimate(job, old, design, device)
    columns = zip(old.predictive, new.predictive, strict=True)
    return dataclasses.replace(
        new,
        history=_join_histories(old.history, new.history),
        predictive=Predictive(*map(np.concatenate, columns)),
        reports={count: old.reports[count] for count in design.dates} | new.reports,
        checks=old.checks + new.checks,
        warnings=tuple(dict.fromkeys(old.warnings + new.warnings)),
        seconds=time.perf_counter() - started,
    )


def _join_histories(old: History, new: History) -> History:
    return new._replace(
        rss=np.append(old.rss, new.rss),
        correlation=np.append(old.correlation, new.correlation),
        acceptance=np.append(old.acceptance, new.acceptance),
        # A table of no steps has no columns either.
        rne=np.vstack([old.rne, new.rne]) if len(new.rne) else old.rne,
    )


def _fit_afresh(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Makes a new fit. If no simulator ran, it learns from the old particles where it can."""
    job, dims = dataclasses.replace(job, sized=not design.guide), job.model.prior.dims
    # A report at the old end, which nobody asked for, would make the run add its rows one by one.
    keeps_dates = len(design.dates) > 1 or job.model.is_ordered()
    dates = set(design.dates) if keeps_dates else set()
    by_flow = design.by_flow or suits_a_flow(job, design.settings, dates)
    has_same_parameters = old.theta_names == job.model.prior.theta_names
    learns_from_old = has_same_parameters and not design.has_simulator
    if learns_from_old:
        job = dataclasses.replace(job, start=old.cloud[:dims].reshape(dims, -1))
    fresh = new_design(job, design.settings, dates, by_flow)
    if learns_from_old:
        # These draws are our own, so the design credits the user's only if the old one did.
        fresh = dataclasses.replace(fresh, from_draws=design.from_draws)
    new = adaptive_pass(job, fresh, device, Observers())
    if has_same_parameters:
        return dataclasses.replace(new, reports=old.reports | new.reports)
    return new


def _snapshot_of_end(old: Results, batch: Batch) -> Snapshot:
    """Returns where the old run stopped, for its first groups and an even share of their particles."""
    cycles, groups = old.design.cycles, batch.groups
    kept = np.arange(batch.particles) * old.log_weights.shape[1] // batch.particles
    steps = sum(len(cycle.steps) for cycle in cycles)
    cloud, log_weights = old.cloud[:, :groups][..., kept], old.log_weights[:groups, kept]
    return Snapshot(Position.whole(old.size), len(cycles), steps, cloud, log_weights)


def _continue_simulator(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Runs the paper's simulator on, and carries on each group's product of mean weights."""
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    new = simulate_adaptively(job, design, batch, device, _snapshot_of_end(old, batch))
    history = new.history._replace(
        group_log_ml=old.history.group_log_ml + new.history.group_log_ml,
        group_log_score=old.history.group_log_score + new.history.group_log_score,
    )
    whole = dataclasses.replace(new, history=history)
    return assemble_results(job, new.design, old.pass_number, whole, None, 0.0)


def _is_calm(job: Job, old: Results, device: Device) -> bool:
    """Returns whether, by a pilot, the new data leave the posterior near where it was last searched."""
    design, size = old.design, job.model.size
    if old.group_evidence is None or design.tempering != "data":
        return False
    proposal = design.proposals[-1]
    if size - proposal.count > _MOST_UNSEARCHED:
        return False
    pilot = job.resized(8, min(job.particles, 256))
    batch = Batch(job.seed, old.pass_number, 0, pilot.groups, pilot.particles, ("pilot", size))
    population = population_for(pilot, design, batch, device)
    annealing.draw(population, proposal, 0)
    weights = population.preview(proposal.count, size)
    rss, log_mls = weights.rss(), log_mean(weights.log_mean, 1)
    if not rss.min() > design.settings.rss_threshold * rss[0]:
        return False
    recent = old.predictive.log_pl[: proposal.count][-_RECENT_OBSERVATIONS:]
    shortfalls = np.maximum(np.quantile(recent, _BEST_DAY_QUANTILE) - np.diff(log_mls), 0)
    return bool(shortfalls.sum() <= _MOST_SHORTFALL)


def _reweight(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Gives the same particles new weights, and multiplies each group's ML by its mean weight."""
    assert old.group_evidence is not None
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = population_for(job, design, batch, device)
    run = Run(population, Replay(design), job.functions, _snapshot_of_end(old, batch))
    # This is each group's log ML at the old end, and after each new observation.
    by_group = old.group_evidence + population.preview(old.size, job.model.size).log_mean
    run.go(unwatched)
    new = assemble_single_batch(job, design, run.snapshot())
    log_mls = log_mean(by_group, 1)
    nses = standard_error(np.diff(np.exp(by_group - log_mls[:, None]), axis=0))
    return dataclasses.replace(
        assemble_results(job, design, old.pass_number, new, None, 0.0),
        estimates=_continue_estimates(old, log_of_mean(by_group[-1]), new),
        predictive=new.predictive._replace(log_pl=np.diff(log_mls), nse=nses),
        group_evidence=old.group_evidence,
        pareto_k=old.pareto_k,
        draws=old.draws,
    )


def _learn_and_estimate(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Runs the simulator on, and then learns, freezes and estimates for the new observations alone."""
    groups, particles = design.guide or (job.groups, job.particles)
    batch = Batch(job.seed, old.pass_number, 0, groups, particles)
    new = simulate_adaptively(job, design, batch, device, _snapshot_of_end(old, batch))
    design = learn_proposals(job, new.design, device, Observers(), old.size)
    estimation = Estimation.on_device(job, design, old.pass_number, device, Observers())
    sampled = estimation.estimate(new, old.size, old.log_ml_pooled)
    results = assemble_results(job, design, old.pass_number, new, sampled, 0.0)
    whole = _continue_estimates(old, results.estimates.log_ml, new)
    return dataclasses.replace(results, estimates=whole)


def _continue_estimates(old: Results, log_ml: Estimate, new: Simulation) -> Estimates:
    """Returns the headline figures of the whole sample, given its log ML."""
    log_score = log_ml
    if old.burn_in:
        # Log ML at the burn-in is as it was, and the old log score was the difference from it.
        old_log_ml, old_score = old.estimates.log_ml, old.estimates.log_score
        nse = math.sqrt(max(old_score.nse**2 - old_log_ml.nse**2, 0))
        at_burn_in = Estimate(old_log_ml.value - old_score.value, nse, 0)
        log_score = estimates.difference(log_ml, at_burn_in)
    return Estimates(log_ml, log_score, estimates.total(old.estimates.log_ml_smc, new.log_ml))
