"""Continues a finished fit over further observations.

Under the paper's settings the simulator goes on. By default the particles are only reweighted if the
new data are calm, and otherwise a new proposal is learnt for them. If the new data change the
densities of the old, the fit is made afresh.
"""

import dataclasses
import os
import time
from typing import Any

import numpy as np

from seqpost._core import CloudRow
from seqpost._data.calendar import date_text
from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import log_of_mean, standard_error
from seqpost._ground.types import Floats
from seqpost._model.abilities import Extendable, with_earlier_choices
from seqpost._model.compiled import Compiled
from seqpost._model.identity import difference, identity
from seqpost._model.inner import InnerModel
from seqpost._model.late_values import TakesLateValues, changes_the_edge
from seqpost._native.hardware import Device
from seqpost._readers.returns import read_returns

from ..importance import estimates
from ..importance.record import start_stretch
from ..importance.weights import log_mean
from ..particles.job import Job
from ..smc.design import InnerDesign, Position
from ..smc.policies import Replay
from ..smc.population import Batch, Population
from ..smc.row_errors import in_columns
from ..smc.simulation import History
from ..smc.simulator import Run, Snapshot
from ..smc.totals import Predictive
from .estimation import Fitting
from .inner_fit import InnerFit, Made
from .memory import device_for, population_for
from .observers import Observers
from .passes import adaptive_pass, importance_passes
from .request import checked_functions, new_design
from .restriction import apply_restriction, undo_restriction
from .results import Results, headline_estimates, simulator_results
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
# The pilot that judges the new data has this many groups.
_PILOT_GROUPS = 8
# Each has at most this many particles.
_PILOT_PARTICLES = 256


def update_fit(
    fit: InnerFit, new: Any, overlap: int | None, functions: Any, device: str, threads: int | None
) -> InnerFit:
    """Returns the fit continued over `new`: a longer model, further observations, or a file of them."""
    if isinstance(new, InnerModel):
        model = _checked_longer_model(fit, new, overlap)
    else:
        model = _extend_model(fit.job("update").model, new, overlap)
    has_new_edge = changes_the_edge(model, fit.model)
    if model.size == fit.results.size and not has_new_edge:
        return fit
    model = refine_approximation(model)
    functions = fit.functions if functions is None else checked_functions(functions)
    job = dataclasses.replace(fit, model=model, functions=functions).job("update")
    # An update aims for the NSE that was asked of the fit, which is the limit of that check.
    requests = [check.limit for check in fit.results.checks if check.name == "requested_nse"]
    job = dataclasses.replace(job, nse=requests[-1] if requests else None)
    started, where = time.perf_counter(), device_for(job, device, threads)
    old, log_share = undo_restriction(fit.results)
    has_same_rows = len(old.cloud) == model.prior.dims + len(CloudRow) + model.states()
    if model.has_fixed_past() and has_same_rows and not has_new_edge:
        new, made = _continue(job, old, where), Made(fit.made.record, None, {**fit.made.proposals})
    else:
        new, made = _fit_afresh(job, old, where), Made()
    new = dataclasses.replace(
        apply_restriction(new, log_share), seconds=time.perf_counter() - started
    )
    return InnerFit(new, model, model.dates, functions, made=made, rules=fit.rules)


def reading_options(model: InnerModel | None) -> dict[str, Any]:
    """Returns the options with which the model's file was read, so that a new one is read alike."""
    return dict(model.reading_options) if isinstance(model, Compiled) else {}


def _checked_longer_model(fit: InnerFit, new: InnerModel, overlap: int | None) -> InnerModel:
    """Checks that a model continues the fit's, and gives it what the fit's run had settled."""
    old_identity = fit.results.design.model
    # A value that was late in the old data is no revision of them.
    start = new
    if isinstance(new, TakesLateValues) and isinstance(fit.model, TakesLateValues):
        start = new.as_known_to(fit.model)
    if reason := difference(start, old_identity, as_start=True):
        raise InputError(f"the new model does not continue this fit, which is of {reason}")
    if overlap is not None:
        raise InputError("overlap is for new data, and a model has all of its own")
    # A model's identity covers its sample, but not the rows on which that is conditioned.
    if isinstance(fit.model, Compiled) and isinstance(start, Compiled):
        fit.model.history().require_same_start(start.history().rows)
    return with_earlier_choices(new, fit.model, old_identity.tuning)


def _extend_model(model: InnerModel, new: Any, overlap: int | None) -> InnerModel:
    """Returns the model with these further observations, which are read first if they are files."""
    if not isinstance(model, Extendable):
        raise InputError(f"to update a fit of {model.name}, pass the same model with a larger size")
    if _names_files(new):
        own_reading = model.read_file(new)
        new = read_returns(new, **reading_options(model)) if own_reading is None else own_reading
    _require_no_lost_return(model, new)
    return model.extended(new, overlap)


def _require_no_lost_return(model: InnerModel, new: Any) -> None:
    """Refuses returns that were read from prices which begin after the model's last date."""
    first_price = getattr(new, "attrs", {}).get("first_price")
    if first_price is None or model.dates is None:
        return
    last = date_text(model.dates[-1].normalize())
    if first_price > last:
        raise InputError(
            f"the new prices begin on {first_price}, so the return since {last} would be lost; "
            "give prices that include that date"
        )


def _names_files(new: Any) -> bool:
    """Returns whether this is a path, or a list or dictionary of paths."""
    if isinstance(new, dict):
        new = list(new.values())
    first = new[0] if isinstance(new, list) and new else new
    return isinstance(first, str | os.PathLike)


def _fit_afresh(job: Job, old: Results, device: Device) -> Results:
    """Makes a new fit. If its parameters are the old ones, it starts from the old proposals."""
    job, design = dataclasses.replace(job, sized=not old.design.guide), old.design
    # A report at the old end, which nobody asked for, would cost a proposal of its own.
    keeps_dates = len(design.dates) > 1 or job.model.is_ordered()
    fresh = new_design(job, design.settings, set(design.dates) if keeps_dates else set())
    if old.theta_names != job.model.prior.theta_names:
        return adaptive_pass(job, fresh, device, Observers())
    # With no rounds they are not frozen, and so are learnt again.
    known = tuple(proposal.replace(rounds=0) for proposal in design.proposals[-1:])
    fresh = dataclasses.replace(fresh, proposals=known, from_draws=design.from_draws)
    new = adaptive_pass(_with_own_draws(job, old), fresh, device, Observers())
    frozen = tuple(proposal for proposal in new.design.proposals if proposal.rounds)
    design = dataclasses.replace(new.design, proposals=frozen)
    return dataclasses.replace(new, design=design, reports=old.reports | new.reports)


def _with_own_draws(job: Job, old: Results) -> Job:
    """Lets the old particles stand in for the user's draws, if the old fit learnt from such draws."""
    if not old.design.from_draws:
        return job
    dims = job.model.prior.dims
    return dataclasses.replace(job, start=old.cloud[:dims].reshape(dims, -1))


def _continue(job: Job, old: Results, device: Device) -> Results:
    """Takes the quickest sound route to the job's longer sample, and returns the whole results."""
    stops = (*old.design.stops, job.model.size)
    design = dataclasses.replace(old.design, model=identity(job.model), stops=stops, origin="")
    if not design.settings.evidence:
        new = _continue_simulator(job, old, design, device)
    elif _is_calm(job, old, device):
        new = _reweight(job, old, design.without_cycles(), device)
    else:
        new = _learn_and_estimate(job, old, design.without_cycles(), device)
    # A new estimate owes nothing to the old draws, so the warnings about those are out of date.
    is_new = np.isfinite(new.estimates.log_ml.nse) and new.log_mls.keys() != old.log_mls.keys()
    of_draws = [c for c in old.checks if c.withholds or c.name == "requested_nse"]
    outdated = warnings_of(check for check in of_draws if is_new and check.at == old.size)
    warnings = [warning for warning in old.warnings if warning not in outdated]
    return dataclasses.replace(
        new,
        predictive=Predictive.joined([old.predictive, new.predictive]),
        reports={count: old.reports[count] for count in design.dates} | new.reports,
        checks=old.checks + new.checks,
        warnings=tuple(dict.fromkeys([*warnings, *new.warnings])),
    )


def _snapshot_of_end(old: Results, design: InnerDesign) -> Snapshot:
    """Returns the old particles, as a run that has been through all the design's cycles."""
    steps = sum(len(cycle.steps) for cycle in design.cycles)
    return Snapshot(Position.whole(old.size), len(design.cycles), steps, old.cloud, old.log_weights)


def _continue_simulator(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Runs the paper's simulator on, and carries on each group's product of mean weights."""
    batch = Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    new = simulate_adaptively(job, design, batch, device, _snapshot_of_end(old, design))
    before, since = old.history, new.history
    history = since._replace(
        group_log_ml=before.group_log_ml + since.group_log_ml,
        group_log_score=before.group_log_score + since.group_log_score,
        rss=np.append(before.rss, since.rss),
        correlation=np.append(before.correlation, since.correlation),
        acceptance=np.append(before.acceptance, since.acceptance),
        # A table of no steps has no columns either.
        rne=np.vstack([before.rne, since.rne]) if len(since.rne) else before.rne,
    )
    whole = dataclasses.replace(new, history=history)
    results = simulator_results(job, old.pass_number, whole)
    # The new log ML has the old one as a factor, and so is no more to be believed.
    return results if np.isfinite(old.estimates.log_ml.nse) else results.withheld_at({results.size})


def _is_calm(job: Job, old: Results, device: Device) -> bool:
    """Returns whether, by a pilot, the new data leave the posterior near where it was last searched."""
    design, size = old.design, job.model.size
    # Reweighting would give an NSE to draws whose own was withheld.
    is_reliable = np.isfinite(old.estimates.log_ml.nse)
    if old.group_evidence is None or design.tempering != "data" or not is_reliable:
        return False
    proposal, ordered = design.proposals[-1], design.settings.exchangeable
    if size - proposal.count > _MOST_UNSEARCHED:
        return False
    pilot = job.resized(_PILOT_GROUPS, min(job.particles, _PILOT_PARTICLES))
    batch = Batch(job.seed, old.pass_number, 0, pilot.groups, pilot.particles, ("pilot", size))
    population = population_for(pilot, design, batch, device)
    start_stretch(population, proposal, 0, ordered)
    weights = population.preview(proposal.count, size)
    rss, log_mls = weights.rss(), log_mean(weights.log_mean, 1)
    if not rss.min() > design.settings.rss_threshold * rss[0]:
        return False
    recent = _recent_log_densities(population, old, proposal.count)
    shortfalls = np.maximum(np.quantile(recent, _BEST_DAY_QUANTILE) - np.diff(log_mls), 0)
    return bool(shortfalls.sum() <= _MOST_SHORTFALL)


def _recent_log_densities(pilot: Population, old: Results, count: int) -> Floats:
    """Returns how well a pilot of the old particles predicts the last observations up to `count`."""
    theta = old.cloud[: pilot.dims].reshape(pilot.dims, -1)
    groups, particles = pilot.batch.groups, pilot.batch.particles
    evenly = np.linspace(0, theta.shape[1] - 1, groups * particles).astype(int)
    pilot.place(theta[:, evenly].reshape(-1, groups, particles))
    first = max(count - _RECENT_OBSERVATIONS, 0)
    if first:
        # The earlier observations only bring the particles' states up to date.
        pilot.follow(0, first, with_pit=False)
        pilot.set_log_weights(np.zeros((groups, particles)))
    return np.diff(log_mean(pilot.follow(first, count, with_pit=False).log_mean, 1))


def _reweight(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Gives the same particles new weights, and multiplies each group's ML by its mean weight."""
    assert old.group_evidence is not None
    size, batch = job.model.size, Batch(job.seed, old.pass_number, 0, job.groups, job.particles)
    population = population_for(job, design, batch, device)
    run = Run(population, Replay(design), job.functions, _snapshot_of_end(old, design))
    # This is each group's log ML at the old end, and after each new observation.
    by_group = old.group_evidence + population.preview(old.size, size).log_mean
    run.go(unwatched)
    new = assemble_single_batch(job, design, run.snapshot())
    log_mls = log_mean(by_group, 1)
    deviations = np.diff(np.exp(by_group - log_mls[:, None]), axis=0)
    nses = standard_error(deviations)
    errors = in_columns(deviations, nses)
    return dataclasses.replace(
        simulator_results(job, old.pass_number, new),
        history=History.empty(job.groups),
        estimates=headline_estimates(log_of_mean(by_group[-1]), old.log_mls, old.burn_in),
        predictive=new.predictive._replace(log_pl=np.diff(log_mls), nse=nses, errors=errors),
        log_mls=old.log_mls,
        group_evidence=old.group_evidence,
        pareto_k=old.pareto_k,
        draws=old.draws,
    )


def _learn_and_estimate(job: Job, old: Results, design: InnerDesign, device: Device) -> Results:
    """Learns, freezes and estimates at the new end alone. The new observations make one block."""
    job = dataclasses.replace(_with_own_draws(job, old), sized=not design.guide)
    fit = Fitting(job, design, Observers(), after=old.size)
    (new,) = importance_passes([fit], device, pass_number=old.pass_number)
    log_ml = new.estimates.log_ml
    ends = {old.size: old.log_mls.get(old.size, old.log_ml_pooled), new.size: log_ml}
    return dataclasses.replace(
        new,
        estimates=headline_estimates(log_ml, old.log_mls, old.burn_in),
        predictive=estimates.record_by_block(ends),
        log_mls=old.log_mls | ends,
    )
