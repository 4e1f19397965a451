"""Quantiles of weighted draws, with numerical errors from the groups."""

import numpy as np

from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats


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
