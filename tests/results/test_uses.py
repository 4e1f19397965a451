"""What people do with a fit: optima, backtests, comparisons, predictions and intervals."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from support import assert_within

arch = pytest.importorskip("arch")

RNG = np.random.default_rng(5)
FRAME = pd.DataFrame({"x": RNG.normal(size=400), "g": RNG.choice(["a", "b", "c"], 400)})
FRAME["y"] = 1 + 2 * FRAME["x"] + (FRAME["g"] == "b") + RNG.normal(size=400)
FRAME["vote"] = np.where(FRAME["x"] + RNG.logistic(size=400) > 0, "yes", "no")
PRIOR = sp.NormalGamma(0, 1, 3, 2)


def student(X, y, rows, noise=1):
    """The conjugate model's law of an outcome at `rows` or, without the noise, of its mean."""
    spread = np.linalg.inv(np.eye(X.shape[1]) + X.T @ X)
    mean = spread @ X.T @ y
    shape, rate = 3 + len(y) / 2, 2 + (y @ y - mean @ X.T @ y) / 2
    scale = np.sqrt(rate / shape * (noise + np.einsum("ij,jk,ik->i", rows, spread, rows)))
    return stats.t(2 * shape, rows @ mean, scale)


@pytest.fixture(scope="module")
def line():
    X, y = sm.add_constant(FRAME["x"].to_numpy()[:60]), FRAME["y"].to_numpy()[:60]
    return X, y, sp.sample(sp.LinearRegression(X, y, PRIOR), seed=1, burn_in=10)


def test_optimize_gives_archs_maximum_and_errors(returns):
    y = 100 * returns[:1500]
    best = sp.optimize(sp.GARCH(y, "skew_t", asymmetric=True, initial_variance="backcast"), seed=1)
    peer = arch.arch_model(y, o=1, dist="skewt").fit(disp="off", cov_type="classic", tol=1e-12)
    assert best.value == pytest.approx(peer.loglikelihood, abs=0.01) and not best.warnings
    assert (abs(best.parameters - peer.params.to_numpy()) < 0.1 * peer.std_err.to_numpy()).all()
    np.testing.assert_allclose(best.standard_errors, peer.std_err, 0.05)


def test_optimize_finds_a_narrow_peak_and_the_posterior_mode():
    def log_density(p, start, stop):
        return np.logaddexp(
            stats.norm.logpdf(p["a"], -1, 1), stats.norm.logpdf(p["a"], 2, 0.01) - 3
        )

    best = sp.optimize(sp.PythonModel({"a": stats.norm(0, 3)}, 1, log_density), seed=1)
    assert best.parameters["a"] == pytest.approx(2, abs=1e-3)
    counts = sp.PythonModel({"a": stats.gamma(3)}, 1, lambda p, *_: stats.poisson.logpmf(6, p["a"]))
    mode = sp.optimize(counts, "posterior", seed=1)
    assert mode.parameters["a"] == pytest.approx(4, abs=1e-3)
    assert mode.standard_errors["a"] == pytest.approx(2**0.5, 0.01)
    assert mode.value == pytest.approx(stats.gamma.logpdf(4, 3) + stats.poisson.logpmf(6, 4))


def test_the_backtest_is_the_exact_predictive_law(line):
    X, y, fit = line
    table = fit.backtest(0.05)
    laws = [student(X[:t], y[:t], X[[t]]) for t in range(10, 60)]
    risk = -np.array([law.ppf(0.05)[0] for law in laws])
    shortfall = -np.array([law.ppf(np.arange(0.5, 5000)[:, None] * 1e-5).mean() for law in laws])
    for name, truth in {"value_at_risk": risk, "expected_shortfall": shortfall}.items():
        z = (table[name] - truth) / table[f"{name}_nse"]
        assert abs(z.mean()) < 0.7 and 0.5 < z.std() < 1.8
    np.testing.assert_array_equal(table["outcome"], y[10:])
    np.testing.assert_allclose(fit.backtest(0.05, 10)["outcome"].iloc[0], y[10:20].sum())


def test_ten_steps_are_the_forecast_that_would_have_been_made(returns):
    size = {"groups": 16, "particles": 256}
    fit = sp.sample(sp.GARCH(returns[:140], "t"), seed=1, burn_in=100, **size)
    earlier = sp.sample(sp.GARCH(returns[:120], "t"), seed=2, **size)
    table, then = fit.backtest(0.05, 10), earlier.forecast(10, level=0.05, cumulative=True)
    for name in ("value_at_risk", "expected_shortfall"):
        row, truth = table.loc[returns.index[120]], then.loc[10]
        assert_within(
            row[name], row[f"{name}_nse"], truth[name], 8, truth[f"{name}_nse"], largest_nse=0.003
        )
    assert table.plot().axes


def test_the_tests_of_a_backtest():
    hits = np.isin(np.arange(250), [10, 11, 12, 100, 101, 200, 240])
    outcome = np.where(hits, -2 - np.arange(250) / 250, 0)
    table = sp.Backtest({"outcome": outcome, "exceeded": hits, "expected_shortfall": 2.0})
    table.level, table.horizon = 0.01, 1
    tests = table.tests
    coverage = stats.power_divergence([243, 7], [247.5, 2.5], lambda_=0)
    clusters = stats.chi2_contingency([[238, 4], [4, 3]], correction=False, lambda_=0)
    excess = outcome[hits] / -2 - 1
    losses = stats.ttest_1samp(excess, 0).statistic
    # Every one of the 7^7 resamples, of which the product draws 10,000.
    resamples = (excess - excess.mean())[np.indices([7] * 7).reshape(7, -1)]
    with np.errstate(all="ignore"):
        exact = np.mean(resamples.mean(0) / resamples.std(0, ddof=1) * 7**0.5 >= losses)
    both = stats.chi2.sf(coverage.statistic + clusters.statistic, 2)
    np.testing.assert_allclose(tests["p_value"][:3], [coverage.pvalue, clusters.pvalue, both])
    assert tests["p_value"].iloc[3] == pytest.approx(exact, abs=4 * (exact / 10_000) ** 0.5)


def test_diebold_mariano_and_the_averaged_forecast(garch_fit, returns):
    model = sp.GARCH(returns[:600], "t", asymmetric=True)
    other = sp.sample(model, groups=16, particles=256, seed=1, burn_in=100)
    table = sp.compare({"garch": garch_fit, "gjr": other})
    gaps = (other.predictive["log_pl"] - garch_fit.predictive["log_pl"])[100:]
    peer = sm.OLS(gaps, np.ones(500)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": True}
    )
    assert table.diebold_mariano("garch").loc["gjr", "statistic"] == pytest.approx(
        peer.tvalues.iloc[0]
    )

    each = pd.DataFrame({name: fit.forecast(paths=96).loc[1] for name, fit in table.fits.items()}).T
    both = table.forecast(paths=96).loc[1]
    truth = np.sqrt(table["probability"] @ each["volatility"] ** 2)
    assert_within(
        both["volatility"],
        both["volatility_nse"],
        truth,
        16,
        each["volatility_nse"].max(),
        largest_nse=2e-05,
    )
    assert abs(np.ptp(each["volatility"])) > 4 * both["volatility_nse"]


def test_predictions_quantiles_and_hdi_are_students(line):
    X, y, fit = line
    rows = np.array([[1, -2.0], [1, 3.0]])
    predicted = fit.predict(rows, 0.9)
    for prefix, law in {"": student(X, y, rows), "mean_": student(X, y, rows, 0)}.items():
        for end, share in (("lower", 0.05), ("upper", 0.95)):
            assert abs(law.cdf(predicted[prefix + end]) - share).max() < 0.01  # Six binomial SEs.
    slope = student(X, y, np.array([[0, 1.0]]), 0)
    quantiles, shortest = fit.quantiles([0.1]).loc["x1"], fit.hdi(0.8).loc["x1"]
    assert_within(quantiles["q0.1"], quantiles["q0.1_nse"], slope.ppf(0.1), 32, largest_nse=0.003)
    assert_within(shortest["upper"], shortest["upper_nse"], slope.ppf(0.9), 32, largest_nse=0.02)


def test_a_logit_speaks_in_its_own_labels():
    fit = sp.sample(sp.Logit.from_formula("vote ~ x + g", FRAME), seed=1)
    peer = smf.logit("yes ~ x + g", FRAME.assign(yes=1 * (FRAME["vote"] == "yes"))).fit(disp=0)
    predicted, new = fit.predict(FRAME[:5]), FRAME[["x", "g"]][:1]
    np.testing.assert_allclose(predicted["yes"], peer.predict(FRAME[:5]), atol=0.01)
    np.testing.assert_allclose(predicted["yes"] + predicted["no"], 1)
    effects, truth = fit.marginal_effects().loc["x"], peer.get_margeff().summary_frame().loc["x"]
    assert abs(effects["mean"] - truth["dy/dx"]) < 0.2 * truth["Std. Err."]
    assert effects["sd"] == pytest.approx(truth["Std. Err."], 0.1)
    ahead = fit.forecast(exog=new)
    assert ahead.loc[1, "probability_yes"] == pytest.approx(predicted.loc[0, "yes"])


def test_a_marginal_effect_goes_through_the_formula():
    data = FRAME.assign(x=FRAME["x"] + 1)
    fit = sp.sample(sp.LinearRegression.from_formula("y ~ x + I(x**2) + g", data), seed=1)
    effects, means = fit.marginal_effects(), fit.moments()["mean"]
    truths = means["x"] + 2 * data["x"].mean() * means["I(x ** 2)"], means["g[T.b]"]
    for name, truth in zip(("x", "g[b]"), truths, strict=True):
        assert_within(*effects.loc[name, ["mean", "nse"]], truth, 32, largest_nse=0.005)


def test_a_python_model_forecasts_and_declares_its_data():
    y = FRAME["x"].to_numpy()[:20]

    def model(y, **more):
        def log_density(p, start, stop):
            return stats.norm.logpdf(y[start:stop], p["mu"][:, None])

        return sp.PythonModel({"mu": stats.norm()}, 20, log_density, **more)

    def simulate(p, start, stop, rng):
        return rng.normal(p["mu"][:, None], 1, (len(p["mu"]), stop - start))

    fit = sp.sample(model(y, simulate=simulate, data=y), seed=1)
    ahead = fit.forecast(2, cumulative=True).loc[2]
    assert_within(
        ahead["volatility"], ahead["volatility_nse"], np.sqrt(2 + 4 / 21), 32, largest_nse=0.005
    )
    with pytest.raises(sp.InputError, match="different outcomes"):
        sp.compare({"a": fit, "b": model(y + 1, data=y + 1)})
    with pytest.warns(UserWarning, match="Cannot check.*since b"):
        sp.compare({"a": fit, "b": sp.sample(model(y + 1), seed=1)})


def test_a_fits_theta_can_be_evaluated(garch_fit):
    theta, model = garch_fit.theta[:2, :3], garch_fit.model
    np.testing.assert_array_equal(model.log_likelihood(theta)[1], model.log_likelihood(theta[1]))
    assert model.simulate(theta, seed=1).shape == (2, 3, 600)
