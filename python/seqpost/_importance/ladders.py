"""Extends a proposal into the tails that its fit left thin, such as the neck of a funnel.

Draws from a proposal cannot show what lies where it never goes, and Metropolis steps stall there
too. So a ladder is let down the tail, as in umbrella sampling: each rung is one component, fitted
to a slab of the posterior just beyond the last, until the slabs hold no mass to speak of.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._algorithm import mixtures
from .._algorithm.plan import Mixture, Position, Station
from .._core import Array
from .._ground.types import Floats
from .proposals import Bench
from .weights import divergence, flattened, log_mean

# As many components as the kernels hold.
_ROOM = 64
_MOST_LADDERS, _MOST_FITS = 6, 6
# A tail is this share of the posterior, and is thin if its weights average this many times the mean.
_TAIL, _THIN = 0.003, 2
# A ladder starts from this share, and ends with a slab that holds less than that.
_START, _NEGLIGIBLE = 0.08, 2e-5
# The first slab's SD, over the posterior's.
_FIRST_WIDTH = 0.25


def with_ladders(large: Bench, small: Bench, station: Station) -> Mixture:
    proposal, population = station.proposal, large.population
    if small.room < 1 or not math.isfinite(station.variance):
        return proposal
    logs = large.draw(proposal, Position.whole(station.count))
    population.adopt(logs)
    theta = population.engine.read(Array.current, 0, population.dims)[:, 0]
    for row, sign, slab, width in _thin_tails(theta, logs[0]):
        start = _fitted(theta[:, slab], logs[0, slab], proposal.dof)
        for rung, mass in _rungs(small, station, start, row, sign, width):
            if proposal.weights.size == _ROOM:
                return proposal
            proposal = mixtures.blended(proposal, rung, min(max(mass, 0.002), 0.05))
    return proposal


def _thin_tails(theta: Floats, logs: Floats) -> list[tuple[int, int, np.ndarray, float]]:
    """The worst first: the row, its end, the draws to start from, and the first slab's width."""
    weights, found = np.exp(logs - logs.max()), []
    weights /= weights.sum()
    for row, values in enumerate(theta):
        ascending = np.argsort(values)
        bulk = values[ascending[weights[ascending].cumsum().searchsorted([0.16, 0.84])]]
        for sign, order in ((-1, ascending), (1, ascending[::-1])):
            mass = weights[order].cumsum()
            tail, slab = (order[: mass.searchsorted(share) + 1] for share in (_TAIL, _START))
            excess = (weights[tail] ** 2).sum() / weights[tail].sum() * len(weights)
            if excess > _THIN and bulk[1] > bulk[0]:
                found.append((-excess, row, sign, slab, _FIRST_WIDTH * np.ptp(bulk) / 2))
    return [one[1:] for one in sorted(found, key=lambda one: one[0])[:_MOST_LADDERS]]


def _fitted(theta: Floats, logs: Floats, dof: int) -> Mixture:
    logs = flattened(logs, min(20 * len(theta) / len(logs), 0.5))
    weights = np.exp(logs - logs.max())
    theta, weights = theta[:, weights > 0], weights[weights > 0] / weights.sum()
    # Not a matrix product, whose bits could depend on how many threads BLAS has.
    mean = (theta * weights).sum(axis=1)
    centred = (theta - mean[:, None]) * np.sqrt(weights)
    factor = mixtures.cholesky(np.einsum("in,jn->ij", centred, centred), mean)
    return Mixture(np.ones((1, 1)), mean[None, None], factor[None, None], dof)


def _rungs(
    bench: Bench, station: Station, rung: Mixture, row: int, sign: int, width: float
) -> Iterator[tuple[Mixture, float]]:
    """Each rung that the station's proposal has need of, with its slab's share of the posterior."""
    population, at = bench.population, Position.whole(station.count)
    centre = rung.means[0, 0, row]
    for _ in range(_ROOM):
        gaps = [math.inf]
        for attempt in range(_MOST_FITS):
            population.adopt(logs := bench.draw(rung, at))
            theta = population.engine.read(Array.current, 0, population.dims)[:, 0]
            logs = logs[0] - 0.5 * ((theta[row] - centre) / width) ** 2
            if (level := float(log_mean(logs))) == -math.inf:
                return
            rung = _fitted(theta, logs, rung.dof)
            gaps.append(divergence(logs))
            if gaps[-1] < (1.2 if attempt else 0.8):
                break
            if attempt > 1 and gaps[-1] > 0.85 * gaps[-3]:
                return  # This slab has no simple shape.
            width *= 0.85
        mass = math.exp(min(level - station.level, 0))
        with np.errstate(invalid="ignore"):
            theirs = population.log_target(at) - population.log_density(station.proposal)
        if np.exp(logs - level)[theirs[0] > station.level + math.log(3)].sum() > 0.1 * len(logs):
            yield rung, mass
        if mass < _NEGLIGIBLE:
            return
        width *= 1.2 if gaps[1] < 0.6 else 1
        centre += 2 * sign * width
        # Along the regression on this row, which follows a curved ridge.
        slope = rung.scales[0, 0, row] / rung.scales[0, 0, row, row]
        rung = dataclasses.replace(
            rung, means=rung.means + slope * (centre - rung.means[0, 0, row])
        )
