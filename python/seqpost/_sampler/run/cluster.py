"""Shares work among the workers of a Dask cluster.

Tasks are pure functions of the seed and the group numbers, so Dask may rerun a lost one anywhere.
"""

import collections
import importlib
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

from ..smc.design import InnerDesign
from ..smc.job import Job
from ..smc.population import Batch
from ..smc.simulator import Snapshot
from .memory import device_for
from .observers import Observers
from .workers import Found, Task, Watcher

# Several batches for each thread even out the load and bound what a lost worker costs. Smaller
# batches than this spend too much of their time in Python.
_BATCHES_PER_THREAD = 2
_LEAST_PARTICLES, _MOST_PARTICLES = 1 << 14, 1 << 16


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
        if self._version != __version__:  # A worker that joined after the check.
            raise InputError(_mismatch({_this_worker().address: __version__}, self._version))
        return pickle.loads(self._bytes)


def _this_worker() -> Any:
    from distributed import get_worker

    return get_worker()


def _mismatch(versions: dict[str, str], wanted: str) -> str:
    found = "; ".join(f"worker {name} has {version}" for name, version in versions.items())
    return f"every worker needs seqpost {wanted}, but {found}"


def checked_workers(client: Any) -> dict[str, int]:
    """Each worker's thread count, once all are known to run this version."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("client= needs Dask: install seqpost with the extra [cluster]") from None
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}")

    def describe(dask_worker: Any) -> tuple[str, str]:  # Nested, so that it travels by value.
        try:
            return str(dask_worker.name), importlib.import_module("seqpost").__version__
        except ImportError:
            return str(dask_worker.name), "no seqpost"

    submit(
        client, _keep, None
    ).result()  # Waits for a worker, which an adaptive cluster then starts.
    answers = client.run(describe, on_error="ignore")
    wrong = {
        f"{name} ({at})": found for at, (name, found) in answers.items() if found != __version__
    }
    if wrong:
        raise InputError(_mismatch(wrong, __version__))
    # The last worker may have left since the check, and batches need one to be dealt to.
    return dict(client.nthreads()) or checked_workers(client)


def submit(client: Any, task: Any, *arguments: Any, **options: Any) -> Any:
    key = f"seqpost{task.__name__}-{uuid.uuid4().hex}"
    return client.submit(task, *arguments, key=key, **options)


def _slots(threads: dict[str, int]) -> list[str]:
    """A worker's address for each thread, with every worker's first thread before any second."""
    ranked = sorted((rank, address) for address, count in threads.items() for rank in range(count))
    return [address for _, address in ranked]


def own_device(name: str, addresses: Collection[str]) -> str:
    """On a worker: the workers of one host take its GPUs in turn, unless one is named."""
    if name == "auto":
        name = os.environ.get("SEQPOST_DEVICE") or name
    try:
        cards = len(_core.cuda_cards()) if name in ("auto", "cuda") else 0
    except DeviceError:
        cards = 0  # Choosing the device will give the reason.
    own = _this_worker().address
    host = own.rpartition(":")[0]
    neighbours = sorted({own, *(a for a in addresses if a.rpartition(":")[0] == host)})
    return f"{name}:{neighbours.index(own) % cards}" if cards > 1 else name


def _alone(parcel: Parcel, device: str, threads: int | None) -> Any:
    task, job, design = parcel.open()
    # Nothing else of this run can start until the design is made, so it takes the whole worker.
    threads = threads or min(_this_worker().state.nthreads, usable_cores())
    return task(job, design, device_for(job, device, threads), Observers())


def _batch(parcel: Parcel, batch: Batch, device: str, threads: int | None, workers: str) -> Any:
    task, job, design = parcel.open()
    device = own_device(device, workers.split())
    return task(job, design, batch, device_for(job, device, threads or 1), None, lambda _: None)


class ClusterWorkers:
    def __init__(self, client: Any, device: str, threads: int | None) -> None:
        self._slots = _slots(checked_workers(client))
        self._client, self._device, self._threads = client, device, threads

    def _shared(self, *contents: Any) -> Any:
        # The result of a task, not scattered data: Dask can remake it when its worker dies.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return submit(self._client, _keep, Parcel(*contents))

    def alone(self, task: Any, job: Job, design: InnerDesign, observers: Observers) -> Any:
        parcel = self._shared(task, job, design)
        return submit(self._client, _alone, parcel, self._device, self._threads).result()

    def batch_size(self, job: Job) -> int:
        least, most = _LEAST_PARTICLES // job.particles, _MOST_PARTICLES // job.particles
        share = -(-job.groups // len(self._slots))
        rounds = max(min(_BATCHES_PER_THREAD, share // max(least, 1)), -(-share // max(most, 1)), 1)
        return -(-share // rounds)

    def share(
        self,
        task: Task[Found],
        job: Job,
        design: InnerDesign,
        batches: list[Batch],
        saved: Snapshot | None,
        watcher: Watcher,
    ) -> Iterator[Found]:
        parcel = self._shared(task, job, design)
        pending: collections.deque[Any] = collections.deque()
        try:
            for number, batch in enumerate(batches):
                # Left to itself, Dask queues every batch beside the parcel and shares them out late.
                pending.append(
                    submit(
                        self._client,
                        _batch,
                        parcel,
                        batch,
                        self._device,
                        self._threads,
                        " ".join(set(self._slots)),
                        workers=[self._slots[number % len(self._slots)]],
                        allow_other_workers=True,
                    )
                )
                # A bounded window, so that finished batches do not pile up on the workers.
                while len(pending) > 4 * len(self._slots):
                    yield pending.popleft().result()
                    # Workers come and go.
                    self._slots = _slots(self._client.nthreads()) or self._slots
            while pending:
                yield pending.popleft().result()
        finally:
            self._client.cancel(list(pending))


def _keep(value: Any) -> Any:
    return value
