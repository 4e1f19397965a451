"""Builds and loads the stand-in for NVIDIA's driver."""

import ctypes
import functools
import hashlib
import subprocess
from pathlib import Path

import filelock
from seqpost._native.nvcc import find_nvcc

HERE = Path(__file__).parent


def _built(name, *arguments):
    sources = b"".join(path.read_bytes() for path in sorted(HERE.glob("*.[ch]*")))
    folder = HERE.parents[1] / "build" / "standin" / hashlib.sha256(sources).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / "lock"):
        if not (folder / name).exists():
            command = [find_nvcc(), "-std=c++20", *arguments, "-o", folder / "partial"]
            subprocess.run(command, check=True)
            (folder / "partial").rename(folder / name)
    return folder / name


def library():
    flags = ["-O2", "-shared", "-cudart=none", "-cudadevrt=none", "-Xlinker=-soname=libcuda.so.1"]
    return _built("libcuda.so.1", *flags, "-Xcompiler=-fPIC,-ffp-contract=off", HERE / "driver.cpp")


def faulty_kernels():
    return _built("faulty.fatbin", "-fatbin", "--no-compress", HERE / "faulty.cu")


@functools.cache
def load():
    """Once it is in the process, seqpost's own dlopen of libcuda.so.1 finds it."""
    driver = ctypes.CDLL(str(library()))
    driver.standin_last_fault.restype = ctypes.c_char_p
    for counter in ("launches", "waits", "bus_bytes", "bytes_in_use"):
        getattr(driver, f"standin_{counter}").restype = ctypes.c_ulonglong
    return driver
