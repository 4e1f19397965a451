"""Maximises a log density from many starts at once: by BFGS on the device, then by Newton's method.

Each peak has a square root of minus its inverse Hessian, and finite differences are taken along that
root's columns. So no step size depends on the parameters' units. A gradient or a precision is called
"local" here when it is in those coordinates, where the Hessian is about minus the identity.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats
from seqpost._model import gradients
from seqpost._model.inner import CHUNK, InnerModel
from seqpost._native.hardware import Device

from ..particles.job import Job
from ..particles.lockstep import Lockstep, Target

# It takes points as the columns of a (dims, n) array, and returns (n,).
LogDensity = Callable[[Floats], Floats]

# In double precision, differences are taken at this share of the local standard deviation.
_DIFFERENCE_STEP = 0.02
# Newton's line search tries all of these shares of the full step at once.
_STEP_LENGTHS = np.array([4, 2, 1, 0.5, 0.2, 0.05, 0.01, 0.001])
# A precise BFGS step that gains fewer nats than this is idle. Newton's method goes on to its square.
_LEAST_GAIN = 1e-3
# Newton's method has converged after this many idle steps in a row.
_MOST_IDLE_STEPS = 3
# This stands in for a curvature that cannot be measured, as at the edge of the support. It makes
# the next difference a quarter as long.
_UNKNOWN_CURVATURE = 16
# Along a direction with no curvature the root would grow without end, so Newton's method widens
# the one that it was given by at most this factor.
_MOST_WIDENING = 30


@dataclasses.dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of a log density."""

    value: float
    theta: Floats
    # This times its transpose is minus the inverse Hessian.
    root: Floats
    # What the last step added to the log density.
    gain: float

    @functools.cached_property
    def log_mass(self) -> float:
        """Laplace's approximation to the log of the mass around the peak, but for a constant."""
        return self.value + float(np.linalg.slogdet(self.root)[1])

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


def climb(
    lockstep: Lockstep,
    starts: dict[int, Floats],
    scales: Sequence[Floats],
    iterations: int,
    difference_step: float = _DIFFERENCE_STEP,
    least_gain: float = _LEAST_GAIN,
    log_prior: LogDensity | None = None,
) -> dict[int, list[Peak]]:
    """Runs BFGS from each target's (dims, n) starts, and returns where they ended, the highest first.

    `scales` has a guess at each target's standard deviations. A `log_prior` takes the place of the
    model's own. csrc/core/climbing.h has the steps.
    """
    engine, dims, count = lockstep.engine, lockstep.dims, lockstep.targets[0].count
    owners = [number for number, points in starts.items() for _ in range(points.shape[1])]
    host_part = lockstep.host_part(count, count)

    def replace_prior() -> None:
        assert log_prior
        if host_part:
            host_part()
        theta = engine.read(Array.proposed, 0, dims)
        values = log_prior(theta.reshape(dims, -1)).reshape(1, *theta.shape[1:])
        engine.write(Array.proposed, dims + CloudRow.log_prior, values)

    ends = engine.climb(
        owners,
        np.hstack(list(starts.values())).T,
        np.array([scales[number] for number in owners]),
        iterations,
        difference_step,
        least_gain,
        replace_prior if log_prior else host_part,
    )
    peaks: dict[int, list[Peak]] = {number: [] for number in starts}
    is_sound = np.asarray(np.isfinite(ends).all(axis=1))
    for place in np.argsort(-ends[:, 0], kind="stable"):
        if is_sound[place]:
            end = ends[place]
            root = end[2 + dims :].reshape(dims, dims).T
            peaks[owners[place]].append(Peak(float(end[0]), end[2 : 2 + dims], root, float(end[1])))
    return peaks


class Objective:
    """One model's log posterior in double precision, or its likelihood under another `log_prior`."""

    def __init__(
        self, model: InnerModel, device: Device, log_prior: LogDensity | None = None
    ) -> None:
        job = Job(
            model, seed=0, groups=1, particles=1, precision="double", burn_in=None, functions={}
        )
        self._lockstep = Lockstep([Target(job, model.size)], device, ordered=False)
        self._lockstep.likelihood.is_searching = True
        self._model, self._log_prior = model, log_prior

    def __call__(self, theta: Floats) -> Floats:
        chunks = np.array_split(theta, -(-theta.shape[1] // CHUNK), axis=1)
        prior, likelihood = np.hstack([self._lockstep.log_densities({0: one})[0] for one in chunks])
        return np.asarray(likelihood + (self._log_prior(theta) if self._log_prior else prior))

    def starts(self, count: int, rng: np.random.Generator) -> Floats:
        """Returns the origin, and so many draws from the prior."""
        draws = candidates(self._model, count, rng)
        return choose_starts(draws, self(draws), count)

    def maximize(self, starts: Floats, iterations: int) -> list[Peak]:
        """Returns where BFGS ends from each column of `starts`, the highest first."""
        scales = [initial_scale(self._model)]
        return climb(self._lockstep, {0: starts}, scales, iterations, log_prior=self._log_prior)[0]


def candidates(model: InnerModel, count: int, rng: np.random.Generator) -> Floats:
    """Returns the draws from the prior among which `choose_starts` finds so many."""
    return model.prior.draw(max(8 * count, 256), rng)


def choose_starts(draws: Floats, log_densities: Floats, count: int) -> Floats:
    """Returns the origin and `count` of the draws: half of them the highest, and half at random."""
    best = np.argsort(-log_densities, kind="stable")[: (count + 1) // 2]
    return np.hstack([np.zeros((len(draws), 1)), draws[:, best], draws[:, : count // 2]])


def initial_scale(model: InnerModel) -> Floats:
    """Guesses each posterior SD as a tenth of the prior's interquartile range, and at most one."""
    draws = np.sort(model.prior.draw(64, np.random.default_rng(0)), axis=1)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(0.1 * (draws[:, 48] - draws[:, 16]), nan=1).clip(1e-150, 1))


def distinct_peaks(peaks: list[Peak], most: int, distance: float = 1) -> list[Peak]:
    """Returns up to `most` peaks, each over so many standard deviations from all that came before."""
    kept: list[Peak] = []
    while peaks and len(kept) < most:
        first = peaks[0]
        kept.append(first)
        offsets = np.array([peak.theta for peak in peaks]) - first.theta
        with np.errstate(all="ignore"):
            # Dividing by each parameter's SD first keeps the inverse accurate in any units.
            sd = np.linalg.norm(first.root, axis=1) + 1e-300
            whitened = (offsets / sd) @ np.linalg.pinv(first.root / sd[:, None]).T
            distances = np.linalg.norm(whitened, axis=1)
        peaks = [peak for peak, far in zip(peaks, distances > distance, strict=True) if far]
    return kept


# The Hessian.


def points_around(peak: Peak, step: float) -> Floats:
    """Returns the (dims, n) points whose log densities give a peak's gradient and Hessian."""
    i, j = np.triu_indices(len(peak.root), 1)
    directions = np.hstack([peak.root, peak.root[:, i] + peak.root[:, j]])
    return peak.theta[:, None] + step * np.hstack([directions, -directions])


@np.errstate(all="ignore")
def _gradient_and_precision(peak: Peak, around: Floats, step: float) -> tuple[Floats, Floats]:
    """Returns the local gradient and minus the local Hessian, from the values at `points_around`."""
    dims = len(peak.root)
    up, down = np.split(np.where(around < np.inf, around, -np.inf) - peak.value, 2)
    curvatures = -(up + down) / step**2
    # At an edge of the support, only a side that rises counts.
    one_sided = np.maximum(up, 0) - np.maximum(down, 0)
    gradient = np.where(np.isfinite(curvatures), (up - down) / 2, one_sided)[:dims] / step
    # The curvature along the sum of two columns, less that along each, is twice their cross term.
    i, j = np.triu_indices(dims, 1)
    diagonal = curvatures[:dims]
    precision = np.diag(np.where(np.isfinite(diagonal), diagonal, _UNKNOWN_CURVATURE))
    cross = (curvatures[dims:] - curvatures[i] - curvatures[j]) / 2
    precision[i, j] = precision[j, i] = np.where(np.isfinite(cross), cross, 0)
    return gradient, precision


def _local_root(precision: Floats) -> Floats:
    """Returns the root, within limits, that would give each direction a curvature of one."""
    curvatures, axes = np.linalg.eigh(precision.clip(-1e100, 1e100))
    return np.asarray(axes * np.abs(curvatures).clip(0.1, 1e6) ** -0.5)


def with_hessian(peak: Peak, around: Floats, step: float) -> Peak:
    """Returns the peak with the Hessian that the log densities at its `points_around` show."""
    _, precision = _gradient_and_precision(peak, around, step)
    return peak.replace(root=peak.root @ _local_root(precision))


@np.errstate(all="ignore")
def with_exact_hessian(peak: Peak, model: InnerModel, device: Device) -> Peak:
    """Returns a peak of the whole posterior with the Hessian that its gradient's differences show."""
    points = peak.theta[:, None] + _DIFFERENCE_STEP * np.hstack([peak.root, -peak.root])
    local = peak.root.T @ gradients.gradient(model, points, device, with_prior=True)
    ahead, behind = np.split(np.nan_to_num(local, posinf=0, neginf=0), 2, axis=1)
    precision = (behind - ahead) / (2 * _DIFFERENCE_STEP)
    return peak.replace(root=peak.root @ _local_root((precision + precision.T) / 2))


@np.errstate(all="ignore")
def refine_by_newton(log_density: LogDensity, first: Peak, iterations: int) -> Peak:
    """Runs Newton's method from a peak. Each iteration takes dims^2 evaluations of the density."""
    peak, idle_steps = first, 0
    for _ in range(iterations):
        around = log_density(points_around(peak, _DIFFERENCE_STEP))
        gradient, precision = _gradient_and_precision(peak, around, _DIFFERENCE_STEP)
        local_root = _local_root(precision)
        direction = peak.root @ local_root @ local_root.T @ gradient
        trials = peak.theta[:, None] + direction[:, None] * _STEP_LENGTHS
        values = np.nan_to_num(log_density(trials), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        value = max(float(values.max()), peak.value)
        theta = trials[:, values.argmax()] if value > peak.value else peak.theta
        root = _limit_widening(peak.root @ local_root, first.root)
        peak = Peak(value, theta, root, value - peak.value)
        idle_steps = 0 if peak.gain > _LEAST_GAIN**2 else idle_steps + 1
        if idle_steps == _MOST_IDLE_STEPS:
            break
    return peak


def _limit_widening(root: Floats, first_root: Floats) -> Floats:
    """Narrows a root along any direction in which it is far wider than the first one."""
    axes, widenings, _ = np.linalg.svd(np.linalg.lstsq(first_root, root, rcond=None)[0])
    if widenings[0] > _MOST_WIDENING:
        return np.asarray(first_root @ (axes * widenings.clip(max=_MOST_WIDENING)))
    return root
