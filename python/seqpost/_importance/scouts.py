"""Small searches that do not pass through the early data."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._algorithm import mixtures
from .._algorithm.moves import MixtureMoves
from .._algorithm.plan import Mixture, Position
from .._algorithm.policies import increase_for
from .._algorithm.population import Population
from .._ground.errors import InputError
from .._ground.settings import Settings
from .proposals import stir
from .weights import flattened

# Mixed precision's rounding, times a higher power, would be a nat.
_HIGHEST_POWER = 1000
_MOST_CLIMBS = 20
_MOST_CYCLES = 2000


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
