"""Stochastic volatility, against a fine grid with no shortcuts."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from known_parameters import fit_at
from scipy import special, stats
from support import assert_estimates, assert_within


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
    computed = sp.StochasticVolatility(y, mean=False).log_likelihood(p, device=backend)
    assert computed == pytest.approx([by_quadrature(y, **p)[0]], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"phi": -0.6}, {"nu": 7.0, "rho": -0.6}])
def test_its_options_and_its_filtered_volatility(returns, more):
    y, p = 100 * returns[:150].to_numpy(), {"mu": -0.3, "phi": 0.95, "sigma": 0.2} | more
    errors, (total, path) = "t" if "nu" in p else "normal", by_quadrature(y, **p)
    fit = fit_at(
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
    computed = sp.StochasticVolatility(y, leverage="rho" in p, mean=False).log_likelihood(p)
    # A plain normal on this grid is off by about two nats.
    assert computed == pytest.approx([by_quadrature(y, **p)[0]], abs=0.3 if "rho" in p else 0.1)


def test_a_coarse_grid_does_not_explain_a_crash_as_a_jump():
    y = 100 * sp.datasets.sp500()["2004"].to_numpy()
    y[150] = -20
    phi, sigma = np.meshgrid(1 - np.geomspace(1e-6, 1e-3, 20), np.geomspace(0.05, 0.5, 12))
    p = {"mu": np.full(phi.size, -0.5), "phi": phi.ravel(), "sigma": sigma.ravel()}
    computed = sp.StochasticVolatility(y, mean=False).log_likelihood(p, precision="double")
    assert computed.max() < by_quadrature(y, -0.5, 0.99, 0.5)[0]


@pytest.mark.slow
def test_log_ml_is_corrected_for_a_grid_that_errs_only_in_the_tail():
    y, settings = 100 * sp.datasets.sp500()["2007"].to_numpy()[:120], sp.Settings(tempering="power")
    size = {"groups": 16, "particles": 256, "nse": 2e-3}
    coarse, fine = (sp.StochasticVolatility(y, mean=False, points=points) for points in (24, 64))
    truth = sp.sample(fine, settings, seed=1, **size).log_ml
    # A fit measures the grid's error at a fixed number of draws, so only more fits sharpen the test.
    fits = [sp.sample(coarse, settings, seed=seed, **size) for seed in range(1, 7)]
    theta = fits[0].theta.reshape(-1, 3)
    gaps = fine.log_likelihood(theta) - coarse.log_likelihood(theta)
    error = np.log(np.exp(gaps).mean())
    assert np.median(abs(gaps)) < abs(error) / 4
    value = np.mean([fit.log_ml.value for fit in fits])
    nse = np.linalg.norm([fit.log_ml.nse for fit in fits]) / len(fits)
    assert_within(value, nse, truth.value, 16, truth.nse, largest_nse=abs(error) / 3)
    assert abs(value - truth.value) < abs(error) / 2


@pytest.mark.slow
def test_kim_shephard_and_chib(shared):
    y = pd.read_csv(shared / "data/sterling_dollar.csv")["percent_return"]
    model = sp.StochasticVolatility(y - y.mean(), mean=False, prior={"mu": stats.norm(0, 10**0.5)})
    p = {"mu": 2 * np.log(0.64979), "phi": 0.97611, "sigma": 0.16571}
    assert model.log_likelihood(p, precision="double") == pytest.approx([-918.6926], abs=2e-3)
    fit = sp.sample(
        model, sp.Settings(tempering="power"), groups=8, particles=256, nse=0.01, seed=1
    )
    assert fit.warnings == []
    assert_estimates(fit.log_ml, -925.15, slack=0.02)
    # Their figures are from a Markov chain, and good to about a twentieth of an SD.
    for name, published in {"phi": 0.97779, "sigma": 0.15850}.items():
        mean, sd = fit.moments().loc[name, ["mean", "sd"]]
        assert abs(mean - published) < 0.1 * sd


def test_a_mistake_is_named(returns):
    with pytest.raises(sp.InputError, match="multiple of 4"):
        sp.StochasticVolatility(returns, points=50)
