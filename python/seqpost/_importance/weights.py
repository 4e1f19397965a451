"""What a set of importance weights says, and whether to believe it."""

import math

import numpy as np

from .._ground.types import Floats


def log_mean(logs: Floats, axis: int | None = None) -> Floats:
    shift = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - shift).mean(axis=axis)) + np.squeeze(shift, axis)


def level_and_variance(logs: Floats) -> tuple[float, float]:
    """The log of the weights' mean, and their variance over its square."""
    if (level := float(log_mean(logs))) == -math.inf:
        return level, math.inf
    return level, float(np.exp(logs - level).var())


def divergence(logs: Floats) -> float:
    """Kullback and Leibler's, of the proposal from the target. It is steadier than the variance."""
    relative = logs[logs > -np.inf] - log_mean(logs)
    return float((np.exp(relative) * relative).sum() / logs.size)


def flattened(logs: Floats, least_rss: float) -> Floats:
    """The weights to the highest power, up to 1, that leaves this relative sample size."""
    alive = logs > -np.inf
    wanted, live = least_rss * alive.mean(), logs[alive]
    low, high = -40.0, 0.0

    def enough(log_power: float) -> bool:
        return bool(
            alive.mean() / (1 + level_and_variance(math.exp(log_power) * live)[1]) >= wanted
        )

    if enough(high):
        return logs
    while high - low > 0.2:
        middle = (low + high) / 2
        low, high = (middle, high) if enough(middle) else (low, middle)
    return math.exp(low) * logs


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
