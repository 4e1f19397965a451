"""Targets on which data tempering alone loses the main mode, and makers of more of each kind."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import seqpost as sp
from exact_targets import log_normal
from reference import reference_log_ml
from scipy import special, stats


class Case(NamedTuple):
    """`truth` gives log ML after any number of observations, and its error."""

    model: sp.Model
    middle: int | None
    truth: Callable[[int], tuple[float, float]]


def damaged_returns(year: int, changes: dict[int, float]) -> np.ndarray:
    y = sp.datasets.sp500()[str(year) :][:500].to_numpy(copy=True)
    y[list(changes)] += np.log(list(changes.values()))
    return y


def daily_garch(y: np.ndarray, **options: Any) -> sp.GARCH:
    """Returns a GARCH with the fixed prior of `reference.py`, and of the known values of log ML."""
    prior = {"mu": stats.norm(0, 0.001), "omega": stats.lognorm(2, scale=2e-6)}
    return sp.GARCH(y, prior=prior | {"beta": stats.beta(6, 1.5)}, **options)


def garch(year: int, changes: dict[int, float], whole: float | None = None) -> Case:
    y = damaged_returns(year, changes)

    def truth(count: int) -> tuple[float, float]:
        if whole and count == len(y):
            return whole, 0.015 if min(changes.values()) == 0.75 else 0.002
        model = daily_garch(y[:count])
        return reference_log_ml(model, sp.sample(model, groups=8, particles=512, seed=10**6).theta)

    return Case(daily_garch(y), (max(changes) + len(y)) // 2, truth)


def _on_a_grid(
    name: str, prior: Any, ends: tuple[float, float], size: int, middle: int, log_density: Any
) -> Case:
    def truth(count: int) -> tuple[float, float]:
        edges, step = np.linspace(*ends, 100_001, retstep=True)
        grid = edges[1:] - step / 2
        logs = prior.logpdf(grid) + log_density({name: grid}, 0, count).sum(axis=1)
        return float(special.logsumexp(logs) + np.log(step)), 0.0

    return Case(sp.PythonModel({name: prior}, size, log_density), middle, truth)


def outliers_first(seed: int = 2, early: int = 60, late: int = 90, places: Any = (-4, 5)) -> Case:
    rng = np.random.default_rng(seed)
    y = np.append(rng.normal(places[0], 0.1, early), rng.normal(places[1], 0.1, late))

    def log_density(p: Any, start: int, stop: int) -> Any:
        return -np.log(0.1 * np.pi * (1 + ((y[start:stop] - p["x"][:, None]) / 0.1) ** 2))

    return _on_a_grid("x", stats.norm(0, 5), (-25, 25), len(y), 2 * early + 3, log_density)


def changing_frequency(
    seed: int = 1, change: int = 100, size: int = 300, rates: Any = (0.11, 0.31)
) -> Case:
    t = np.arange(size)
    y = np.sin(2 * np.pi * np.where(t < change, *rates) * t)
    y += np.random.default_rng(seed).normal(0, 0.5, size)

    def log_density(p: Any, start: int, stop: int) -> Any:
        mean = np.sin(2 * np.pi * p["f"][:, None] * t[start:stop])
        return log_normal(y[start:stop], mean, 0.25)

    return _on_a_grid("f", stats.uniform(0, 0.5), (0, 0.5), size, 2 * change + 10, log_density)


def spike(dims: int = 10, width: float = 0.01, share: float = 0.9, offset: float = 0.0) -> Case:
    names = [f"x{i}" for i in range(dims)]

    def log_density(p: Any, start: int, stop: int) -> Any:
        x = np.array([p[name] for name in names])
        broad, narrow = (
            log_normal(x, 0, 0.01).sum(axis=0),
            log_normal(x, offset, width**2).sum(axis=0),
        )
        return np.logaddexp(np.log1p(-share) + broad, np.log(share) + narrow)

    model = sp.PythonModel(dict.fromkeys(names, stats.uniform(-0.5, 1)), 1, log_density)
    return Case(model, None, lambda count: (0.0, 1e-5))


# The values for the whole sample are from importance sampling outside this project.
def equal_modes(count: int, dims: int = 10) -> sp.Model:
    """Modes that are far apart. Each is a normal that adds one to the marginal likelihood."""
    rng = np.random.default_rng(count)
    centres, sds = rng.normal(size=(count, dims)), np.exp(rng.normal(-2, 0.2, (count, dims)))
    at_zero = stats.norm(centres, sds).logpdf(0) - stats.norm(0, np.hypot(1, sds)).logpdf(centres)

    def log_density(p: Any, start: int, stop: int) -> Any:
        x = np.column_stack(list(p.values()))
        logs = at_zero.sum(axis=1) + x @ (centres / sds**2).T - 0.5 * x**2 @ sds.T**-2
        top = logs.max(axis=1, keepdims=True)
        return top + np.log(np.exp((logs - top).clip(-50)).sum(axis=1, keepdims=True))

    return sp.PythonModel({f"x{i}": stats.norm() for i in range(dims)}, 1, log_density)


CASES: dict[str, Callable[[], Case]] = {
    "late split": lambda: garch(1990, {400: 1 / 4}, 761.943),
    "late bad price": lambda: garch(1990, {400: 100, 401: 1 / 100}, 47.644),
    "crash": lambda: garch(2004, {300: 0.75}, 1427.967),
    "split": lambda: garch(2004, {300: 1 / 4}, 714.739),
    "bad price": lambda: garch(2004, {300: 100, 301: 1 / 100}, 47.440),
    "outliers first": outliers_first,
    "changing frequency": changing_frequency,
    "spike": spike,
}


def another(seed: int) -> tuple[str, Case]:
    """A new case of one of those kinds."""
    rng = np.random.default_rng(seed)
    year, day = int(rng.integers(1990, 2008)), int(rng.integers(30, 490))
    early, ratio = int(rng.integers(20, 120)), float(rng.choice([2, 3, 5, 10, 100]))
    late = int(early * rng.uniform(1.2, 2)) + 12
    kinds = {
        "split": lambda: garch(year, {day: 1 / min(ratio, 10)}),
        "bad price": lambda: garch(year, {day: ratio, day + 1: 1 / ratio}),
        "crash": lambda: garch(year, {day: rng.uniform(0.6, 0.88)}),
        "outliers first": lambda: outliers_first(seed, early, late, rng.uniform([-9, 1], [-1, 9])),
        "changing frequency": lambda: changing_frequency(
            seed, early, early + late, rng.uniform(0.02, 0.48, 2)
        ),
        "spike": lambda: spike(
            int(rng.integers(4, 17)),
            rng.uniform(0.005, 0.02),
            rng.uniform(0.3, 0.95),
            rng.uniform(0, 0.01),
        ),
    }
    kind = list(kinds)[seed % len(kinds)]
    return kind, kinds[kind]()
