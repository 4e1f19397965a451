"""Means, quantiles and intervals of draws, with numerical errors from the spread of the groups."""

import math
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats

# A quantile with fewer draws than this beyond it has no NSE.
_FEWEST_DRAWS_BEYOND = 3


def central_interval(draws: Floats, level: float) -> Floats:
    """Returns the lower and upper ends of the central interval of the draws on the last axis.

    The ends are on the result's first axis. They are interpolated as `np.quantile` does it, but a
    vectorised sort is quicker here than that function's selection.
    """
    count = draws.shape[-1]
    positions = np.array([1 - level, 1 + level]) / 2 * (count - 1)
    ranks = np.minimum(positions.astype(int), max(count - 2, 0))
    ordered = np.moveaxis(np.sort(draws), -1, 0)
    below, above = ordered[ranks], ordered[np.minimum(ranks + 1, count - 1)]
    fractions = (positions - ranks).reshape(2, *[1] * (draws.ndim - 1))
    with np.errstate(invalid="ignore"):
        between = below + fractions * (above - below)
    # Equal neighbours may both be infinite, and then their difference is NaN.
    return np.where(below == above, below, between)


def mean_and_nse(draws: Floats, groups: int) -> tuple[Floats, Floats]:
    """Returns the mean of the draws on the last axis, which are in order of group, and its NSE."""
    by_group = draws.reshape(*draws.shape[:-1], groups, -1).mean(axis=-1)
    return by_group.mean(axis=-1), standard_error(by_group)


def summarise_draws(draws: Floats, groups: int, level: float, index: Any) -> pd.DataFrame:
    """Returns the `mean`, `sd`, `nse`, `lower` and `upper` of each row of (quantities, draws)."""
    mean, nse = mean_and_nse(draws, groups)
    lower, upper = central_interval(draws, level)
    columns = {"mean": mean, "sd": draws.std(axis=1), "nse": nse, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)


class WeightedDraws:
    """Weighted draws of one quantity. Each statistic is returned as a pair of value and NSE.

    Args:
        draws: the values, as (groups, draws).
        weights: in the same shape. Each group's sum to one.
        tail: the largest probability that will be asked for. Little more than that lower tail is
            sorted, which saves most of a backtest's time.
    """

    def __init__(self, draws: Floats, weights: Floats, tail: float = 1.0) -> None:
        # A draw with no weight may be NaN, which would spoil the sums.
        self._draws = np.where(weights > 0, draws, 0.0)
        self._weights = weights
        values, groups = self._draws.ravel(), len(draws)
        # A sixteenth of the draws is enough to place a generous cut above the tail.
        cut = np.quantile(values[::16], min(5 * tail + 0.02, 1))
        below_cut = np.flatnonzero(values <= cut)
        if weights.ravel()[below_cut].sum() > 3 * tail * groups:
            order = below_cut[np.argsort(values[below_cut])]
        else:
            order = np.argsort(values)
        self._sorted = values[order]
        self._cumulative = weights.ravel()[order].cumsum() / groups

    def _group_means(self, values: np.ndarray) -> Floats:
        return np.asarray((self._weights * values).sum(axis=1))

    def _inverse_cdf(self, probability: float) -> float:
        rank = min(self._cumulative.searchsorted(probability), len(self._sorted) - 1)
        return float(self._sorted[rank])

    def _is_resolved(self, probability: float) -> bool:
        """Returns whether enough draws lie beyond a quantile for the groups to show its error."""
        return min(probability, 1 - probability) * self._draws.size >= _FEWEST_DRAWS_BEYOND

    def mean(self) -> tuple[float, float]:
        """Returns the mean."""
        means = self._group_means(self._draws)
        return float(means.mean()), float(standard_error(means))

    def sd(self) -> tuple[float, float]:
        """Returns the standard deviation. Its error comes from the variance's, by the delta method."""
        variances = self._group_means((self._draws - self.mean()[0]) ** 2)
        sd = float(np.sqrt(variances.mean()))
        nse = float(standard_error(variances)) / (2 * sd) if sd else 0.0
        return sd, nse

    def quantile(self, probability: float) -> tuple[float, float]:
        """Returns a quantile.

        Its error is that of the share of draws below it, carried over to the draws' scale through
        the inverse distribution function (Woodruff's method).
        """
        value = self._inverse_cdf(probability)
        margin = 2 * float(standard_error(self._group_means(self._draws <= value)))
        width = self._inverse_cdf(probability + margin) - self._inverse_cdf(probability - margin)
        return value, width / 4 if self._is_resolved(probability) else math.inf

    def shortest_interval(self, mass: float) -> list[tuple[float, float]]:
        """Returns the lower and upper ends of the shortest interval with this mass.

        Their errors fall only as the cube root of the number of draws, so the spread of the groups'
        own intervals is scaled down by that root.
        """
        by_group = [
            WeightedDraws(draws[None], weights[None])._shortest_ends(mass)
            for draws, weights in zip(self._draws, self._weights, strict=True)
        ]
        errors = np.std(by_group, axis=0, ddof=1) / len(by_group) ** (1 / 3)
        return list(zip(self._shortest_ends(mass), errors.tolist(), strict=True))

    def _shortest_ends(self, mass: float) -> tuple[float, float]:
        """Tries every draw as the lower end."""
        mass_before = np.append(0, self._cumulative[:-1])
        upper_ranks = self._cumulative.searchsorted(mass_before + mass - 1e-12)
        upper_ranks = upper_ranks[upper_ranks < len(upper_ranks)]
        best = int(np.argmin(self._sorted[upper_ranks] - self._sorted[: len(upper_ranks)]))
        return float(self._sorted[best]), float(self._sorted[upper_ranks[best]])

    def shortfall(self, probability: float) -> tuple[float, float]:
        """Returns the expected shortfall, which is minus the mean of the lower tail.

        It is computed as the value at risk plus the mean excess over it. In that form the
        quantile's own error cancels.
        """
        quantile = self._inverse_cdf(probability)
        excess = self._group_means(np.maximum(quantile - self._draws, 0)) / probability
        nse = float(standard_error(excess)) if self._is_resolved(probability) else math.inf
        return float(excess.mean() - quantile), nse
