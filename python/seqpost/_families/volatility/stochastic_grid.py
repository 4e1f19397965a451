"""Stochastic volatility as a hidden Markov chain on a grid, in NumPy.

This is the chain that models/stochastic.cu filters. Here it serves to smooth the volatility, and to
measure the kernel's error against a wider and finer grid.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import betaln, softmax

from seqpost._ground.types import Floats
from seqpost._model.markov_chains import filtered_and_smoothed, forward_filter

# These two are the kernel's, and are variances of the shock in squared steps of the grid. Under the
# first, the log variance would freeze or jump, so the grid closes up instead.
_NARROWEST_SHOCK = 0.3
# From the second, a normal density on the grid has the variance that it should.
_WIDE_SHOCK = 0.8
_NEWTON_STEPS = 3


def _rate_for_variance(variance: Floats) -> Floats:
    """Returns the rate at which weights exp(-rate d^2) on whole numbers d have this variance."""
    target = np.minimum(variance, _WIDE_SHOCK)[..., None]
    squares = np.arange(1, 5) ** 2
    # Newton's method solves for q = exp(-rate), from the value that suits a wide normal.
    q = np.exp(-0.5 / target)
    for _ in range(_NEWTON_STEPS):
        terms = (squares - target) * q**squares
        excess = terms.sum(-1, keepdims=True) - target / 2
        q -= q * excess / (squares * terms).sum(-1, keepdims=True)
    return np.where(variance < _WIDE_SHOCK, -np.log(q[..., 0]), 0.5 / variance)


class GridChain:
    """The chain at several draws of the parameters. Its arrays have the draws on their first axis.

    Args:
        y: the returns.
        parameters: the draws, by name.
        points: the size of the grid.
        reach: how many stationary standard deviations the grid spans on each side, at most.
    """

    def __init__(
        self, y: Floats, parameters: Mapping[str, Floats], points: int, reach: float
    ) -> None:
        p = self._p = {name: draws[:, None] for name, draws in parameters.items()}
        self._centred_y = y[:, None, None] - p.get("mean", 0)
        self._points = points
        self._has_leverage = "rho" in p
        # The grid is for z, the log variance standardised by its stationary law.
        self._shock_variance = 1 - p["phi"] ** 2
        self._abs_phi = np.maximum(abs(p["phi"]), 1e-100)
        if self._has_leverage:
            variance = self._shock_variance * (1 - p["rho"] ** 2)
        else:
            variance = self._shock_variance / self._abs_phi
        self._step = np.minimum(np.sqrt(variance / _NARROWEST_SHOCK), 2 * reach / (points - 1))
        self._z = (np.arange(points) - (points - 1) / 2) * self._step
        self._rate = _rate_for_variance(variance / self._step**2)
        log_variance = p["mu"] + p["sigma"] / np.sqrt(self._shock_variance) * self._z
        # The volatility at each point, as (draws, points).
        self.volatility = np.exp(log_variance / 2)
        self._stationary = softmax(-self._z * self._z / 2, axis=1)
        self._fixed_transition = self._transition(0.0)

    def _transition(self, last_error: Floats | float) -> Floats:
        """Returns (draws, from, to) probabilities. Only leverage makes them depend on the error."""
        p, z = self._p, self._z
        if self._has_leverage:
            mean = p["phi"] * z + p["rho"] * np.sqrt(self._shock_variance) * last_error
            pull_to_centre = 0 * z
        else:
            # The normal transition factors into a term for the distance moved and one for each end.
            mean = np.sign(p["phi"]) * z
            pull_to_centre = z * z / 2 / (1 + self._abs_phi)
        squared_steps = ((z / self._step)[:, None] - (mean / self._step)[..., None]) ** 2
        log_weights = -self._rate[..., None] * squared_steps - pull_to_centre[:, None]
        return np.asarray(softmax(log_weights, axis=2))

    def _error_density(self, e: Floats) -> Floats:
        """Returns the density of a normal or Student-t error with unit variance."""
        if "nu" not in self._p:
            return np.asarray(np.exp(-e * e / 2) / math.sqrt(2 * math.pi))
        nu = self._p["nu"]
        log_constant = -betaln(nu / 2, 0.5) - np.log(nu - 2) / 2
        return np.asarray(np.exp(log_constant - (nu + 1) / 2 * np.log1p(e * e / (nu - 2))))

    def _weighted_transition(self, t: int) -> Floats:
        """Returns the transition into observation t, times that observation's density."""
        if t == 0:
            transition = np.eye(self._points)
        elif self._has_leverage:
            transition = self._transition(self._centred_y[t - 1] / self.volatility)
        else:
            transition = self._fixed_transition
        density = self._error_density(self._centred_y[t] / self.volatility) / self.volatility
        return np.asarray(transition * density[:, None])

    def log_likelihood(self, end: int) -> Floats:
        """Returns each draw's log likelihood of the first `end` observations."""
        steps = forward_filter(self._stationary, self._weighted_transition, end)
        return np.asarray(np.log([density for _, density in steps]).sum(0))

    def filtered_and_smoothed(self) -> tuple[Floats, Floats]:
        """Returns the points' filtered and smoothed probabilities, each as (size, draws, points)."""
        size = len(self._centred_y)
        return filtered_and_smoothed(self._stationary, self._weighted_transition, size)
