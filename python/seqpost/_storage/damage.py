"""Keeps damaged files from HDF5, which can loop for ever or crash on one.

A file ends with a seal, which is a checksum of all the bytes before it. A file whose seal matches is
whole. Any other is first read by a child process, which may hang or crash without harm.
"""

import hashlib
import os
import subprocess
import sys
from typing import BinaryIO

_SEAL_PREFIX = b"seqpost sha256 "
_SEAL_BYTES = len(_SEAL_PREFIX) + hashlib.sha256().digest_size
# A file is hashed in blocks of this size, so that a large one need not fit in memory twice.
_BLOCK_BYTES = 1 << 24

# The child's program. It reads all that `netcdf.read` will, under a limit on its CPU time.
# It ignores ordinary errors, which `netcdf.read` will meet again and explain.
_TRIAL_READ = """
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
                variable = file[name]
                is_too_large = variable.nbytes > os.fstat(0).st_size
                if not (variable.external or variable.is_virtual or is_too_large):
                    variable[...]
        except Exception:
            pass
"""


def seal(image: memoryview) -> bytes:
    """Returns the bytes that follow this HDF5 image in a file. Readers of netCDF pass over them."""
    return _SEAL_PREFIX + hashlib.sha256(image).digest()


def require_readable(file: BinaryIO) -> None:
    """Raises a ValueError if HDF5 would hang or crash on this file."""
    if _has_intact_seal(file):
        return
    trial = subprocess.run(
        [sys.executable, "-I", "-c", _TRIAL_READ, *filter(None, sys.path)],
        stdin=file,
        capture_output=True,
    )
    was_killed = trial.returncode < 0
    if was_killed:
        raise ValueError("HDF5 hangs or crashes on it")


def _has_intact_seal(file: BinaryIO) -> bool:
    """Returns whether the file ends with the checksum of its other bytes."""
    image_bytes = file.seek(0, os.SEEK_END) - _SEAL_BYTES
    file.seek(0)
    sha256 = hashlib.sha256()
    for start in range(0, image_bytes, _BLOCK_BYTES):
        sha256.update(file.read(min(_BLOCK_BYTES, image_bytes - start)))
    return file.read() == _SEAL_PREFIX + sha256.digest()
