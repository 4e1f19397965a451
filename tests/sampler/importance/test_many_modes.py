"""Modes of equal mass, far apart. No weight shows that one of them is missing."""

import math

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost._api.prepare import prepare, run_together
from seqpost._sampler.particles.rules import Rules
from support import assert_estimates


def modes(count, dims=10):
    """Each is a normal that adds one to the marginal likelihood."""
    rng = np.random.default_rng(count)
    centres, sds = rng.normal(size=(count, dims)), np.exp(rng.normal(-2, 0.2, (count, dims)))
    at_zero = stats.norm(centres, sds).logpdf(0) - stats.norm(0, np.hypot(1, sds)).logpdf(centres)

    def log_density(p, start, stop):
        x = np.column_stack(list(p.values()))
        logs = at_zero.sum(axis=1) + x @ (centres / sds**2).T - 0.5 * x**2 @ sds.T**-2
        top = logs.max(axis=1, keepdims=True)
        return top + np.log(np.exp((logs - top).clip(-50)).sum(axis=1, keepdims=True))

    return sp.PythonModel({f"x{i}": stats.norm() for i in range(dims)}, 1, log_density)


@pytest.mark.slow
def test_every_one_of_two_dozen_modes_counts():
    fit = sp.sample(modes(24), groups=16, particles=512, nse=0.005, seed=1)
    assert_estimates(fit.log_ml, math.log(24))
    assert fit.log_ml.nse < 0.01 and "too low" not in " ".join(fit.warnings)


@pytest.mark.slow
def test_more_modes_than_a_mixture_can_hold_fail_a_check():
    fit = sp.sample(modes(100), groups=16, particles=128, nse=0.05, seed=1)
    check = fit.diagnostics.set_index("check").loc["unreached_mass"]
    assert not check["passed"] and "may be too low" in " ".join(fit.warnings)
    assert not fit.reliable
    assert math.log1p(check["value"]) < math.log(100) - fit.log_ml.value + 4 * check["limit"]


def test_draws_are_annealed_where_fitting_leaves_their_weights_too_uneven():
    rules = Rules(mixture_variance=0.02, usual_evaluations=2)
    options = {"groups": 16, "particles": 512, "nse": 0.01, "seed": 1}
    [fit] = run_together([prepare(modes(3, dims=5), rules=rules, **options)])
    assert_estimates(fit.log_ml, math.log(3), largest_nse=0.01)
    assert "annealed" in fit.method
