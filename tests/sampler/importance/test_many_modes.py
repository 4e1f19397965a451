"""Modes of equal mass, far apart. No weight shows that one of them is missing."""

import math

import pytest
import seqpost as sp
from lost_modes import equal_modes
from seqpost._api.prepare import prepare, run_together
from seqpost._sampler.particles.rules import Rules
from support import assert_estimates


@pytest.mark.slow
def test_every_one_of_two_dozen_modes_counts():
    fit = sp.sample(equal_modes(24), groups=16, particles=512, nse=0.005, seed=1)
    assert_estimates(fit.log_ml, math.log(24))
    assert fit.log_ml.nse < 0.01 and "too low" not in " ".join(fit.warnings)


@pytest.mark.slow
def test_more_modes_than_a_mixture_can_hold_fail_a_check():
    fit = sp.sample(equal_modes(100), groups=16, particles=128, nse=0.05, seed=1)
    check = fit.diagnostics.set_index("check").loc["unreached_mass"]
    assert not check["passed"] and "may be too low" in " ".join(fit.warnings)
    assert not fit.reliable
    assert math.log1p(check["value"]) < math.log(100) - fit.log_ml.value + 4 * check["limit"]


def test_draws_are_annealed_where_fitting_leaves_their_weights_too_uneven():
    rules = Rules(mixture_variance=0.02, usual_evaluations=2)
    options = {"groups": 16, "particles": 512, "nse": 0.01, "seed": 1}
    [fit] = run_together([prepare(equal_modes(3, dims=5), rules=rules, **options)])
    assert_estimates(fit.log_ml, math.log(3), largest_nse=0.01)
    assert "annealed" in fit.method
