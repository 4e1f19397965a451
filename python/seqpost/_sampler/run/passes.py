"""The outline of a fit: a pass that adapts, a pass that replays its design, or both (Algorithm 3).

An adaptive pass runs the simulator, learns and freezes the proposals, and estimates by importance
sampling. A replay learns nothing. With `Settings(evidence=False)`, each is the simulator alone.
"""

import dataclasses
import time
import warnings

from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._model.hindsight import for_scores
from seqpost._native.hardware import Device

from ..importance.effort import effort_at_date
from ..importance.freezing import is_frozen, mixture_rounds
from ..importance.mixture_learning import MixtureLearner
from ..particles.job import ADAPTIVE_PASS, REPLAY_PASS, USUAL_GROUPS, Job
from ..smc.design import Cycle, InnerDesign, Position, Proposal, Step
from ..smc.population import Batch
from ..smc.simulation import Simulation
from .estimation import Estimation
from .observers import Observers, State
from .proposals import learn_proposals
from .request import new_design
from .restriction import apply_restriction, undo_restriction
from .results import Results, assemble_results
from .simulating import (
    assemble_single_batch,
    replay_batch,
    replay_in_batches,
    reporting_watcher,
    simulate_adaptively,
)
from .workers import LocalWorkers, Workers

# A predictive record needs a dense mixture at many dates, which is too dear above these parameters.
_MOST_RECORD_DIMS = 400
# On a shortcut, the simulator's only cycle takes this many independent steps.
_SHORTCUT_STEPS = 3


def both_passes(
    job: Job,
    design: InnerDesign,
    first_groups: int | None,
    hybrid: bool,
    workers: Workers,
    observers: Observers,
    batch_groups: int | None,
) -> tuple[Results | None, Results]:
    """Runs a fit, and returns its first pass if it is hybrid, and its last pass.

    The adaptive pass has `first_groups` groups. If that is None, `design` is only replayed.
    """
    if first_groups and not observers.state.first_pass:
        first_job = dataclasses.replace(job, groups=first_groups, nse=None if hybrid else job.nse)
        adapted = workers.run_whole(adaptive_pass, first_job, design, observers)
        if not hybrid:
            return None, adapted
        observers.state = State(first_pass=adapted)
        observers.offer(now=True)
    first_pass = observers.state.first_pass
    if first_pass:
        design = first_pass.design
    return first_pass, replay_pass(job, design, workers, observers, batch_groups)


def adaptive_pass(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Results:
    """Makes a design and estimates from it, but for any stages that a checkpoint has done."""
    started, state = time.perf_counter(), observers.state
    if design.has_simulator:
        state.simulated = state.simulated or _run_simulator(job, design, device, observers)
        design = state.simulated.design
    design = state.frozen or design
    sampled = None
    if design.settings.evidence:
        if not is_frozen(job, design):
            design = state.frozen = learn_proposals(job, design, device, observers)
        estimation = Estimation.on_device(job, design, ADAPTIVE_PASS, device, observers)
        sampled = estimation.estimate(state.simulated)
    seconds = time.perf_counter() - started
    results = assemble_results(job, design, ADAPTIVE_PASS, state.simulated, sampled, seconds)
    return rescore_without_hindsight(job, results, LocalWorkers([device]))


def replay_pass(
    job: Job, design: InnerDesign, workers: Workers, observers: Observers, batch_groups: int | None
) -> Results:
    """Repeats a design with fresh random numbers, in batches that the workers share."""
    started, first_pass = time.perf_counter(), observers.state.first_pass
    design = _complete_design(job, design, workers)
    simulated = sampled = None
    if design.has_simulator:
        simulators_job = job.resized(*design.guide) if design.guide and not job.sized else job
        simulated = replay_in_batches(simulators_job, design, workers, observers, batch_groups)
    if design.settings.evidence:
        estimation = Estimation(job, design, REPLAY_PASS, workers, observers, batch_groups)
        sampled = estimation.estimate(simulated)
    seconds = time.perf_counter() - started + (first_pass.seconds if first_pass else 0)
    results = assemble_results(job, design, REPLAY_PASS, simulated, sampled, seconds)
    return rescore_without_hindsight(job, results, workers)


def _complete_design(job: Job, design: InnerDesign, workers: Workers) -> InnerDesign:
    """Adds to a design whatever this job needs that it lacks."""
    if job.burn_in and design.is_quick_route and design.has_simulator:
        # The quick route has no log score, so a design that takes the rows in order is made first.
        end = (job.model.size,)
        in_order = InnerDesign(design.model, design.settings, "data", end, end, design.guide)
        smaller = dataclasses.replace(job, groups=min(job.groups, USUAL_GROUPS), nse=None)
        design = workers.run_whole(adaptive_pass, smaller, in_order, Observers()).design
    if design.settings.evidence and not is_frozen(job, design):
        # A date of interest has no proposal, as after an update or with another burn-in.
        design = workers.run_whole(learn_proposals, job, design, Observers())
    return design


def _run_simulator(
    job: Job, design: InnerDesign, device: Device, observers: Observers
) -> Simulation:
    """Runs the simulator adaptively. On the quick route, it first tries the posterior's peaks alone."""
    saved = observers.state.run
    if saved:
        groups, particles = saved.log_weights.shape
    else:
        groups, particles = design.guide or (job.groups, job.particles)
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups, particles)
    if design.is_quick_route and not saved:
        effort = effort_at_date(job, job.model.size)._replace(thorough=None)
        proposal = MixtureLearner(job, design, device).learn(job.model.size, effort, [])
        if proposal and not proposal.steps:
            return _take_shortcut(job, design, proposal, batch, device)
        design = dataclasses.replace(design, proposals=(proposal,) if proposal else ())
    watcher = reporting_watcher(observers, "adapting", groups)
    return simulate_adaptively(job, design, batch, device, saved, watcher)


def _take_shortcut(
    job: Job, design: InnerDesign, proposal: Proposal, batch: Batch, device: Device
) -> Simulation:
    """Freezes a proposal that needs no annealing, and runs the simulator from it in one cycle."""
    steps = (Step("independent", 1.0, proposal.mixture),) * _SHORTCUT_STEPS
    design = dataclasses.replace(
        design,
        cycles=(Cycle(Position.whole(job.model.size), steps),),
        proposals=(proposal._replace(rounds=mixture_rounds(job, proposal)),),
        shortcut=True,
    )
    job = job.resized(batch.groups, batch.particles)
    return assemble_single_batch(job, design, replay_batch(job, design, batch, device))


def scoring_pass(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Results:
    """Fits the model's twin whose prior has seen only the first rows, at the same size and settings."""
    model = for_scores(job.model)
    assert model
    job = dataclasses.replace(job, model=model, functions={}, sized=not design.guide, start=None)
    return adaptive_pass(job, new_design(job, design.settings, set()), device, observers)


def rescore_without_hindsight(job: Job, results: Results, workers: Workers) -> Results:
    """If the prior has seen the whole sample, takes the log score from a fit whose prior has not."""
    if not (job.burn_in and for_scores(job.model)):
        return results
    # The score needs no record of each observation, which would cost far more.
    settings = dataclasses.replace(results.design.settings, tempering="power")
    design = dataclasses.replace(results.design, settings=settings)
    scored = workers.run_whole(scoring_pass, job, design, Observers())
    return dataclasses.replace(
        results.checked([check for check in scored.checks if not check.passed]),
        estimates=results.estimates._replace(log_score=scored.estimates.log_score),
        seconds=results.seconds + scored.seconds,
    )


def add_predictive_record(job: Job, quick: Results, device: Device) -> Results:
    """Estimates the predictive record that the quick route left out. It sums to the same log ML."""
    quick, log_share = undo_restriction(quick)
    design = dataclasses.replace(quick.design, tempering="data")
    if design.by_flow:
        design = _design_for_mixtures(job, design, device)
    design = learn_proposals(job, design, device, Observers())
    log_mls = {0: Estimate(0.0, 0.0, job.groups), quick.size: quick.estimates.log_ml}
    estimation = Estimation.on_device(job, design, quick.pass_number, device, Observers())
    record, check = estimation.estimate_record(0, log_mls)
    if not check.passed:
        warnings.warn(check.warning, stacklevel=2)
    results = dataclasses.replace(quick, design=design, predictive=record)
    return apply_restriction(results, log_share)


def _design_for_mixtures(job: Job, design: InnerDesign, device: Device) -> InnerDesign:
    """Runs a small simulator for a fit that used a flow, so that mixtures can be learnt from it."""
    if job.model.prior.dims > _MOST_RECORD_DIMS:
        raise InputError(
            f"a predictive record takes a dense proposal at many dates, so it is limited to "
            f"{_MOST_RECORD_DIMS} parameters, and this model has {job.model.prior.dims:,}. "
            "burn_in= still gives a log score"
        )
    design = dataclasses.replace(design, by_flow=False, from_draws=False)
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups=8, particles=512)
    return simulate_adaptively(dataclasses.replace(job, burn_in=None), design, batch, device).design
