"""Summarises importance weights, which are held as logs, and measures the weight of their tail."""

import math

import numpy as np

from seqpost._ground.types import Floats

# In a fit no weight counts for more than this many times the mean, so that one fluke neither sways
# the fit nor flattens all the other weights.
LARGEST_WEIGHT = 100
# Weights with a larger variance than this leave too few effective draws to fit a mixture to.
_MOST_FITTING_VARIANCE = 20
# The log of the tempering power is found by bisection, from this floor and to this tolerance.
_LOWEST_LOG_POWER = -40.0
_LOG_POWER_TOLERANCE = 0.2
# A Pareto distribution cannot be fitted to fewer weights than this.
_SHORTEST_TAIL = 10


def log_mean(logs: Floats, axis: int | None = None) -> Floats:
    """Returns the log of the mean of the values that have these logs."""
    shift = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - shift).mean(axis=axis)) + np.squeeze(shift, axis)


def weight_variance(log_weights: Floats) -> float:
    """Returns the variance of the weights, after dividing them by their mean."""
    log_mean_weight = float(log_mean(log_weights))
    if log_mean_weight > -math.inf:
        return float(np.exp(log_weights - log_mean_weight).var())
    return math.inf


@np.errstate(over="ignore")  # A log weight that overflows downwards is a weight of zero.
def tempered_weights(log_weights: Floats) -> Floats:
    """Returns weights to fit a mixture by, which sum to one.

    They are the importance weights, capped, and raised to the highest power up to 1 that leaves
    enough effective draws. A lower power moves a poor proposal part of the way to the posterior.
    """
    live = log_weights[log_weights > -np.inf]
    cap = float(log_mean(live)) + math.log(LARGEST_WEIGHT)
    log_weights, live = np.minimum(log_weights, cap), np.minimum(live, cap)
    low = _LOWEST_LOG_POWER if weight_variance(live) > _MOST_FITTING_VARIANCE else 0.0
    high = 0.0
    while high - low > _LOG_POWER_TOLERANCE:
        middle = (low + high) / 2
        if weight_variance(math.exp(middle) * live) <= _MOST_FITTING_VARIANCE:
            low = middle
        else:
            high = middle
    weights = np.exp(math.exp(low) * (log_weights - live.max()))
    return np.asarray(weights / weights.sum())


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
