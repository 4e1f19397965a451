"""The two passes of the hybrid algorithm, wherever they run."""

import concurrent.futures
import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from .._algorithm.job import ADAPTIVE_PASS, REPLAY_PASS, Job
from .._algorithm.plan import Plan
from .._algorithm.policies import Adaptive, Replay
from .._algorithm.population import Batch
from .._algorithm.results import Results, build_results
from .._algorithm.simulator import Run
from .._algorithm.totals import Totals
from .._ground.types import Tree
from .._native.devices import Device
from .memory import groups_that_fit, population_for, room_for
from .retry import Attempt, Effort, settings_for, with_retries

# Past this many particles a CPU gains nothing from a larger batch, and memory keeps growing.
_CPU_BATCH_PARTICLES = 1 << 16


Watcher = Callable[[Run], None]


class Saver(Protocol):
    state: Tree

    def offer(self, state: Callable[[], Tree], now: bool = False) -> None: ...


# Is told the stage, the share of it that is done, and a detail.
Reporter = Callable[[str, float, str], None]


class Workers(Protocol):
    def first_pass(self, job: Job, plan: Plan, saved: Tree | None, watcher: Watcher) -> Results: ...

    def batch_size(self, job: Job) -> int: ...

    def replay(
        self, job: Job, plan: Plan, batches: list[Batch], saved: Tree | None, watcher: Watcher
    ) -> Iterator[Tree]:
        """The batches' outputs, in order. `saved` is the first batch's state, if it was begun."""


def totals_for(job: Job, plan: Plan, saved: Tree | None = None) -> Totals:
    return Totals(
        job.groups, job.burn_in or 0, plan.evidence_rounds * job.particles, room_for, saved
    )


def replayed(
    job: Job, plan: Plan, batch: Batch, device: Device, saved: Tree | None, watcher: Watcher
) -> Tree:
    run = Run(population_for(job, plan, batch, device), Replay(plan), job.functions, saved)
    run.go(watcher)
    return run.outputs(job.groups)


def adaptive_pass(
    job: Job, plan: Plan, device: Device, saved: Tree | None, watcher: Watcher
) -> Results:
    started = time.perf_counter()
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, job.groups, job.particles)
    resumed = saved["policy"]["effort"] if saved else Effort.FIRST

    def attempt(effort: Effort) -> Attempt:
        # A checkpoint holds only the latest attempt. The cheaper ones before it are made again.
        state, fits = saved if effort == resumed else None, 12 if effort == Effort.THOROUGH else 3
        population = population_for(job, plan, batch, device)
        settings = settings_for(effort, plan.settings)
        policy = Adaptive(plan, population, (state or {}).get("policy", {}), settings, fits)
        policy.notes["effort"] = int(effort)
        run = Run(population, policy, job.functions, state)
        run.go(watcher if effort >= resumed else lambda _: None)
        made, endings, outputs = policy.plan, policy.endings, run.outputs(job.groups)
        del run, policy, population  # Frees the engine before the results are assembled.
        totals = totals_for(job, made)
        totals.add(outputs)
        return Attempt(made, totals, endings)

    made, totals, endings = with_retries(attempt)
    return build_results(job, made, totals, ADAPTIVE_PASS, endings, time.perf_counter() - started)


class LocalWorkers:
    """One device, or a thread for each of several."""

    def __init__(self, devices: list[Device]) -> None:
        self._devices = devices

    def first_pass(self, job: Job, plan: Plan, saved: Tree | None, watcher: Watcher) -> Results:
        return adaptive_pass(job, plan, self._devices[0], saved, watcher)

    def batch_size(self, job: Job) -> int:
        size = -(-job.groups // len(self._devices))
        for device in self._devices:
            size = min(size, groups_that_fit(job, device) // 2, (1 << 30) // (job.particles + 64))
            if not device.is_gpu:
                size = min(size, _CPU_BATCH_PARTICLES // job.particles)
        return max(size, 1)

    def replay(
        self, job: Job, plan: Plan, batches: list[Batch], saved: Tree | None, watcher: Watcher
    ) -> Iterator[Tree]:
        devices, abandoned = self._devices, threading.Event()

        def give_up_if_asked(run: Run) -> None:
            if abandoned.is_set():
                raise concurrent.futures.CancelledError

        def beside(batch: Batch, device: Device) -> Tree:
            return replayed(job, plan, batch, device, None, give_up_if_asked)

        # This thread takes the first batch of each round, so that it sees Ctrl-C and checkpoints.
        pool = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            for first in range(0, len(batches), len(devices)):
                pairs = zip(batches[first + 1 :], devices[1:], strict=False)
                others = [pool.submit(beside, *pair) for pair in pairs]
                yield replayed(job, plan, batches[first], devices[0], saved, watcher)
                saved = None
                for other in others:
                    yield other.result()
        finally:
            abandoned.set()
            pool.shutdown(wait=False)


@dataclasses.dataclass
class Passes:
    job: Job
    workers: Workers
    checkpoint: Saver
    report: Reporter

    def _show(self, stage: str, run: Run, start: float, share: float) -> None:
        done, stop, power = run.position
        # Powers grow geometrically, so a root of the power tracks the time taken better.
        fraction = (done + (stop - done) * power**0.25) / run.population.model.size
        self.report(stage, start + share * fraction, f"cycle {run.cycle}, {run.step:,} steps")

    def adapt(self, plan: Plan, groups: int) -> Results:
        state = self.checkpoint.state
        if "first_pass" in state:
            return Results.from_tree(state["first_pass"])

        def watch(run: Run) -> None:
            self._show("adapting", run, 0, 1)
            self.checkpoint.offer(lambda: {"run": run.to_tree()})

        job = dataclasses.replace(self.job, groups=groups)
        return self.workers.first_pass(job, plan, state.pop("run", None), watch)

    def replay(self, plan: Plan, first_pass: Results | None, batch_size: int | None) -> Results:
        started, job, state = time.perf_counter(), self.job, self.checkpoint.state
        totals = totals_for(job, plan, state.get("totals"))
        saved = state.get("run")
        size = batch_size or self.workers.batch_size(job)
        # A batch that was begun keeps its size, whatever memory is free now.
        begun = [totals.added] if saved else []
        rest = totals.added + (len(saved["log_weights"]) if saved else 0)
        starts = [*begun, *range(rest, job.groups, size), job.groups]
        batches = [
            Batch(job.seed, REPLAY_PASS, first, stop - first, job.particles)
            for first, stop in itertools.pairwise(starts)
        ]

        def so_far() -> Tree:
            return {"totals": totals.sums} | (
                {"first_pass": first_pass.to_tree()} if first_pass else {}
            )

        def watch(run: Run) -> None:
            share = run.population.batch.groups / job.groups
            self._show("replaying", run, totals.added / job.groups, share)
            self.checkpoint.offer(lambda: so_far() | {"run": run.to_tree()})

        self.checkpoint.offer(so_far, now=first_pass is not None and "first_pass" not in state)
        for outputs in self.workers.replay(job, plan, batches, saved, watch):
            totals.add(outputs)
            self.report("replaying", totals.added / job.groups, f"{totals.added} groups done")
            self.checkpoint.offer(so_far)
        return build_results(job, plan, totals, REPLAY_PASS, None, time.perf_counter() - started)
