"""The two passes of the hybrid algorithm, wherever they run."""

import concurrent.futures
import dataclasses
import itertools
import threading
import time
from collections.abc import Iterator
from typing import Protocol

from .._devices import Device
from .._results.results import Results, build_results
from .._types import Tree
from .checkpoint import Checkpoint
from .job import ADAPTIVE_PASS, REPLAY_PASS, Job, Watcher
from .plan import Plan
from .policies import Adaptive
from .population import Batch
from .progress import Progress
from .retry import Attempt, Effort, with_retries
from .run import Run
from .totals import Totals

# Past this many particles a CPU gains nothing from a larger batch, and memory keeps growing.
_CPU_BATCH_PARTICLES = 1 << 16


class Workers(Protocol):
    def first_pass(self, job: Job, plan: Plan, saved: Tree | None, watcher: Watcher) -> Results: ...

    def batch_size(self, job: Job) -> int: ...

    def replay(
        self, job: Job, plan: Plan, batches: list[Batch], saved: Tree | None, watcher: Watcher
    ) -> Iterator[Tree]:
        """The batches' outputs, in order. `saved` is the first batch's state, if it was begun."""


def totals_for(job: Job, plan: Plan, saved: Tree | None = None) -> Totals:
    return Totals(job.groups, job.burn_in or 0, plan.evidence_rounds * job.particles, saved)


def adaptive_pass(
    job: Job,
    plan: Plan,
    device: Device,
    saved: Tree | None = None,
    watcher: Watcher = lambda _: None,
) -> Results:
    started = time.perf_counter()
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, job.groups, job.particles)
    resumed = saved["policy"]["effort"] if saved else Effort.FIRST

    def attempt(effort: Effort) -> Attempt:
        state = saved if saved and effort == resumed else {"policy": {"effort": effort}}
        # A checkpoint holds only the latest attempt. The cheaper ones before it are made again.
        run = job.run(plan, batch, device, state, watcher if effort >= resumed else lambda _: None)
        policy = run.policy
        assert isinstance(policy, Adaptive)
        made, endings, outputs = policy.plan, policy.endings, run.outputs(job.groups)
        del run, policy  # Frees the engine before the results are assembled.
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
            size = min(size, job.groups_that_fit(device) // 2, (1 << 30) // (job.particles + 64))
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
            return job.run(plan, batch, device, None, give_up_if_asked).outputs(job.groups)

        # This thread takes the first batch of each round, so that it sees Ctrl-C and checkpoints.
        pool = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            for first in range(0, len(batches), len(devices)):
                pairs = zip(batches[first + 1 :], devices[1:], strict=False)
                others = [pool.submit(beside, *pair) for pair in pairs]
                yield job.run(plan, batches[first], devices[0], saved, watcher).outputs(job.groups)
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
    checkpoint: Checkpoint
    progress: Progress

    def adapt(self, plan: Plan, groups: int) -> Results:
        state = self.checkpoint.state
        if "first_pass" in state:
            return Results.from_tree(state["first_pass"])

        def watch(run: Run) -> None:
            self.progress.show("adapting", run, 0, 1)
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
            self.progress.show("replaying", run, totals.added / job.groups, share)
            self.checkpoint.offer(lambda: so_far() | {"run": run.to_tree()})

        self.checkpoint.offer(so_far, now=first_pass is not None and "first_pass" not in state)
        for outputs in self.workers.replay(job, plan, batches, saved, watch):
            totals.add(outputs)
            self.progress.set("replaying", totals.added / job.groups, f"{totals.added} groups done")
            self.checkpoint.offer(so_far)
        return build_results(job, plan, totals, REPLAY_PASS, None, time.perf_counter() - started)
