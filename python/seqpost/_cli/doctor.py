"""What to paste into a bug report."""

import dataclasses
import importlib.metadata
import json
import platform
import shutil
from typing import Any

from seqpost import _core
from seqpost._ground.errors import DeviceError
from seqpost._native.devices import is_absent
from seqpost._native.hardware import Device, cpu
from seqpost._native.nvcc import find_nvcc
from seqpost._native.toolchains import every_nvrtc
from seqpost._sampler.run import timings
from seqpost._sampler.run.parity import compare_kernels
from seqpost._version import __version__


def _cuda_version(number: int) -> str:
    return f"{number // 1000}.{number % 1000 // 10}"


def _card(ordinal: int, facts: dict[str, Any]) -> bool:
    gpu, key = dataclasses.replace(cpu(), ordinal=ordinal), f"cuda:{ordinal}"
    name, capability, multiprocessors, memory = gpu.card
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


def _speed(device: Device) -> str:
    rate = timings.likelihood_rate(device, "mixed")
    return f"{rate / 1e6:,.0f} million egarch_23 particle-observations a second"


def examine(as_json: bool, benchmark: bool, require_gpu: bool = False) -> bool:
    """Prints the facts, and returns whether every GPU can be used and agrees with the CPU.

    With `require_gpu`, there must also be at least one that is not emulated.
    """
    toolkit, sound = _core.cuda_toolkit_version(), True
    archs = ", ".join(f"sm_{arch}" for arch in _core.CUDA_ARCHS.split())
    facts: dict[str, Any] = {
        "seqpost": __version__,
        "platform": f"{platform.platform()}, Python {platform.python_version()}",
        "libraries": ", ".join(
            f"{n} {importlib.metadata.version(n)}" for n in ("numpy", "scipy", "pandas")
        ),
        "built with": f"C++ compiler {_core.COMPILER}",
        "CUDA build": f"CUDA {_cuda_version(toolkit)} for {archs} and PTX"
        if toolkit
        else "no kernels; any are compiled at first use",
        "for .cu models": f"C++ {shutil.which('g++') or shutil.which('c++')}, nvcc {find_nvcc()}, "
        f"NVRTC {' and '.join(map(_cuda_version, every_nvrtc())) or None}",
        "vector levels": ", ".join(_core.vector_levels()),
        "cpu": f"{cpu()}, {_speed(cpu())}",
    }
    try:
        facts["driver"] = f"CUDA {_cuda_version(_core.cuda_driver_version())}"
    except DeviceError as error:
        sound, devices = is_absent(error), []
        facts["GPU"] = str(error) if sound else f"FAILED: {error}"
    else:
        cards = range(len(_core.cuda_cards()))
        devices = [dataclasses.replace(cpu(), ordinal=j) for j in cards if _card(j, facts)]
        sound = len(devices) == len(cards)
    if require_gpu and all(device.card.is_emulated for device in devices):
        facts["required GPU"], sound = "FAILED: no physical GPU passed the checks", False
    if benchmark:
        # One card of each kind, so that a host with eight still takes about a minute.
        chosen = [cpu(), *{device.card.name: device for device in devices[::-1]}.values()]
        facts["benchmark"] = {str(device): timings.measure(device) for device in chosen}
    lines = [f"{name + ':':<16}{fact}" for name, fact in facts.items()]
    print(
        json.dumps(facts, indent=2) if as_json or benchmark else "\n".join(["```", *lines, "```"])
    )
    return sound
