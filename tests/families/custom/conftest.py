"""What the tests of PyMC models share."""

import pytest


@pytest.fixture
def without_c():
    """PyTensor rewrites the graphs as usual, but runs them on NumPy, which spares most of the work."""
    pytensor = pytest.importorskip("pytensor")
    mode = pytensor.compile.Mode("vm", "fast_run").excluding("fusion", "cxx_only", "BlasOpt")
    with pytensor.config.change_flags(cxx="", mode=mode):
        yield
