"""Where a computation runs: which device, which vector level, how many threads."""

import dataclasses
import functools
import os
import re
from pathlib import Path

import numpy as np

from .. import _core
from .._ground.errors import DeviceError, InputError, whole_number

KERNELS = Path(_core.__file__).parent / "_kernels"


@dataclasses.dataclass(frozen=True)
class Device:
    """The CPU, or the GPU with this ordinal. `note` says why "auto" passed a GPU over."""

    ordinal: int | None
    threads: int
    level: str
    note: str = ""

    @property
    def is_gpu(self) -> bool:
        return self.ordinal is not None

    @property
    def suffix(self) -> str:
        return "fatbin" if self.is_gpu else f"{self.level}.so"

    @property
    def capability(self) -> int:
        return int(_core.cuda_cards()[self.ordinal or 0][1])

    def __str__(self) -> str:
        if self.is_gpu:
            return f"cuda:{self.ordinal} ({_core.cuda_cards()[self.ordinal or 0][0]})"
        return f"cpu ({self.level}, {self.threads} thread{'s' * (self.threads > 1)})"

    def free_bytes(self) -> int:
        return int(_core.cuda_free_bytes(self.ordinal or 0)) if self.is_gpu else free_host_bytes()


def vector_level() -> str:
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
    import psutil

    free = int(psutil.virtual_memory().available)
    # A container's limit is often far below the machine's memory.
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            allowed = int(Path("/sys/fs/cgroup", limit).read_text())
        except (OSError, ValueError):
            continue
        free = min(free, allowed - psutil.Process().memory_info().rss)
    return free


def cpu(threads: int | None = None) -> Device:
    count = usable_cores() if threads is None else whole_number("threads", threads, 1, 4096)
    return Device(None, count, vector_level())


def choose_device(name: str, threads: int | None, gpu_suits: bool = True) -> Device:
    """Resolves "cpu", "cuda", "cuda:1" or "auto". Only "auto" ever falls back to the CPU."""
    if name == "auto":
        name = os.environ.get("SEQPOST_DEVICE") or name
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d{1,4}))?", name) if isinstance(name, str) else None
    if not match:
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or like 'cuda:1', not {name!r}")
    host = cpu(threads)
    if name == "cpu" or (name == "auto" and not gpu_suits):
        return host
    gpu = dataclasses.replace(host, ordinal=int(match[1] or 0))
    if name != "auto":
        _core.cuda_free_bytes(gpu.ordinal or 0)  # Raises the reason where it cannot be used.
        return gpu
    try:
        _core.cuda_cards()
    except DeviceError as error:
        absent = str(error).startswith(("built without", "no driver", "no device"))
        fault = "" if absent else str(error)
    else:
        fault = quick_fault(gpu)
        if not fault:
            return gpu
    return dataclasses.replace(host, note=fault and f"The GPU was not used: {fault}.")


def open_engine(device: Device, shape: _core.Shape, key: int) -> _core.Engine:
    ordinal, kernels = -1 if device.ordinal is None else device.ordinal, f"engine.{device.suffix}"
    return _core.Engine(ordinal, device.threads, str(KERNELS / kernels), shape, key)


@functools.cache
def quick_fault(gpu: Device) -> str:
    """Why "auto" should not trust this GPU, or "" if a small likelihood and reduction agree."""

    def answers(device: Device) -> np.ndarray:
        engine = open_engine(device, _core.Shape(1, 0, 64, 1, 1, 1, 0, True), 0)
        numbers = (0, 0, 1, 1, 0, -1, 0, 1, 0, 0, 0, -9, 9)  # One parameter, flat on (-9, 9).
        engine.set_prior(
            [_core.PriorTerm(_core.Family.flat, _core.Transform.none, *numbers)], [], []
        )
        rows = np.sin(np.arange(8.0))[:, None]
        engine.load_model(str(KERNELS / f"probe.{device.suffix}"), "probe", rows, [])
        engine.write(_core.Array.current, 0, np.linspace(-1, 1, 64)[None, None])
        engine.constrain(_core.Array.current, True)
        engine.trace(0, len(rows), 0, False)
        return engine.weigh(len(rows), 0)[..., :3]

    try:
        error = disagreement(answers(gpu), answers(cpu(1)))
    except DeviceError as failure:
        return str(failure)
    return "" if error < 1e-4 else f"it disagrees with the CPU by {error:.1g}; run seqpost doctor"


def disagreement(found: np.ndarray, expected: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return float(np.nan_to_num(np.where(same, 0, errors), nan=np.inf).max())
