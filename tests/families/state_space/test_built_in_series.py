"""What the built-in models of series must all do: update, simulate, run on CUDA and have a title."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from support import assert_estimates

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
    ("make", "title"),
    [
        (lambda y: sp.GARCH(y, "t", asymmetric=True), "GJR-GARCH(1,1) with Student-t errors"),
        (
            lambda y: sp.GARCH(y, "ged", variance="egarch", order=(2, 1), ar=1, in_mean=True),
            "Nelson's EGARCH(2,1) with GED errors, an ARMA(1,0) mean and volatility in the mean",
        ),
        (sp.EGARCH, "EGARCH with 1 volatility factor and normal errors"),
        (lambda y: sp.EGARCH(y, 2, 3), "EGARCH with 2 volatility factors and 3 normal components"),
        (
            lambda y: sp.StochasticVolatility(y, leverage=True),
            "Stochastic volatility with leverage",
        ),
        (
            lambda y: sp.DCC(np.column_stack([y, y[::-1]]), "normal", False, asymmetric=True),
            "Asymmetric constant-correlation GARCH of 2 series with normal errors",
        ),
        (lambda y: sp.MarkovSwitching(y, 3, ar=2), "Markov switching with 3 regimes and an AR(2)"),
        (
            lambda y: sp.UnobservedComponents(y, trend=True, seasonal=4),
            "Unobserved components: level, trend and seasonal of period 4",
        ),
    ],
)
def test_a_title_is_in_words(returns, make, title):
    assert make(returns[:40].to_numpy())._inner.title() == title
