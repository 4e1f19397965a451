"""A time series' default prior moves with its units, and is settled by its first rows."""

import math

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.model import inner_model
from support import assert_estimates

Y = sp.datasets.sp500()[:120]
RANDOM = np.random.default_rng(0)
X = pd.DataFrame({"x": RANDOM.lognormal(size=120), "late": np.arange(120) >= 60}, Y.index)
OTHER = pd.Series(RANDOM.normal(0, 0.02, 120), Y.index)
MODELS = {
    "garch": lambda y, x: sp.GARCH(y, ar=1, exog=x, variance_exog=x, in_mean=True),
    "arch": lambda y, x: sp.GARCH(y, order=(2, 0)),
    "aparch": lambda y, x: sp.GARCH(y, variance="aparch", variance_exog=x),
    "nelson": lambda y, x: sp.GARCH(y, variance="egarch", order=(1, 2), variance_exog=x),
    "monthly egarch": lambda y, x: sp.EGARCH(
        y.set_axis(pd.period_range("2000-01", periods=len(y), freq="M"))
    ),
    "stochastic": lambda y, x: sp.StochasticVolatility(y),
    "markov": lambda y, x: sp.MarkovSwitching(y, ar=1, exog=x),
    "dcc": lambda y, x: sp.DCC(pd.DataFrame({"a": y, "b": OTHER[: len(y)]})),
    "var": lambda y, x: sp.VAR(
        pd.DataFrame({"a": y, "b": OTHER[: len(y)]}), 1, sp.Minnesota("estimated"), exog=x
    ),
}


def in_other_units(family, p, unit):
    """The parameters that give `unit` times y the distribution that `p` gives y."""
    power = p["delta"] if family == "aparch" else 2
    factors = dict.fromkeys(["mu", "mu_1", "mu_2", "sigma_1", "sigma_2", "x", "late"], unit)
    factors |= dict.fromkeys(["mean", "mu[a]", "theta1"], unit)
    factors |= dict.fromkeys(["omega[a]", "psi[a]"], unit**2)
    if family != "nelson":
        factors |= dict.fromkeys(["omega", "variance_x", "variance_late"], unit**power)
    moved = pd.DataFrame({name: p[name] * factors.get(name, 1) for name in p})
    if family == "nelson":
        moved["omega"] += 2 * math.log(unit) * (1 - p["beta"] - p["beta_2"])
    elif family == "monthly egarch":
        moved["theta2"] += math.log(unit)
    elif family == "stochastic":
        moved["mu"] = p["mu"] + 2 * math.log(unit)
    elif family == "var":
        moved["mu"] = p["mu"]
    return moved


@pytest.mark.parametrize("family", MODELS)
def test_the_prior_moves_with_the_units(family):
    plain, scaled = (MODELS[family](unit * Y, X).prior_draws(200, seed=1) for unit in (1, 37))
    pd.testing.assert_frame_equal(scaled, in_other_units(family, plain, 37), rtol=1e-7)


@pytest.mark.parametrize("family", MODELS)
def test_later_rows_change_neither_the_prior_nor_the_start(family):
    y, x = Y.copy(), X.astype(float)
    y.iloc[22:] *= 3
    x.iloc[61:] *= 3
    scalings = []
    for model in (MODELS[family](Y, X), MODELS[family](y, x), MODELS[family](Y[:70], X[:70])):
        inner = inner_model(model).for_scores() if family == "var" else inner_model(model)
        assert inner.scaled_rows() == 20
        precisions = inner.fixed_precisions if family == "var" else None
        scalings.append((inner.prior.to_tree(), inner.constants, precisions))
    assert scalings[0] == scalings[1] == scalings[2]


def test_a_flat_start_is_passed_over_and_left_out_of_the_scores():
    y = Y.mask(np.arange(120) < 30, 0.0)
    model = sp.GARCH(y)
    assert inner_model(model).scaled_rows() == 49
    assert 0.2 < model.prior_draws(1000, seed=1)["omega"].median() / (0.05 * Y.var()) < 5
    line = OTHER.mask(np.arange(120) < 30, 0.001 * np.arange(120))
    assert inner_model(sp.VAR(pd.DataFrame({"a": Y, "b": line}), 1)).scaled_rows() == 40


@pytest.mark.parametrize("is_dated", [True, False])
def test_egarch_has_the_papers_prior_in_percent_too(is_dated):
    y = Y if is_dated else Y.to_numpy()
    for unit in (1, 100):
        first, second = inner_model(sp.EGARCH(unit * y)).prior.terms[:2]
        assert first.arguments == pytest.approx({"loc": 0, "scale": unit})
        assert second.arguments == pytest.approx({"loc": math.log(unit / 100), "scale": 1})


def test_egarchs_chance_of_a_loss_is_of_three_percent_in_either_unit():
    for unit in (1, 100):
        draws = sp.sample(sp.EGARCH(unit * Y[:30]), groups=2, particles=64, seed=1).draws()
        expected = stats.norm.cdf(-0.03 * unit, draws["mu_y"], np.exp(draws["log_volatility"]))
        np.testing.assert_allclose(draws["loss_probability"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("variance", ["aparch", "egarch"])
def test_units_change_log_ml_by_the_jacobian_alone(variance, tmp_path):
    size = {"settings": sp.Settings(tempering="power"), "groups": 16, "particles": 256}
    plain, scaled = (
        sp.sample(sp.GARCH(unit * Y, variance=variance), seed=unit, **size) for unit in (1, 700)
    )
    assert max(plain.log_ml.nse, scaled.log_ml.nse) < 0.03
    assert_estimates(scaled.log_ml, plain.log_ml.value - 120 * math.log(700), plain.log_ml.nse)
    scaled.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc").model
    assert loaded.prior_draws(5, seed=1).equals(scaled.model.prior_draws(5, seed=1))


def test_a_regime_far_from_the_first_rows_is_not_held_back():
    y = stats.norm.rvs(size=120, random_state=0) + 60 * (np.arange(120) >= 70)
    fit = sp.sample(sp.MarkovSwitching(y), groups=8, particles=256, seed=1)
    high = fit.moments().loc["mu_2"]
    assert abs(high["mean"] - y[70:].mean()) < 0.1 * high["sd"] and fit.warnings == []
