"""The compilers on this machine, and which of them suits a device."""

import ctypes
import dataclasses
import functools
import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from seqpost import _core
from seqpost._ground.errors import DeviceError, one_of

from .hardware import KERNELS, Device
from .nvcc import every_nvcc


@dataclasses.dataclass(frozen=True)
class Toolchain:
    """`identity` is all that its output depends on, but for the source.

    `compile` takes a folder that holds 0.cu, and a definition. It leaves the file "out" there, or
    returns the compiler's complaints.
    """

    identity: tuple[str, ...]
    compile: Callable[[Path, str], str | None]


@functools.cache
def _flags() -> dict[str, list[str]]:
    table = json.loads((Path(__file__).with_name("flags.json")).read_text())
    return {name: text.split() for name, text in table.items()}


@functools.cache
def _says(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, errors="replace").stdout


def _by_command(command: list[str], work: Path, definition: str) -> str | None:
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


def for_device(device: Device) -> Iterator[Toolchain]:
    """Best first. Raises where there is none."""
    found = _for_gpu(device) if device.is_cuda else _for_cpu(device)
    if (first := next(found, None)) is None:
        raise DeviceError(how_to_get_one(device))
    yield first
    yield from found


def how_to_get_one(device: Device) -> str:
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
        f"{driver // 1000}.{driver % 1000 // 10}; install seqpost with the extra [{extra}]"
    )


def _for_cpu(device: Device) -> Iterator[Toolchain]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for command in [chosen] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if found := shutil.which(command[0]):
            command = [os.path.abspath(found), *command[1:]]
            banner = _says(*command, "--version")
            command += [*_flags()["cpu"], *_flags()[device.level], "-shared", "-xc++"]
            command += [] if "clang" in banner else _flags()["gcc"]
            identity = (banner, platform.machine(), *platform.libc_ver(), *command[1:])
            yield Toolchain(identity, functools.partial(_by_command, command))


@functools.cache
def _has_jit(ordinal: int) -> bool:
    return _core.cuda_has_jit(ordinal)


def _reads_ptx(device: Device, version: int) -> bool:
    return version <= _core.cuda_driver_version() and _has_jit(device.ordinal or 0)


def target_for(device: Device, version: int, archs: list[int]) -> int | None:
    """The best of a toolkit's architectures whose code this card and its driver can run.

    Machine code needs a driver of the toolkit's major version, and a card of its own generation.
    PTX runs on later cards, but needs a driver as new as the toolkit, with its compiler.
    """
    driver, capability = _core.cuda_driver_version(), device.card.capability
    best = max((arch for arch in archs if arch <= capability), default=None)
    if best is None or version // 1000 > driver // 1000:
        return None
    return best if best // 10 == capability // 10 or _reads_ptx(device, version) else None


def _for_gpu(device: Device) -> Iterator[Toolchain]:
    """NVRTC first, unless CUDACXX names an nvcc. SEQPOST_CUDA_COMPILER allows only one of them."""
    kinds = {"nvrtc": _with_nvrtc, "nvcc": _with_nvcc}
    if only := os.environ.get("SEQPOST_CUDA_COMPILER"):
        names = [one_of("SEQPOST_CUDA_COMPILER", only.lower(), tuple(kinds))]
    else:
        names = ["nvcc", "nvrtc"] if os.environ.get("CUDACXX") else ["nvrtc", "nvcc"]
    for name in names:
        yield from kinds[name](device)


def _with_nvcc(device: Device) -> Iterator[Toolchain]:
    for nvcc in map(os.path.abspath, every_nvcc()):
        banner = _says(nvcc, "--version")
        release = re.search(r"release (\d+)\.(\d+)", banner)
        version = 1000 * int(release[1]) + 10 * int(release[2]) if release else 0
        archs = [int(code) for code in re.findall(r"sm_(\d+)\b", _says(nvcc, "--list-gpu-code"))]
        if version >= 12000 and (arch := target_for(device, version, archs)):
            flags = [
                f"-gencode=arch=compute_{arch},code=[sm_{arch},compute_{arch}]",
                *_flags()["cuda"],
            ]
            yield Toolchain((banner, *flags), functools.partial(_by_command, [nvcc, *flags]))


@functools.cache
def every_nvrtc() -> dict[int, ctypes.CDLL]:
    """By version, newest first: those from PyPI, and those of a toolkit."""
    folders = [
        Path(entry, "nvidia", part, "lib") for entry in sys.path for part in ("cu13", "cuda_nvrtc")
    ]
    homes = (os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda")
    folders += [Path(home, "lib64") for home in homes if home]
    found: dict[int, ctypes.CDLL] = {}
    for name in ("libnvrtc.so.13", "libnvrtc.so.12"):
        for path in [
            *(folder / name for folder in folders if (folder / name).exists()),
            Path(name),
        ]:
            try:
                # NVRTC opens this companion by name, which finds it only once it is loaded.
                for builtins in (
                    path.parent.glob("libnvrtc-builtins.so.*.*") if path.is_absolute() else ()
                ):
                    ctypes.CDLL(str(builtins))
                library, major, minor = ctypes.CDLL(str(path)), ctypes.c_int(), ctypes.c_int()
            except OSError:
                continue
            library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
            found.setdefault(1000 * major.value + 10 * minor.value, library)
            break
    return found


def _with_nvrtc(device: Device) -> Iterator[Toolchain]:
    for version, library in every_nvrtc().items():
        count = ctypes.c_int()
        library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
        archs = (ctypes.c_int * count.value)()
        library.nvrtcGetSupportedArchs(archs)
        if arch := target_for(device, version, list(archs)):
            # A driver's own assembler knows its card best.
            target = f"{'compute' if _reads_ptx(device, version) else 'sm'}_{arch}"
            yield Toolchain(
                (f"NVRTC {version}", target), functools.partial(_by_nvrtc, library, target)
            )


def _by_nvrtc(nvrtc: ctypes.CDLL, target: str, work: Path, definition: str) -> str | None:
    # NVRTC leaves its thread in the C locale, where Python would read files as ASCII.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_run_nvrtc, nvrtc, target, work, definition).result()


def _run_nvrtc(nvrtc: ctypes.CDLL, target: str, work: Path, definition: str) -> str | None:
    program, size = ctypes.c_void_p(), ctypes.c_size_t()

    def product(kind: str) -> bytes:
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer.raw

    folders = (work, KERNELS / "include", KERNELS / "include" / "nvrtc")
    options = [
        "-std=c++20",
        "-default-device",
        f"-arch={target}",
        definition,
        *(f"-I{f}" for f in folders),
    ]
    source = (work / "0.cu").read_bytes()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"0.cu", 0, None, None)
    try:
        words = (ctypes.c_char_p * len(options))(*map(os.fsencode, options))
        if nvrtc.nvrtcCompileProgram(program, len(options), words):
            return (
                product("ProgramLog").rstrip(b"\0").decode(errors="replace").replace(f"{work}/", "")
            )
        (work / "out").write_bytes(product("CUBIN" if target.startswith("sm") else "PTX"))
        return None
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
