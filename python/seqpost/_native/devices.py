"""Chooses where a computation runs, and opens an engine there."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable

import numpy as np

from seqpost import _core
from seqpost._ground.errors import DeviceError, InputError

from .compiler import shipped_kernels
from .hardware import Device, cpu

# Whether a model suits a GPU, or what gets its kernels for one, or raises the reason why not.
GpuCheck = bool | Callable[[Device], object]


def is_absent(error: DeviceError) -> bool:
    """As against a GPU that is there, but cannot be used."""
    return str(error).startswith(("built without", "no driver", "no device"))


def choose_device(name: str, threads: int | None, suits_gpu: GpuCheck = True) -> Device:
    """Resolves "cpu", "cuda", "cuda:1" or "auto". Only "auto" ever falls back to the CPU."""
    if name == "auto":
        name = os.environ.get("SEQPOST_DEVICE") or name
    match = re.fullmatch(r"cpu|(auto|cuda)(?::(\d{1,4}))?", name) if isinstance(name, str) else None
    if not match:
        raise InputError(f"device must be 'auto', 'cpu', 'cuda' or like 'cuda:1', not {name!r}")
    host = cpu(threads)
    if name == "cpu" or (match[1] == "auto" and not suits_gpu):
        return host
    gpu = dataclasses.replace(host, ordinal=int(match[2] or 0))
    try:
        _core.cuda_free_bytes(gpu.ordinal or 0)  # Raises the reason where it cannot be used.
        if match[1] == "cuda":
            return gpu
        if not (fault := quick_fault(gpu)) and callable(suits_gpu):
            suits_gpu(gpu)
    except InputError as error:  # Where it fails to compile for the CPU too, that will be said.
        return _passed_over(host, " ".join(str(error).splitlines()[:2]))
    except DeviceError as error:
        if match[1] == "cuda":
            raise
        return host if is_absent(error) else _passed_over(host, str(error))
    return _passed_over(host, fault) if fault else gpu


def _passed_over(host: Device, fault: str) -> Device:
    return dataclasses.replace(host, note=f"The GPU was not used: {fault}.")


def open_engine(device: Device, shape: _core.Shape, key: int) -> _core.Engine:
    ordinal = -1 if device.ordinal is None else device.ordinal
    return _core.Engine(
        ordinal, device.threads, shipped_kernels("engine", device), shape, key, device.ledger
    )


@functools.cache
def quick_fault(gpu: Device) -> str:
    """Why "auto" should not trust this GPU, or "" if one small cycle agrees with the CPU's."""

    def answers(device: Device) -> dict[str, np.ndarray]:
        engine, current = (
            open_engine(device, _core.Shape(1, 0, 64, 1, 1, 1, 0, True), 0),
            _core.Array.current,
        )
        numbers = (0, 0, 1, 1, 0, -1, -1, 0, 1, 0, 0, 0, -9, 9)  # One parameter, flat on (-9, 9).
        engine.set_prior(
            [_core.PriorTerm(_core.Family.flat, _core.Transform.none, *numbers)], [], []
        )
        rows, theta = np.sin(np.arange(8.0))[:, None], np.linspace(-1, 1, 64)[None, None]
        engine.load_model(shipped_kernels("probe", device), "probe", rows, [])
        engine.write(current, 0, theta)
        engine.constrain(current, True)
        engine.trace(0, len(rows), 0, False)
        found = {"likelihood": engine.weigh(len(rows), 0)[..., :3]}
        # Weights and densities are given, so that no choice turns on the likelihood's rounding.
        engine.write(_core.Array.log_weights, 0, 2 * theta)
        engine.resample(_core.Resampler.residual, 0)
        found["resampling"] = engine.read(current, 0, 1)
        engine.set_mixture(_core.Mixture(np.ones((1, 1)), np.zeros(1), np.ones(1), 5))
        engine.propose(_core.Move.crank_nicolson, 0.7, 0)
        found["proposal"] = engine.read(_core.Array.proposed, 0, 2)
        engine.write(_core.Array.log_correction, 0, theta - 1)
        engine.accept(0, 0)
        return found | {"acceptance": engine.read(current, 0, 1)}

    expected = answers(cpu(1))
    for part, found in answers(gpu).items():
        if not (error := disagreement(found, expected[part])) < 1e-4:
            return f"its {part} disagrees with the CPU by {error:.1g}; run seqpost doctor"
    return ""


def disagreement(found: np.ndarray, expected: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        errors = np.abs(found - expected) / np.maximum(np.abs(expected), 1)
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return float(np.nan_to_num(np.where(same, 0, errors), nan=np.inf).max())
