"""Quantiles of weighted draws, with numerical errors from the groups."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats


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
    """Both arrays are (groups, draws), and each group's weights sum to one.

    Where only a lower `tail` will be asked for, little more than that is sorted.
    """

    def __init__(self, draws: Floats, weights: Floats, tail: float = 1.0) -> None:
        self._draws, self._weights = np.where(weights > 0, draws, 0.0), weights
        flat = self._draws.ravel()
        low = np.flatnonzero(flat <= np.quantile(flat[::16], min(5 * tail + 0.02, 1)))
        is_enough = weights.ravel()[low].sum() > 3 * tail * len(draws)
        order = low[np.argsort(flat[low])] if is_enough else np.argsort(flat)
        self._sorted = self._draws.ravel()[order]
        self._cumulative = weights.ravel()[order].cumsum() / len(draws)

    def _by_group(self, values: np.ndarray) -> Floats:
        return np.asarray((self._weights * values).sum(axis=1))

    def _inverse(self, probability: float) -> float:
        return float(
            self._sorted[min(self._cumulative.searchsorted(probability), len(self._sorted) - 1)]
        )

    def mean(self) -> tuple[float, float]:
        means = self._by_group(self._draws)
        return float(means.mean()), float(standard_error(means))

    def sd(self) -> tuple[float, float]:
        variances = self._by_group((self._draws - self.mean()[0]) ** 2)
        sd = float(np.sqrt(variances.mean()))
        return sd, float(standard_error(variances)) / (2 * sd) if sd else 0.0

    def quantile(self, probability: float) -> tuple[float, float]:
        """The error in the share of draws below it, carried over to the draws' scale (Woodruff)."""
        value = self._inverse(probability)
        reach = 2 * float(standard_error(self._by_group(self._draws <= value)))
        return value, (self._inverse(probability + reach) - self._inverse(probability - reach)) / 4

    def shortest(self, mass: float) -> list[tuple[float, float]]:
        """The ends of the shortest interval with this mass.

        Their errors fall only as the cube root of the draws, and are scaled so from the groups'.
        """
        each = [
            WeightedDraws(draws[None], weights[None])._shortest(mass)
            for draws, weights in zip(self._draws, self._weights, strict=True)
        ]
        errors = np.std(each, axis=0, ddof=1) / len(each) ** (1 / 3)
        return list(zip(self._shortest(mass), errors.tolist(), strict=True))

    def _shortest(self, mass: float) -> tuple[float, float]:
        ends = self._cumulative.searchsorted(np.append(0, self._cumulative[:-1]) + mass - 1e-12)
        ends = ends[ends < len(ends)]
        first = int(np.argmin(self._sorted[ends] - self._sorted[: len(ends)]))
        return float(self._sorted[first]), float(self._sorted[ends[first]])

    def shortfall(self, probability: float) -> tuple[float, float]:
        """Minus the mean of the lower tail. In this form the quantile's own error cancels."""
        value = self._inverse(probability)
        excess = self._by_group(np.maximum(value - self._draws, 0)) / probability
        return float(excess.mean() - value), float(standard_error(excess))
