"""Markov switching, against statsmodels and a plain filter."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
import statsmodels.api as sm
from known_parameters import fit_at
from scipy import stats
from support import assert_estimates

MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = 100 * np.diff(np.log(MACRO["realgdp"].to_numpy()))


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
    fit = fit_at(lambda prior: sp.MarkovSwitching(GROWTH, 2, 2, "mean", prior=prior), p)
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


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sp.MarkovSwitching(GROWTH, 5), "regimes must be from 2 to 4"),
        (lambda: sp.MarkovSwitching(GROWTH, switching="ar"), "parts that the model has"),
        (lambda: sp.MarkovSwitching(GROWTH, 4, 4), "1,024 paths"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(sp.InputError, match=cause):
        make()
