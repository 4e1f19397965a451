import os
import sys
from pathlib import Path

import pytest
import seqpost as sp
import standin
from seqpost import _core
from seqpost._native.hardware import Card
from seqpost._native.nvcc import find_nvcc
from support import REQUIRED, without_cuda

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`-m cuda` then selects all that can run on a card, and nothing that would skip there."""
    for item in items:
        if "emulator" in item.fixturenames:
            item.add_marker("standin")
        elif "gpu" in item.fixturenames:
            item.add_marker("cuda")


def pytest_terminal_summary(terminalreporter):
    """A pass under emulation must not be taken for one on a card."""
    reports = [report for kind in terminalreporter.stats.values() for report in kind]
    properties = {pair for report in reports for pair in getattr(report, "user_properties", ())}
    for card in sorted(value for name, value in properties if name == "card"):
        terminalreporter.write_line(f"The CUDA tests' device was: {card}")


def load_standin():
    if not find_nvcc():
        without_cuda("there is no nvcc to build the stand-in for a GPU")
    standin.load()


@pytest.fixture(scope="session")
def card():
    """A real GPU where there is one, and otherwise the stand-in."""
    if not _core.cuda_toolkit_version():
        without_cuda("seqpost was built without CUDA")
    if REQUIRED == "emulated":
        load_standin()
    try:
        _core.cuda_cards()
    except sp.DeviceError as error:
        if REQUIRED or "not found" not in str(error):
            without_cuda(str(error))
        load_standin()
    first = Card(*_core.cuda_cards()[0])
    if REQUIRED and first.is_emulated != (REQUIRED == "emulated"):
        without_cuda(f"the device is {first.name}")
    return first


@pytest.fixture
def gpu(card, record_property):
    record_property("card", card.name)
    return "cuda"


@pytest.fixture
def emulator(gpu, card):
    """For a test of what only the stand-in can do, such as to fail on purpose."""
    if not card.is_emulated:
        pytest.skip(
            "this needs the stand-in, which SEQPOST_REQUIRE_CUDA=emulated puts in a GPU's place"
        )
    return standin.load()


@pytest.fixture
def nvrtc_alone(gpu, monkeypatch):
    """With nvcc to fall back on, a source that NVRTC rejects would go unnoticed."""
    monkeypatch.setenv("SEQPOST_CUDA_COMPILER", "nvrtc")
    return gpu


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
