"""Maximises a log density from many starts at once: by BFGS for all, then by Newton for the best.

Each start keeps a square root of minus its inverse Hessian, and finite differences are taken along
that root's columns. So no step size depends on the parameters' units. A gradient or a curvature is
called "local" here when it is in those coordinates, where the Hessian is about minus the identity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel

# Both take points as the columns of a (dims, n) array. They return (n,) and (dims, n).
LogDensity = Callable[[Floats], Floats]
Gradient = Callable[[Floats], Floats]

# Finite differences are taken at this share of the local standard deviation.
_DIFFERENCE_STEP = 0.02
# Where there is a gradient, differences measure the curvature only in the first so many iterations,
# and then once in so many.
_REMEASURE_EVERY = 8
# Each line search tries all of these shares of the full step at once.
_STEP_LENGTHS = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0.001])
# A BFGS step that gains fewer nats than this is idle. Newton's method goes on to its square.
_LEAST_GAIN = 1e-3
# A start has converged after this many idle steps in a row.
_MOST_IDLE_STEPS = 3
# This stands in for a curvature that cannot be measured, as at the edge of the support. It makes
# the next difference a quarter as long.
_UNKNOWN_CURVATURE = 16
# Along a direction with no curvature the root would grow without end, so Newton's method widens
# the one that it was given by at most this factor.
_MOST_WIDENING = 30


class Peak(NamedTuple):
    """A local maximum of a log density."""

    value: float
    theta: Floats
    # This times its transpose is minus the inverse Hessian.
    root: Floats
    # What the last step added to the log density.
    gain: float

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the mass around the peak, but for a constant."""
        return self.value + float(np.linalg.slogdet(self.root)[1])


@np.errstate(all="ignore")
def maximize(
    log_density: LogDensity,
    starts: Floats,
    gradient: Gradient | None = None,
    *,
    scale: Floats,
    iterations: int,
) -> list[Peak]:
    """Runs BFGS from each column of `starts`, and returns where each ended, the highest first.

    `scale` is a guess at the parameters' standard deviations. Without a `gradient`, central
    differences are taken.
    """
    theta = starts.T.copy()
    values = _evaluate(log_density, theta)
    theta, values = theta[values > -np.inf], values[values > -np.inf]
    roots = np.tile(np.diag(scale), (len(theta), 1, 1))
    last_steps, last_gradients = np.zeros_like(theta), np.zeros_like(theta)
    gains, idle_steps = np.zeros(len(theta)), np.zeros(len(theta), int)
    for iteration in range(iterations):
        live = np.flatnonzero(idle_steps < _MOST_IDLE_STEPS)
        if not live.size:
            break
        root, here = roots[live], theta[live]
        if gradient and iteration >= _REMEASURE_EVERY and iteration % _REMEASURE_EVERY:
            local_gradient = (gradient(here.T).T[:, None] @ root)[:, 0]
            curvature = np.ones_like(here)
        else:
            local_gradient, curvature = _central_differences(
                log_density, here, values[live], root.swapaxes(1, 2)
            )
        root, local_gradient = _bfgs_update(
            root, local_gradient, curvature, last_steps[live], last_gradients[live]
        )
        direction = (root @ local_gradient[..., None])[..., 0]
        lengths, reached = _line_search(log_density, here, values[live], direction)
        theta[live] = np.where(lengths[:, None] > 0, here + lengths[:, None] * direction, here)
        gains[live] = reached - values[live]
        values[live], roots[live] = reached, root
        last_steps[live], last_gradients[live] = lengths[:, None] * local_gradient, local_gradient
        idle_steps[live] = np.where(gains[live] > _LEAST_GAIN, 0, idle_steps[live] + 1)
    order = [i for i in np.argsort(-values, kind="stable") if np.isfinite(roots[i]).all()]
    return [Peak(float(values[i]), theta[i], roots[i], float(gains[i])) for i in order]


def _bfgs_update(
    root: Floats, gradient: Floats, curvature: Floats, last_step: Floats, last_gradient: Floats
) -> tuple[Floats, Floats]:
    """Returns each start's new root, and its local gradient in that root's coordinates."""
    # Far from a peak the curvature changes faster than BFGS learns. So a column is rescaled
    # wherever its measured curvature is out by a factor of four.
    is_about_right = (abs(curvature) > 0.25) & (abs(curvature) < 4)
    stretch = np.where(is_about_right, 1, _stretch_to_unit_curvature(curvature))
    root = root * stretch[:, None]
    # As usual, s is the last step and y the fall in the gradient along it.
    s = last_step / stretch
    y = (last_gradient - gradient) * stretch
    gradient = gradient * stretch
    # The update is in product form, root (I + s v'), and is skipped where y / s is implausible.
    sy = (s * y).sum(axis=1, keepdims=True)
    ss = (s * s).sum(axis=1, keepdims=True)
    v = np.where((sy > 1e-3 * ss) & (sy < 1e6 * ss), s / np.sqrt(sy * ss) - y / sy, 0)
    root += (root @ s[..., None]) * v[:, None]
    gradient += v * (s * gradient).sum(axis=1, keepdims=True)
    return root, gradient


@np.errstate(all="ignore")
def refine_by_newton(
    log_density: LogDensity, peak: Peak, iterations: int, gradient: Gradient | None = None
) -> Peak:
    """Runs Newton's method from a peak, which leaves it with the whole Hessian.

    An iteration takes dims^2 evaluations of the density, or 2 dims gradients.
    """
    # The line search works on many starts, so these two have an axis for one.
    value, theta = np.array([peak.value]), peak.theta[None]
    root, gain, idle_steps = peak.root, peak.gain, 0
    for _ in range(iterations):
        local_gradient, precision = _gradient_and_precision(
            log_density, gradient, theta, value, root
        )
        curvatures, axes = np.linalg.eigh(precision)
        local_root = axes * _stretch_to_unit_curvature(curvatures)
        direction = root @ local_root @ local_root.T @ local_gradient
        (length,), reached = _line_search(log_density, theta, value, direction[None])
        if length:
            theta = theta + length * direction
        gain, value = (reached - value)[0], reached
        root = _limit_widening(root @ local_root, peak.root)
        idle_steps = 0 if gain > _LEAST_GAIN**2 else idle_steps + 1
        if idle_steps == _MOST_IDLE_STEPS:
            break
    return Peak(float(value[0]), theta[0], root, float(gain))


def _limit_widening(root: Floats, first_root: Floats) -> Floats:
    """Narrows a root along any direction in which it is far wider than the first one."""
    axes, widenings, _ = np.linalg.svd(np.linalg.lstsq(first_root, root, rcond=None)[0])
    if widenings[0] > _MOST_WIDENING:
        return np.asarray(first_root @ (axes * widenings.clip(max=_MOST_WIDENING)))
    return root


def distinct_peaks(peaks: list[Peak], most: int) -> list[Peak]:
    """Returns up to `most` peaks, each over a standard deviation from every one kept before it."""
    kept: list[Peak] = []
    while peaks and len(kept) < most:
        first = peaks[0]
        kept.append(first)
        offsets = np.array([peak.theta - first.theta for peak in peaks])
        with np.errstate(all="ignore"):
            # Dividing by each parameter's SD first keeps the inverse accurate in any units.
            sd = np.linalg.norm(first.root, axis=1) + 1e-300
            whitened = (offsets / sd) @ np.linalg.pinv(first.root / sd[:, None]).T
            distances = np.linalg.norm(whitened, axis=1)
        peaks = [peak for peak, distance in zip(peaks, distances, strict=True) if distance > 1]
    return kept


def prior_starts(
    model: InnerModel, log_density: LogDensity, count: int, rng: np.random.Generator
) -> Floats:
    """Returns the origin and `count` draws from the prior: half the best of many, half at random."""
    draws = model.prior.draw(max(8 * count, 256), rng)
    best = np.argsort(-_evaluate(log_density, draws.T), kind="stable")[: (count + 1) // 2]
    return np.hstack([np.zeros((len(draws), 1)), draws[:, best], draws[:, : count // 2]])


def initial_scale(model: InnerModel) -> Floats:
    """Guesses each posterior SD as a tenth of the prior's interquartile range, and at most one."""
    low, high = np.quantile(model.prior.draw(64, np.random.default_rng(0)), [0.25, 0.75], axis=1)
    return np.asarray(np.nan_to_num(0.1 * (high - low), nan=1).clip(1e-150, 1))


def _evaluate(log_density: LogDensity, points: Floats) -> Floats:
    """Returns the log density at (..., dims) points. Whatever is not finite counts as impossible."""
    flat = points.reshape(-1, points.shape[-1])
    is_finite = np.isfinite(flat).all(axis=1)
    values = log_density(np.where(is_finite, flat.T, 0))
    return np.where(is_finite & (values < np.inf), values, -np.inf).reshape(points.shape[:-1])


def _central_differences(
    log_density: LogDensity, theta: Floats, values: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """Returns the first derivative and minus the second, each as (starts, directions)."""
    points = theta[:, None] + _DIFFERENCE_STEP * np.stack([directions, -directions])
    up, down = _evaluate(log_density, points) - values[:, None]
    curvature = -(up + down) / _DIFFERENCE_STEP**2
    # At an edge of the support, only a side that rises counts.
    one_sided = np.maximum(up, 0) - np.maximum(down, 0)
    change = np.where(np.isfinite(curvature), (up - down) / 2, one_sided)
    return change / _DIFFERENCE_STEP, curvature


def _gradient_and_precision(
    log_density: LogDensity, gradient: Gradient | None, theta: Floats, value: Floats, root: Floats
) -> tuple[Floats, Floats]:
    """Returns the local gradient at one point, and minus the local Hessian."""
    dims = len(root)
    if gradient:
        offsets = _DIFFERENCE_STEP * np.hstack([root, -root, np.zeros((dims, 1))])
        gradients = root.T @ gradient(theta.T + offsets)
        precision = (gradients[:, dims:-1] - gradients[:, :dims]) / (2 * _DIFFERENCE_STEP)
        return gradients[:, -1], (precision + precision.T) / 2
    # The curvature along the sum of two columns, less that along each, is twice their cross term.
    i, j = np.triu_indices(dims, 1)
    directions = np.vstack([root.T, root.T[i] + root.T[j]])
    (derivatives,), (curvatures,) = _central_differences(
        log_density, theta, value, directions[None]
    )
    diagonal = curvatures[:dims]
    precision = np.diag(np.where(np.isfinite(diagonal), diagonal, _UNKNOWN_CURVATURE))
    cross = (curvatures[dims:] - curvatures[i] - curvatures[j]) / 2
    precision[i, j] = precision[j, i] = np.where(np.isfinite(cross), cross, 0)
    return derivatives[:dims], precision


def _line_search(
    log_density: LogDensity, theta: Floats, values: Floats, direction: Floats
) -> tuple[Floats, Floats]:
    """Returns each start's best step length, which is zero if none gains, and the value reached."""
    trials = _evaluate(log_density, theta[:, None] + _STEP_LENGTHS[:, None] * direction[:, None])
    reached = np.maximum(trials.max(axis=1), values)
    return np.where(reached > values, _STEP_LENGTHS[trials.argmax(axis=1)], 0.0), reached


def _stretch_to_unit_curvature(curvature: Floats) -> Floats:
    """Returns the factor, within limits, that would give each direction a curvature of one."""
    known = np.nan_to_num(curvature, nan=_UNKNOWN_CURVATURE, posinf=_UNKNOWN_CURVATURE)
    return np.asarray(np.abs(known).clip(0.1, 1e6) ** -0.5)
