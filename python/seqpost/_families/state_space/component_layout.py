"""Where the unobserved components lie in the state, and the rows that their diffuse start takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

# A diffuse variance under this share of the largest is only rounding.
_ROUNDING = 1e-9


class Layout(NamedTuple):
    """The components that a model has. A `period` or an `ar` of zero means none.

    The state holds the level, the trend, the seasonal's latest values and the autoregression's.
    """

    level: bool
    trend: bool
    period: int
    ar: int

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.level + self.trend + max(self.period - 1, 0) + self.ar

    @property
    def diffuse_size(self) -> int:
        """How many of the first states start diffuse. The autoregression's are stationary."""
        return self.size - self.ar

    @property
    def positions(self) -> dict[str, int]:
        """Where each component's present value is in the state."""
        starts = {
            "level": 0,
            "trend": 1,
            "seasonal": self.level + self.trend,
            "ar": self.diffuse_size,
        }
        return {
            name: start
            for (name, start), is_present in zip(starts.items(), self, strict=True)
            if is_present
        }

    def loading(self) -> Floats:
        """Returns the vector that turns the state into the mean of y."""
        in_y = [position for name, position in self.positions.items() if name != "trend"]
        return np.isin(np.arange(self.size), in_y).astype(float)

    def transition(self) -> Floats:
        """Returns the transition matrix, with zeros for the autoregression's coefficients."""
        # Every state but a component's present value is the lag of the one before it.
        matrix = np.eye(self.size, k=-1)
        for name, row in self.positions.items():
            matrix[row] = 0
            if name == "level":
                matrix[row, : 1 + self.trend] = 1
            elif name == "trend":
                matrix[row, row] = 1
            elif name == "seasonal":
                matrix[row, row : self.diffuse_size] = -1
        return matrix


def ar_coefficients(partials: Sequence[Floats]) -> list[Floats]:
    """Returns an autoregression's coefficients from its partial autocorrelations.

    This is the Durbin-Levinson recursion.
    """
    coefficients: list[Floats] = []
    for partial in partials:
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [own - partial * mirrored for own, mirrored in pairs] + [partial]
    return coefficients


def diffuse_start(layout: Layout, is_observed: Floats) -> Floats:
    """Runs the diffuse part of the Kalman filter, which depends on no parameter.

    The result has a row for each observation until no state is diffuse. It holds the diffuse parts
    of the forecast's variance F and of the gain P Z'. The variance is zero where the observation
    says nothing new about the diffuse states.
    """
    transition, loading = layout.transition(), layout.loading()
    still_diffuse = layout.diffuse_size
    covariance = np.diag(np.arange(layout.size) < still_diffuse).astype(float)
    rows = []
    for has_value in is_observed:
        if not still_diffuse:
            break
        covariance = transition @ covariance @ transition.T
        gain = covariance @ loading
        variance = gain @ loading
        if has_value and variance > _ROUNDING * covariance.max():
            covariance = covariance - np.outer(gain, gain) / variance
            still_diffuse -= 1
        else:
            variance = 0.0
        rows.append([variance, *gain])
    if still_diffuse:
        raise InputError("y has too few observed values to start the level and each season from")
    return np.array(rows).reshape(-1, 1 + layout.size)
