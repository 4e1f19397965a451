"""Hierarchies, order, truncation and matrices: each integrates to one, and has the law it names."""

import numpy as np
import pytest
import seqpost as sp
from scipy import integrate, stats
from seqpost._core import Array
from seqpost._model.model import inner_model
from seqpost._native.devices import choose_device
from support import assert_estimates, assert_mean


def flat(prior):
    return sp.PythonModel(prior, 1, lambda p, a, b: np.zeros(len(next(iter(p.values())))))


class Tilted:
    """A user's own joint prior, on the positive quadrant."""

    support = (0, np.inf)

    def rvs(self, size, random_state):
        first = random_state.gamma(3, size=size)
        return np.column_stack([first, first * random_state.gamma(2, size=size)])

    def logpdf(self, x):
        return stats.gamma.logpdf(x[:, 0], 3) + stats.gamma.logpdf(x[:, 1], 2, scale=x[:, 0])


SCALE = np.array([[2, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1.5]])
HYPER = {"m": stats.norm(1, 1), "s": stats.gamma(4, scale=0.5)}
# Each with a parameter, and its mean.
PRIORS = {
    "hierarchy": ({"b": sp.Dist(stats.t, 7, "m", "s", shape=(2, 2))} | HYPER, "b[1,0]", 1),
    "on the host": (HYPER | {"b": sp.Dist(stats.logistic, "m", "s", shape=2)}, "b[1]", 1),
    "shape": (HYPER | {"b": sp.Dist(stats.gamma, a="s", scale=2, shape=2)}, "b[0]", 4),
    "function": (HYPER | {"b": sp.Dist(stats.norm, lambda p: 2 * p["m"], shape=2)}, "b[1]", 2),
    "vector parent": ({"a": stats.norm([1, 5], 1), "b": sp.Dist(stats.norm, "a")}, "b[1]", 5),
    "tail": ({"b": sp.Dist(stats.norm, lower=9)}, "b", stats.truncnorm(9, np.inf).mean()),
    "cut gamma": ({"b": sp.Dist(stats.expon, bounds=(2, None))}, "b", 3),
    "cut child": (
        {"s": HYPER["s"], "b": sp.Dist(stats.norm, 0, "s", lower=0)},
        "b",
        2 * np.sqrt(2 / np.pi),
    ),
    "ordered": ({"b": sp.Dist(stats.uniform, shape=4, ordered=True)}, "b[2]", 0.6),
    "ordered below": (
        {"b": sp.Dist(stats.norm, upper=40, shape=2, ordered=True)},
        "b[1]",
        np.pi**-0.5,
    ),
    "ordered child": (
        HYPER | {"b": sp.Dist(stats.norm, "m", "s", shape=3, ordered=True)},
        "b[1]",
        1,
    ),
    "ordered apart": (
        {"b": sp.Dist(stats.expon, scale=[1, 0.5], ordered=True)},
        "b[1]",
        1 / 3 + 1 / 2,
    ),
    "lkj": ({"R": sp.LKJ(4, 2.0)}, "R[3,1]", 0),
    "wishart": ({"S": stats.wishart(6, SCALE)}, "S[1,2]", 6 * -0.3),
    "inverse wishart": ({"S": stats.invwishart(12, SCALE)}, "S[0,0]", 2 / 8),
    "joint": ({("x", "y"): Tilted()}, "y", 6),
    "joint vector": ({"b": stats.multivariate_t([1, 2], df=6)}, "b[1]", 2),
}


@pytest.mark.parametrize("name", PRIORS)
def test_it_integrates_to_one_and_its_draws_agree(name):
    prior, parameter, mean = PRIORS[name]
    fit = sp.sample(flat(prior), groups=16, particles=256, seed=1)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, 0)
    assert_mean(fit, parameter, mean)
    draws = flat(prior).prior_draws(20_000, seed=2)[parameter]
    assert abs(draws.mean() - mean) < 4 * draws.sem()


@pytest.mark.parametrize("name", PRIORS)
def test_the_natural_scale_and_the_samplers_are_inverses(name, backend):
    model = inner_model(flat(PRIORS[name][0]))
    theta = model.prior.draw(8, np.random.default_rng(0))
    engine, _ = model.at(theta, choose_device(backend, 1), "double")
    natural = engine.read(Array.natural, 0, len(model.prior.names))[:, 0]
    np.testing.assert_allclose(model.prior.unconstrain(natural), theta, atol=1e-7)


@pytest.mark.parametrize("family", [stats.wishart, stats.invwishart])
def test_covariance_densities_are_scipys(family):
    prior = inner_model(flat({"S": family(7.5, SCALE)})).prior
    theta = prior.draw(5, np.random.default_rng(0))
    matrices = prior.constrain(theta)[0].reshape(3, 3, -1)
    np.testing.assert_allclose(prior.log_density(theta, True), family(7.5, SCALE).logpdf(matrices))


def test_lkj_is_a_power_of_the_determinant():
    prior = inner_model(flat({"R": sp.LKJ(3, 2.5)})).prior
    theta = prior.draw(5, np.random.default_rng(0))
    determinants = np.linalg.det(prior.constrain(theta)[0].T.reshape(-1, 3, 3))
    assert np.ptp(prior.log_density(theta, True) - 1.5 * np.log(determinants)) < 1e-9


@pytest.mark.slow
def test_centred_eight_schools():
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    prior = {
        "mu": stats.norm(0, 5),
        "tau": stats.halfcauchy(0, 5),
        "theta": sp.Dist(stats.norm, loc="mu", scale="tau", shape=8),
    }

    def log_density(p, start, stop):
        assert list(p)[:3] == ["mu", "tau", "theta[0]"] and len(p) == 10
        return stats.norm.logpdf(y, p["theta"], sd)[:, start:stop]

    def given(tau):
        return prior["tau"].pdf(tau) * stats.multivariate_normal.pdf(
            y, cov=25 + np.diag(sd**2 + tau**2)
        )

    model = sp.PythonModel(prior, 8, log_density)
    assert not inner_model(model).prior.on_host
    fit = sp.sample(model, seed=1, functions={"spread": lambda p: p["theta"].std(axis=1)})
    assert_estimates(fit.log_ml, np.log(integrate.quad(given, 0, 500, epsabs=0)[0]))
    assert fit.to_datatree().posterior["theta"].shape == (32, 1024, 8)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: {"b": sp.Dist(stats.norm, "nu")}, "refers to nu"),
        (lambda: {"a": sp.Dist(stats.norm, "b"), "b": sp.Dist(stats.norm, "a")}, "circle"),
        (lambda: {"b": sp.Dist(stats.gamma)}, "arguments of stats.gamma are a, loc, scale"),
        (lambda: {"b": sp.Dist(stats.poisson, 1)}, "continuous family"),
        (lambda: {"b": sp.Dist(stats.expon, upper=-1)}, "no mass"),
        (lambda: {"b": sp.Dist(stats.norm, ordered=True)}, "vector of two"),
        (lambda: {"b": sp.Dist(stats.norm, [9, 0], ordered=True)}, "in order with probability"),
    ],
)
def test_bad_priors(prior, cause):
    with pytest.raises(sp.InputError, match=cause):
        flat(prior())


def test_a_linked_prior_is_stored(tmp_path, returns):
    prior = {"mu": sp.Dist(stats.norm, 0, "omega"), "beta": sp.Dist(stats.norm, bounds=(0.5, 1))}
    fit = sp.sample(sp.GARCH(returns[:80], prior=prior), groups=2, particles=64, seed=1)
    fit.save(tmp_path / "fit.nc")
    again = sp.load(tmp_path / "fit.nc").model
    assert again.prior_draws(5, seed=1).equals(fit.model.prior_draws(5, seed=1))
