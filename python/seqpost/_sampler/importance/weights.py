"""What a set of importance weights says, and whether to believe it."""

import math

import numpy as np

from seqpost._ground.types import Floats

_FITTING_VARIANCE = 20
LARGEST_WEIGHT = 100


def log_mean(logs: Floats, axis: int | None = None) -> Floats:
    shift = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - shift).mean(axis=axis)) + np.squeeze(shift, axis)


def variance(logs: Floats) -> float:
    """Of the weights over their mean."""
    mean = float(log_mean(logs))
    return float(np.exp(logs - mean).var()) if mean > -math.inf else math.inf


@np.errstate(over="ignore")  # A log weight that overflows downwards is a weight of zero.
def tempered(logs: Floats) -> Floats:
    """Weights to fit by, which sum to one: the highest power of these, up to 1, that leaves enough draws.

    A lower power moves a poor proposal part of the way.
    """
    live = logs[logs > -np.inf]
    # So that one fluke neither sways the fit nor flattens all the other weights.
    cap = float(log_mean(live)) + math.log(LARGEST_WEIGHT)
    logs, live = np.minimum(logs, cap), np.minimum(live, cap)
    low, high = -40.0 * (variance(live) > _FITTING_VARIANCE), 0.0
    while high - low > 0.2:
        middle = (low + high) / 2
        is_enough = variance(math.exp(middle) * live) <= _FITTING_VARIANCE
        low, high = (middle, high) if is_enough else (low, middle)
    weights = np.exp(math.exp(low) * (logs - live.max()))
    return np.asarray(weights / weights.sum())


def tail_length(draws: int) -> int:
    return int(min(draws / 5, 3 * math.sqrt(draws))) + 1


def largest(values: Floats, count: int) -> Floats:
    """The `count` largest values, in increasing order."""
    values = values.ravel()
    return np.sort(np.partition(values, -count)[-count:] if count < len(values) else values)


def pareto_k(tail: Floats) -> float:
    """The shape of a generalised Pareto fit to sorted log weights (Zhang and Stephens, 2009)."""
    if len(tail) < 10 or not np.isfinite(tail[0]):
        return math.inf
    weights = np.exp(tail - tail[-1])
    excess = weights[1:] - weights[0]
    count = len(excess)
    if (quartile := excess[count // 4]) <= 1e-200:
        return math.inf
    points = 30 + int(math.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    with np.errstate(all="ignore"):
        fit = np.nan_to_num(count * (np.log(-rates / shapes) - shapes - 1), nan=-np.inf)
    posterior = np.exp(fit - fit.max())
    return float(np.log1p(-(posterior @ rates / posterior.sum()) * excess).mean())
