"""Shares work among the workers of a Dask cluster.

Tasks are pure functions of the seed and the group numbers, so Dask may rerun a lost one anywhere.
"""

import collections
import importlib
import math
import os
import pickle
import uuid
import warnings
from collections.abc import Collection, Iterator
from typing import Any

from seqpost import _core
from seqpost._ground.errors import DeviceError, InputError
from seqpost._native.hardware import usable_cores
from seqpost._version import __version__

from ..particles.job import Job
from ..smc.design import InnerDesign
from ..smc.population import Batch
from ..smc.simulator import Snapshot
from .memory import device_for
from .observers import Observers
from .workers import BatchTask, Output, Watcher, WholeTask, unwatched

# Several batches for each thread even out the load, and bound what a lost worker costs.
_BATCHES_PER_THREAD = 2
# A thread's share is not divided into batches below this size, which spend too long in Python.
_FEWEST_BATCH_PARTICLES = 1 << 14
# It is always divided into batches of at most this size, which bounds a worker's memory.
_MOST_BATCH_PARTICLES = 1 << 16
# At most this many batches for each thread are out at once, so that finished ones do not pile up.
_PENDING_PER_THREAD = 4


class Parcel:
    """Pickles its contents once, by value where need be, and hides them from Dask's inspection."""

    def __init__(self, *contents: Any) -> None:
        import cloudpickle

        try:
            self._bytes = cloudpickle.dumps(contents)
        except Exception as error:
            raise InputError(
                f"the model or its functions cannot be sent to workers: {error}"
            ) from error
        self._version = __version__

    def open(self) -> Any:
        """Returns the contents, as a tuple."""
        if self._version != __version__:  # This worker joined after the versions were checked.
            raise _version_error({_this_worker().address: __version__}, self._version)
        return pickle.loads(self._bytes)


class ClusterWorkers:
    """The workers of a `dask.distributed.Client`, each of which chooses its own device."""

    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        self._slots = _thread_addresses(checked_workers(client))
        self._client, self._device, self._threads = client, device, threads

    def run_whole(
        self, task: WholeTask[Output], job: Job, design: InnerDesign, observers: Observers
    ) -> Output:
        parcel = self._send(task, job, design)
        return submit(self._client, _run_whole, parcel, self._device, self._threads).result()

    def batch_size(self, job: Job) -> int:
        fewest = max(_FEWEST_BATCH_PARTICLES // job.particles, 1)
        most = max(_MOST_BATCH_PARTICLES // job.particles, 1)
        per_thread = math.ceil(job.groups / len(self._slots))
        wanted_batches = min(_BATCHES_PER_THREAD, per_thread // fewest)
        batches = max(wanted_batches, math.ceil(per_thread / most))
        return math.ceil(per_thread / batches)

    def run_batches(
        self,
        task: BatchTask[Output],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Output]:
        parcel = self._send(task, job, design)
        pending: collections.deque[Any] = collections.deque()
        try:
            for number, batch in enumerate(batches):
                pending.append(self._submit_batch(parcel, batch, number))
                while len(pending) > _PENDING_PER_THREAD * len(self._slots):
                    yield pending.popleft().result()
                    # Workers come and go.
                    self._slots = _thread_addresses(self._client.nthreads()) or self._slots
            while pending:
                yield pending.popleft().result()
        finally:
            self._client.cancel(list(pending))

    def _send(self, *contents: Any) -> Any:
        """Returns a future of a parcel.

        It is a task's result, and not scattered data, so Dask can remake it when its worker dies.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return submit(self._client, _identity, Parcel(*contents))

    def _submit_batch(self, parcel: Any, batch: Batch, number: int) -> Any:
        """Deals a batch to the next thread.

        Left to itself, Dask queues every batch beside the parcel, and shares them out late.
        """
        addresses = " ".join(set(self._slots))
        arguments = parcel, batch, self._device, self._threads, addresses
        worker = self._slots[number % len(self._slots)]
        return submit(
            self._client, _run_batch, *arguments, workers=[worker], allow_other_workers=True
        )


def checked_workers(client: Any) -> dict[str, int]:
    """Returns each worker's number of threads by address, once all are known to run this version."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("client= needs Dask: install seqpost with the extra [cluster]") from None
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}")

    # This is nested so that it travels by value, and runs even on a worker without seqpost.
    def name_and_version(dask_worker: Any) -> tuple[str, str]:
        try:
            return str(dask_worker.name), importlib.import_module("seqpost").__version__
        except ImportError:
            return str(dask_worker.name), "no seqpost"

    # A task waits for a worker, and so makes an adaptive cluster start one.
    submit(client, _identity, None).result()
    answers = client.run(name_and_version, on_error="ignore")
    wrong = {
        f"{name} ({address})": version
        for address, (name, version) in answers.items()
        if version != __version__
    }
    if wrong:
        raise _version_error(wrong, __version__)
    # The last worker may have left since the check, and batches need one to be dealt to.
    return dict(client.nthreads()) or checked_workers(client)


def submit(client: Any, task: Any, *arguments: Any, **options: Any) -> Any:
    """Submits a task under a new key, so that Dask need not hash its arguments."""
    key = f"seqpost{task.__name__}-{uuid.uuid4().hex}"
    return client.submit(task, *arguments, key=key, **options)


def _version_error(versions: dict[str, str], wanted: str) -> InputError:
    listed = "; ".join(f"worker {name} has {version}" for name, version in versions.items())
    return InputError(f"every worker needs seqpost {wanted}, but {listed}")


def _thread_addresses(threads: dict[str, int]) -> list[str]:
    """Returns a worker's address for each thread, with all the first threads before any second."""
    ranked = sorted((rank, address) for address, count in threads.items() for rank in range(count))
    return [address for _, address in ranked]


# The rest runs on a worker.


def own_device(name: str, addresses: Collection[str]) -> str:
    """Returns this worker's device. The workers of one host take its GPUs in turn, unless one is named."""
    if name == "auto":
        name = os.environ.get("SEQPOST_DEVICE") or name
    try:
        cards = len(_core.cuda_cards()) if name in ("auto", "cuda") else 0
    except DeviceError:
        cards = 0  # Choosing the device will give the reason.
    if cards <= 1:
        return name
    own = _this_worker().address
    host = own.rpartition(":")[0]
    on_this_host = {address for address in addresses if address.rpartition(":")[0] == host}
    return f"{name}:{sorted({own, *on_this_host}).index(own) % cards}"


def _this_worker() -> Any:
    from distributed import get_worker

    return get_worker()


def _run_whole(parcel: Parcel, device: str, threads: int | None) -> Any:
    task, job, design = parcel.open()
    # Nothing else of this run can start until the design is made, so it takes the whole worker.
    threads = threads or min(_this_worker().state.nthreads, usable_cores())
    return task(job, design, device_for(job, device, threads), Observers())


def _run_batch(
    parcel: Parcel, batch: Batch, device: str, threads: int | None, addresses: str
) -> Any:
    task, job, design = parcel.open()
    device = own_device(device, addresses.split())
    return task(job, design, batch, device_for(job, device, threads or 1), None, unwatched)


def _identity(value: Any) -> Any:
    return value
