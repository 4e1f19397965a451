"""The outline of a fit: a pass that adapts, a pass that replays its design, or both (Algorithm 3).

An adaptive pass learns and freezes the proposals, and estimates by importance sampling. A replay
learns only what its design lacks. With `Settings(evidence=False)`, each is the simulator instead.
"""

import dataclasses
import time
from collections.abc import Sequence

from seqpost._model.hindsight import for_scores
from seqpost._native.hardware import Device

from ..particles.job import ADAPTIVE_PASS, REPLAY_PASS, Job
from ..smc.design import InnerDesign
from ..smc.population import Batch
from .estimation import Fitting, estimate, freeze
from .observers import Observers, Show, State, show_nothing
from .request import new_design
from .results import Results, simulator_results
from .simulating import replay_in_batches, reporting_watcher, simulate_adaptively
from .workers import LocalWorkers, Workers

# On a single CPU, a batch has about this many particles, since a checkpoint comes only between two.
_CPU_BATCH_PARTICLES = 1 << 13


def importance_passes(
    fits: Sequence[Fitting],
    device: Device,
    show: Show = show_nothing,
    pass_number: int = ADAPTIVE_PASS,
) -> list[Results]:
    """Learns, freezes and estimates for fits that share their settings, groups and particles."""
    started, workers, job = time.perf_counter(), LocalWorkers([device]), fits[0].job
    batch_groups = min(workers.batch_size(fit.job) for fit in fits)
    if not device.is_gpu:
        batch_groups = min(batch_groups, max(_CPU_BATCH_PARTICLES // job.particles, 1))
    fits = freeze(fits, device, show)
    passes = estimate(fits, pass_number, workers, batch_groups, show)

    # Each fit's share of the time is its share of the observations that the estimates evaluated.
    pace = (time.perf_counter() - started) / sum(one.draws * one.size for one in passes)
    return [
        _finish(fit.job, one, pace * one.draws * one.size, workers)
        for fit, one in zip(fits, passes, strict=True)
    ]


def adaptive_pass(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Results:
    """Makes one fit's design and its results, but for any stages that a checkpoint has done."""
    if design.settings.evidence:
        return importance_passes([Fitting(job, design, observers)], device, observers.show)[0]
    started = time.perf_counter()
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, job.groups, job.particles)
    watcher = reporting_watcher(observers, "adapting", job.groups)
    run = simulate_adaptively(job, design, batch, device, observers.state.run, watcher)
    results = simulator_results(job, ADAPTIVE_PASS, run)
    return _finish(job, results, time.perf_counter() - started, LocalWorkers([device]))


def replay_pass(
    job: Job, design: InnerDesign, workers: Workers, observers: Observers, batch_groups: int | None
) -> Results:
    """Repeats a design with fresh random numbers, in batches that the workers share."""
    started, first_pass = time.perf_counter(), observers.state.first_pass
    batch_groups = batch_groups or workers.batch_size(job)
    if design.settings.evidence:
        fit = Fitting(job, design.without_cycles(), observers)
        if fit.unfrozen_dates:
            # A date of interest has no proposal, as after an update or with another burn-in.
            fit = fit._replace(design=workers.run_whole(_frozen_design, job, fit.design, observers))
        (results,) = estimate([fit], REPLAY_PASS, workers, batch_groups, observers.show)
    else:
        run = replay_in_batches(job, design, workers, observers, batch_groups)
        results = simulator_results(job, REPLAY_PASS, run)
    seconds = time.perf_counter() - started + (first_pass.seconds if first_pass else 0)
    return _finish(job, results, seconds, workers)


def _finish(job: Job, results: Results, seconds: float, workers: Workers) -> Results:
    return rescore_without_hindsight(job, dataclasses.replace(results, seconds=seconds), workers)


def _frozen_design(
    job: Job, design: InnerDesign, device: Device, observers: Observers
) -> InnerDesign:
    return freeze([Fitting(job, design, observers)], device, observers.show)[0].design


def first_of_two_passes(
    job: Job, design: InnerDesign, groups: int, workers: Workers, observers: Observers
) -> Results:
    """Returns a hybrid run's adaptive pass, with so many groups, and saves it in the checkpoint."""
    if not observers.state.first_pass:
        first_job = dataclasses.replace(job, groups=groups, nse=None)
        observers.state = State(workers.run_whole(adaptive_pass, first_job, design, observers))
        observers.offer(now=True)
    assert observers.state.first_pass
    return observers.state.first_pass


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
    # The score needs no record of each observation, which would cost the simulator far more.
    settings = dataclasses.replace(results.design.settings, tempering="power")
    design = dataclasses.replace(results.design, settings=settings)
    scored = workers.run_whole(scoring_pass, job, design, Observers())
    # The twin's failures have withheld the NSE of its score, and say nothing of this fit's log ML.
    failures = [check._replace(withholds=False) for check in scored.checks if not check.passed]
    return dataclasses.replace(
        results.checked(failures),
        estimates=results.estimates._replace(log_score=scored.estimates.log_score),
        seconds=results.seconds + scored.seconds,
    )
