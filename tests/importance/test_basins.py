"""Peaks that tempering leads away from, and likelihoods that no sampler can resolve."""

import lost_modes
import numpy as np
import pytest
import seqpost as sp
from exact_targets import log_normal
from scipy import special, stats
from seqpost._algorithm.plan import Mixture, Station
from seqpost._algorithm.population import Batch, Population
from seqpost._importance.rounding import rounding_at
from seqpost._models.model import definition_of
from seqpost._native.hardware import cpu
from support import assert_estimates, egarch


@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_peak_far_out_in_the_prior(seed):
    """It is a Student-t, six prior SDs away, with half of the mass."""
    names, centre, width = "abcdef", -2.5, 0.01
    narrow = stats.multivariate_t(np.full(6, centre), width**2, df=8)
    variances = 1 + width**2 * 8 / stats.chi2.ppf((np.arange(10_000) + 0.5) / 10_000, 8)
    half = 6 * log_normal(0.5, 0, 1.04)
    lift = half - special.logsumexp(6 * log_normal(centre, 0, variances), b=1 / 10_000)

    def log_density(p, start, stop):
        x = np.column_stack([p[name] for name in names])
        return np.logaddexp(log_normal(x, 0.5, 0.04).sum(axis=1), lift + narrow.logpdf(x))

    fit = sp.sample(sp.PythonModel(dict.fromkeys(names, stats.norm()), 1, log_density), seed=seed)
    assert_estimates(fit.log_ml, half + np.log(2))
    assert fit.log_ml.nse < 0.01


@pytest.mark.slow
def test_an_egarch_that_meets_a_crash_by_luck_is_found_and_named():
    y = lost_modes.damaged_returns(1994, {480: 0.7})
    fit = sp.sample(sp.EGARCH(y), seed=1)
    # The broad mode, which is all that tempering finds, has a log ML of 1,545.
    with np.errstate(all="ignore"):
        highest = np.nanmax(egarch(fit.theta[0], y, 1)[0].sum(axis=1))
    assert 1545 + 100 < fit.log_ml.value < highest
    assert any("alpha near -1" in text for text in fit.warnings)
    assert not any("alpha near" in text for text in sp.sample(sp.EGARCH(y, 1, 2), seed=1).warnings)


@pytest.mark.parametrize(("alpha", "beta", "is_chaotic"), [(0.95, 0.1, False), (0.5, 6, True)])
def test_a_chaotic_likelihood_is_reported_and_not_corrected(alpha, beta, is_chaotic):
    y = sp.datasets.sp500()[:1000].to_numpy()
    theta = np.array([0, np.log(0.01), np.arctanh(alpha), np.log(beta), 0, 0, 0, 0])
    proposal = Mixture(np.ones((1, 1)), theta[None, None], 1e-3 * np.eye(8)[None, None], 10)
    mixed = Population(definition_of(sp.EGARCH(y)), Batch(1, 1, 0, 1, 512), cpu(), "mixed", True)
    gap, is_unstable = rounding_at(Station(len(y), proposal, 0.0, 1.0), mixed)
    assert (abs(gap) < 0.002, is_unstable) == (True, is_chaotic)
