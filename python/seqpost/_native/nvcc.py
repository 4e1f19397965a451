"""Finds nvcc. The build runs this file as a script, so it imports nothing of the package."""

import os
import shutil
import sys
from pathlib import Path


def every_nvcc(pypi_only: bool = False) -> list[str]:
    """Lists every nvcc: from CUDACXX, the PATH, the usual toolkit folders, and last from PyPI."""
    candidates = []
    if not pypi_only:
        candidates += [os.environ.get("CUDACXX", ""), "nvcc"]
        homes = (os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda")
        candidates += [f"{home}/bin/nvcc" for home in homes if home]
    candidates += [str(Path(entry, "nvidia/cu13/bin/nvcc")) for entry in sys.path if entry]
    return list(dict.fromkeys(filter(None, map(shutil.which, candidates))))


def find_nvcc(pypi_only: bool = False) -> str | None:
    return next(iter(every_nvcc(pypi_only)), None)


if __name__ == "__main__":
    print(find_nvcc(sys.argv[1:] == ["pypi"]) or "")
