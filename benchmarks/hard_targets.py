"""Makers of targets with several modes or a funnel, of 10 to 500 parameters. A seed makes one.

Each maker takes a random generator and a size, and returns a model and its exact log ML. The truths
are closed forms or quadrature, and use nothing of seqpost's. All that a seed changes is in the data
or the prior, so the targets of one kind and size share a compiled kernel.
"""

from typing import Any, NamedTuple

import numpy as np
import seqpost as sp
from exact_targets import log_normal
from fresh_targets import Made
from scipy import optimize, special, stats

# The numbers of parameters, in the order that seeds take them. The dearest comes half as often.
SIZES = (10, 30, 100, 10, 30, 100, 500)
# The grid for the log of a hierarchy's scale.
LOG_SCALES, LOG_STEP = np.linspace(-20, 8, 5601, retstep=True)


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Returns regressors whose first column is the row's number, which picks its parameter."""
    return np.column_stack([np.arange(len(columns[0])), *columns])


def _mixture_step(p: Any, log_joint: Any, y: Any, x: Any) -> Any:
    value = p["x"][:, int(x[0])]
    after = tuple(
        log_joint[k] + x[1 + k] + stats.norm.logpdf(y, value + x[5 + k], x[9 + k]) for k in range(4)
    )

    def total(logs: Any) -> Any:
        return np.logaddexp(np.logaddexp(logs[0], logs[1]), np.logaddexp(logs[2], logs[3]))

    return total(after) - total(log_joint), after


def mixture(rng: np.random.Generator, size: int) -> Made:
    """Two to four normal modes, of unequal widths and masses.

    One unknown regime sets the bias and the noise of every measurement. The state holds the log
    joint density of each of four regimes and the data so far. With fewer modes, regimes repeat.
    """
    count, prior_sd = int(rng.integers(2, 5)), 3.0
    y, centres = rng.normal(size=size), rng.normal(0, rng.uniform(0.7, 2), (count, size))
    sd = rng.uniform(0.1, 0.4) * np.exp(rng.normal(0, 0.5, (count, size)))
    # Far from the modes, the widest would be the highest everywhere, and no climb could reach the
    # others. So all are scaled to be equally steep over the prior, and differ along each axis.
    steepness = ((prior_sd**2 + centres**2) / sd**2).sum(axis=1, keepdims=True)
    sd *= np.sqrt(steepness / steepness.mean())
    log_marginals = log_normal(centres, 0, prior_sd**2 + sd**2).sum(axis=1)
    log_weights = special.log_softmax(np.log(rng.dirichlet(np.full(count, 2))) - log_marginals)

    regimes = np.arange(4) % count
    entering = np.zeros((size, 4))
    entering[0] = log_weights[regimes] + np.log(4 / np.bincount(regimes)[regimes])
    model = sp.StepModel(
        {"x": sp.Dist(stats.norm, 0, prior_sd, shape=size)},
        y,
        _mixture_step,
        start=(-np.log(4),) * 4,
        exog=_numbered(entering, (y - centres[regimes]).T, sd[regimes].T),
    )
    return model, float(special.logsumexp(log_weights + log_marginals))


def _factor_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    return stats.norm(p["factor"] * p["loading"][:, int(x[0])], x[1]), state


def signs(rng: np.random.Generator, size: int) -> Made:
    """A factor times its loadings. Only the prior's mean tells one sign from the other."""
    mean, noise = rng.uniform(0, 0.6), rng.uniform(0.2, 0.7, size - 1)
    y = rng.normal(0, np.hypot(rng.uniform(1, 2.5), noise))
    prior = {"factor": stats.norm(mean, 1), "loading": sp.Dist(stats.norm, shape=size - 1)}
    grid, step = np.linspace(-12, 12, 4801, retstep=True)
    logs = log_normal(y, 0, grid[:, None] ** 2 + noise**2).sum(axis=1) + log_normal(grid, mean, 1)
    model = sp.StepModel(prior, y, _factor_step, exog=_numbered(noise))
    return model, float(special.logsumexp(logs, b=step))


def _square_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    value = p["x"][:, int(x[0])]
    return stats.norm(x[2] * value**2 + (1 - x[2]) * value, x[1]), state


def squares(rng: np.random.Generator, size: int) -> Made:
    """One to three of the means are seen only as squares, which makes two to eight modes."""
    mean, noise = rng.uniform(0, 0.4), rng.uniform(0.1, 0.6, size)
    squared = rng.permutation(size) < rng.integers(1, 4)
    y = rng.normal(np.where(squared, rng.uniform(1.5, 5, size), rng.normal(size=size)), noise)
    logs = log_normal(y, mean, 1 + noise**2)
    grid, step = np.linspace(-8, 8, 16_001, retstep=True)
    given = log_normal(y[squared, None], grid**2, noise[squared, None] ** 2)
    logs[squared] = special.logsumexp(given + log_normal(grid, mean, 1), b=step, axis=1)
    prior = {"x": sp.Dist(stats.norm, mean, 1, shape=size)}
    return sp.StepModel(prior, y, _square_step, exog=_numbered(noise, squared)), float(logs.sum())


class Groups(NamedTuple):
    """y_j ~ N(u_j, noise_j^2), with u_j ~ N(mu, tau^2), mu ~ N(0, 1) and a prior for tau."""

    y: np.ndarray
    noise: np.ndarray
    tau: Any

    def log_masses(self) -> np.ndarray:
        """Returns the log of each cell's part of the ML, on the grid of log tau."""
        variance = self.noise**2 + np.exp(2 * LOG_SCALES[:, None])
        precision = 1 + (1 / variance).sum(axis=1)
        mu = (self.y / variance).sum(axis=1) / precision
        joint = log_normal(self.y, mu[:, None], variance).sum(axis=1) + log_normal(mu, 0, 1)
        log_prior = self.tau.logpdf(np.exp(LOG_SCALES)) + LOG_SCALES + np.log(LOG_STEP)
        return joint - log_normal(0, 0, 1 / precision) + log_prior

    def made(self, step: Any, *effects: Any) -> Made:
        """Returns the target whose `u` has a normal prior with these arguments."""
        u = sp.Dist(stats.norm, *effects, shape=len(self.y))
        prior = {"mu": stats.norm(), "tau": self.tau, "u": u}
        model = sp.StepModel(prior, self.y, step, exog=_numbered(self.noise))
        return model, float(special.logsumexp(self.log_masses()))


def _effect_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    return stats.norm(p["u"][:, int(x[0])], x[1]), state


def _off_target(rng: np.random.Generator, size: int, log_odds: float, stretch: float) -> Made:
    """Groups whose level is far out in the prior of their mean (Liu and Hodges, 2003).

    Either mu takes the level and tau is small, or mu stays near zero and tau is as large as the
    level. The level is `stretch` times that at which the second mode has these log odds.
    """
    noise = rng.uniform(0.3, 0.8) * rng.uniform(0.8, 1.25, size - 2)
    spread = rng.normal(0, np.hypot(rng.uniform(0.3, 0.9), noise))
    tau = stats.halfcauchy(0, rng.uniform(1, 5))

    def excess(level: float) -> float:
        logs = Groups(spread + level, noise, tau).log_masses()
        is_wide = np.exp(LOG_SCALES) > level / 3
        return special.logsumexp(logs[is_wide]) - special.logsumexp(logs[~is_wide]) - log_odds

    # At lower levels the two modes merge. Few groups may favour the wide one from there on.
    lowest = 5.0
    level = lowest if excess(lowest) > 0 else optimize.brentq(excess, lowest, 200, xtol=1e-4)
    return Groups(spread + stretch * level, noise, tau).made(_effect_step, "mu", "tau")


def level(rng: np.random.Generator, size: int) -> Made:
    """A hierarchy whose level is in its mean or in its effects. Mostly one mode holds the mass."""
    return _off_target(rng, size, 0, rng.uniform(0.7, 1.5))


def tied_level(rng: np.random.Generator, size: int) -> Made:
    """The same, with two modes of similar mass."""
    return _off_target(rng, size, rng.uniform(-2, 2), 1)


def _groups(rng: np.random.Generator, size: int, tau: float) -> Groups:
    noise = rng.uniform(0.6, 1.6, size - 2)
    law = stats.halfnorm if rng.random() < 0.5 else stats.halfcauchy
    return Groups(
        rng.normal(rng.normal(), np.hypot(tau, noise)), noise, law(0, rng.uniform(0.5, 3))
    )


def funnel(rng: np.random.Generator, size: int) -> Made:
    """Effects that are small beside the noise, with the hierarchy declared in the prior."""
    return _groups(rng, size, 10 ** rng.uniform(-1.3, 0)).made(_effect_step, "mu", "tau")


def _centred_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    u = p["u"][:, int(x[0])]
    hierarchy = stats.norm.logpdf(u, p["mu"], p["tau"]) - stats.norm.logpdf(u, 0, 3)
    return stats.norm.logpdf(y, u, x[1]) + hierarchy, state


def centred(rng: np.random.Generator, size: int) -> Made:
    """The same funnel, with the hierarchy in the step, where the sampler cannot see its form."""
    return _groups(rng, size, 10 ** rng.uniform(-1.3, 0)).made(_centred_step, 0, 3)


def _non_centred_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    return stats.norm(p["mu"] + p["tau"] * p["u"][:, int(x[0])], x[1]), state


def non_centred(rng: np.random.Generator, size: int) -> Made:
    """Standardised effects times their scale. Precise data bend them into a thin sheet."""
    return _groups(rng, size, 10 ** rng.uniform(-0.7, 0.8)).made(_non_centred_step, 0, 1)


def _horseshoe_step(p: Any, state: Any, y: Any, x: Any) -> Any:
    j = int(x[0])
    return stats.norm(p["tau"] * p["local"][:, j] * p["z"][:, j], x[1]), state


def horseshoe(rng: np.random.Generator, size: int) -> Made:
    """Sparse means, each with a local scale. There is one parameter fewer than `size`."""
    count, scale, noise = size // 2 - 1, 10 ** rng.uniform(-1, 0), rng.uniform(0.5, 1.5)
    y, signals = rng.normal(size=count), max(1, round(count * rng.uniform(0.03, 0.2)))
    y[:signals] += rng.choice([-1, 1], signals) * rng.uniform(3, 8, signals)
    y = noise * rng.permutation(y)

    # The log of a standard half-Cauchy variable has the density 1 / (pi cosh).
    grid, step = np.linspace(-24, 24, 481, retstep=True)
    given_product = np.exp(log_normal(y, 0, noise**2 + np.exp(2 * grid[:, None])))
    given_tau = step / (np.pi * np.cosh(grid - grid[:, None])) @ given_product
    log_prior = np.log(step / (np.pi * np.cosh(grid - np.log(scale))))
    prior = {
        "tau": stats.halfcauchy(0, scale),
        "local": sp.Dist(stats.halfcauchy, shape=count),
        "z": sp.Dist(stats.norm, shape=count),
    }
    model = sp.StepModel(prior, y, _horseshoe_step, exog=_numbered(np.full(count, noise)))
    return model, float(special.logsumexp(np.log(given_tau).sum(axis=1) + log_prior))


_MAKERS = (mixture, signs, squares, level, tied_level, funnel, centred, non_centred, horseshoe)
KINDS = {make.__name__: make for make in _MAKERS}


def kind_and_size(seed: int) -> tuple[str, int]:
    """Any 63 seeds in a row take every kind with every entry of `SIZES`."""
    return list(KINDS)[seed % len(KINDS)], SIZES[seed % len(SIZES)]


def make(kind: str, size: int, seed: int) -> Made:
    return KINDS[kind](np.random.default_rng([seed, size, list(KINDS).index(kind)]), size)
