"""Finds the compilers on this machine, and which of them suits a device."""

import dataclasses
import functools
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from seqpost import _core
from seqpost._ground.errors import DeviceError, one_of

from .hardware import KERNELS, Device
from .nvcc import every_nvcc
from .nvrtc import compile_with_nvrtc, every_nvrtc, supported_architectures

_OLDEST_CUDA = 12000


@dataclasses.dataclass(frozen=True)
class Toolchain:
    """A compiler with its flags.

    `identity` lists everything but the source that its output depends on, and so keys the cache.
    `compile` takes a folder that holds 0.cu, and a flag that defines a macro. It leaves the file
    "out" in that folder and returns None, or else returns the compiler's complaints.
    """

    identity: tuple[str, ...]
    compile: Callable[[Path, str], str | None]


@functools.cache
def _flags() -> dict[str, list[str]]:
    """Reads the compilers' flags, which the build shares."""
    table = json.loads((Path(__file__).with_name("flags.json")).read_text())
    return {name: text.split() for name, text in table.items()}


@functools.cache
def _output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout


def _run_compiler(command: list[str], work: Path, definition: str) -> str | None:
    (work / "include").symlink_to(KERNELS / "include")
    done = subprocess.run(
        [*command, definition, "-Iinclude", "0.cu", "-o", "out"],
        cwd=work,
        env=os.environ | {"TMPDIR": "."},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    return done.stdout if done.returncode else None


def toolchains_for(device: Device) -> Iterator[Toolchain]:
    """Yields the compilers that suit a device, with the best first. Raises where there is none.

    Each takes a moment to find, so the next is looked for only if the caller asks for it.
    """
    toolchains = _gpu_toolchains(device) if device.is_cuda else _cpu_toolchains(device)
    best = next(toolchains, None)
    if best is None:
        raise DeviceError(installation_advice(device))
    yield best
    yield from toolchains


def installation_advice(device: Device) -> str:
    """Returns the message for a device that no working compiler suits."""
    if not device.is_cuda:
        fault = f"{os.environ['CXX']} is not one" if os.environ.get("CXX") else "none was found"
        return (
            f"this model needs a C++20 compiler, and {fault}. "
            "Install g++ (apt install g++, dnf install gcc-c++ or xcode-select --install) or name one "
            "in CXX; sp.PythonModel needs no compiler"
        )
    driver, capability = _core.cuda_driver_version(), device.card.capability
    extra = "cuda13" if driver >= 13000 and capability >= 75 else "cuda12"
    return (
        f"no CUDA compiler here suits an sm_{capability} card whose driver supports CUDA "
        f"{cuda_version_text(driver)}; install seqpost with the extra [{extra}]"
    )


def cuda_version_text(version: int) -> str:
    """Spells a version as people write it, so that 12090 is 12.9."""
    return f"{version // 1000}.{version % 1000 // 10}"


def cxx_commands() -> Iterator[list[str]]:
    """Yields the compiler that CXX names, or else each of the usual ones that is installed."""
    chosen = shlex.split(os.environ.get("CXX", ""))
    candidates = [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]
    for program, *arguments in candidates:
        if path := shutil.which(program):
            yield [os.path.abspath(path), *arguments]


def _cpu_toolchains(device: Device) -> Iterator[Toolchain]:
    for path, *arguments in cxx_commands():
        banner = _output_of(path, *arguments, "--version")
        flags = [*arguments, *_flags()["cpu"], *_flags()[device.level], "-shared", "-xc++"]
        if "clang" not in banner:
            flags += _flags()["gcc"]
        identity = (banner, platform.machine(), *platform.libc_ver(), *flags)
        yield Toolchain(identity, functools.partial(_run_compiler, [path, *flags]))


@functools.cache
def _has_ptx_compiler(ordinal: int) -> bool:
    return _core.cuda_has_jit(ordinal)


def _can_run_ptx(device: Device, version: int) -> bool:
    """Returns whether the driver can assemble PTX that this version of CUDA wrote."""
    return version <= _core.cuda_driver_version() and _has_ptx_compiler(device.ordinal or 0)


def best_architecture(device: Device, version: int, architectures: list[int]) -> int | None:
    """Returns the newest of a toolkit's architectures whose code this card and its driver can run.

    Machine code needs a driver of the toolkit's major version, and a card of its own generation.
    PTX runs on later cards, but needs a driver as new as the toolkit, with its compiler.
    """
    driver, capability = _core.cuda_driver_version(), device.card.capability
    best = max((arch for arch in architectures if arch <= capability), default=None)
    if best is None or version // 1000 > driver // 1000:
        return None
    is_same_generation = best // 10 == capability // 10
    return best if is_same_generation or _can_run_ptx(device, version) else None


def _gpu_toolchains(device: Device) -> Iterator[Toolchain]:
    """Yields NVRTC first, unless CUDACXX names an nvcc. SEQPOST_CUDA_COMPILER allows only one."""
    finders = {"nvrtc": _nvrtc_toolchains, "nvcc": _nvcc_toolchains}
    if only := os.environ.get("SEQPOST_CUDA_COMPILER"):
        names = [one_of("SEQPOST_CUDA_COMPILER", only.lower(), tuple(finders))]
    elif os.environ.get("CUDACXX"):
        names = ["nvcc", "nvrtc"]
    else:
        names = ["nvrtc", "nvcc"]
    for name in names:
        yield from finders[name](device)


def _nvcc_toolchains(device: Device) -> Iterator[Toolchain]:
    for nvcc in map(os.path.abspath, every_nvcc()):
        banner = _output_of(nvcc, "--version")
        release = re.search(r"release (\d+)\.(\d+)", banner)
        version = 1000 * int(release[1]) + 10 * int(release[2]) if release else 0
        codes = re.findall(r"sm_(\d+)\b", _output_of(nvcc, "--list-gpu-code"))
        if version < _OLDEST_CUDA:
            continue
        if arch := best_architecture(device, version, [int(code) for code in codes]):
            flags = [f"-gencode=arch=compute_{arch},code=[sm_{arch},compute_{arch}]"]
            flags += _flags()["cuda"]
            yield Toolchain((banner, *flags), functools.partial(_run_compiler, [nvcc, *flags]))


def _nvrtc_toolchains(device: Device) -> Iterator[Toolchain]:
    for version, library in every_nvrtc().items():
        architecture = best_architecture(device, version, supported_architectures(library))
        if architecture:
            # PTX is preferred, since a driver's own assembler knows its card best.
            kind = "compute" if _can_run_ptx(device, version) else "sm"
            target = f"{kind}_{architecture}"
            compile_source = functools.partial(compile_with_nvrtc, library, target)
            yield Toolchain((f"NVRTC {version}", target), compile_source)
