"""Says where a run's tasks are done, and does them on one device or on several in this process."""

import concurrent.futures
import math
import threading
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

from seqpost._native.hardware import Device

from ..particles.job import Job
from ..smc.design import InnerDesign
from ..smc.population import Batch
from ..smc.simulator import Run, Snapshot
from .memory import PADDING, groups_that_fit
from .observers import Observers

# Past this many particles a CPU gains nothing from a larger batch, and memory keeps growing.
_CPU_BATCH_PARTICLES = 1 << 16
# With many parameters a CPU's batch is held to this many values, to stay in the cache.
_CPU_BATCH_VALUES = 1 << 19
# Even so each thread gets this many particles, which are two of the engine's tiles.
_LEAST_PER_THREAD = 128
# No batch has more particles than this, which is half of what the engine can index.
_MOST_BATCH_PARTICLES = 1 << 30

Output = TypeVar("Output")
# This is called after each of the simulator's cycles.
Watcher = Callable[[Run], None]
# A task that cannot be divided, such as making a design.
WholeTask = Callable[[Job, InnerDesign, Device, Observers], Output]
# A pure function of the job, the design and one batch. A replay can also resume, and be watched.
BatchTask = Callable[[Job, InnerDesign, Batch, Device, Snapshot | None, Watcher], Output]


def unwatched(run: Run) -> None:
    """Does nothing, for a run that needs no watcher."""


class Workers(Protocol):
    """The devices or the cluster on which a run's tasks are done."""

    def run_whole(
        self, task: WholeTask[Output], job: Job, design: InnerDesign, observers: Observers
    ) -> Output:
        """Does a task on one worker."""

    def batch_size(self, job: Job) -> int:
        """Returns how many groups a batch should have."""

    def run_batches(
        self,
        task: BatchTask[Output],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Output]:
        """Yields each batch's output, in order. `saved` is the first one's state, if it was begun."""


class LocalWorkers:
    """Devices in this process, each with a thread of its own."""

    def __init__(self, devices: list[Device]) -> None:
        self._devices = devices

    def run_whole(
        self, task: WholeTask[Output], job: Job, design: InnerDesign, observers: Observers
    ) -> Output:
        return task(job, design, self._devices[0], observers)

    def batch_size(self, job: Job) -> int:
        limits = [
            math.ceil(job.groups / len(self._devices)),
            _MOST_BATCH_PARTICLES // (job.particles + PADDING),
        ]
        for device in self._devices:
            limits.append(groups_that_fit(job, device) // 2)
            if not device.is_gpu:
                in_cache = _CPU_BATCH_VALUES // job.model.prior.dims
                particles = max(in_cache, _LEAST_PER_THREAD * device.threads)
                limits.append(min(particles, _CPU_BATCH_PARTICLES) // job.particles)
        return max(min(limits), 1)

    def run_batches(
        self,
        task: BatchTask[Output],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Output]:
        devices, abandoned = self._devices, threading.Event()

        def give_up_if_asked(run: Run) -> None:
            if abandoned.is_set():
                raise concurrent.futures.CancelledError

        # This thread takes the first batch of each round, so that it sees Ctrl-C and checkpoints.
        pool = concurrent.futures.ThreadPoolExecutor(len(devices))
        try:
            for first in range(0, len(batches), len(devices)):
                others = [
                    pool.submit(task, job, design, batch, device, None, give_up_if_asked)
                    for batch, device in zip(batches[first + 1 :], devices[1:], strict=False)
                ]
                yield task(job, design, batches[first], devices[0], saved, watcher)
                saved = None
                for other in others:
                    yield other.result()
        finally:
            abandoned.set()
            pool.shutdown(wait=False)
