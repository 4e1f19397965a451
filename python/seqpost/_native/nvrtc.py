"""Finds NVRTC, NVIDIA's run-time compiler, and calls it through ctypes."""

import ctypes
import functools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .hardware import KERNELS


@functools.cache
def every_nvrtc() -> dict[int, ctypes.CDLL]:
    """Returns one NVRTC of each major release that is installed, by version and newest first.

    A version is written as CUDA writes it, so that 12.9 is 12090.
    """
    folders = [
        Path(entry, "nvidia", package, "lib")
        for entry in sys.path
        for package in ("cu13", "cuda_nvrtc")
    ]
    toolkits = (os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda")
    folders += [Path(toolkit, "lib64") for toolkit in toolkits if toolkit]
    by_version = {}
    for name in ("libnvrtc.so.13", "libnvrtc.so.12"):
        paths = [folder / name for folder in folders if (folder / name).exists()]
        # The bare name, which comes last, leaves the search to the system's loader.
        library = next(filter(None, map(_load, [*paths, Path(name)])), None)
        if library:
            major, minor = ctypes.c_int(), ctypes.c_int()
            library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
            by_version[1000 * major.value + 10 * minor.value] = library
    return by_version


def _load(path: Path) -> ctypes.CDLL | None:
    try:
        if path.is_absolute():
            # NVRTC opens this companion by name, which finds it only once it is loaded.
            for companion in path.parent.glob("libnvrtc-builtins.so.*.*"):
                ctypes.CDLL(str(companion))
        return ctypes.CDLL(str(path))
    except OSError:
        return None


def supported_architectures(nvrtc: ctypes.CDLL) -> list[int]:
    """Returns the compute capabilities that it can compile for, such as 90 for an H100."""
    count = ctypes.c_int()
    nvrtc.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    architectures = (ctypes.c_int * count.value)()
    nvrtc.nvrtcGetSupportedArchs(architectures)
    return list(architectures)


def compile_with_nvrtc(nvrtc: ctypes.CDLL, target: str, work: Path, definition: str) -> str | None:
    """Compiles `work`/0.cu to `work`/out, or returns the compiler's complaints.

    A `target` such as sm_90 gives machine code, and one such as compute_90 gives PTX.
    """
    # NVRTC leaves its thread in the C locale, where Python would read files as ASCII.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_compile, nvrtc, target, work, definition).result()


def _compile(nvrtc: ctypes.CDLL, target: str, work: Path, definition: str) -> str | None:
    program = ctypes.c_void_p()

    def fetch(product: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{product}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{product}")(program, buffer)
        return buffer.raw

    folders = (work, KERNELS / "include", KERNELS / "include" / "nvrtc")
    options = ["-std=c++20", "-default-device", f"-arch={target}", definition]
    options += [f"-I{folder}" for folder in folders]
    source = (work / "0.cu").read_bytes()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"0.cu", 0, None, None)
    try:
        encoded_options = (ctypes.c_char_p * len(options))(*map(os.fsencode, options))
        has_failed = nvrtc.nvrtcCompileProgram(program, len(options), encoded_options)
        if has_failed:
            log = fetch("ProgramLog").rstrip(b"\0").decode(errors="replace")
            return log.replace(f"{work}/", "")
        (work / "out").write_bytes(fetch("CUBIN" if target.startswith("sm") else "PTX"))
        return None
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
