"""Every built-in likelihood is right or minus infinity at the far ends of the line.

The search for modes goes there, and would take any rounding error that is too high for a peak.
"""

from pathlib import Path

import far_filters
import far_regressions
import far_traced_laws
import far_volatility
import pytest
from far_ends import faults

# A name begins with its file in models/, if it has one.
CASES = far_regressions.CASES | far_volatility.CASES | far_filters.CASES | far_traced_laws.CASES


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if case.compiles else ())
        for name, case in CASES.items()
    ],
)
def test_a_likelihood_is_right_or_minus_infinity(name):
    assert list(faults(CASES[name], 128)) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ordered probit", "counts negative", "garch gjr t", "egarch", "components level"]
)
def test_and_so_it_is_on_cuda(gpu, name):
    """A GPU keeps subnormal numbers, and its max and min treat NaN in another way."""
    assert list(faults(CASES[name], 64, gpu)) == []


def test_no_model_is_left_out():
    files = {path.stem for path in (Path(__file__).parents[2] / "models").glob("*.cu")}
    assert files and files <= {name.split()[0] for name in CASES}
