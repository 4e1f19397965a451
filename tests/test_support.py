"""The assertion that every statistical test rests on can itself fail."""

import numpy as np
import pytest
from support import assert_within


@pytest.mark.parametrize(
    ("value", "nse", "truth", "slack"),
    [
        (-np.inf, np.inf, 1.0, 0.0),
        (1.0, np.nan, 1.0, 0.0),
        (1.0, 0.01, 5.0, np.inf),
        (4e27, 3e27, 1.0, 0.0),
        (1.0, np.array([0.01, 0.2]), 1.0, 0.0),
        (1.1, 0.01, 1.0, 0.0),
    ],
)
def test_a_wrong_or_vague_estimate_does_not_pass(value, nse, truth, slack):
    with pytest.raises(AssertionError):
        assert_within(value, nse, truth, 32, slack, largest_nse=0.1)


def test_a_right_and_precise_one_does():
    assert_within(1.02, 0.01, 1.0, 32, largest_nse=0.1)
