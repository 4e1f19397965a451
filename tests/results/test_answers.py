"""Forecasts, model checks, comparisons and plots."""

import normal_mean
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
import statsmodels.api as sm
from normal_mean import Y
from scipy import optimize, stats
from seqpost._results.checks import pit_checks
from support import assert_within, egarch

# Their mean is near enough to zero for a forecast to give their risk.
RETURNS = np.array([1.9, -1.3, 1.1, -0.4])


@pytest.fixture(scope="module")
def short_fit():
    return sp.sample(normal_mean.model(RETURNS[:3]), groups=32, particles=512, seed=1)


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_forecast_has_parameter_uncertainty(short_fit, cumulative):
    fit = short_fit.update(RETURNS[3])  # So that the particles carry weights.
    table = fit.forecast(40, level=0.025, cumulative=cumulative, paths=2)
    posterior = normal_mean.posterior(RETURNS)
    h = np.arange(1, 41) if cumulative else np.ones(40)
    law = stats.norm(h * posterior.mean(), np.sqrt(h + h**2 * posterior.var()))
    shortfall = law.std() * stats.norm.pdf(stats.norm.ppf(0.025)) / 0.025 - law.mean()
    exact = {
        "mean": law.mean(),
        "volatility": law.std(),
        "q0.95": law.ppf(0.95),
        "value_at_risk": -law.ppf(0.025),
        "expected_shortfall": shortfall,
    }
    for name, truth in exact.items():
        nse = table[f"{name}_nse"]
        # Single steps all have one law, so their 40 noisy NSEs estimate one number.
        assert_within(
            table[name], nse if cumulative else np.sqrt(np.mean(nse**2)), truth, 32, largest_nse=1.0
        )
        assert (table[f"{name}_nse"] < 0.05 * law.std()).all()


def test_the_egarch_forecast_continues_from_the_last_state(returns):
    y = returns[:50].to_numpy()
    fit = sp.sample(sp.EGARCH(y, 1, 2), groups=16, particles=256, seed=1)
    law = egarch(fit.theta.reshape(-1, 11), y, 1)[2]
    exact = optimize.brentq(
        lambda q: (law["p"] * stats.norm.cdf(q, law["means"], law["sds"])).sum(1).mean() - 0.01,
        -1,
        0,
    )
    ahead = fit.forecast().loc[1]
    assert_within(ahead["value_at_risk"], ahead["value_at_risk_nse"], -exact, 16, largest_nse=0.001)


def test_past_value_at_risk_is_out_of_sample():
    y = np.concatenate([Y[:20], [-9.0], Y[20:30]])
    table = sp.sample(normal_mean.model(y), seed=1).past_value_at_risk(0.05)
    mean, sd = normal_mean.predictive(y)
    assert_within(
        table["value_at_risk"],
        table["nse"],
        -stats.norm.ppf(0.05, mean, sd)[:-1],
        32,
        largest_nse=0.1,
    )
    assert table.loc[21, "exceeded"]


def test_forecasts_that_cannot_be_made(short_fit):
    X = np.column_stack([np.ones(80), Y])
    regression = sp.sample(
        sp.LinearRegression(X, 3 * Y + np.sin(np.arange(80)) / 100), groups=4, seed=1
    )
    assert regression.forecast(2, exog=[[1, 1], [1, 2]])["mean"].tolist() == pytest.approx(
        [3, 6], abs=0.01
    )
    for make, cause in [
        (regression.forecast, "needs exog"),
        (lambda: short_fit.forecast(0), "horizon must be at least 1"),
        (lambda: short_fit.forecast(10**9), "GB of memory"),
        (lambda: short_fit.forecast(level=0.99), "use 0.01"),
        (short_fit.checks, "need 30 observations"),
        (lambda: short_fit.moments(2), "only at observation 3"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            make()


def test_checks_agree_with_statsmodels_and_find_faults():
    z = np.random.default_rng(0).normal(size=2000)
    table = pit_checks(stats.norm.cdf(z))
    assert table["p_value"].min() > 0.01
    assert table.loc["autocorrelation", "p_value"] == pytest.approx(
        sm.stats.acorr_ljungbox(z, [10])["lb_pvalue"].item()
    )
    ratio = 2 * (sm.tsa.AutoReg(z, 1).fit().llf - stats.norm.logpdf(z[1:]).sum())
    assert table.loc["Berkowitz", "statistic"] == pytest.approx(ratio)
    faults = {
        "autocorrelation": (z[1:] + z[:-1]) / 2**0.5,
        "autocorrelation of squares": z[1:] * z[:-1],
    }
    for name, wrong in (
        faults | dict.fromkeys(["uniformity", "Berkowitz", "1% VaR exceedances"], 1.4 * z)
    ).items():
        assert pit_checks(stats.norm.cdf(wrong)).loc[name, "p_value"] < 1e-4


def test_a_true_model_passes_its_checks(returns):
    truth = {"mu": 0, "omega": 2e-6, "alpha": 0.08, "beta": 0.9, "nu": 5}
    y = sp.GARCH(returns, "t").simulate(truth, seed=1, size=1500)[0]
    assert (
        sp.sample(sp.GARCH(y, "t"), groups=4, particles=256, seed=1, burn_in=100)
        .checks()["p_value"]
        .min()
        > 1e-3
    )


def test_comparison():
    kind = normal_mean.register()
    table = sp.compare(
        {"wide": kind(Y[:9], sd=1.5), "right": kind(Y[:9])}, seed=1, burn_in=2, groups=16
    )
    exact = {
        name: stats.multivariate_normal(cov=sd**2 * np.eye(9) + 4).logpdf(Y[:9])
        for name, sd in [("right", 1), ("wide", 1.5)]
    }
    worse, gap = min(exact, key=exact.get), -abs(exact["right"] - exact["wide"])
    assert table.index[1] == worse
    assert_within(
        *table.loc[worse, ["log_bayes_factor", "log_bayes_factor_nse"]], gap, 16, largest_nse=0.001
    )
    assert_within(
        *table.loc[worse, ["probability", "probability_nse"]],
        1 / (1 + np.exp(-gap)),
        16,
        largest_nse=0.0002,
    )
    assert table.loc["right", "log_score"] == table.fits["right"].log_score.value
    assert sp.compare(table.fits).equals(table)
    with pd.option_context("display.max_columns", 4, "display.width", 60):
        assert all(column in repr(table) for column in table)
    assert table.plot_bayes_factors().axes[0].lines[1].get_ydata()[-1] == pytest.approx(
        gap, abs=0.1
    )
    with pytest.raises(sp.InputError, match="different outcomes"):
        sp.compare({"a": table.fits["right"], "b": kind(100 * Y[:9])})


def test_plots_show_the_fits_numbers(garch_fit):
    np.testing.assert_array_equal(
        garch_fit.plot.rss().axes[0].lines[0].get_ydata(),
        garch_fit._inner.simulate().predictive.rss,
    )
    np.testing.assert_array_equal(
        garch_fit.plot.rne().axes[0].lines[0].get_ydata(), garch_fit.steps["rne"]
    )
    volatility = garch_fit.plot.states().axes[0].lines[0].get_ydata()
    assert np.std(garch_fit.model._inner.rows[:, 0] / volatility) == pytest.approx(1, abs=0.1)
    assert [axes.get_title() for axes in garch_fit.plot.marginals(["nu", "mu"]).axes] == [
        "nu",
        "mu",
    ]
    assert (
        sum(axes.get_visible() for axes in garch_fit.plot.pairs(["alpha", "beta", "nu"]).axes) == 6
    )
    assert len(garch_fit.plot.pit().axes) == 3


def test_the_worst_loss_is_in_the_picture(returns):
    y = returns[:120].copy()
    y.iloc[100] = -0.2
    fit = sp.sample(sp.GARCH(y, "t"), groups=4, particles=128, seed=1)
    (axes,) = fit.plot.states().axes
    low, high = axes.get_ylim()
    assert low <= axes.dataLim.y0 and high >= axes.dataLim.y1 and max(high, -low) >= 0.2
