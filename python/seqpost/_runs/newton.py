"""Newton's method from several starts at once, by finite differences in one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._ground.types import Floats
from .._models.definition import Definition
from .._native.hardware import Device, cpu

Height = Callable[[Floats], Floats]
# Differences are taken at this share of the local standard deviation.
_STEP = 0.02
_DAMPINGS = np.array([0, 0, 0, 0, 0, 0.1, 1, 10, 100, 1e3, 1e4])
_LENGTHS = np.array([1, 2, 4, 0.5, 0.15, 1, 1, 1, 1, 1, 1])
_SETTLED = 1e-6
_WIDEST = 30


class Peak(NamedTuple):
    """`root` times its transpose is minus the inverse Hessian. `gain` is the last step's."""

    value: float
    theta: Floats
    root: Floats
    gain: float


def height_of(model: Definition, objective: str, device: Device | None = None) -> Height:
    """The log likelihood within the prior's support, or the log posterior on the natural scale."""

    def height(theta: Floats) -> Floats:
        prior = model.prior.log_density(theta, objective == "posterior")
        values = model.log_likelihood(theta, model.size, device or cpu(), "double")
        return values + (prior if objective == "posterior" else np.where(prior > -np.inf, 0, prior))

    return height


def _derivatives(
    height: Height, theta: Floats, roots: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """In each start's own coordinates. What crosses the edge of the support counts as flat."""
    count, dims = theta.shape
    i, j = np.triu_indices(dims, 1)
    eye = np.eye(dims)
    moves = _STEP * np.vstack([eye, eye[i] + eye[j]]) @ roots.swapaxes(1, 2)
    points = theta[:, None] + np.concatenate([moves, -moves], axis=1)
    up, down = (
        height(points.reshape(-1, dims).T).reshape(count, 2, -1).swapaxes(0, 1) - values[:, None]
    )
    with np.errstate(invalid="ignore"):
        bends, hessian = (up + down) / _STEP**2, np.zeros((count, dims, dims))
        hessian[:, i, j] = hessian[:, j, i] = (bends[:, dims:] - bends[:, i] - bends[:, j]) / 2
        hessian[:, range(dims), range(dims)] = np.where(
            np.isfinite(bends[:, :dims]), bends[:, :dims], -16
        )
        slopes = np.where(
            np.isfinite(bends), (up - down) / 2, np.maximum(up, 0) - np.maximum(down, 0)
        )
    return slopes[:, :dims] / _STEP, np.where(np.isfinite(hessian), hessian, 0)


def ascend(height: Height, starts: Floats, spread: Floats, rounds: int = 80) -> list[Peak]:
    """From each column of `starts`. The draws in `spread` give the first idea of scale."""
    theta, dims = starts.T.copy(), len(starts)
    _, sizes, axes = np.linalg.svd(
        ((spread.T - spread.mean(axis=1)) / (sd := spread.std(axis=1) + 1e-300)), False
    )
    base = sd[:, None] * axes.T * np.maximum(sizes / np.sqrt(spread.shape[1]), 1e-7)
    if base.shape != (dims, dims):
        base = np.diag(sd)
    shapes, values = np.tile(0.3 * np.eye(dims), (len(theta), 1, 1)), height(starts)
    gains, idle = np.zeros(len(theta)), np.where(np.isfinite(values), 0, 3)
    for _ in range(rounds):
        if not (live := np.flatnonzero(idle < 3)).size:
            break
        roots = base @ shapes[live]
        slopes, hessian = _derivatives(height, theta[live], roots, values[live])
        bends, axes = np.linalg.eigh(-hessian)
        along = (slopes[:, None] @ axes) / (np.abs(bends)[:, None] + _DAMPINGS[:, None] + 1e-4)
        tries = theta[live, None] + _LENGTHS[:, None] * along @ (roots @ axes).swapaxes(1, 2)
        found = height(tries.reshape(-1, dims).T).reshape(len(live), -1)
        gains[live] = np.maximum(found.max(axis=1) - values[live], 0)
        better = gains[live] > 0
        theta[live[better]] = tries[better, found.argmax(axis=1)[better]]
        values[live] += gains[live]
        idle[live] = np.where(gains[live] > _SETTLED, 0, idle[live] + 1)
        # The coordinates follow the curvature, but stay bounded along a direction that has none.
        left, sizes, _ = np.linalg.svd(
            shapes[live] @ axes / np.sqrt(np.abs(bends).clip(0.01, 1e6))[:, None]
        )
        shapes[live] = left * sizes.clip(max=_WIDEST)[:, None]
    return [
        Peak(float(v), t, base @ s, float(g))
        for v, t, s, g in zip(values, theta, shapes, gains, strict=True)
    ]
