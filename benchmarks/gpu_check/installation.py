"""Gathers what a host with no network lacks, and builds seqpost there. It needs Python alone."""

import argparse
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# What is carried to the host, and what is made there.
BUNDLE, WORK = ROOT / "gpu-wheels", ROOT / "build" / "gpu-check"
ENVIRONMENT = WORK / "env"
PYTHON = ENVIRONMENT / "bin" / "python"

# The host must have the large packages: NumPy, SciPy, pandas, Matplotlib, h5py, PyArrow, xarray,
# statsmodels, JAX, pytest and CMake. These are the rest. Only those that it lacks are installed.
_WHEELS = (
    "arch",
    "chardet",
    "execnet",
    "filelock",
    "formulaic",
    "h5netcdf",
    "interface-meta",
    "lark",
    "lazy-loader",
    "narwhals",
    "ninja",
    "pathspec",
    "platformdirs",
    "psutil",
    "pybind11",
    "pytest-xdist",
    "python-calamine",
    "scikit-build-core",
    "threadpoolctl",
    "wrapt",
)
_PLATFORMS = ("manylinux_2_28", "manylinux_2_27", "manylinux_2_24", "manylinux2014")
_DATA = (
    "data/pima532.csv",
    "data/radon_all.csv",
    "data/stata_stocks.csv",
    "macro/smets_wouters_data.csv",
)
_MOST_BYTES = 40e6


def gather(python: str, machine: str, data: Path) -> None:
    shutil.rmtree(BUNDLE, ignore_errors=True)
    target = [f"--python-version={python}", *(f"--platform={p}_{machine}" for p in _PLATFORMS)]
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    subprocess.run([*download, "--no-deps", *target, f"--dest={BUNDLE}", *_WHEELS], check=True)
    for name in _DATA:
        if (data / name).exists():
            (BUNDLE / name).parent.mkdir(exist_ok=True)
            shutil.copyfile(data / name, BUNDLE / name)
        else:
            print(f"{data / name} is absent, so the timed fit that needs it will fail")
    size = sum(path.stat().st_size for path in BUNDLE.rglob("*") if path.is_file())
    print(f"{BUNDLE.name}/ holds {size / 1e6:.1f} MB, for Python {python} on {machine}")
    if size > _MOST_BYTES:
        sys.exit(f"that is over the limit of {_MOST_BYTES / 1e6:.0f} MB")


def build(emulated: bool) -> None:
    """Installs seqpost in an environment of its own, which also sees the host's packages."""
    if not BUNDLE.is_dir():
        sys.exit(f"there is no {BUNDLE.name}/; run `make gpu-wheels` where there is a network")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ENVIRONMENT], check=True)
    # The host's Python may be in an environment itself, which --system-site-packages would not see.
    (packages,) = ENVIRONMENT.glob("lib/python*/site-packages")
    hosts = [*site.getsitepackages(), site.getusersitepackages()]
    (packages / "host.pth").write_text("\n".join(hosts) + "\n")
    install = [
        PYTHON,
        "-m",
        "pip",
        "install",
        "--no-index",
        f"--find-links={BUNDLE}",
        "--no-compile",
    ]
    subprocess.run([*install, "--quiet", "--no-deps", *_WHEELS], check=True)
    # The stand-in interprets PTX, and the oldest architecture's is the one that it is tested on.
    choices = {
        "SEQPOST_CUDA": "on",
        "SEQPOST_CUDA_ARCHS": "75" if emulated else "native",
        "SEQPOST_SIMD_LEVELS": "native",
    }
    in_place = ["--no-build-isolation", f"--config-settings=build-dir={WORK / 'native'}"]
    subprocess.run([*install, "--verbose", *in_place, ROOT], check=True, env=os.environ | choices)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=["gather", "build"])
    parser.add_argument("--python", default="3.12", help="the version on the host with the card")
    parser.add_argument("--machine", default="x86_64")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared")
    parser.add_argument("--emulated", action="store_true")
    arguments = parser.parse_args()
    if arguments.step == "gather":
        gather(arguments.python, arguments.machine, arguments.data)
    else:
        build(arguments.emulated)
