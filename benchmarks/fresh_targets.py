"""Makers of posteriors with exact answers, on which the sampler was not tuned. A seed makes one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import seqpost as sp
from exact_targets import log_normal
from scipy import special, stats

Made = tuple[sp.Model, float]


def _model(law: Any, dims: int, log_likelihood: Callable[[np.ndarray], np.ndarray]) -> sp.Model:
    names = [f"x{i}" for i in range(dims)]
    return sp.PythonModel(
        dict.fromkeys(names, law),
        1,
        lambda p, *_: log_likelihood(np.column_stack([p[name] for name in names])),
    )


def _rotation(rng: np.random.Generator, dims: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(dims, dims)))[0]


def _rotated(rng: np.random.Generator, laws: list[Any], sd: float) -> Made:
    """Independent along hidden axes. The prior is a round normal, so each axis is one integral."""
    turn, log_ml = _rotation(rng, len(laws)), 0.0
    for law in laws:
        low, high = np.clip(law.ppf([1e-12, 1 - 1e-12]), -9 * sd, 9 * sd)
        grid, step = np.linspace(low, high, 200_001, retstep=True)
        log_ml += special.logsumexp(law.logpdf(grid) + log_normal(grid, 0, sd**2), b=step)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return sum(law.logpdf(z) for law, z in zip(laws, (x @ turn).T, strict=True))

    return _model(stats.norm(0, sd), len(laws), log_likelihood), float(log_ml)


def skewed(rng: np.random.Generator) -> Made:
    count = rng.integers(3, 11)
    laws = [
        stats.loggamma(rng.uniform(0.3, 2), rng.normal(), rng.uniform(0.1, 0.6))
        for _ in range(count)
    ]
    return _rotated(rng, laws, 5)


def heavy_tailed(rng: np.random.Generator) -> Made:
    count = rng.integers(2, 7)
    laws = [stats.t(rng.uniform(1, 4), rng.normal(), rng.uniform(0.1, 1)) for _ in range(count)]
    return _rotated(rng, laws, 10)


def curved(rng: np.random.Generator) -> Made:
    """Each coordinate but the first lies near a parabola in the first."""
    dims = int(rng.integers(3, 7))
    curvatures, noise = rng.uniform(-1, 1, dims - 1), rng.uniform(0.1, 0.4, dims - 1) ** 2
    grid, step = np.linspace(-12, 12, 48_001, retstep=True)
    rest = log_normal(curvatures * grid[:, None] ** 2, 0, 25 + noise).sum(axis=1)
    log_ml = special.logsumexp(log_normal(grid, 0, 25) + log_normal(grid, 0, 1) + rest, b=step)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return log_normal(x[:, 0], 0, 1) + log_normal(
            x[:, 1:], curvatures * x[:, :1] ** 2, noise
        ).sum(1)

    return _model(stats.norm(0, 5), dims, log_likelihood), float(log_ml)


def on_a_bound(rng: np.random.Generator) -> Made:
    """The likelihood's peak is outside the unit cube, or barely inside."""
    dims = int(rng.integers(2, 9))
    sd = rng.uniform(0.005, 0.1, dims)
    mean = sd * rng.uniform(-3, 1, dims)
    log_ml = np.log(special.ndtr(mean / sd) - special.ndtr((mean - 1) / sd)).sum()
    return _model(stats.uniform(), dims, lambda x: log_normal(x, mean, sd**2).sum(1)), float(log_ml)


def multimodal(rng: np.random.Generator) -> Made:
    """Two to five modes, whose widths differ by up to ten times."""
    dims, count = int(rng.integers(2, 9)), int(rng.integers(2, 6))
    means, variances = rng.normal(0, 2, (count, dims)), 10 ** rng.uniform(-2.6, -0.6, (count, 1))
    logs = np.log(rng.dirichlet(np.full(count, 3)))
    logs -= log_normal(means, 0, 9 + variances).sum(axis=1)  # Then the ML is one.

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(logs + log_normal(x[:, None], means, variances).sum(2), axis=1)

    return _model(stats.norm(0, 3), dims, log_likelihood), 0.0


def badly_scaled(rng: np.random.Generator) -> Made:
    """A normal whose SDs, along hidden axes, span up to seven powers of ten."""
    dims = int(rng.integers(4, 21))
    turn, mean, sd = _rotation(rng, dims), rng.normal(0, 50, dims), 10 ** rng.uniform(-5, 2, dims)
    model = _model(stats.norm(0, 100), dims, lambda x: log_normal(x @ turn, mean, sd**2).sum(1))
    return model, float(log_normal(mean, 0, 100**2 + sd**2).sum())


_MAKERS = (skewed, heavy_tailed, curved, on_a_bound, multimodal, badly_scaled)
FAMILIES = {make.__name__: make for make in _MAKERS}
