"""Climbs from many starts at once, by gradients or differences: BFGS for all, then Newton for the best.

Each start keeps a root of its inverse Hessian, and differences are taken along that root's columns.
So no step size depends on the parameters' units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel

Height = Callable[[Floats], Floats]
# From (dims, n) points to the gradient at each, where the model has one.
Slopes = Callable[[Floats], Floats] | None
# With a gradient, the curvature along each direction is measured only in one round of so many.
_REMEASURED = 8
# Differences are taken at this share of the local standard deviation.
_STEP = 0.02
# The shares of a full step that each line search tries.
_LENGTHS = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0.001])
# A start has arrived when three steps in a row gain less than this many nats.
_SETTLED = 1e-3


class Peak(NamedTuple):
    """`root` times its transpose is minus the inverse Hessian. `gain` is the last step's."""

    value: float
    theta: Floats
    root: Floats
    gain: float

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, but for a constant."""
        return self.value + float(np.linalg.slogdet(self.root)[1])


def _heights(height: Height, points: Floats) -> Floats:
    """At points on the last axis. Whatever is not a number is impossible."""
    flat = points.reshape(-1, points.shape[-1])
    is_finite = np.isfinite(flat).all(axis=1)
    found = height(np.where(is_finite, flat.T, 0))
    return np.where(is_finite & (found < np.inf), found, -np.inf).reshape(points.shape[:-1])


def _differences(height: Height, theta: Floats, values: Floats, ways: Floats) -> tuple[Floats, ...]:
    """The slope, and minus the curvature, along each row of `ways`: (starts, ways)."""
    points = theta[:, None] + _STEP * np.stack([ways, -ways])
    up, down = _heights(height, points) - values[:, None]
    bends = -(up + down) / _STEP**2
    # At an edge of the support, only a side that rises counts.
    slopes = np.where(np.isfinite(bends), (up - down) / 2, np.maximum(up, 0) - np.maximum(down, 0))
    return slopes / _STEP, bends


def _line_search(height: Height, theta: Floats, values: Floats, way: Floats) -> tuple[Floats, ...]:
    """The best length for each start, which is zero if none rises, and the height there."""
    found = _heights(height, theta[:, None] + _LENGTHS[:, None] * way[:, None])
    reached = np.maximum(found.max(axis=1), values)
    return _LENGTHS[found.argmax(axis=1)] * (reached > values), reached


def _width(bends: Floats) -> Floats:
    """By how much to stretch a direction, within limits, so that its curvature would be one."""
    return np.asarray(np.abs(np.nan_to_num(bends, nan=16, posinf=16)).clip(0.1, 1e6) ** -0.5)


@np.errstate(all="ignore")
def climb(
    height: Height, starts: Floats, scale: Floats, rounds: int, exact: Slopes = None
) -> list[Peak]:
    """BFGS from each column of `starts`, with the highest first. `scale` is a guess at the SDs."""
    theta = starts.T.copy()
    values = _heights(height, theta)
    theta, values = theta[values > -np.inf], values[values > -np.inf]
    roots = np.tile(np.diag(scale), (len(theta), 1, 1))
    steps, before = np.zeros_like(theta), np.zeros_like(theta)
    gains, idle = np.zeros(len(theta)), np.zeros(len(theta), int)
    for number in range(rounds):
        if not (live := np.flatnonzero(idle < 3)).size:
            break
        root, here = roots[live], theta[live]
        if exact and number >= _REMEASURED and number % _REMEASURED:
            slopes, bends = (exact(here.T).T[:, None] @ root)[:, 0], np.ones_like(here)
        else:
            slopes, bends = _differences(height, here, values[live], root.swapaxes(1, 2))
        # Far from a peak the curvature changes faster than BFGS learns, so its diagonal is reset.
        width = np.where((abs(bends) > 0.25) & (abs(bends) < 4), 1, _width(bends))
        root, s = root * width[:, None], steps[live] / width
        slopes, y = slopes * width, (before[live] - slopes) * width
        # The update in product form: root (I + s v').
        sy, ss = (s * y).sum(axis=1, keepdims=True), (s * s).sum(axis=1, keepdims=True)
        v = np.where((sy > 1e-3 * ss) & (sy < 1e6 * ss), s / np.sqrt(sy * ss) - y / sy, 0)
        root += (root @ s[..., None]) * v[:, None]
        slopes += v * (s * slopes).sum(axis=1, keepdims=True)
        way = (root @ slopes[..., None])[..., 0]
        lengths, reached = _line_search(height, here, values[live], way)
        theta[live] = np.where(lengths[:, None] > 0, here + lengths[:, None] * way, here)
        gains[live], values[live] = reached - values[live], reached
        roots[live], steps[live], before[live] = root, lengths[:, None] * slopes, slopes
        idle[live] = np.where(gains[live] > _SETTLED, 0, idle[live] + 1)
    order = [i for i in np.argsort(-values, kind="stable") if np.isfinite(roots[i]).all()]
    return [Peak(float(values[i]), theta[i], roots[i], float(gains[i])) for i in order]


def distinct(peaks: list[Peak], most: int) -> list[Peak]:
    """Those that lie over a standard deviation from each one before them."""
    kept: list[Peak] = []
    while peaks and len(kept) < most:
        kept.append(first := peaks[0])
        offsets = np.array([peak.theta - first.theta for peak in peaks])
        with np.errstate(all="ignore"):
            sd = np.linalg.norm(first.root, axis=1) + 1e-300
            gaps = np.linalg.norm(
                (offsets / sd) @ np.linalg.pinv(first.root / sd[:, None]).T, axis=1
            )
        peaks = [peak for peak, gap in zip(peaks, gaps, strict=True) if gap > 1]
    return kept


def _curvature(
    height: Height, exact: Slopes, theta: Floats, value: Floats, root: Floats
) -> tuple[Floats, Floats]:
    """The slopes and minus the Hessian, along the root's columns."""
    dims = len(root)
    if exact:
        found = root.T @ exact(theta.T + _STEP * np.hstack([root, -root, np.zeros((dims, 1))]))
        hessian = (found[:, dims:-1] - found[:, :dims]) / (2 * _STEP)
        return found[:, -1], (hessian + hessian.T) / 2
    i, j = np.triu_indices(dims, 1)
    (slopes,), (bends,) = _differences(
        height, theta, value, np.vstack([root.T, root.T[i] + root.T[j]])[None]
    )
    hessian = np.diag(np.where(np.isfinite(bends[:dims]), bends[:dims], 16))
    cross = (bends[dims:] - bends[i] - bends[j]) / 2
    hessian[i, j] = hessian[j, i] = np.where(np.isfinite(cross), cross, 0)
    return slopes[:dims], hessian


@np.errstate(all="ignore")
def polished(height: Height, peak: Peak, rounds: int, exact: Slopes = None) -> Peak:
    """Newton's method, which leaves the whole curvature. A round takes dims^2 evaluations, or
    2 dims gradients.
    """
    value, theta, root, gain = np.array([peak.value]), peak.theta[None], peak.root, peak.gain
    idle = 0
    for _ in range(rounds):
        slopes, hessian = _curvature(height, exact, theta, value, root)
        bends, axes = np.linalg.eigh(hessian)
        turn = axes * _width(bends)
        way = root @ turn @ turn.T @ slopes
        (length,), reached = _line_search(height, theta, value, way[None])
        theta, gain, value = (
            theta + length * way if length else theta,
            (reached - value)[0],
            reached,
        )
        # Along a direction with no curvature, the root would grow without end.
        left, sizes, _ = np.linalg.svd(np.linalg.lstsq(peak.root, root @ turn, rcond=None)[0])
        root = peak.root @ (left * sizes.clip(max=30)) if sizes[0] > 30 else root @ turn
        if (idle := 0 if gain > _SETTLED**2 else idle + 1) == 3:
            break
    return Peak(float(value[0]), theta[0], root, float(gain))


def prior_starts(model: InnerModel, height: Height, count: int, rng: np.random.Generator) -> Floats:
    """The origin, and draws from the prior: half at random, and half the best of many."""
    draws = model.prior.draw(max(8 * count, 256), rng)
    best = np.argsort(-_heights(height, draws.T), kind="stable")[: (count + 1) // 2]
    return np.hstack([np.zeros((len(draws), 1)), draws[:, best], draws[:, : count // 2]])


def first_scale(model: InnerModel) -> Floats:
    """A tenth of the prior's interquartile range, and no more than one."""
    low, high = np.quantile(model.prior.draw(64, np.random.default_rng(0)), [0.25, 0.75], axis=1)
    return np.asarray(np.nan_to_num(0.1 * (high - low), nan=1).clip(1e-150, 1))
