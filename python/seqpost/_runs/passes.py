"""The two passes of the hybrid algorithm: one that adapts, and one that replays its design.

A checkpoint's state holds the stages that are done, by name, and the one that is under way.
"""

import dataclasses
import itertools
import time
import warnings

import numpy as np

from .._algorithm.job import ADAPTIVE_PASS, REPLAY_PASS, Job
from .._algorithm.plan import Cycle, Plan, Position, Step
from .._algorithm.policies import Adaptive, Replay
from .._algorithm.population import Batch
from .._algorithm.results import Results, build_results, without_simulator
from .._algorithm.simulator import Run
from .._algorithm.totals import Totals
from .._ground.errors import InputError
from .._ground.estimate import Estimate
from .._ground.settings import Settings
from .._ground.types import Floats, Tree
from .._importance import climber
from .._importance.freezing import dates_of_interest, is_frozen, usual_rounds
from .._importance.learning import AT_A_DATE_OF_INTEREST, Learner
from .._models.definition import Definition
from .._models.identity import identity
from .._native.hardware import Device, cpu
from .finish import Estimation, learnt
from .memory import population_for, room_for
from .restriction import restricted, unrestricted
from .workers import LocalWorkers, Observers, Watcher, Workers

# The first pass draws about this many particles between two checkpoints, on a CPU.
_BATCH_PARTICLES = 1 << 13
_MOST_RECORD_DIMS = 400


def both_passes(
    job: Job,
    plan: Plan,
    first_groups: int | None,
    hybrid: bool,
    workers: Workers,
    observers: Observers,
    batch_groups: int | None,
) -> tuple[Results | None, Results]:
    """A hybrid run's first pass, and the last pass of any. Without `first_groups`, `plan` is a design."""
    state, first = observers.state, None
    if "first_pass" in state:
        first = Results.from_tree(state["first_pass"])
    elif first_groups:
        first_job = dataclasses.replace(job, groups=first_groups, nse=None if hybrid else job.nse)
        first = workers.alone(adaptive_pass, first_job, plan, observers)
        if not hybrid:
            return None, first
        state["first_pass"] = first.to_tree()
        observers.offer(lambda: state, now=True)
    last = replay_pass(job, first.plan if first else plan, workers, observers, batch_groups)
    return first, dataclasses.replace(last, seconds=last.seconds + (first.seconds if first else 0))


def totals_for(job: Job, saved: Tree | None = None) -> Totals:
    return Totals(job.groups, job.burn_in or 0, room_for, saved)


def simulate(
    job: Job, plan: Plan, batch: Batch, device: Device, saved: Tree | None, watcher: Watcher
) -> Results:
    """Algorithm 2, from the prior or from `saved`."""
    job = job.resized(batch.groups, batch.particles)
    population = population_for(job, plan, batch, device)
    policy = Adaptive(plan, population, (saved or {}).get("policy", {}))
    run = Run(population, policy, job.functions, saved)
    run.go(watcher)
    made, endings, outputs = policy.plan, policy.endings, run.outputs()
    del run, policy, population  # Frees the engine before the results are assembled.
    totals = totals_for(job)
    totals.add(outputs)
    return build_results(job, made, totals, batch.pass_number, endings, 0.0)


def rough_posterior(
    job: Job,
    device: Device | None = None,
    settings: Settings | None = None,
    shape: tuple[int, int] = (4, 256),
) -> Floats:
    """A few hundred draws, (dims, n), on a stream of their own."""
    size, settings = job.model.size, settings or Settings(tempering="power", evidence=False)
    plan = Plan(identity(job.model), settings, "power", (size,), (size,), shape)
    small = dataclasses.replace(job, burn_in=None, functions={})
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, *shape, ("rough",))
    cloud = simulate(small, plan, batch, device or cpu(), None, lambda run: None).cloud
    return cloud[: job.model.prior.dims].reshape(job.model.prior.dims, -1)


def refined(model: Definition) -> Definition:
    """At draws about its highest peak, or a rough posterior's. No seed enters, so a replay agrees."""

    def about_the_peak(rough: Definition) -> Floats:
        height, rng = climber.log_posterior(rough, rough.size, cpu()), np.random.default_rng(0)
        starts = climber.prior_starts(rough, height, 2, rng)
        if not (peaks := climber.climb(height, starts, climber.first_scale(rough), 60)):
            return starts
        return np.asarray(
            peaks[0].theta[:, None] + peaks[0].root @ rng.normal(size=(len(starts), 64))
        )

    def by_simulation(rough: Definition) -> Floats:
        few_steps = Settings(
            tempering="power", evidence=False, stopping="fixed", steps=3, steps_multiplier=1
        )
        return rough_posterior(Job(rough, 0, 2, 128, "double", None, {}), None, few_steps, (2, 128))

    return model.refined(by_simulation if model.is_noisy else about_the_peak)


def local_estimation(
    job: Job, simulated: Results, device: Device, observers: Observers
) -> Estimation:
    workers = LocalWorkers([device])
    size = job.groups if device.is_gpu else max(_BATCH_PARTICLES // job.particles, 1)
    return Estimation(job, simulated, workers, observers, min(size, workers.batch_size(job)))


def adaptive_pass(job: Job, plan: Plan, device: Device, observers: Observers) -> Results:
    started, state = time.perf_counter(), observers.state
    if "simulated" in state:
        results = Results.from_tree(state["simulated"])
    else:
        results = _guided(job, plan, device, observers)
    if plan.settings.evidence:
        if not is_frozen(job, results.plan):
            state["simulated"] = results.to_tree()
            frozen = learnt(job, results.plan, device, observers)
            results = dataclasses.replace(results, plan=frozen)
        state["simulated"] = results.to_tree()
        results = local_estimation(job, results, device, observers).results()
    state.clear()
    return dataclasses.replace(results, seconds=time.perf_counter() - started)


def _guided(job: Job, plan: Plan, device: Device, observers: Observers) -> Results:
    """The simulator's run. Where no record is wanted, a proposal from the peaks may shorten it."""

    def watch(run: Run) -> None:
        _show(observers, "adapting", run, 0, 1)
        observers.offer(lambda: {"run": run.to_tree()})

    if not plan.has_simulator:
        return without_simulator(job, plan, dates_of_interest(job, plan), ADAPTIVE_PASS, device)
    saved = observers.state.pop("run", None)
    shape = saved["log_weights"].shape if saved else plan.guide or (job.groups, job.particles)
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, shape[0], shape[1])
    if plan.tempering != plan.settings.tempering and not saved:
        size = job.model.size
        proposal = Learner(job, plan, device).at(size, AT_A_DATE_OF_INTEREST, [])
        if proposal and not proposal.steps:
            frozen = proposal._replace(rounds=usual_rounds(job, proposal))
            cycle = Cycle(Position.whole(size), (Step("independent", 1.0, proposal.mixture),) * 3)
            plan = dataclasses.replace(plan, cycles=(cycle,), proposals=(frozen,), shortcut=True)
            small = job.resized(*shape)
            totals = totals_for(small)
            totals.add(_replayed(small, plan, batch, device, None, lambda run: None))
            return build_results(small, plan, totals, ADAPTIVE_PASS, None, 0.0)
        plan = dataclasses.replace(plan, proposals=(proposal,) if proposal else ())
    return simulate(job, plan, batch, device, saved, watch)


def with_record(job: Job, quick: Results, device: Device) -> Results:
    """The predictive record that a quick route left out, up to the same log ML."""
    (quick, share), plan = unrestricted(quick), dataclasses.replace(quick.plan, tempering="data")
    if plan.by_flow:
        if job.model.prior.dims > _MOST_RECORD_DIMS:
            raise InputError(
                f"a predictive record takes a dense proposal at many dates, so it is limited to "
                f"{_MOST_RECORD_DIMS} parameters, and this model has {job.model.prior.dims:,}. "
                "burn_in= still gives a log score"
            )
        plan = dataclasses.replace(plan, by_flow=False, from_draws=False)
        small = dataclasses.replace(job, burn_in=None)
        plan = simulate(
            small, plan, Batch(job.seed, ADAPTIVE_PASS, 0, 8, 512), device, None, lambda run: None
        ).plan
    results = dataclasses.replace(quick, plan=learnt(job, plan, device, Observers()))
    known = {0: Estimate(0.0, 0.0, job.groups), quick.size: quick.estimate("log_ml")}
    table, check = local_estimation(job, results, device, Observers()).record(0, known)
    if not check.passed:
        warnings.warn(check.warning, stacklevel=2)
    return restricted(dataclasses.replace(results, predictive=table), share)


def _replayed(
    job: Job, plan: Plan, batch: Batch, device: Device, saved: Tree | None, watcher: Watcher
) -> Tree:
    run = Run(population_for(job, plan, batch, device), Replay(plan), job.functions, saved)
    run.go(watcher)
    return run.outputs()


def replay_pass(
    job: Job, plan: Plan, workers: Workers, observers: Observers, batch_groups: int | None
) -> Results:
    started = time.perf_counter()
    if job.burn_in and plan.tempering != plan.settings.tempering and plan.has_simulator:
        # The quick route has no log score, so the design that has one is made first.
        counts = (job.model.size,)
        in_order = Plan(plan.model, plan.settings, "data", counts, counts, plan.guide)
        small = dataclasses.replace(job, groups=min(job.groups, 32), nse=None)
        plan = workers.alone(adaptive_pass, small, in_order, Observers()).plan
    if plan.settings.evidence and not is_frozen(job, plan):
        # A design from an update or in an earlier format, or one made for another burn-in.
        plan = workers.alone(learnt, job, plan, Observers())
    small = job.resized(*plan.guide) if plan.guide and not job.sized else job
    if plan.has_simulator:
        results = _replay(small, plan, workers, observers, batch_groups)
    else:
        results = without_simulator(job, plan, dates_of_interest(job, plan), REPLAY_PASS, cpu())
    if plan.settings.evidence:
        results = Estimation(job, results, workers, observers, batch_groups).results()
    return dataclasses.replace(results, seconds=time.perf_counter() - started)


def _replay(
    job: Job, plan: Plan, workers: Workers, observers: Observers, batch_groups: int | None
) -> Results:
    state = observers.state
    totals, saved = totals_for(job, state.get("totals")), state.pop("run", None)
    state["totals"] = totals.sums
    size = batch_groups or workers.batch_size(job)
    # A batch that was begun keeps its size, whatever memory is free now.
    begun = [totals.added] if saved else []
    rest = totals.added + (len(saved["log_weights"]) if saved else 0)
    starts = [*begun, *range(rest, job.groups, size), job.groups]
    batches = [
        Batch(job.seed, REPLAY_PASS, first, stop - first, job.particles)
        for first, stop in itertools.pairwise(starts)
    ]

    def watch(run: Run) -> None:
        share = run.population.batch.groups / job.groups
        _show(observers, "replaying", run, totals.added / job.groups, share)
        observers.offer(lambda: state | {"run": run.to_tree()})

    for outputs in workers.share(_replayed, job, plan, batches, saved, watch):
        totals.add(outputs)
        observers.show("replaying", totals.added / job.groups, f"{totals.added} groups done")
        observers.offer(lambda: state)
    return build_results(job, plan, totals, REPLAY_PASS, None, 0.0)


def _show(observers: Observers, stage: str, run: Run, start: float, share: float) -> None:
    done, stop, power = run.position
    # Powers grow geometrically, so a root of the power tracks the time taken better.
    fraction = (done + (stop - done) * power**0.25) / run.population.model.size
    observers.show(stage, start + share * fraction, f"cycle {run.cycle}, {run.step:,} steps")
