"""Small searches that do not pass through the early data."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._algorithm import mixtures
from .._algorithm.moves import MixtureMoves, Rota
from .._algorithm.plan import Mixture, Position, Station
from .._algorithm.policies import increase_for
from .._algorithm.population import Population
from .._ground.errors import InputError
from .._ground.settings import Settings
from .proposals import TOO_THIN, stir
from .weights import flattened

# Mixed precision's rounding, times a higher power, would be a nat.
_HIGHEST_POWER = 1000
_MOST_CLIMBS = 20
_MOST_CYCLES = 2000
_TRIBES_RSS, _FINDS = 0.4, 6


class Scout:
    def __init__(self, population: Population, settings: Settings, numbers: Iterator[int]) -> None:
        self._population, self._numbers = population, numbers
        self._settings = dataclasses.replace(settings, components=min(settings.components, 4))

    def search(self, count: int) -> list[Mixture]:
        """Tempers the first `count` observations from the prior up to power 1.

        Returns the last mixture and a few before it, in which a minor mode has more weight.
        """
        self._population.draw_prior(next(self._numbers))
        self._population.open_tail(0, count)
        found = [one for _, one in self._anneal(count, 0.0, 1.0, 0.3, _MOST_CYCLES)]
        return [found[-back] for back in (1, 2, 3, 5) if back <= len(found)]

    def climb(self, count: int, proposal: Mixture) -> list[Mixture]:
        """Goes on past power 1, where a narrow peak outweighs the broad one that hides it.

        Each peak is returned as wide as it would be at power 1, if it were normal.
        """
        population, peaks, mark = self._population, [], 10.0
        try:
            logs = population.importance_draw(
                proposal, Position(0, count, 1.0), next(self._numbers)
            )
            # A draw that lands on a peak would take all the weight, and leave nothing to fit it by.
            population.adopt(flattened(logs, 0.5))
            for power, found in self._anneal(count, 1.0, _HIGHEST_POWER, 0.1, _MOST_CLIMBS):
                if power >= mark:
                    peaks.append(dataclasses.replace(found, factors=found.factors * power**0.5))
                    mark = min(10 * power, _HIGHEST_POWER)
        except InputError:
            # The climb has left the posterior, for where the likelihood is unbounded.
            return peaks
        return [*peaks, self._around_the_top(count, proposal)]

    def _around_the_top(self, count: int, broad: Mixture) -> Mixture:
        """The broad shape at several widths, in case the climb collapsed onto one point of a peak."""
        heights = np.nan_to_num(self._population.log_target(Position(0, count, 1.0)), nan=-np.inf)
        theta = self._population.dump()[0][: self._population.dims].reshape(-1, heights.size)
        widths = 3.0 ** -np.arange(1, 5)
        means = np.tile(theta[:, heights.argmax()], (1, len(widths), 1))
        factors = mixtures.within(broad).factors * widths[:, None, None]
        return Mixture(np.full((1, len(widths)), 1 / len(widths)), means, factors, broad.dof)

    def _anneal(
        self, count: int, power: float, goal: float, threshold: float, most: int
    ) -> Iterator[tuple[float, Mixture]]:
        population = self._population
        moves = MixtureMoves(population, self._settings, {})

        def rss(increase: float) -> float:
            return float(population.preview_tail(increase).rss()[1])

        for _ in range(most):
            left = goal - power
            now = population.preview_tail(left)
            if not np.isfinite(now.log_mean[1]).all():
                return
            wanted = threshold * float(now.rss()[0])
            increase = left if now.rss()[1] >= wanted else increase_for(wanted, rss, left)
            population.engine.absorb_tail(increase)
            power = goal if increase >= left else max(power + increase, math.nextafter(power, goal))
            population.resample("systematic", next(self._numbers))
            stir(population, moves, Position(0, count, power), self._numbers, 1.2)
            assert moves.fitted
            yield power, moves.fitted
            if power == goal:
                return


def tribes(
    population: Population, count: int, known: Station, numbers: Iterator[int]
) -> list[Mixture]:
    """Many small groups, each tempered apart, and the best few that end where `known` is thin.

    One large population gives up every mode but the heaviest. These keep the basins they began in.
    """
    groups, power, moves = population.batch.groups, 0.0, Rota(population.dims, {})

    def rss(increase: float) -> float:
        weights = population.preview_tail(increase)
        with np.errstate(invalid="ignore"):
            return float(
                np.median(
                    np.nan_to_num(np.exp(2 * weights.log_mean[1] - weights.log_mean_square[1]))
                )
            )

    def own_fits() -> Mixture:
        fit = mixtures.gaussian(population, groups, known.proposal.dof)  # Each is the next group's.
        return Mixture(
            fit.weights, np.roll(fit.means, 1, 0), 1.1 * np.roll(fit.factors, 1, 0), fit.dof
        )

    population.draw_prior(next(numbers))
    population.open_tail(0, count)
    for _ in range(_MOST_CYCLES):
        left = 1 - power
        increase = left if rss(left) >= _TRIBES_RSS else increase_for(_TRIBES_RSS, rss, left)
        dead = population.preview_tail(increase).log_mean[1] == -np.inf
        population.engine.absorb_tail(increase)
        population.set_aside(dead, 0.0)
        power = 1.0 if increase >= left else power + increase
        population.resample("systematic", next(numbers))
        moves.use(fit := own_fits(), fit)
        stir(population, moves, Position(0, count, power), numbers, 0.8)
        if power == 1:
            break
    fit, heights = own_fits(), population.log_target(Position(0, count, 1.0))
    with np.errstate(invalid="ignore"):
        is_new = (
            np.median(heights - population.log_density(known.proposal), axis=1)
            > known.level + TOO_THIN
        )
        masses = np.median(heights, axis=1) + np.log(np.diagonal(fit.factors[:, 0], 0, 1, 2)).sum(
            axis=1
        )
    best = [j for j in np.argsort(-masses) if is_new[j]][:_FINDS]
    return [Mixture(fit.weights[[j]], fit.means[[j]], fit.factors[[j]], fit.dof) for j in best]
