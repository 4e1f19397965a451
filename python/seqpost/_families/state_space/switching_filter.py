"""Hamilton's filter and its smoother in NumPy, for the probability of each regime at each date."""

import dataclasses

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.markov_chains import filtered_and_smoothed

# The stationary law is a row of the transition matrix after it has been squared so many times.
_SQUARINGS = 40


@dataclasses.dataclass(frozen=True)
class RegimeChain:
    """A chain whose state is the history of the latest regimes, at several draws.

    A history is a number in base `regimes`, whose lowest digit is the latest regime.

    Attributes:
        deviations: y less its mean in each regime, as (rows, draws, regimes). The first rows are
            the presample's, one for each lag.
        sigma: the errors' standard deviation, as (draws, regimes).
        ar: each lag's coefficient, as (draws, regimes).
        transition: the regimes' transition matrix, as (draws, from, to).
        depth: how many regimes a history holds.
    """

    deviations: Floats
    sigma: Floats
    ar: list[Floats]
    transition: Floats
    depth: int

    @property
    def regimes(self) -> int:
        return int(self.sigma.shape[1])

    @property
    def _histories(self) -> np.ndarray:
        return np.arange(self.regimes**self.depth)

    def _densities(self, t: int) -> Floats:
        """Returns observation t's density up to a factor, as (draws, history, regime)."""
        now = t + len(self.ar)
        errors = self.deviations[now][:, None]
        for i, coefficient in enumerate(self.ar):
            regime_then = self._histories // self.regimes**i % self.regimes
            lagged = self.deviations[now - 1 - i][:, regime_then]
            errors = errors - coefficient[:, None] * lagged[..., None]
        logs = -0.5 * (errors / self.sigma[:, None]) ** 2 - np.log(self.sigma[:, None])
        return np.asarray(np.exp(logs - logs.max(axis=(1, 2), keepdims=True)))

    def _history_transition(self, weights: Floats | float) -> Floats:
        """Returns the (draws, from, to) matrix between histories, times these weights."""
        histories = self._histories
        following = (histories[:, None] * self.regimes + np.arange(self.regimes)) % len(histories)
        matrix = np.zeros((len(self.sigma), len(histories), len(histories)))
        latest_regime = histories % self.regimes
        matrix[:, histories[:, None], following] = self.transition[:, latest_regime] * weights
        return matrix

    def _stationary_law(self) -> Floats:
        power = self._history_transition(1.0)
        for _ in range(_SQUARINGS):
            power = power @ power
            power /= power.sum(axis=2, keepdims=True)
        return power[:, 0]

    def regime_probabilities(self) -> tuple[list[Floats], list[Floats]]:
        """Returns the filtered and the smoothed probabilities: for each regime, (size, draws)."""
        filtered, smoothed = filtered_and_smoothed(
            self._stationary_law(),
            lambda t: self._history_transition(self._densities(t)),
            len(self.deviations) - len(self.ar),
        )
        return self._by_latest_regime(filtered), self._by_latest_regime(smoothed)

    def _by_latest_regime(self, of_histories: Floats) -> list[Floats]:
        return [of_histories[..., k :: self.regimes].sum(axis=2) for k in range(self.regimes)]
