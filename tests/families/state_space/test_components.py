"""Unobserved components, against statsmodels and quadrature."""

import numpy as np
import pytest
import seqpost as sp
import statsmodels.api as sm
from known_parameters import fit_at
from scipy import special, stats
from support import assert_estimates

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
MACRO = sm.datasets.macrodata.load_pandas().data


def test_the_nile(backend):
    p = {"sigma_irregular": 15099**0.5, "sigma_level": 1469.1**0.5}
    computed = sp.UnobservedComponents(NILE).log_likelihood(p, device=backend)
    assert computed == pytest.approx([-632.5456], abs=1e-4)


def test_the_niles_estimates_and_its_log_ml_by_quadrature():
    best = sp.optimize(sp.UnobservedComponents(NILE), seed=1)
    np.testing.assert_allclose(best.parameters**2, [15099, 1469.1], 1e-3)
    noise, shock = np.meshgrid(np.arange(0.25, 300, 0.5), np.arange(0.25, 200, 0.5))
    level, variance, total = NILE[0], noise**2, 0.0
    for value in NILE[1:]:
        spread = variance + shock**2 + noise**2
        total = total + stats.norm.logpdf(value, level, np.sqrt(spread))
        gain = 1 - noise**2 / spread
        level, variance = level + gain * (value - level), gain * noise**2
    law = stats.halfnorm(0, 150)
    truth = special.logsumexp(total + law.logpdf(noise) + law.logpdf(shock), b=0.25)
    model = sp.UnobservedComponents(NILE, prior={"sigma_irregular": law, "sigma_level": law})
    fit = sp.sample(model, seed=1)
    assert_estimates(fit.log_ml, truth)
    assert "value_at_risk" not in fit.forecast(2)


@pytest.mark.slow
def test_trend_seasonal_ar_and_a_regressor_with_gaps():
    y, x = 100 * np.log(MACRO["realcons"].to_numpy()[:80]), MACRO["unemp"].to_numpy()[:80]
    y[[20, 21, 50]] = np.nan
    p = {"sigma_irregular": 0.3, "sigma_level": 0.5, "sigma_trend": 0.1, "sigma_seasonal": 0.05}
    p |= {"sigma_ar": 0.4, "partial_1": 0.5, "partial_2": -0.2, "x0": -0.7}
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", seasonal=4, autoregressive=2, exog=x, use_exact_diffuse=True
    )
    truth = peer.smooth([*np.square(list(p.values())[:5]), 0.6, -0.2, -0.7])
    fit = fit_at(
        lambda prior: sp.UnobservedComponents(y, True, True, 4, ar=2, exog=x, prior=prior), p
    )
    np.testing.assert_allclose(fit.predictive["log_pl"], truth.llf_obs[5:], atol=1e-6)
    states = fit.states()
    np.testing.assert_allclose(states["level"], truth.level.filtered[5:], atol=1e-5)
    np.testing.assert_allclose(states["seasonal_smoothed"], truth.seasonal.smoothed[5:], atol=1e-5)
    width = 2 * stats.norm.ppf(0.975) * np.sqrt(truth.trend.smoothed_cov[5:])
    np.testing.assert_allclose(
        states.eval("trend_smoothed_upper - trend_smoothed_lower"), width, 1e-4
    )
    ahead, expected = fit.forecast(3, exog=x[:3], paths=64), truth.get_forecast(3, exog=x[:3])
    assert (abs(ahead["mean"] - expected.predicted_mean) < 5 * expected.se_mean / 90).all()
    assert fit.checks()["p_value"].notna().all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sp.UnobservedComponents(NILE, level=False), "needs a level"),
        (lambda: sp.UnobservedComponents(NILE[:8], seasonal=12), "too few observed values"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(sp.InputError, match=cause):
        make()
