"""A proposal from gradients, for so many parameters that the particles cannot show their scale matrix.

For a normal target the gradient is linear in theta, so any few more points than parameters give its
mean and variance exactly. For another target, the same formulas minimise the Fisher divergence.
"""

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats
from seqpost._model.inner import add_host_prior

from .design import Mixture, Position
from .population import Population

_STEP = 1e-6
_CHUNK = 1 << 13


def by_gradients(population: Population, at: Position, folds: int, dof: int) -> Mixture | None:
    """Each fold's is from the next fold's particles. None where the target is not smooth there."""
    dims = population.dims
    theta, means, factors = population.engine.read(Array.current, 0, dims), [], []
    for fold in range(folds):
        others = theta[:, (fold + 1) % folds :: folds].reshape(dims, -1)
        distinct = np.sort(np.unique(others[0], return_index=True)[1])
        points = others[:, distinct[:: max(len(distinct) // (2 * dims), 1)][: 2 * dims]]
        sd = others.std(axis=1)[:, None]
        slopes = _slopes(population, at, points, sd)
        smooth = np.isfinite(slopes).all(axis=0)
        if smooth.sum() < 1.5 * dims:
            return None
        points, slopes = points[:, smooth] / sd, slopes[:, smooth]
        try:
            # The geometric mean of the points' variance and the inverse of the gradients'.
            lower = np.linalg.cholesky(np.cov(points))
            values, vectors = np.linalg.eigh(lower.T @ np.cov(slopes) @ lower)
            half = lower @ vectors * np.maximum(values, 1e-8) ** -0.25
            factors.append(sd * np.linalg.cholesky(variance := half @ half.T))
        except np.linalg.LinAlgError:
            return None
        means.append(sd[:, 0] * (points.mean(axis=1) + variance @ slopes.mean(axis=1)))
    return Mixture(np.ones((folds, 1)), np.array(means)[:, None], np.array(factors)[:, None], dof)


def _slopes(population: Population, at: Position, points: Floats, sd: Floats) -> Floats:
    """By forward differences, for a change of one `sd` in each row."""
    dims, model = population.dims, population.model
    shifts = np.hstack([np.zeros((dims, 1)), _STEP * np.diag(sd[:, 0])])
    spans = [(0, at.done, CloudRow.log_likelihood), (at.done, at.stop, CloudRow.log_tail)]
    heights = []
    for first in range(0, points.shape[1], each := max(_CHUNK // dims, 1)):
        theta = (points[:, first : first + each, None] + shifts[:, None]).reshape(dims, -1)
        engine, likelihood = model.at(theta, population.device, "double")
        likelihood.evaluate(Array.current, spans)
        add_host_prior(model.prior, engine, Array.current)
        heights.append(engine.read(Array.current, dims, len(CloudRow))[:, 0])
    with np.errstate(all="ignore"):
        prior, done, tail = np.concatenate(heights, axis=1).reshape(3, -1, dims + 1)
        total = prior + done + at.power * tail
        return (total[:, 1:] - total[:, :1]).T / _STEP
