import os
import sys
from pathlib import Path

import pytest
import seqpost as sp
import standin
from seqpost import _core
from seqpost._native.nvcc import find_nvcc

ROOT = Path(__file__).parents[1]

# "auto" must not find the stand-in, or a real GPU, in tests that are about the CPU.
os.environ["SEQPOST_DEVICE"] = "cpu"
os.environ["SEQPOST_CACHE"] = str(ROOT / "build" / "test-cache")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def close_figures():
    """Matplotlib warns of over twenty open figures, which would fail whichever test came next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def without_cuda(reason):
    if os.environ.get("SEQPOST_REQUIRE_CUDA"):
        pytest.fail(f"the CUDA tests may not be skipped here, but {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def gpu():
    """A real GPU where there is one, and otherwise the stand-in."""
    if not _core.cuda_toolkit_version():
        without_cuda("seqpost was built without CUDA")
    try:
        _core.cuda_cards()
    except sp.DeviceError as error:
        if not find_nvcc():
            without_cuda("there is no GPU, and no nvcc to build the stand-in")
        if "not found" not in str(error):
            without_cuda(f"NVIDIA's driver is loaded, but {error}")
        standin.load()
    return "cuda"


@pytest.fixture(scope="session")
def emulator(gpu):
    if "emulated" not in _core.cuda_cards()[0][0]:
        pytest.skip("this is about the stand-in, and a real GPU is in use")
    return standin.load()


@pytest.fixture(params=[*_core.vector_levels(), pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request, monkeypatch):
    """Runs a test at each vector level that the machine has, and on CUDA. Gives the device."""
    if request.param == "cuda":
        return request.getfixturevalue("gpu")
    monkeypatch.setenv("SEQPOST_SIMD", request.param)
    return "cpu"


@pytest.fixture(scope="session")
def returns():
    return sp.datasets.sp500()


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "prices").is_dir():
        pytest.skip(
            "the reference data, which the project may not ship, are not beside the checkout"
        )
    return folder


@pytest.fixture(scope="session")
def garch_fit(returns):
    model = sp.GARCH(returns[:600], "t")
    return sp.sample(model, groups=16, particles=256, seed=1, burn_in=100, report_at=[300])
