"""Where a run's tasks are done: on one device, or on a thread for each of several."""

import concurrent.futures
import threading
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from seqpost._native.hardware import Device

from ..smc.design import InnerDesign
from ..smc.job import Job
from ..smc.population import Batch
from ..smc.simulator import Run, Snapshot
from .memory import groups_that_fit
from .observers import Observers

# Past this many particles a CPU gains nothing from a larger batch, and memory keeps growing.
_CPU_BATCH_PARTICLES = 1 << 16
# With many parameters a batch is smaller, to stay in the cache, but each thread still gets two tiles.
_CPU_BATCH_VALUES, _TILE = 1 << 19, 64

Found = TypeVar("Found")
Watcher = Callable[[Run], None]
# A pure function of the job, the design and the batch. A replay can also resume, and be watched.
Task = Callable[[Job, InnerDesign, Batch, Device, Snapshot | None, Watcher], Found]


class Workers(Protocol):
    def alone(
        self,
        task: Callable[[Job, InnerDesign, Device, Observers], Found],
        job: Job,
        design: InnerDesign,
        observers: Observers,
    ) -> Found:
        """Does a task that cannot be shared."""

    def batch_size(self, job: Job) -> int: ...

    def share(
        self,
        task: Task[Found],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Found]:
        """The batches' outputs, in order. `saved` is the first batch's state, if it was begun."""


class LocalWorkers:
    def __init__(self, devices: list[Device]) -> None:
        self._devices = devices

    def alone(
        self,
        task: Callable[[Job, InnerDesign, Device, Observers], Found],
        job: Job,
        design: InnerDesign,
        observers: Observers,
    ) -> Found:
        return task(job, design, self._devices[0], observers)

    def batch_size(self, job: Job) -> int:
        size = -(-job.groups // len(self._devices))
        for device in self._devices:
            size = min(size, groups_that_fit(job, device) // 2, (1 << 30) // (job.particles + 64))
            if not device.is_gpu:
                cached = max(_CPU_BATCH_VALUES // job.model.prior.dims, _TILE * 2 * device.threads)
                size = min(size, min(cached, _CPU_BATCH_PARTICLES) // job.particles)
        return max(size, 1)

    def share(
        self,
        task: Task[Found],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Found]:
        devices, abandoned = self._devices, threading.Event()

        def give_up_if_asked(run: Run) -> None:
            if abandoned.is_set():
                raise concurrent.futures.CancelledError

        # This thread takes the first batch of each round, so that it sees Ctrl-C and checkpoints.
        pool = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            for first in range(0, len(batches), len(devices)):
                pairs = zip(batches[first + 1 :], devices[1:], strict=False)
                others = [pool.submit(task, job, design, *p, None, give_up_if_asked) for p in pairs]
                yield task(job, design, batches[first], devices[0], saved, watcher)
                saved = None
                for other in others:
                    yield other.result()
        finally:
            abandoned.set()
            pool.shutdown(wait=False)
