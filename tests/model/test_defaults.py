"""Defaults say what they took for granted."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.model import inner_model
from seqpost._results.backtest import risk_tests
from support import assert_mean

NOISE, SMALL = np.random.default_rng(0).normal(size=300), {"groups": 8, "particles": 256, "seed": 1}


def test_the_summary_says_how_egarch_read_its_returns(tmp_path):
    sp.sample(sp.EGARCH(0.04 * NOISE[:60]), **SMALL).save(tmp_path / "fit.nc")
    summary = str(sp.load(tmp_path / "fit.nc"))
    assert "scaled to the first 20 observations" in summary and "adapt_prior=False" in summary
    dated = pd.Series(0.04 * NOISE, pd.bdate_range("2001-01-01", periods=300))
    assert inner_model(sp.EGARCH(dated)).notes() == []
    assert "taken for percentages" in inner_model(sp.EGARCH(100 * dated)).notes()[0]
    assert "give it its dates" in inner_model(sp.EGARCH(0.02 * NOISE)).notes()[0]


def test_only_a_default_prior_is_said_to_be_scaled():
    X, own = np.column_stack([np.ones(300), NOISE[::-1]]), {"sigma2": stats.expon()}
    for model in (
        sp.MarkovSwitching(NOISE),
        sp.UnobservedComponents(NOISE),
        sp.Logit(X, NOISE > 0),
    ):
        assert "was scaled to" in inner_model(model).notes()[0]
    assert "of x0, x1 was" in inner_model(sp.LinearRegression(X, NOISE, own)).notes()[0]
    own["coefficients"] = stats.norm()
    assert inner_model(sp.LinearRegression(X, NOISE, own)).notes() == []


@pytest.mark.slow
def test_regimes_are_numbered_by_what_separates_them(tmp_path):
    sds = np.repeat([1, 4, 1, 4, 1], 60)
    fit = sp.sample(sp.MarkovSwitching((NOISE * sds)[:290]), **SMALL)
    assert "increasing order of sigma" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc", model=sp.MarkovSwitching((NOISE * sds)[:290]))
    for one in (fit, loaded.update(NOISE * sds), fit.update(sp.MarkovSwitching(NOISE * sds))):
        means, calm = one.moments()["mean"], one.states()["regime_1_smoothed"]
        np.testing.assert_allclose(means[["sigma_1", "sigma_2"]], [1, 4], 0.12)
        assert np.mean((calm > 0.5) == (sds == 1)[: len(calm)]) > 0.97
        assert means["next_regime_1"] > 0.8 and means["p_11"] > 0.95 > 0.1 > means["p_21"]
    # Numbering the regimes otherwise leaves each draw's likelihood as it was.
    np.testing.assert_allclose(
        *(fit.model.log_likelihood(at).ravel() for at in (fit.draws(), fit.theta))
    )
    assert "order of" not in str(sp.sample(sp.MarkovSwitching(NOISE + 4 * (sds > 1)), **SMALL))


def test_stochastic_volatility_estimates_a_mean_unless_told_not_to():
    y = 2 + NOISE[:60]
    assert "mean=False" in inner_model(sp.StochasticVolatility(y, mean=False)).warnings[0]
    assert inner_model(sp.StochasticVolatility(NOISE, mean=False)).warnings == ()
    model, at = sp.StochasticVolatility(y), {"mu": 0, "phi": 0.9, "sigma": 0.2}
    centred = sp.StochasticVolatility(y - 1.9, mean=False).log_likelihood(at, precision="double")
    assert model.log_likelihood(at | {"mean": 1.9}, precision="double") == pytest.approx(centred)


@pytest.mark.slow
def test_stochastic_volatility_forecasts_its_mean():
    model = sp.StochasticVolatility(y := 2 + NOISE[:60])
    fit = sp.sample(model, **SMALL)
    ahead = fit.forecast().loc[1]
    assert_mean(fit, "mean", ahead["mean"], ahead["mean_nse"])
    assert fit.warnings == [] and abs(ahead["mean"] - y.mean()) < 0.1 and len(fit.states()) == 60


def test_optimize_warns_of_a_maximum_far_outside_the_usual_range():
    y = np.random.default_rng(1).uniform(-1, 1, 200)  # The power that fits these is infinite.

    def model(y):
        prior = {"power": stats.lognorm(0.4, scale=1.5), "width": stats.lognorm(1)}
        return sp.PythonModel(
            prior,
            1,
            lambda p, a, b: stats.gennorm.logpdf(y[:, None], p["power"], 0, p["width"]).sum(0),
        )

    assert any("usual range: power" in w for w in sp.optimize(model(y), seed=1).warnings)
    assert sp.optimize(model(NOISE), seed=1).warnings == ()


def test_the_shortfall_test_rejects_as_often_as_it_says():
    rng, law, rejected = np.random.default_rng(1), stats.t(5), []
    shortfall = -law.expect(ub=law.ppf(0.01), conditional=True)
    for _ in range(400):
        losses = law.ppf(0.01 * rng.random(30))
        table = pd.DataFrame({"outcome": losses, "exceeded": True, "expected_shortfall": shortfall})
        rejected.append(risk_tests(table, 0.01, 1).loc["expected shortfall", "p_value"] < 0.05)
    # Student's t rejected 1% of the time.
    assert stats.binom.ppf(0.01, 400, 0.04) <= sum(rejected) <= stats.binom.isf(0.001, 400, 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.prior_draws(10**10),
        lambda model: model.prior_predictive(10**9),
        lambda model: model.simulate(np.zeros((1, 4)), size=10**12),
        lambda model: sp.PythonModel({"b": sp.Dist(stats.norm, shape=10**10)}, 1, print),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_with_the_limit(call):
    with pytest.raises(sp.InputError, match="limit is"):
        call(sp.GARCH(0.01 * NOISE))
