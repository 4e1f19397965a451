"""Posteriors whose marginal likelihood and mean are known without seqpost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import seqpost as sp
from scipy import stats


class Target(NamedTuple):
    model: sp.Model
    log_ml: float
    parameter: str
    mean: float


def log_normal(x: Any, mean: Any, variance: Any) -> Any:
    return -0.5 * ((x - mean) ** 2 / variance + np.log(2 * np.pi * variance))


def normal_mean(y: np.ndarray, prior_sd: float, **options: Any) -> Target:
    """y_t ~ N(mu, 1) with mu ~ N(0, prior_sd^2)."""

    def log_density(p: Any, start: int, stop: int) -> Any:
        return log_normal(y[start:stop], p["mu"][:, None], 1)

    precision = len(y) + prior_sd**-2
    mean = y.sum() / precision
    log_ml = (
        log_normal(y, mean, 1).sum()
        + log_normal(mean, 0, prior_sd**2)
        - log_normal(0, 0, 1 / precision)
    )
    return Target(
        sp.PythonModel({"mu": stats.norm(0, prior_sd)}, len(y), log_density, **options),
        log_ml,
        "mu",
        mean,
    )


def conjugate(X: np.ndarray, y: np.ndarray, prior: sp.NormalGamma) -> Target:
    covariance = np.eye(len(y)) + X / prior.precision @ X.T
    marginal = stats.multivariate_t(
        X @ prior.mean, prior.rate / prior.shape * covariance, 2 * prior.shape
    )
    mean = np.linalg.solve(
        np.diag(prior.precision) + X.T @ X, prior.precision * prior.mean + X.T @ y
    )
    return Target(sp.LinearRegression(X, y, prior), marginal.logpdf(y), "x1", mean[1])


def regression() -> Target:
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    y = X @ [1.0, -2.0, 0.5] + rng.normal(size=60)
    return conjugate(X, y, sp.NormalGamma(np.zeros(3), np.full(3, 0.1), 3, 2))


def modes() -> Target:
    weights, variances = np.array([0.7, 0.25, 0.05]), np.array([0.09, 0.01, 0.25])
    centres = np.array([[-6.0, 0.0], [5.0, 5.0], [4.0, -7.0]])

    def log_density(p: Any, start: int, stop: int) -> Any:
        each = sum(log_normal(p[n][:, None], centres[:, i], variances) for i, n in enumerate("ab"))
        return np.logaddexp.reduce(np.log(weights) + each, axis=1)

    masses = weights * np.exp(log_normal(centres, 0, 25 + variances[:, None]).sum(axis=1))
    mean = masses @ (centres[:, 0] * 25 / (25 + variances)) / masses.sum()
    model = sp.PythonModel(dict.fromkeys("ab", stats.norm(0, 5)), 1, log_density)
    return Target(model, np.log(masses.sum()), "a", mean)


def _by_quadrature(
    model: sp.Model, name: str, log_marginal: Callable[[Any], Any], natural: Any = np.positive
) -> Target:
    grid, step = np.linspace(-30, 30, 60001, retstep=True)
    density = np.exp(log_marginal(grid))
    return Target(
        model, np.log(density.sum() * step), name, natural(grid) @ density / density.sum()
    )


def funnel() -> Target:
    names = ["x1", "x2", "x3", "x4"]

    def log_density(p: Any, start: int, stop: int) -> Any:
        squares = sum(p[name] ** 2 for name in names)
        return -0.5 * squares * np.exp(-p["v"]) - 2 * (p["v"] + np.log(2 * np.pi))

    model = sp.PythonModel(
        {"v": stats.norm(0, 2)} | dict.fromkeys(names, stats.norm(0, 10)), 1, log_density
    )
    return _by_quadrature(
        model, "v", lambda v: log_normal(v, 0, 4) + 4 * log_normal(0, 0, 100 + np.exp(v))
    )


def banana() -> Target:
    def log_density(p: Any, start: int, stop: int) -> Any:
        return log_normal(p["b"], p["a"] ** 2, 0.01) + log_normal(p["a"], 1, 1)

    model = sp.PythonModel(dict.fromkeys("ab", stats.norm(0, 5)), 1, log_density)
    return _by_quadrature(
        model,
        "a",
        lambda a: log_normal(a, 0, 25) + log_normal(a, 1, 1) + log_normal(a**2, 0, 25.01),
    )


def schools() -> Target:
    """Rubin's eight schools in centred form: a long, thin funnel that holds mass all the way down."""
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])[..., None]
    names = [f"theta{j}" for j in range(8)]

    def log_density(p: Any, start: int, stop: int) -> Any:
        theta = np.array([p[name] for name in names])
        hierarchy = log_normal(theta, p["mu"], p["tau"] ** 2) - log_normal(theta, 0, 400)
        return (hierarchy + log_normal(y, theta, sd**2)).sum(axis=0)

    def log_marginal(log_tau: Any) -> Any:
        variance = sd**2 + np.exp(2 * log_tau)
        precision = 1 / 25 + (1 / variance).sum(axis=0)
        mu = (y / variance).sum(axis=0) / precision
        given = log_normal(y, mu, variance).sum(axis=0) + log_normal(mu, 0, 25)
        prior = stats.halfcauchy.logpdf(np.exp(log_tau), 0, 5) + log_tau
        return given - log_normal(0, 0, 1 / precision) + prior

    prior = {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(0, 5)}
    model = sp.PythonModel(prior | dict.fromkeys(names, stats.norm(0, 20)), 1, log_density)
    return _by_quadrature(model, "tau", log_marginal, np.exp)


def sheet() -> Target:
    """Precise data on non-centred effects, which leave a thin, curved sheet in ten dimensions."""
    x, noise = np.linspace(-1.5, 1.5, 8), 0.05**2
    y = np.random.default_rng(5).normal(size=8) * np.exp(x / 2)

    def log_density(p: Any, start: int, stop: int) -> Any:
        scale = np.exp(p["a"][:, None] + p["b"][:, None] * x)
        return log_normal(y, scale * p["z"], noise).sum(axis=1)

    grid, step = np.linspace(-4, 4, 401, retstep=True)
    given = log_normal(y, 0, np.exp(2 * (grid[:, None, None] + grid[:, None] * x)) + noise)
    weights = step * stats.norm.pdf(grid, 0, 0.5)
    mass = weights * (np.exp(given.sum(axis=2)) @ weights)
    prior = dict.fromkeys("ab", stats.norm(0, 0.5)) | {"z": sp.Dist(stats.norm, shape=8)}
    model = sp.PythonModel(prior, 1, log_density)
    return Target(model, np.log(mass.sum()), "a", grid @ mass / mass.sum())


def diffuse() -> Target:
    return normal_mean(np.random.default_rng(2).normal(3, 1, 20), 1e8)


def outlier() -> Target:
    y = np.random.default_rng(3).normal(0, 1, 40)
    y[30] = 300
    return normal_mean(y, 1)


_MAKERS = (regression, modes, funnel, banana, schools, sheet, diffuse, outlier)
TARGETS = {make.__name__: make for make in _MAKERS}
