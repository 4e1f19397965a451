import numpy as np
import pytest
import seqpost as sp
from scipy import integrate, special, stats
from seqpost._core import Array
from seqpost._native.devices import choose_device
from seqpost._sampler.smc.population import Batch, Population
from support import assert_estimates, assert_mean

NATIVE = [
    stats.norm(1, 2),
    stats.truncnorm(-1, np.inf, 1, 2),
    stats.truncnorm(-np.inf, 0.5),
    stats.truncnorm(8, 9, scale=0.1),
    stats.halfnorm(scale=2),
    stats.t(3, 1, 2),
    stats.laplace(1, 2),
    stats.cauchy(1, 2),
    stats.halfcauchy(scale=3),
    stats.uniform(-1, 4),
    stats.lognorm(0.7, 1, 2),
    stats.gamma(2.5, loc=2, scale=3),
    stats.expon(scale=4),
    stats.invgamma(3, scale=2),
    stats.beta(2, 5, -1, 3),
    stats.weibull_min(1.5, scale=2),
    stats.gengamma(2.5, -2, loc=1, scale=0.3),
]
ON_HOST = [stats.fisk(3, scale=2), stats.gumbel_r(1), stats.triang(0.3, 1, 2)]


def flat(p, start, stop):
    return np.zeros(len(next(iter(p.values()))))


def drawn(prior, device, size=2000):
    """Theta, the natural parameters and the log prior of draws from it."""
    model = sp.PythonModel(prior, 1, flat)
    population = Population(
        model._inner, Batch(1, 1, 0, 1, size), choose_device(device, 1), "double", False
    )
    population.draw_prior()
    cloud = population.dump()[0][:, 0]
    natural = population.engine.read(Array.natural, 0, len(model.parameter_names))[:, 0]
    return cloud[:-3], natural, cloud[-3]


def test_draws_and_densities_with_their_jacobians(backend):
    for law in NATIVE + ON_HOST:
        assert sp.PythonModel({"x": law}, 1, flat)._inner.prior.on_host == (law in ON_HOST)
        (z,), (x,), log_prior = drawn({"x": law}, backend)
        lower, upper = law.support()
        jacobian = z if np.isfinite([lower, upper]).any() else 0
        if np.isfinite([lower, upper]).all():
            jacobian = np.log((upper - lower) * special.expit(z) * special.expit(-z))
        np.testing.assert_allclose(
            log_prior, law.logpdf(x) + jacobian, atol=1e-8, err_msg=law.dist.name
        )
        assert stats.kstest(x, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        (stats.beta, (2, 5, -1, 3)),
        (stats.gamma, (2.5, -0.5, 0.4)),
        (stats.invgamma, (3, 0, 2)),
        (stats.gengamma, (2.5, -2, 0.1, 1)),
        (stats.weibull_min, (1.5, 0, 2)),
    ],
)
def test_each_of_dynares_shapes_is_native_between_bounds(family, arguments, backend):
    prior, law = {"x": sp.Dist(family, *arguments, lower=0.3, upper=1.5)}, family(*arguments)
    assert not sp.PythonModel(prior, 1, flat)._inner.prior.on_host
    (z,), (x,), log_prior = drawn(prior, backend)
    jacobian = np.log(1.2 * special.expit(z) * special.expit(-z))
    expected = law.logpdf(x) - np.log(law.cdf(1.5) - law.cdf(0.3)) + jacobian
    np.testing.assert_allclose(log_prior, expected, atol=1e-9)


def test_joint_priors(backend):
    normal = stats.multivariate_normal([1, -2, 0], [[2, 0.9, 0], [0.9, 1, 0.2], [0, 0.2, 3]])
    _, x, log_prior = drawn({"b": normal}, backend)
    np.testing.assert_allclose(log_prior, normal.logpdf(x.T))
    assert (
        stats.kstest(-2 * (log_prior - normal.logpdf(normal.mean)), stats.chi2(3).cdf).pvalue > 1e-4
    )
    shares = stats.dirichlet([2, 0.5, 4])
    z, x, log_prior = drawn({"w": shares}, backend)
    assert (len(z), len(x)) == (2, 3)
    np.testing.assert_allclose(log_prior, shares.logpdf(x) + np.log(x).sum(axis=0), atol=1e-8)
    assert stats.kstest(x[1], stats.beta(0.5, 6).cdf).pvalue > 1e-4


def test_dirichlet_multinomial_evidence():
    counts, alpha = np.array([12, 3, 30]), np.array([1.0, 2.0, 0.5])

    def log_density(p, start, stop):
        return counts @ np.log([p["a"], p["b"], 1 - p["a"] - p["b"]])

    fit = sp.sample(
        sp.PythonModel({("a", "b"): stats.dirichlet(alpha)}, 1, log_density), groups=16, seed=1
    )

    def log_beta(a):
        return special.gammaln(a).sum() - special.gammaln(a.sum())

    assert_estimates(fit.log_ml, log_beta(alpha + counts) - log_beta(alpha))
    assert_mean(fit, "a", 13 / 48.5)


def test_a_prior_so_diffuse_that_its_draws_underflow():
    y = np.array([0.5, -1.2, 2.0, 0.3])

    def log_density(p, start, stop):
        return stats.norm.logpdf(y[start:stop], 0, p["tau"][:, None] ** -0.5)

    fit = sp.sample(
        sp.PythonModel({"tau": stats.gamma(0.001, scale=1000)}, 4, log_density),
        particles=2048,
        seed=1,
    )
    assert_estimates(fit.log_ml, stats.multivariate_t(np.zeros(4), np.eye(4), 0.002).logpdf(y))
    assert_mean(fit, "tau", 2.001 / (0.001 + y @ y / 2))


class Rising:
    support = (0, 1)

    def rvs(self, size, random_state):
        return np.sqrt(random_state.random(size))

    def logpdf(self, x):
        return np.log(2 * x)


@pytest.mark.parametrize("law", [Rising(), stats.weibull_min(2)])
def test_priors_on_the_host(law):
    fit = sp.sample(
        sp.PythonModel({"x": law}, 1, lambda p, start, stop: -9 * p["x"]), groups=16, seed=1
    )
    upper = 1 if isinstance(law, Rising) else 20
    assert_estimates(
        fit.log_ml, np.log(integrate.quad(lambda x: np.exp(law.logpdf(x) - 9 * x), 0, upper)[0])
    )


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ({}, "empty"),
        ([stats.norm()], "must map"),
        ({"x": 3.0}, "prior of x must be a frozen"),
        ({"x": stats.poisson(2)}, "discrete"),
        ({"x": stats.gamma}, "needs its arguments"),
        ({"x": stats.norm(0, -1)}, "invalid arguments"),
        ({"x": stats.uniform(0, np.inf)}, "proper"),
        ({"x": stats.norm([0, 1], [1, 2, 3])}, "other shapes"),
        ({("x", "y"): stats.norm()}, "joint prior"),
        ({("x", "y"): stats.multivariate_normal([0, 0, 0])}, "2 dimensions, not one of 3"),
        (
            {"x": stats.norm(), ("x", "y"): stats.dirichlet([1, 1])},
            "more than one parameter is named x",
        ),
    ],
)
def test_bad_priors(prior, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.PythonModel(prior, 1, flat)
