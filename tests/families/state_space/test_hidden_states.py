"""Regimes, stochastic volatility and components, against statsmodels and plain filters."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
import statsmodels.api as sm
from scipy import special, stats
from support import assert_estimates

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = 100 * np.diff(np.log(MACRO["realgdp"].to_numpy()))


def fixed(make, p):
    """A fit whose parameters are known, so that its states are a filter's."""
    model = make(prior={name: stats.uniform(value, 1e-9) for name, value in p.items()})
    return sp.sample(model, sp.Settings.paper(), groups=2, particles=64, seed=1, precision="double")


def test_two_regimes_are_statsmodels(backend):
    y = GROWTH[:60]
    p = {"mu_1": -0.3, "mu_2": 1.0, "sigma_1": 1.2, "sigma_2": 0.7, "p_11": 0.8, "p_21": 0.1}
    peer = sm.tsa.MarkovRegression(y, 2, switching_variance=True)
    truth = peer.loglike(np.array([0.8, 0.1, -0.3, 1.0, 1.44, 0.49]))
    assert sp.MarkovSwitching(y).log_likelihood(p, device=backend) == pytest.approx([truth], 1e-12)


def test_hamiltons_form_and_its_regime_probabilities():
    p = {
        "mu_1": -0.3,
        "mu_2": 1.0,
        "sigma": 0.8,
        "ar_1": 0.2,
        "ar_2": 0.1,
        "p_11": 0.8,
        "p_21": 0.1,
    }
    peer = sm.tsa.MarkovAutoregression(GROWTH, 2, 2, switching_ar=False)
    truth = peer.smooth(np.array([0.8, 0.1, -0.3, 1.0, 0.64, 0.2, 0.1]))
    fit = fixed(lambda prior: sp.MarkovSwitching(GROWTH, 2, 2, "mean", prior=prior), p)
    np.testing.assert_allclose(fit.predictive["log_pl"], truth.llf_obs, atol=1e-6)
    states = fit.states()
    np.testing.assert_allclose(
        states["regime_1"], truth.filtered_marginal_probabilities[:, 0], atol=1e-6
    )
    np.testing.assert_allclose(
        states["regime_2_smoothed"], truth.smoothed_marginal_probabilities[:, 1], atol=1e-6
    )


@pytest.mark.slow
def test_three_regimes_with_a_switching_regressor():
    x, chances = np.diff(MACRO["unemp"]), np.array([[0.7, 0.2], [0.1, 0.8], [0.05, 0.15]])
    model = sp.MarkovSwitching(GROWTH, 3, switching=("mean", "variance", "exog"), exog=x)
    values = [-0.5, 0.5, 1.5, 1.0, 0.5, 0.8, -1, -2, -1.5, *chances.ravel()]
    peer = sm.tsa.MarkovRegression(GROWTH, 3, exog=x, switching_variance=True)
    truth = peer.loglike(np.array([*chances.T.ravel(), *values[:3], *values[6:9], 1, 0.25, 0.64]))
    p = dict(zip(model.parameter_names, values, strict=True))
    assert model.log_likelihood(p) == pytest.approx([truth], 1e-12)


def test_regressors_that_are_numbered_like_regimes_keep_their_coefficients():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(80, 2)), columns=["lag_1", "lag_2"])
    y = x @ [3, -3] + np.repeat([0.3, 2.0], 40) * rng.normal(size=80)
    fit = sp.sample(sp.MarkovSwitching(y, exog=x), groups=8, particles=128, seed=1)
    means = fit.moments()["mean"]
    np.testing.assert_allclose(means[["lag_1", "lag_2"]], [3, -3], atol=0.3)
    assert "increasing order of sigma" in repr(fit) and means["sigma_1"] < 0.5 < means["sigma_2"]


def test_log_ml_of_ordered_regimes_is_that_of_the_unordered_model():
    y, rng, n = GROWTH[:12], np.random.default_rng(1), 400_000
    prior = {"mu": stats.norm(1, 1), "sigma": stats.lognorm(0.5)}
    mu, sigma = prior["mu"].rvs((2, n), rng), prior["sigma"].rvs((2, n), rng)
    stay, enter = rng.beta(4, 1, n), rng.beta(1, 4, n)
    first, weights = enter / (1 - stay + enter), 1.0
    for value in y:
        joint = np.array([first, 1 - first]) * stats.norm.pdf(value, mu, sigma)
        weights = weights * joint.sum(axis=0)
        first = (stay * joint[0] + enter * joint[1]) / (joint.sum(axis=0) + 1e-300)
    fit = sp.sample(sp.MarkovSwitching(y, prior=prior), seed=1)
    assert_estimates(fit.log_ml, np.log(weights.mean()), stats.sem(weights) / weights.mean())
    assert (fit.draws()["mu_1"] <= fit.draws()["mu_2"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_hamiltons_estimates_from_any_seed(shared, seed):
    y = pd.read_csv(shared / "data/hamilton_gnp.csv", index_col=0)["growth"]
    best = sp.optimize(sp.MarkovSwitching(y, ar=4, switching="mean"), seed=seed)
    published = [-0.358811, 1.163516, np.exp(-0.262658), 0.013486, -0.057521, -0.246983, -0.212923]
    assert best.value == pytest.approx(-181.26339, abs=1e-4)
    np.testing.assert_allclose(best.parameters, [*published, 0.754673, 0.095915], atol=2e-3)


@pytest.mark.slow
def test_a_regime_cannot_collapse_onto_repeated_values():
    y = np.where(np.arange(len(GROWTH)) % 10 == 0, 0.0, GROWTH)
    fit = sp.sample(sp.MarkovSwitching(y), seed=1)
    assert any("exactly zero" in warning for warning in fit.warnings)
    assert fit.draws()[["sigma_1", "sigma_2"]].min(axis=None) > 1e-3


def by_quadrature(y, mu, phi, sigma, nu=None, rho=0.0):
    """A fine grid in h, with no shortcuts. Gives the log likelihood and the filtered volatility."""
    sd = sigma / np.sqrt(1 - phi**2)
    h = np.linspace(mu - 8 * sd, mu + 8 * sd, 400)
    law = stats.t(nu, scale=np.sqrt(1 - 2 / nu)) if nu else stats.norm()
    chances, total, path = special.softmax(stats.norm.logpdf(h, mu, sd)), 0.0, []
    for value in y:
        e = value * np.exp(-h / 2)
        joint = chances * law.pdf(e) * np.exp(-h / 2)
        total += np.log(joint.sum())
        path.append(joint @ np.exp(h / 2) / joint.sum())
        gaps = (h[:, None] - mu - phi * (h - mu) - rho * sigma * e) / (sigma * np.sqrt(1 - rho**2))
        chances = special.softmax(-(gaps**2) / 2, axis=0) @ joint / joint.sum()
    return total, path


def test_stochastic_volatility_is_its_integral(returns, backend):
    y, p = 100 * returns[:12].to_numpy(), {"mu": -0.3, "phi": 0.95, "sigma": 0.2}
    found = sp.StochasticVolatility(y, mean=False).log_likelihood(p, device=backend)
    assert found == pytest.approx([by_quadrature(y, **p)[0]], abs=1e-3)


@pytest.mark.parametrize("more", [{"phi": -0.6}, {"nu": 7.0, "rho": -0.6}])
def test_its_options_and_its_filtered_volatility(returns, more):
    y, p = 100 * returns[:150].to_numpy(), {"mu": -0.3, "phi": 0.95, "sigma": 0.2} | more
    errors, (total, path) = "t" if "nu" in p else "normal", by_quadrature(y, **p)
    fit = fixed(
        lambda prior: sp.StochasticVolatility(
            y, errors, leverage="rho" in p, mean=False, prior=prior
        ),
        p,
    )
    assert fit.log_ml.value == pytest.approx(total, abs=2e-3)
    np.testing.assert_allclose(fit.states()["volatility"], path, 1e-3)


@pytest.mark.parametrize("more", [{}, {"phi": -0.998, "sigma": 0.02}, {"rho": -0.3}])
def test_volatility_still_moves_when_its_shock_is_under_a_step_of_the_grid(more):
    y = 100 * sp.datasets.sp500()["2007"].to_numpy()
    p = {"mu": 0.3, "phi": 0.998, "sigma": 0.13} | more
    found = sp.StochasticVolatility(y, leverage="rho" in p, mean=False).log_likelihood(p)
    # A plain normal on this grid is off by about two nats.
    assert found == pytest.approx([by_quadrature(y, **p)[0]], abs=0.3 if "rho" in p else 0.1)


def test_a_coarse_grid_does_not_explain_a_crash_as_a_jump():
    y = 100 * sp.datasets.sp500()["2004"].to_numpy()
    y[150] = -20
    phi, sigma = np.meshgrid(1 - np.geomspace(1e-6, 1e-3, 20), np.geomspace(0.05, 0.5, 12))
    p = {"mu": np.full(phi.size, -0.5), "phi": phi.ravel(), "sigma": sigma.ravel()}
    found = sp.StochasticVolatility(y, mean=False).log_likelihood(p, precision="double")
    assert found.max() < by_quadrature(y, -0.5, 0.99, 0.5)[0]


@pytest.mark.slow
def test_log_ml_is_corrected_for_a_grid_that_errs_only_in_the_tail():
    y, settings = 100 * sp.datasets.sp500()["2007"].to_numpy()[:120], sp.Settings(tempering="power")
    coarse, fine = (
        sp.sample(sp.StochasticVolatility(y, mean=False, points=points), settings, nse=6e-4, seed=1)
        for points in (24, 64)
    )
    theta = coarse.theta.reshape(-1, 3)[::8]
    gaps = fine.model.log_likelihood(theta) - coarse.model.log_likelihood(theta)
    error, nse = np.log(np.exp(gaps).mean()), np.hypot(coarse.log_ml.nse, fine.log_ml.nse)
    assert np.median(abs(gaps)) < abs(error) / 4
    assert_estimates(coarse.log_ml, fine.log_ml.value, fine.log_ml.nse)
    assert nse < abs(error) / 2


@pytest.mark.slow
def test_kim_shephard_and_chib(shared):
    y = pd.read_csv(shared / "data/sterling_dollar.csv")["percent_return"]
    model = sp.StochasticVolatility(y - y.mean(), mean=False, prior={"mu": stats.norm(0, 10**0.5)})
    p = {"mu": 2 * np.log(0.64979), "phi": 0.97611, "sigma": 0.16571}
    assert model.log_likelihood(p, precision="double") == pytest.approx([-918.6926], abs=2e-3)
    fit = sp.sample(model, seed=1)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, -925.15, slack=0.02)
    # Their figures are from a Markov chain, and good to about a twentieth of an SD.
    for name, published in {"phi": 0.97779, "sigma": 0.15850}.items():
        mean, sd = fit.moments().loc[name, ["mean", "sd"]]
        assert abs(mean - published) < 0.1 * sd


def test_the_nile(backend):
    p = {"sigma_irregular": 15099**0.5, "sigma_level": 1469.1**0.5}
    found = sp.UnobservedComponents(NILE).log_likelihood(p, device=backend)
    assert found == pytest.approx([-632.5456], abs=1e-4)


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
    fit = fixed(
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


MODELS = {
    "garch": lambda y: sp.GARCH(y, "skew_t", asymmetric=True),
    "markov": sp.MarkovSwitching,
    "markov_ar": lambda y: sp.MarkovSwitching(y, 2, 2, "mean"),
    "sv": sp.StochasticVolatility,
    "uc": lambda y: sp.UnobservedComponents(y.cumsum()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_is_saved_updated_and_forecast(returns, name, tmp_path):
    y, size = 100 * returns[:130], {"groups": 8, "particles": 256}
    sp.sample(MODELS[name](y[:100]), seed=1, **size).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path / "fit.nc").update(y.cumsum() if name == "uc" else y)
    afresh = sp.sample(MODELS[name](y), seed=2, **size)
    assert fit.predictive.index.equals(afresh.predictive.index)
    assert_estimates(fit.log_ml, afresh.log_ml.value, afresh.log_ml.nse)
    assert fit.states().notna().all(axis=None) and 0.8 < fit.residuals().std() < 1.2
    assert 0.5 < fit.forecast().loc[1, "volatility"] < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_ones_draws_have_uniform_pits(returns, name):
    model = MODELS[name](100 * returns[:400])
    p = sp.optimize(model, "posterior", seed=1).parameters[list(model.parameter_names)]
    drawn = pd.Series(model.simulate(dict(p), seed=1)[0])
    again = MODELS[name](drawn.diff().dropna() if name == "uc" else drawn)
    fit = sp.sample(again, groups=4, particles=256, seed=1, burn_in=50)
    assert (fit.checks()["p_value"] > 1e-3).all()


@pytest.mark.cuda
@pytest.mark.parametrize("name", MODELS)
def test_each_draws_and_checks_alike_on_cuda(returns, name, gpu):
    model = MODELS[name](100 * returns[:8])
    p = model.prior_draws(4, seed=1)
    np.testing.assert_allclose(
        model.simulate(p, seed=1, device=gpu), model.simulate(p, seed=1), 1e-7
    )
    options = {"groups": 2, "particles": 16, "seed": 1, "precision": "double"}
    unmoved = sp.Settings.paper(rss_threshold=1e-9, stopping="fixed", steps=1, rss_low=1e-10)
    here, there = (sp.sample(model, unmoved, device=d, **options) for d in ("cpu", gpu))
    pd.testing.assert_frame_equal(here.predictive, there.predictive, rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sp.MarkovSwitching(GROWTH, 5), "regimes must be from 2 to 4"),
        (lambda: sp.MarkovSwitching(GROWTH, switching="ar"), "parts that the model has"),
        (lambda: sp.MarkovSwitching(GROWTH, 4, 4), "1,024 paths"),
        (lambda: sp.StochasticVolatility(GROWTH, points=50), "multiple of 4"),
        (lambda: sp.UnobservedComponents(NILE, level=False), "needs a level"),
        (lambda: sp.UnobservedComponents(NILE[:8], seasonal=12), "too few observed values"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(sp.InputError, match=cause):
        make()
