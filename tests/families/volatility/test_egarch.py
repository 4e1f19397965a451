"""The paper's EGARCH, against plain NumPy and the paper's own figures."""

import itertools

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from support import assert_estimates, assert_mean, egarch, egarch_prior

SIZES = list(itertools.product(range(1, 5), repeat=2))
TOLERANCE = {"mixed": 0.01, "double": 1e-7}


@pytest.fixture(scope="module")
def references(returns):
    """For each model: points around the posterior, and their log likelihoods by plain NumPy."""
    rng, by_size = np.random.default_rng(0), {}
    for k, i in SIZES:
        factors = [np.linspace(2.6, 1.5, k), np.full(k, np.log(0.11 / k)), np.full(k, -0.09 / k)]
        components = [np.linspace(1, -1.5, i), np.linspace(0.1, -0.5, i), np.linspace(-0.2, 0.5, i)]
        centre = np.concatenate([[0.3, -4.55], *factors, *components])
        theta = centre + 0.1 * egarch_prior(k, i)[1] * rng.normal(size=(9, len(centre)))
        by_size[k, i] = theta, egarch(theta, returns.to_numpy(), k)[0]
    return by_size


@pytest.mark.parametrize("precision", TOLERANCE)
def test_all_sixteen_likelihoods_agree_with_numpy(backend, precision, returns, references):
    size = 200 if backend == "cuda" else len(returns)
    for (k, i), (theta, logs) in references.items():
        computed = sp.EGARCH(returns[:size], k, i).log_likelihood(
            theta, device=backend, precision=precision
        )
        np.testing.assert_allclose(
            computed, logs[:, :size].sum(axis=1), rtol=0, atol=TOLERANCE[precision]
        )


@pytest.mark.parametrize("precision", TOLERANCE)
@pytest.mark.parametrize(
    ("size", "expected"), [((1, 1), 16383.780617469893), ((2, 3), 16447.175620860286)]
)
def test_reference_log_likelihoods(backend, precision, returns, size, expected):
    mean, sd = egarch_prior(*size)
    theta = mean + 0.1 * sd * np.sin(np.arange(1, len(mean) + 1))
    computed = sp.EGARCH(returns, *size).log_likelihood(
        [theta], device=backend, precision=precision
    )
    assert computed.dtype == np.float64
    assert computed == pytest.approx([expected], abs=TOLERANCE[precision])


def test_overflow_is_minus_infinity_and_never_nan(returns):
    mean, sd = egarch_prior(2, 3)
    computed = sp.EGARCH(returns, 2, 3).log_likelihood(
        np.random.default_rng(0).normal(mean, sd, (2000, 17))
    )
    assert not np.isnan(computed).any()
    assert computed.max() < 16_800
    assert 0.05 < np.isneginf(computed).mean() < 0.25


def test_the_shipped_series(returns):
    closes = sp.datasets.sp500(prices=True)
    assert [str(day.date()) for day in closes.index[[0, -1]]] == ["1990-01-02", "2010-03-31"]
    assert (len(returns), len(returns[:"1991-12-31"])) == (5103, 505)
    assert returns.iloc[0] == pytest.approx(np.log(358.76 / 359.69))


@pytest.mark.slow
def test_log_ml_on_the_full_sample(returns):
    fit = sp.sample(sp.EGARCH(returns), groups=16, particles=512, seed=1)
    assert_estimates(fit.log_ml, 16652.994, 0.005)
    assert fit.log_ml.nse < 0.02
    assert not fit.warnings
    assert np.isnan(fit.moments().loc["skewness", "rne"])


@pytest.mark.slow
def test_the_papers_sampler_on_the_full_sample(returns):
    fit = sp.sample(sp.EGARCH(returns), sp.Settings.paper(), groups=12, particles=512, seed=1)
    assert_estimates(fit.log_ml, 16652.994, 0.005, largest_nse=1.0)
    assert fit.steps["rne_skewness"].isna().all()  # It is constant, and must not hold up the rule.
    assert fit.cycles["steps"].median() < 30


@pytest.mark.slow
def test_the_papers_moments_and_log_ml_of_the_unordered_model(returns):
    settings = sp.Settings(tempering="power")
    fit = sp.sample(sp.EGARCH(returns, 2, 3), settings, groups=8, particles=512, seed=1)
    assert_estimates(fit.log_ml, 16762.422, 0.005)
    published = {
        "log_volatility": (-5.0482, 0.0315),
        "loss_probability": (0.000769, 0.000307),
        "skewness": (-0.2643, 0.0796),
    }
    for name, (mean, sd) in published.items():
        assert_mean(fit, name, mean, 0.02 * sd)  # The paper lacks three of our returns.
        assert fit.moments().loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    draws = fit.draws()
    assert (draws["alpha_1"] <= draws["alpha_2"]).all()
    assert (draws["sigma_1"] <= draws["sigma_2"]).all()


def test_functions_of_interest_use_the_next_observations_state(returns):
    y = returns[:60].to_numpy()
    fit = sp.sample(sp.EGARCH(y, 2, 2), groups=2, particles=100, seed=1, precision="double")
    law, draws = egarch(fit.theta.reshape(200, -1), y, 2)[2], fit.draws()
    loss = (law["p"] * stats.norm.cdf(-0.03, law["means"], law["sds"])).sum(axis=1)
    np.testing.assert_allclose(draws["log_volatility"], np.log(law["h"]), rtol=1e-9)
    np.testing.assert_allclose(draws["skewness"], law["skewness"], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(draws["loss_probability"], loss, rtol=1e-8)
    np.testing.assert_allclose(draws[["p_1", "p_2"]], law["p"])
    np.testing.assert_allclose(draws[["sigma_1", "sigma_2"]], law["sds"] / law["h"][:, None])


def test_simulated_returns_have_uniform_pits(returns, references):
    theta = references[2, 3][0][:1]
    y = sp.EGARCH(returns, 2, 3).simulate(theta, seed=1, size=6000)[0]
    assert stats.kstest(egarch(theta, y, 2)[1][0], "uniform").pvalue > 1e-3


def test_a_changed_prior_is_used_and_can_break_the_symmetry(returns):
    prior = {
        "theta1": stats.norm(5, 0.001),
        "theta3_1": stats.uniform(3, 0.1),
        "theta5": stats.laplace(0, 0.1),
    }
    fit = sp.sample(sp.EGARCH(returns[:50], 2, 1, prior=prior), groups=4, particles=256, seed=1)
    assert fit.moments().loc["mu_y", "mean"] == pytest.approx(0.005, rel=1e-3)
    assert 3 <= fit.theta[..., 2].min() <= fit.theta[..., 2].max() <= 3.1
    assert (fit.theta[..., 3] < fit.theta[..., 2]).mean() > 0.5
