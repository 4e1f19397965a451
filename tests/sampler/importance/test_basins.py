"""Peaks that tempering leads away from, and likelihoods that no sampler can resolve."""

import lost_modes
import numpy as np
import pytest
import seqpost as sp
from exact_targets import log_normal
from one_target import target_of
from scipy import special, stats
from seqpost._native.hardware import cpu
from seqpost._sampler.importance.checks import checks_at_date
from seqpost._sampler.importance.estimates import log_ml
from seqpost._sampler.importance.estimating import draw_groups
from seqpost._sampler.importance.mixture_proposal import MixtureProposal
from seqpost._sampler.smc.design import Mixture
from support import assert_estimates

# The search does not depend on the NSE that is asked for, and the fitting and the draws shrink with it.
NSE = 0.005


def log_normal_modes(x, means, variances):
    """Returns (modes, n) log densities of round normals, without an array of all the differences."""
    squares = np.einsum("ni,ni->n", x, x) - 2 * means @ x.T + (means**2).sum(axis=1, keepdims=True)
    return -0.5 * (squares / variances + x.shape[1] * np.log(2 * np.pi * variances))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_peak_far_out_in_the_prior(seed):
    """It is a Student-t, six prior SDs away, with half of the mass."""
    names, centre, width = "abcdef", -2.5, 0.01
    narrow = stats.multivariate_t(np.full(6, centre), width**2, df=8)
    variances = 1 + width**2 * 8 / stats.chi2.ppf((np.arange(10_000) + 0.5) / 10_000, 8)
    half = 6 * log_normal(0.5, 0, 1.04)
    lift = half - special.logsumexp(6 * log_normal(centre, 0, variances), b=1 / 10_000)
    top = lift + narrow.logpdf(np.full(6, centre))

    def log_density(p, start, stop):
        broad = sum(log_normal(p[name], 0.5, 0.04) for name in names)
        squares = sum((p[name] - centre) ** 2 for name in names) / width**2
        return np.logaddexp(broad, top - 7 * np.log1p(squares / 8))

    model = sp.PythonModel(dict.fromkeys(names, stats.norm()), 1, log_density)
    fit = sp.sample(model, nse=NSE, seed=seed)
    assert_estimates(fit.log_ml, half + np.log(2))
    assert fit.log_ml.nse < 0.01


@pytest.mark.slow
def test_an_egarch_that_could_meet_a_crash_by_luck_says_so():
    """Its broad mode has a log ML of 1,545, and narrow peaks hold over 100 nats more."""
    y = lost_modes.damaged_returns(1994, {480: 0.7})
    fit = sp.sample(sp.EGARCH(y), seed=1)
    assert any("alpha near -1" in text and "too low" in text for text in fit.warnings)
    assert not any("alpha near" in text for text in sp.sample(sp.EGARCH(y, 1, 2), seed=1).warnings)


@pytest.mark.parametrize(("alpha", "beta", "is_chaotic"), [(0.95, 0.1, False), (0.5, 6, True)])
def test_a_chaotic_likelihood_is_reported(alpha, beta, is_chaotic):
    y = sp.datasets.sp500()[:1000].to_numpy()
    theta = np.array([0, np.log(0.01), np.arctanh(alpha), np.log(beta), 0, 0, 0, 0])
    mixture = Mixture(np.ones((1, 1)), theta[None, None], 1e-3 * np.eye(8)[None, None], 10)
    target = target_of(sp.EGARCH(y), 4, 512, precision="mixed")
    proposal = MixtureProposal(count=len(y), mixture=mixture, rounds=1)
    [(drawn, _)] = draw_groups([target], [proposal], [False], range(4), 1, cpu(), True)
    rounding = checks_at_date(proposal, drawn, 2048, log_ml(drawn))[-1]
    assert (rounding.name, rounding.passed) == ("rounding", not is_chaotic)
    assert is_chaotic or abs(drawn.errors[0]).max() < 0.002


@pytest.mark.slow
def test_a_narrow_mode_whose_basin_is_a_ten_thousandth_of_the_prior():
    means, variances = np.array([[-2.0] * 6, [1.0] * 6]), np.array([[0.25], [0.005]])
    logs = np.log([0.85, 0.15]) - log_normal(means, 0, 9 + variances).sum(axis=1)

    def each(x):
        return logs[:, None] + log_normal_modes(x, means, variances)

    assert each(np.random.default_rng(0).normal(0, 3, (10**6, 6))).argmax(axis=0).mean() < 1e-4
    prior = {"x": sp.Dist(stats.norm, 0, 3, shape=6)}
    model = sp.PythonModel(prior, 1, lambda p, *_: np.logaddexp(*each(p["x"])))
    assert_estimates(sp.sample(model, nse=NSE, seed=1).log_ml, 0.0)


@pytest.mark.slow
def test_two_modes_buy_a_longer_search_for_a_third():
    """Its basin is 3e-7 of the prior, which the usual search misses half the time."""
    means = np.array([[-2.0] * 7, [2.0] * 7, [1.0, -1.0] * 3 + [0.0]])
    variances = np.array([[0.25], [0.25], [0.0035]])
    logs = np.log([0.4, 0.3, 0.3]) - log_normal(means, 0, 9 + variances).sum(axis=1)

    def log_density(p, *_):
        return np.logaddexp.reduce(logs[:, None] + log_normal_modes(p["x"], means, variances))

    model = sp.PythonModel({"x": sp.Dist(stats.norm, 0, 3, shape=7)}, 1, log_density)
    for seed in range(3):
        assert_estimates(sp.sample(model, nse=NSE, seed=seed).log_ml, 0.0)
