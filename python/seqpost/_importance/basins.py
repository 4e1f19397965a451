"""Searches that keep the basins they began in. One large population gives up all but the heaviest."""

import math
from collections.abc import Iterator

import numpy as np

from .._algorithm import mixtures
from .._algorithm.moves import Rota
from .._algorithm.plan import Mixture, Position, Station
from .._algorithm.policies import increase_for
from .._algorithm.population import Population
from .._core import Array
from .._ground.seeds import host_generator
from .._ground.types import Floats
from .proposals import TOO_THIN, stir

_MOST_CYCLES, _TRIBES_RSS, _FINDS = 2000, 0.4, 6
_SCREENED, _SWEEPS, _SETTLING_ROUNDS = 16, 20, 4
# A rover's step hovers where it would lose this much height, which is at a quarter of an SD.
_SLIGHT, _STEPS_TO_AN_SD = 1 / 32, 4
# Rovers this many SDs apart, in every coordinate, are on one peak.
_APART = 6


def tribes(
    population: Population, count: int, known: Station, numbers: Iterator[int]
) -> list[Mixture]:
    """Many small groups, each tempered apart, and the best few that end where `known` is thin."""
    power, moves = 0.0, Rota(population.dims, {})

    def rss(increase: float) -> float:
        weights = population.preview_tail(increase)
        with np.errstate(invalid="ignore"):
            by_group = np.exp(2 * weights.log_mean[1] - weights.log_mean_square[1])
        return float(np.median(np.nan_to_num(by_group)))

    population.draw_prior(next(numbers))
    population.open_tail(0, count)
    for _ in range(_MOST_CYCLES):
        left = 1 - power
        increase = left if rss(left) >= _TRIBES_RSS else increase_for(_TRIBES_RSS, rss, left)
        power = 1.0 if increase >= left else power + increase
        dead = population.preview_tail(increase).log_mean[1] == -np.inf
        population.engine.absorb_tail(increase)
        population.set_aside(dead, 0.0)
        population.resample("systematic", next(numbers))
        moves.use(fit := _own_fits(population, known), fit)
        stir(population, moves, Position(0, count, power), numbers, 0.8)
        if power == 1:
            break
    return _best_few(population, known)


def start_in_hiding(
    points: Population, bench: Population, known: Station, numbers: Iterator[int]
) -> bool:
    """Puts the points on the highest of many draws from the model's hiding places, if it has any."""
    rng = host_generator(*bench.batch.stream, "hiding", number := next(numbers))
    bench.adopt(bench.importance_draw(known.proposal, Position.whole(known.count), number))
    typical, tried, heights = bench.engine.read(Array.current, 0, bench.dims)[:, 0], [], []
    for _ in range(_SCREENED):
        if (theta := bench.model.hiding_places(typical, known.count, rng)) is None:
            return False
        tried.append(theta)
        heights.append(_heights(bench, theta[:, None], known.count)[0])
    best = np.argsort(-np.concatenate(heights))[: points.batch.particles]
    points.place(np.concatenate(tried, axis=1)[:, None, best])
    return True


def rovers(
    points: Population, camps: Population, known: Station, numbers: Iterator[int]
) -> list[Mixture]:
    """Single points walk uphill from where they are, and the best that end where `known` is thin.

    Tempering follows the mass at low powers, which leads away from a narrow peak in the prior's
    tail. A walk that only climbs does not. Each of the `camps` then takes the shape of one peak.
    """
    rng = host_generator(*points.batch.stream, "rovers", next(numbers))
    theta, widths = _uphill(points, known.count, rng)
    heights = _heights(points, theta, known.count)
    with np.errstate(all="ignore"):
        is_new = heights - points.log_density(known.proposal) > known.level + TOO_THIN
        masses = np.where(
            is_new, heights + np.log(widths * math.sqrt(math.tau)).sum(axis=0), -np.inf
        )
    # Widths along the axes understate a ridge, so the bar is low.
    hopeful = masses > known.level - 12 - points.dims
    theta, widths = (rows[:, hopeful][:, np.argsort(-masses[hopeful])] for rows in (theta, widths))
    if not (peaks := _distinct(theta, widths, camps.batch.groups)):
        return []

    chosen = np.resize(peaks, camps.batch.groups)
    centres, noise = theta[:, chosen, None], rng.standard_normal((points.dims, *_shape(camps)))
    cloud = centres + widths[:, chosen, None] * noise / math.sqrt(points.dims)
    is_possible = _heights(camps, cloud, known.count) > -np.inf
    _heights(camps, np.where(is_possible, cloud, centres), known.count)
    moves = Rota(camps.dims, {})
    for _ in range(_SETTLING_ROUNDS):
        moves.use(fit := _own_fits(camps, known), fit)
        stir(camps, moves, Position(0, known.count, 1.0), numbers, 1.2)
    return _best_few(camps, known)


def _shape(population: Population) -> tuple[int, int]:
    return population.batch.groups, population.batch.particles


def _heights(population: Population, theta: Floats, count: int) -> Floats:
    """Leaves the particles at `theta`."""
    population.place(theta)
    population.open_tail(0, count)
    heights = population.log_target(Position(0, count, 1.0))
    return np.where(heights < np.inf, heights, -np.inf)


def _uphill(points: Population, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Along one axis at a time. Returns where each point ends, and the SDs of its peak."""
    theta = points.engine.read(Array.current, 0, points.dims)
    heights = _heights(points, theta, count)
    quartiles = np.quantile(theta, [0.25, 0.75], axis=(1, 2), keepdims=True)
    steps = 0.4 * np.ptp(quartiles, axis=0) * rng.choice([-1, 1], theta.shape)
    for row in list(range(points.dims)) * _SWEEPS:
        before = theta[row].copy()
        theta[row] += steps[row]
        found = _heights(points, theta, count)
        is_higher = found > heights
        theta[row] = np.where(is_higher, theta[row], before)
        steps[row] *= np.where(is_higher, 2, np.where(found >= heights - _SLIGHT, -1.5, -0.5))
        heights = np.maximum(heights, found)
    return theta, _STEPS_TO_AN_SD * np.abs(steps)


def _distinct(theta: Floats, widths: Floats, most: int) -> list[int]:
    """The first point of each peak."""
    left, peaks = np.arange(theta.shape[1]), list[int]()
    while len(left) and len(peaks) < most:
        peaks.append(first := int(left[0]))
        left = left[(abs(theta[:, left] - theta[:, [first]]) > _APART * widths[:, [first]]).any(0)]
    return peaks


def _own_fits(population: Population, known: Station) -> Mixture:
    fit = mixtures.gaussian(population, population.batch.groups, known.proposal.dof)
    # Each was fitted to the next group.
    return Mixture(fit.weights, np.roll(fit.means, 1, 0), 1.1 * np.roll(fit.factors, 1, 0), fit.dof)


def _best_few(population: Population, known: Station) -> list[Mixture]:
    fit, heights = (
        _own_fits(population, known),
        population.log_target(Position(0, known.count, 1.0)),
    )
    volumes = np.log(np.diagonal(fit.factors[:, 0], 0, 1, 2)).sum(axis=1)
    with np.errstate(invalid="ignore"):
        weights = np.median(heights - population.log_density(known.proposal), axis=1)
        masses = np.median(heights, axis=1) + volumes
    best = [j for j in np.argsort(-masses) if weights[j] > known.level + TOO_THIN][:_FINDS]
    return [Mixture(fit.weights[[j]], fit.means[[j]], fit.factors[[j]], fit.dof) for j in best]
