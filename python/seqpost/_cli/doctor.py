"""What to paste into a bug report."""

import dataclasses
import importlib.metadata
import json
import platform
import shutil
import time
from typing import Any

import numpy as np

from .. import _core, datasets
from .._ground.errors import DeviceError
from .._library.egarch import EGARCH
from .._models.model import definition_of
from .._native.devices import Device, cpu
from .._native.nvcc import find_nvcc
from .._runs.parity import compare_kernels, near_the_prior_mean
from .._version import __version__


def _cuda_version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _speed(device: Device) -> str:
    """Doubles the work until it takes a fifth of a second."""
    model, count, size, seconds = definition_of(EGARCH(datasets.sp500(), 2, 3)), 32, 64, 0.0
    while seconds < 0.2 and count < 1 << 18:
        count, size = (2 * count, size) if size == model.size else (64, min(4 * size, model.size))
        theta = np.resize(near_the_prior_mean(model, 64).T, (count, 17)).T
        engine, _ = model.at(theta, device, "mixed")
        for _ in range(2):  # The first call finds how long a launch may be.
            started = time.perf_counter()
            engine.likelihood(_core.Array.current, 0, size, _core.CloudRow.log_likelihood)
            seconds = time.perf_counter() - started
    return f"{count * size / seconds / 1e6:,.0f} million egarch_23 particle-observations a second"


def _card(ordinal: int, facts: dict[str, Any]) -> bool:
    name, capability, multiprocessors, memory = _core.cuda_cards()[ordinal]
    gpu, key = dataclasses.replace(cpu(), ordinal=ordinal), f"cuda:{ordinal}"
    facts[key] = (
        f"{name}, sm_{capability}, {multiprocessors} multiprocessors, {memory / 1e9:.1f} GB"
    )
    sound = True
    try:
        for precision in ("double", "mixed"):
            found = compare_kernels(gpu, precision)
            failed = ", ".join(f"{a.kernel} ({a.error:.1g})" for a in found if not a.passed)
            passed = (
                f"all {len(found)} checks pass, largest error {max(a.error for a in found):.1g}"
            )
            facts[f"{key} {precision}"] = f"FAILED: {failed}" if failed else passed
            sound &= not failed
        facts[f"{key} speed"] = _speed(gpu)
    except DeviceError as error:
        facts[f"{key} error"] = f"FAILED: {error}"
        return False
    return sound


def examine(as_json: bool) -> bool:
    """Prints the facts, and returns whether every GPU agrees with the CPU."""
    toolkit, sound = _core.cuda_toolkit_version(), True
    archs = ", ".join(f"sm_{arch}" for arch in _core.CUDA_ARCHS.split())
    facts = {
        "seqpost": __version__,
        "platform": f"{platform.platform()}, Python {platform.python_version()}",
        "libraries": ", ".join(
            f"{n} {importlib.metadata.version(n)}" for n in ("numpy", "scipy", "pandas")
        ),
        "built with": f"C++ compiler {_core.COMPILER}",
        "CUDA build": f"CUDA {_cuda_version(toolkit)} for {archs} and PTX" if toolkit else "none",
        "for .cu models": f"C++ {shutil.which('g++') or shutil.which('c++')}, nvcc {find_nvcc()}",
        "vector levels": ", ".join(_core.vector_levels()),
        "cpu": f"{cpu()}, {_speed(cpu())}",
    }
    try:
        facts["driver"] = f"CUDA {_cuda_version(_core.cuda_driver_version())}"
    except DeviceError as error:
        facts["GPU"] = str(error)
    else:
        sound = all([_card(ordinal, facts) for ordinal in range(len(_core.cuda_cards()))])  # noqa: C419
    lines = [f"{name + ':':<16}{fact}" for name, fact in facts.items()]
    print(json.dumps(facts, indent=2) if as_json else "\n".join(["```", *lines, "```"]))
    return sound
