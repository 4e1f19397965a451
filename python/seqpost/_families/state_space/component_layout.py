"""Where the unobserved components lie in the state, and the rows that their diffuse start takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats


class Layout(NamedTuple):
    level: bool
    trend: bool
    period: int
    ar: int

    @property
    def size(self) -> int:
        return self.level + self.trend + max(self.period - 1, 0) + self.ar

    @property
    def places(self) -> dict[str, int]:
        """Where each component's present value is in the state."""
        rows = {
            "level": 0,
            "trend": 1,
            "seasonal": self.level + self.trend,
            "ar": self.size - self.ar,
        }
        return {
            name: row for (name, row), present in zip(rows.items(), self, strict=True) if present
        }

    @property
    def loading(self) -> Floats:
        seen = [row for name, row in self.places.items() if name != "trend"]
        return np.isin(np.arange(self.size), seen).astype(float)

    def transition(self) -> Floats:
        """With zeros for the autoregression's coefficients."""
        matrix, cycle = np.eye(self.size, k=-1), self.size - self.ar
        for name, row in self.places.items():
            matrix[row] = 0
            ends = {"level": 1 + self.trend, "trend": 2, "seasonal": cycle, "ar": cycle}
            matrix[row, row : ends[name]] = -1 if name == "seasonal" else 1
        return matrix


def autoregression(partials: Sequence[Floats]) -> list[Floats]:
    lags: list[Floats] = []
    for partial in partials:
        lags = [a - partial * b for a, b in zip(lags, lags[::-1], strict=True)] + [partial]
    return lags


def diffuse_start(layout: Layout, is_observed: Floats) -> Floats:
    """For each row until no state is diffuse: the diffuse part of its variance, and of P Z'."""
    transition, loading = layout.transition(), layout.loading
    left = layout.size - layout.ar
    diffuse, rows = np.diag(np.arange(layout.size) < left).astype(float), []
    for seen in is_observed:
        if not left:
            break
        diffuse = transition @ diffuse @ transition.T
        gain = diffuse @ loading
        variance = gain @ loading if seen and gain @ loading > 1e-9 * diffuse.max() else 0.0
        rows.append([variance, *gain])
        if variance:
            diffuse, left = diffuse - np.outer(gain, gain) / variance, left - 1
    if left:
        raise InputError("y has too few observed values to start the level and each season from")
    return np.array(rows).reshape(-1, 1 + layout.size)
