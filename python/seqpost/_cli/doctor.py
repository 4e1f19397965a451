"""`seqpost doctor`, which checks the installation and prints what a bug report needs."""

import dataclasses
import json
import platform
import shlex
from importlib import metadata
from typing import Any

from seqpost import _core
from seqpost._ground.errors import DeviceError
from seqpost._native.devices import is_absent
from seqpost._native.hardware import Device, cpu
from seqpost._native.nvcc import find_nvcc
from seqpost._native.nvrtc import every_nvrtc
from seqpost._native.toolchains import cuda_version_text, cxx_commands
from seqpost._version import __version__

from . import timings
from .parity import compare_kernels


def _check_card(gpu: Device, facts: dict[str, Any]) -> bool:
    """Adds a card's description, checks and speed to the facts. Returns whether it passed."""
    key = f"cuda:{gpu.ordinal}"
    name, capability, multiprocessors, memory = gpu.card
    facts[key] = (
        f"{name}, sm_{capability}, {multiprocessors} multiprocessors, {memory / 1e9:.1f} GB"
    )
    has_passed = True
    try:
        for precision in ("double", "mixed"):
            checks = compare_kernels(gpu, precision)
            failures = [f"{one.kernel} ({one.error:.1g})" for one in checks if not one.passed]
            if failures:
                verdict, has_passed = f"FAILED: {', '.join(failures)}", False
            else:
                largest_error = max(one.error for one in checks)
                verdict = f"all {len(checks)} checks pass, largest error {largest_error:.1g}"
            facts[f"{key} {precision}"] = verdict
        facts[f"{key} speed"] = _describe_speed(gpu)
    except DeviceError as error:
        facts[f"{key} error"] = f"FAILED: {error}"
        return False
    return has_passed


def _describe_speed(device: Device) -> str:
    rate = timings.likelihood_rate(device, "mixed")
    return f"{rate / 1e6:,.0f} million egarch_23 particle-observations a second"


def _describe_host() -> dict[str, Any]:
    """Returns the facts that need no GPU: versions, compilers and the CPU's speed."""
    cuda_build = "no kernels; any are compiled at first use"
    if toolkit := _core.cuda_toolkit_version():
        architectures = ", ".join(f"sm_{number}" for number in _core.CUDA_ARCHS.split())
        cuda_build = f"CUDA {cuda_version_text(toolkit)} for {architectures} and PTX"
    libraries = [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas")]
    cxx = next(map(shlex.join, cxx_commands()), None)
    nvrtc = " and ".join(map(cuda_version_text, every_nvrtc())) or None
    return {
        "seqpost": __version__,
        "platform": f"{platform.platform()}, Python {platform.python_version()}",
        "libraries": ", ".join(libraries),
        "built with": f"C++ compiler {_core.COMPILER}",
        "CUDA build": cuda_build,
        "for .cu models": f"C++ {cxx}, nvcc {find_nvcc()}, NVRTC {nvrtc}",
        "vector levels": ", ".join(_core.vector_levels()),
        "cpu": f"{cpu()}, {_describe_speed(cpu())}",
    }


def examine(as_json: bool, benchmark: bool, require_gpu: bool = False) -> bool:
    """Prints the facts, and returns whether every GPU can be used and agrees with the CPU.

    With `require_gpu`, there must also be at least one that is not emulated.
    """
    facts = _describe_host()
    try:
        facts["driver"] = f"CUDA {cuda_version_text(_core.cuda_driver_version())}"
    except DeviceError as error:
        is_sound, sound_gpus = is_absent(error), []
        facts["GPU"] = str(error) if is_sound else f"FAILED: {error}"
    else:
        ordinals = range(len(_core.cuda_cards()))
        gpus = [dataclasses.replace(cpu(), ordinal=ordinal) for ordinal in ordinals]
        sound_gpus = [gpu for gpu in gpus if _check_card(gpu, facts)]
        is_sound = len(sound_gpus) == len(gpus)
    if require_gpu and all(gpu.card.is_emulated for gpu in sound_gpus):
        facts["required GPU"], is_sound = "FAILED: no physical GPU passed the checks", False
    if benchmark:
        # Only the first card of each kind is timed, so that a host with eight takes about a minute.
        by_kind = {gpu.card.name: gpu for gpu in reversed(sound_gpus)}
        devices = [cpu(), *by_kind.values()]
        facts["benchmark"] = {str(device): timings.measure(device) for device in devices}
    if as_json or benchmark:
        print(json.dumps(facts, indent=2))
    else:
        lines = [f"{name + ':':<16}{fact}" for name, fact in facts.items()]
        print("```", *lines, "```", sep="\n")
    return is_sound
