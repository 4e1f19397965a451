"""Summarises importance weights, which are held as logs, and measures the weight of their tail."""

import math

import numpy as np

from seqpost._ground.types import Floats

# A Pareto distribution cannot be fitted to fewer weights than this.
_SHORTEST_TAIL = 10


def log_mean(logs: Floats, axis: int | None = None) -> Floats:
    """Returns the log of the mean of the values that have these logs."""
    shift = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - shift).mean(axis=axis)) + np.squeeze(shift, axis)


def tail_length(draws: int) -> int:
    """Returns how many of the largest weights `pareto_k` takes (Vehtari and others, 2024).

    The smallest of them only serves as the threshold.
    """
    return int(min(draws / 5, 3 * math.sqrt(draws))) + 1


def largest(values: Floats, count: int) -> Floats:
    """Returns the `count` largest values, in increasing order."""
    values = values.ravel()
    if count < len(values):
        values = np.partition(values, -count)[-count:]
    return np.sort(values)


def pareto_k(tail: Floats) -> float:
    """Returns the shape of a generalised Pareto fit to the largest log weights, given in order.

    This is the estimator of Zhang and Stephens (2009): the posterior mean of the rate over a grid,
    under the profile likelihood. It is infinite where the tail is too short or too flat to fit.
    """
    if len(tail) < _SHORTEST_TAIL or not np.isfinite(tail[0]):
        return math.inf
    weights = np.exp(tail - tail[-1])
    excess = weights[1:] - weights[0]
    count = len(excess)
    quartile = excess[count // 4]
    if quartile <= 1e-200:
        return math.inf
    grid_size = 30 + int(math.sqrt(count))
    grid = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        profile = np.nan_to_num(count * (np.log(-rates / shapes) - shapes - 1), nan=-np.inf)
    posterior = np.exp(profile - profile.max())
    mean_rate = posterior @ rates / posterior.sum()
    return float(np.log1p(-mean_rate * excess).mean())


def hill_index(tail: Floats) -> float:
    """Returns Hill's (1975) estimate of k, from the largest log weights in increasing order."""
    return float(tail.mean() - tail[0])
