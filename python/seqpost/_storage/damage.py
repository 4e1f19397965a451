"""Keeps damaged files from HDF5, which can loop for ever or crash on one."""

import hashlib
import subprocess
import sys
from typing import BinaryIO

_MARK = b"seqpost sha256 "
_SEAL_BYTES = len(_MARK) + 32

# It reads all that `netcdf.read` will. An error is left for that to meet, and to explain.
_TRIAL = """
import math, os, resource, sys, time
sys.path[:] = sys.argv[1:]
import h5py
seconds = math.ceil(time.process_time() + 2 + os.fstat(0).st_size / 1e8)
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
with h5py.File(sys.stdin.buffer, "r") as file:
    for name in file.attrs:
        try:
            file.attrs[name]
        except Exception:
            pass
    for name in file:
        try:
            if isinstance(file.get(name, getlink=True), h5py.HardLink):
                one = file[name]
                if not (one.external or one.is_virtual or one.nbytes > os.fstat(0).st_size):
                    one[...]
        except Exception:
            pass
"""


def seal(image: memoryview) -> bytes:
    """What follows the HDF5 image in a file. Readers of netCDF pass over it."""
    return _MARK + hashlib.sha256(image).digest()


def require_readable(file: BinaryIO) -> None:
    """A file whose seal is missing or broken is first read by a process that can be lost."""
    size, summary = file.seek(0, 2) - _SEAL_BYTES, hashlib.sha256()
    file.seek(0)
    while block := file.read(max(min(size - file.tell(), 1 << 24), 0)):
        summary.update(block)
    if file.read() == _MARK + summary.digest():
        return
    trial = subprocess.run(
        [sys.executable, "-I", "-c", _TRIAL, *filter(None, sys.path)],
        stdin=file,
        capture_output=True,
    )
    if trial.returncode < 0:
        raise ValueError("HDF5 hangs or crashes on it")
