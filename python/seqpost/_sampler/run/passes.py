"""The two passes of the hybrid algorithm: one that adapts, and one that replays its design."""

import dataclasses
import itertools
import time
import warnings

from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._model.hindsight import for_scores
from seqpost._native.hardware import Device

from ..importance.effort import effort_at_date
from ..importance.freezing import is_frozen, mixture_rounds
from ..importance.mixture_learning import MixtureLearner
from ..smc.design import Cycle, InnerDesign, Position, Step
from ..smc.job import ADAPTIVE_PASS, REPLAY_PASS, Job
from ..smc.policies import Adaptive, Replay
from ..smc.population import Batch
from ..smc.simulation import Simulation, simulation_of
from ..smc.simulator import Run, Snapshot
from ..smc.totals import Totals
from .estimation import Estimation
from .memory import population_for, room_for
from .observers import Observers, State
from .proposals import learnt
from .request import new_design
from .restriction import restricted, unrestricted
from .results import Results, results_of
from .workers import LocalWorkers, Watcher, Workers

# The first pass draws about this many particles between two checkpoints, on a CPU.
_BATCH_PARTICLES = 1 << 13
_MOST_RECORD_DIMS = 400


def both_passes(
    job: Job,
    design: InnerDesign,
    first_groups: int | None,
    hybrid: bool,
    workers: Workers,
    observers: Observers,
    batch_groups: int | None,
) -> tuple[Results | None, Results]:
    """A hybrid run's first pass, and the last pass of any. Without `first_groups`, `design` is replayed."""
    if first_groups and not observers.state.first_pass:
        first_job = dataclasses.replace(job, groups=first_groups, nse=None if hybrid else job.nse)
        found = workers.alone(adaptive_pass, first_job, design, observers)
        if not hybrid:
            return None, found
        observers.state = State(first_pass=found)
        observers.offer(now=True)
    first = observers.state.first_pass
    return first, replay_pass(
        job, first.design if first else design, workers, observers, batch_groups
    )


def totals_of(job: Job, batch: Snapshot, earlier: Totals | None = None) -> Totals:
    totals = earlier or Totals.shaped_for(batch, job.groups, room_for)
    totals.add(batch, job.burn_in or 0)
    return totals


def simulate(
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None = None,
    watcher: Watcher = lambda run: None,
) -> Simulation:
    """Algorithm 2, from the prior or from `saved`."""
    job = job.resized(batch.groups, batch.particles)
    population = population_for(job, design, batch, device)
    policy = Adaptive(design, population, saved.adaptation if saved else None)
    run = Run(population, policy, job.functions, saved)
    run.go(watcher)
    made, endings, last = policy.design, policy.endings, run.snapshot()
    del run, policy, population  # Frees the engine before the results are assembled.
    return simulation_of(job, made, totals_of(job, last), endings)


def local_estimation(
    job: Job, design: InnerDesign, pass_number: int, device: Device, observers: Observers
) -> Estimation:
    workers = LocalWorkers([device])
    size = job.groups if device.is_gpu else max(_BATCH_PARTICLES // job.particles, 1)
    return Estimation(
        job, design, pass_number, workers, observers, min(size, workers.batch_size(job))
    )


def adaptive_pass(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Results:
    started, state, sampled = time.perf_counter(), observers.state, None
    if design.has_simulator:
        state.simulated = state.simulated or _guided(job, design, device, observers)
    design = state.frozen or (state.simulated.design if state.simulated else design)
    if design.settings.evidence:
        if not is_frozen(job, design):
            design = state.frozen = learnt(job, design, device, observers)
        estimation = local_estimation(job, design, ADAPTIVE_PASS, device, observers)
        sampled = estimation.sampled(state.simulated)
    seconds = time.perf_counter() - started
    results = results_of(job, design, ADAPTIVE_PASS, state.simulated, sampled, seconds)
    return with_honest_score(job, results, LocalWorkers([device]))


def scoring_pass(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Results:
    """A fit of the model that gives this one's scores, at the same size and settings."""
    model = for_scores(job.model)
    assert model
    job = dataclasses.replace(job, model=model, functions={}, sized=not design.guide, start=None)
    return adaptive_pass(job, new_design(job, design.settings, set()), device, observers)


def with_honest_score(job: Job, results: Results, workers: Workers) -> Results:
    """Where the prior has seen the whole sample, the log score is from one that has not."""
    if not (job.burn_in and for_scores(job.model)):
        return results
    # The score needs no record of each observation, which would cost far more.
    settings = dataclasses.replace(results.design.settings, tempering="power")
    design = dataclasses.replace(results.design, settings=settings)
    scored = workers.alone(scoring_pass, job, design, Observers())
    return dataclasses.replace(
        results.checked([check for check in scored.checks if not check.passed]),
        estimates=results.estimates._replace(log_score=scored.estimates.log_score),
        seconds=results.seconds + scored.seconds,
    )


def _guided(job: Job, design: InnerDesign, device: Device, observers: Observers) -> Simulation:
    """The simulator's run. Where no record is wanted, a proposal from the peaks may shorten it."""

    def watch(run: Run) -> None:
        _show(observers, "adapting", run, 0, 1)
        observers.offer(run.snapshot)

    saved = observers.state.run
    shape = saved.log_weights.shape if saved else design.guide or (job.groups, job.particles)
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, shape[0], shape[1])
    if design.tempering != design.settings.tempering and not saved:
        size = job.model.size
        effort = effort_at_date(job, size)._replace(thorough=None)
        proposal = MixtureLearner(job, design, device).learn(size, effort, [])
        if proposal and not proposal.steps:
            frozen = proposal._replace(rounds=mixture_rounds(job, proposal))
            cycle = Cycle(Position.whole(size), (Step("independent", 1.0, proposal.mixture),) * 3)
            design = dataclasses.replace(
                design, cycles=(cycle,), proposals=(frozen,), shortcut=True
            )
            small = job.resized(*shape)
            last = replayed(small, design, batch, device, None, lambda run: None)
            return simulation_of(small, design, totals_of(small, last))
        design = dataclasses.replace(design, proposals=(proposal,) if proposal else ())
    return simulate(job, design, batch, device, saved, watch)


def with_record(job: Job, quick: Results, device: Device) -> Results:
    """The predictive record that a quick route left out, up to the same log ML."""
    (quick, share), design = (
        unrestricted(quick),
        dataclasses.replace(quick.design, tempering="data"),
    )
    if design.by_flow:
        if job.model.prior.dims > _MOST_RECORD_DIMS:
            raise InputError(
                f"a predictive record takes a dense proposal at many dates, so it is limited to "
                f"{_MOST_RECORD_DIMS} parameters, and this model has {job.model.prior.dims:,}. "
                "burn_in= still gives a log score"
            )
        design = dataclasses.replace(design, by_flow=False, from_draws=False)
        small = dataclasses.replace(job, burn_in=None)
        design = simulate(small, design, Batch(job.seed, ADAPTIVE_PASS, 0, 8, 512), device).design
    design = learnt(job, design, device, Observers())
    known = {0: Estimate(0.0, 0.0, job.groups), quick.size: quick.estimates.log_ml}
    estimation = local_estimation(job, design, quick.pass_number, device, Observers())
    table, check = estimation.record(0, known)
    if not check.passed:
        warnings.warn(check.warning, stacklevel=2)
    return restricted(dataclasses.replace(quick, design=design, predictive=table), share)


def replayed(
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None,
    watcher: Watcher,
) -> Snapshot:
    run = Run(population_for(job, design, batch, device), Replay(design), job.functions, saved)
    run.go(watcher)
    return run.snapshot()


def replay_pass(
    job: Job, design: InnerDesign, workers: Workers, observers: Observers, batch_groups: int | None
) -> Results:
    started, first, simulated, sampled = time.perf_counter(), observers.state.first_pass, None, None
    if job.burn_in and design.tempering != design.settings.tempering and design.has_simulator:
        # The quick route has no log score, so the design that has one is made first.
        counts = (job.model.size,)
        in_order = InnerDesign(design.model, design.settings, "data", counts, counts, design.guide)
        small = dataclasses.replace(job, groups=min(job.groups, 32), nse=None)
        design = workers.alone(adaptive_pass, small, in_order, Observers()).design
    if design.settings.evidence and not is_frozen(job, design):
        # A design from an update or in an earlier format, or one made for another burn-in.
        design = workers.alone(learnt, job, design, Observers())
    if design.has_simulator:
        small = job.resized(*design.guide) if design.guide and not job.sized else job
        simulated = _replay(small, design, workers, observers, batch_groups)
    if design.settings.evidence:
        estimation = Estimation(job, design, REPLAY_PASS, workers, observers, batch_groups)
        sampled = estimation.sampled(simulated)
    seconds = time.perf_counter() - started + (first.seconds if first else 0)
    results = results_of(job, design, REPLAY_PASS, simulated, sampled, seconds)
    return with_honest_score(job, results, workers)


def _replay(
    job: Job, design: InnerDesign, workers: Workers, observers: Observers, batch_groups: int | None
) -> Simulation:
    state, size = observers.state, batch_groups or workers.batch_size(job)
    saved, added = state.run, state.totals.added if state.totals else 0
    # A batch that was begun keeps its size, whatever memory is free now.
    rest = added + (len(saved.log_weights) if saved else 0)
    starts = [*[added] * bool(saved), *range(rest, job.groups, size), job.groups]
    batches = [
        Batch(job.seed, REPLAY_PASS, first, stop - first, job.particles)
        for first, stop in itertools.pairwise(starts)
    ]

    def watch(run: Run) -> None:
        batch = run.population.batch
        _show(
            observers, "replaying", run, batch.first_group / job.groups, batch.groups / job.groups
        )
        observers.offer(run.snapshot)

    for last in workers.share(replayed, job, design, batches, saved, watch):
        state.totals = totals = totals_of(job, last, state.totals)
        observers.show("replaying", totals.added / job.groups, f"{totals.added} groups done")
        observers.offer()
    assert state.totals
    return simulation_of(job, design, state.totals)


def _show(observers: Observers, stage: str, run: Run, start: float, share: float) -> None:
    done, stop, power = run.position
    # Powers grow geometrically, so a root of the power tracks the time taken better.
    fraction = (done + (stop - done) * power**0.25) / run.population.model.size
    observers.show(stage, start + share * fraction, f"cycle {run.cycle}, {run.step:,} steps")
