"""Runs the simulator for a job: adaptively on one device, or as a replay in batches of groups."""

import itertools

from seqpost._native.hardware import Device

from ..particles.job import REPLAY_PASS, Job
from ..smc.design import InnerDesign
from ..smc.policies import Adaptive, Replay
from ..smc.population import Batch
from ..smc.simulation import Simulation, assemble_simulation
from ..smc.simulator import Run, Snapshot
from ..smc.totals import Totals
from .memory import allocate, population_for
from .observers import Observers
from .workers import Watcher, Workers, unwatched


def simulate_adaptively(
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None = None,
    watcher: Watcher = unwatched,
) -> Simulation:
    """Runs the paper's Algorithm 2, from the prior or from `saved`. The result has the new design."""
    job = job.resized(batch.groups, batch.particles)
    population = population_for(job, design, batch, device)
    policy = Adaptive(design, population, saved.adaptation if saved else None)
    run = Run(population, policy, job.functions, saved)
    run.go(watcher)
    design, endings, last = policy.design, policy.endings, run.snapshot()
    del run, policy, population  # This frees the engine before the results are assembled.
    return assemble_simulation(job, design, _add_batch(job, last, None), endings)


def replay_batch(
    job: Job,
    design: InnerDesign,
    batch: Batch,
    device: Device,
    saved: Snapshot | None = None,
    watcher: Watcher = unwatched,
) -> Snapshot:
    """Runs the paper's Algorithm 1 on one batch of groups, and returns its final state."""
    run = Run(population_for(job, design, batch, device), Replay(design), job.functions, saved)
    run.go(watcher)
    return run.snapshot()


def assemble_single_batch(job: Job, design: InnerDesign, last: Snapshot) -> Simulation:
    """Returns the results of a replay that had all the job's groups in one batch."""
    return assemble_simulation(job, design, _add_batch(job, last, None))


def replay_in_batches(
    job: Job, design: InnerDesign, workers: Workers, observers: Observers, size: int
) -> Simulation:
    """Replays a design in batches of `size` groups, from wherever a checkpoint left off."""
    state = observers.state
    saved = state.run
    groups_done = state.totals.added if state.totals else 0
    if saved:
        # A batch that was begun keeps its size, whatever memory is free now.
        firsts = [groups_done, *range(groups_done + len(saved.log_weights), job.groups, size)]
    else:
        firsts = list(range(groups_done, job.groups, size))
    batches = [
        Batch(job.seed, REPLAY_PASS, first, stop - first, job.particles)
        for first, stop in itertools.pairwise([*firsts, job.groups])
    ]
    watcher = reporting_watcher(observers, "replaying", job.groups)
    for last in workers.run_batches(replay_batch, job, design, batches, saved, watcher):
        state.totals = _add_batch(job, last, state.totals)
        groups_done = state.totals.added
        observers.show("replaying", groups_done / job.groups, f"{groups_done} groups done")
        observers.offer()
    assert state.totals
    return assemble_simulation(job, design, state.totals)


def reporting_watcher(observers: Observers, stage: str, groups: int) -> Watcher:
    """Returns a watcher that shows the progress of so many groups, and offers checkpoints."""

    def watch(run: Run) -> None:
        batch, (done, stop, power) = run.population.batch, run.position
        # Powers grow geometrically, so a root of the power tracks the time taken better.
        share_of_batch = (done + (stop - done) * power**0.25) / run.population.model.size
        share = (batch.first_group + batch.groups * share_of_batch) / groups
        observers.show(stage, share, f"cycle {run.cycle}, {run.step:,} steps")
        observers.offer(run.snapshot)

    return watch


def _add_batch(job: Job, batch: Snapshot, totals: Totals | None) -> Totals:
    totals = totals or Totals.empty(batch, job.groups, allocate)
    totals.add(batch, job.burn_in or 0)
    return totals
