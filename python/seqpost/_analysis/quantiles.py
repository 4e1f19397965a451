"""Quantiles of weighted draws, with numerical errors from the groups."""

import numpy as np

from .._ground.estimate import standard_error
from .._ground.types import Floats


class WeightedDraws:
    """Both arrays are (groups, draws), and each group's weights sum to one."""

    def __init__(self, draws: Floats, weights: Floats) -> None:
        self._draws, self._weights = np.where(weights > 0, draws, 0.0), weights
        order = np.argsort(self._draws, axis=None)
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

    def shortfall(self, probability: float) -> tuple[float, float]:
        """Minus the mean of the lower tail. In this form the quantile's own error cancels."""
        value = self._inverse(probability)
        excess = self._by_group(np.maximum(value - self._draws, 0)) / probability
        return float(excess.mean() - value), float(standard_error(excess))
