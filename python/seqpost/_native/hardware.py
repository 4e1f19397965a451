"""The devices that there are: their vector levels, threads and memory."""

import dataclasses
import os
import resource
from pathlib import Path
from typing import NamedTuple

from seqpost import _core
from seqpost._ground.errors import DeviceError, InputError, whole_number

KERNELS = Path(_core.__file__).parent / "_kernels"
# Asking the system for its free memory takes longer than filling this much.
_NEGLIGIBLE_BYTES = 1e7


class Card(NamedTuple):
    """A GPU as its driver describes it. An H100's compute capability, 9.0, is written 90."""

    name: str
    capability: int
    multiprocessors: int
    total_bytes: int

    @property
    def is_emulated(self) -> bool:
        """Whether it is the tests' stand-in for a driver, which says so in the card's name."""
        return "emulated" in self.name


@dataclasses.dataclass(frozen=True)
class Device:
    """The GPU with this `ordinal` or, where that is None, the CPU.

    `level` names the CPU's vector instructions, and `note` says why "auto" passed a GPU over.
    With a `ledger`, its engines count their calls there. A CPU is then given its work as a GPU would
    be, so that the counts are a GPU's.
    """

    ordinal: int | None
    threads: int
    level: str
    note: str = ""
    ledger: _core.Ledger | None = None

    @property
    def is_cuda(self) -> bool:
        """Whether its kernels and its memory are a card's."""
        return self.ordinal is not None

    @property
    def is_gpu(self) -> bool:
        """Whether work is laid out for a GPU: in a few wide batches, and not in many small ones."""
        return self.is_cuda or self.ledger is not None

    @property
    def suffix(self) -> str:
        """The ending of the name of a file of kernels for this device."""
        return "fatbin" if self.is_cuda else f"{self.level}.so"

    @property
    def card(self) -> Card:
        return Card(*_core.cuda_cards()[self.ordinal or 0])

    def __str__(self) -> str:
        if self.is_cuda:
            return f"cuda:{self.ordinal} ({self.card.name})"
        threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
        return f"cpu ({self.level}, {threads})"

    def free_bytes(self) -> int:
        return int(_core.cuda_free_bytes(self.ordinal or 0)) if self.is_cuda else free_host_bytes()


def vector_level() -> str:
    """Returns the widest vector instructions that this CPU has, unless SEQPOST_SIMD names others."""
    levels: list[str] = _core.vector_levels()
    forced = os.environ.get("SEQPOST_SIMD", "").lower()
    if forced and forced not in levels:
        raise DeviceError(f"SEQPOST_SIMD is {forced!r}, but this CPU runs only {', '.join(levels)}")
    return forced or levels[0]


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_host_bytes() -> int:
    """Returns how much more memory this process may take."""
    import psutil

    free = int(psutil.virtual_memory().available)
    # A container's limit is often far below the machine's memory.
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, allowed - psutil.Process().memory_info().rss)
    # So may the address space that `ulimit -v` or a batch system allows.
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - psutil.Process().memory_info().vms)
    return free


def bytes_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def require_memory(needed: float, what: str) -> None:
    """Raises an error that names `what` needs the memory, if so many bytes are not free."""
    if needed <= _NEGLIGIBLE_BYTES:
        return
    free = free_host_bytes()
    if needed > free:
        raise InputError(
            f"{what} would need {bytes_text(needed)} of memory, and the limit is the "
            f"{bytes_text(free)} that is free"
        )


def cpu(threads: int | None = None) -> Device:
    """Returns the CPU, with all the cores that this process may use unless `threads` is given."""
    count = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
    return Device(None, count, vector_level())
