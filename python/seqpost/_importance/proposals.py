"""Makes one proposal of several, and fits it to one target.

Only fresh draws from the result are weighed, so nothing here can bias an estimate.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._algorithm import mixtures
from .._algorithm.moves import Rota
from .._algorithm.plan import Mixture, Position, Station
from .._algorithm.population import Population
from .._ground.seeds import host_generator
from .._ground.settings import MOST_COMPONENTS
from .weights import flattened, level_and_variance, log_mean

_LEAST_RSS = 0.05
# A minor mode gets this share of the draws at the least, so that its weights stay small.
_LEAST_WEIGHT = 0.004
_TAILS = (3, 5, 8, 12, 20, 40, 100)
# A proposal that is this many times too thin somewhere cannot be said to cover that place.
_TOO_THIN = math.log(30)


def pooled(parts: Sequence[Mixture], dof: int, most: int = MOST_COMPONENTS + 1) -> Mixture:
    """Equal shares of each part and of each of its folds, as one fold of `most` components at most."""
    # Any components past these are rungs of ladders, which are made afresh.
    body = np.s_[:, : MOST_COMPONENTS + 1]
    weight = np.concatenate([(p.weights[body] / p.weights[body].sum()).ravel() for p in parts])
    mean = np.concatenate([np.concatenate(part.means[body]) for part in parts])
    scale = np.concatenate([np.concatenate(part.scales[body]) for part in parts])
    kept, price = np.arange(len(weight)), np.ones(len(weight))
    while len(kept) > most:  # The most alike, however heavy: a light mode must stay apart.
        kept = kept[kept != mixtures.merge_cheapest(weight, mean, scale, kept, price, math.inf)]
    factors = mixtures.cholesky(scale[kept], mean[kept])
    return Mixture(weight[None, kept] / len(parts), mean[None, kept], factors[None], dof)


def grown(mixture: Mixture, count: int, rng: np.random.Generator) -> Mixture:
    if (have := mixture.weights.shape[1]) >= count:
        return mixture
    parts = (mixture.weights, mixture.means, mixture.scales)
    weight, mean, scale = (np.resize(part[0], (count, *part.shape[2:])) for part in parts)
    for free in range(have, count):
        mixtures.split(weight, mean, scale, int(weight[:free].argmax()), free, rng)
    return Mixture(weight[None], mean[None], mixtures.cholesky(scale, mean)[None], mixture.dof)


def stir(
    population: Population, moves: Rota, at: Position, numbers: Iterator[int], enough: float
) -> None:
    """Metropolis steps, until each particle has moved `enough` times on average, or for a round."""
    cycle, moved = next(numbers), 0.0
    for number in range(Rota.ROUND):
        step = moves.next(cycle, number)
        acceptance = float(population.metropolis(step, at, next(numbers)).mean())
        moves.tune(step, acceptance)
        if (moved := moved + acceptance * min(step.size, 1)) >= enough:
            return


class Bench:
    """One group of particles on which to try proposals. `numbers` counts its random steps."""

    def __init__(self, population: Population, components: int, numbers: Iterator[int]) -> None:
        self.population, self.numbers = population, numbers
        self.room = mixtures.room_for_components(population.batch.particles, population.dims)
        self._components = min(self.room, components)

    def draw(self, proposal: Mixture, at: Position) -> np.ndarray:
        return self.population.importance_draw(proposal, at, next(self.numbers))

    def try_out(self, count: int, proposal: Mixture) -> Station:
        logs = self.draw(proposal, Position.whole(count))
        return Station(count, proposal, *level_and_variance(logs))

    def missed(self, covering: Mixture, level: float, other: Mixture, count: int) -> float:
        """The log of the mass that `other` sees and `covering` does not, over that at `level`."""
        population, at = self.population, Position.whole(count)
        logs = self.draw(other, at)
        population.adopt(logs)
        with np.errstate(invalid="ignore"):
            theirs = population.log_target(at) - population.log_density(covering)
            unseen = logs[(theirs > logs + _TOO_THIN) & (theirs > level + _TOO_THIN)]
        if len(unseen) < 2:
            return -math.inf
        # One lucky draw in a tail is no mode.
        return float(np.logaddexp.reduce(np.sort(unseen)[:-1]) - math.log(logs.size) - level)

    def settle(self, count: int, parts: Sequence[Mixture], dof: int, thorough: bool) -> Station:
        """Draws, resamples, moves and refits, until the weights stop improving."""
        population, at = self.population, Position.whole(count)
        fitted = proposal = pooled(parts, dof, MOST_COMPONENTS)
        moves, last = Rota(population.dims, {}), None
        for attempt in range(12):
            logs = self.draw(proposal, at)
            found = Station(count, proposal, *level_and_variance(logs))
            if found.level == -math.inf:
                return last or found
            if last and attempt > thorough and self._has_settled(last, found, thorough):
                break
            population.adopt(flattened(logs, _LEAST_RSS))
            population.resample("systematic", next(self.numbers))
            if found.variance > 0.5:
                moves.use(proposal, mixtures.within(fitted))
                stir(population, moves, at, self.numbers, 1.0 if found.variance > 4 else 0.5)
            fitted, last = self._refitted(fitted, thorough), found
            proposal = self._guarded(fitted)
        return found

    def _guarded(self, fitted: Mixture) -> Mixture:
        has_one_peak = self.population.model.has_one_peak()
        return mixtures.guarded(fitted, 0.005) if has_one_peak else mixtures.guarded(fitted)

    def _has_settled(self, last: Station, found: Station, thorough: bool) -> bool:
        size = self.population.batch.particles
        noise = math.sqrt((last.variance + found.variance) / size)
        if found.level > last.level + 3 * noise + 0.1:
            return False
        good = 0.03 if thorough else 4
        return found.variance < good or found.variance > (0.8 if thorough else 0.5) * last.variance

    def _refitted(self, fitted: Mixture, thorough: bool) -> Mixture:
        rng = host_generator(*self.population.batch.stream, "split", next(self.numbers))
        fitted = self.em(grown(fitted, self._components, rng), 6 if thorough else 3)
        if self.room < 2 and fitted.weights.size > 1:
            # So many dimensions leave too few particles for two alike. Two modes stay apart.
            single = self.em(pooled([fitted], fitted.dof, 1), 2)
            fitted = min(single, fitted, key=lambda one: self._overfitted_cost(one))
        if thorough:
            fitted = self._with_best_tails(fitted)
        weights = np.maximum(fitted.weights, _LEAST_WEIGHT)
        return dataclasses.replace(fitted, weights=weights / weights.sum())

    def em(self, fitted: Mixture, iterations: int) -> Mixture:
        for _ in range(iterations):
            fitted = mixtures.em_step(self.population, fitted, 1)
        return fitted

    def _overfitted_cost(self, fitted: Mixture) -> float:
        """Akaike's criterion for each particle, allowing that half of them are copies."""
        numbers = fitted.weights.size * (self.population.dims + 1) ** 2 / 2
        return float(
            2 * numbers / self.population.batch.particles
            - self.population.log_density(fitted).mean()
        )

    def _with_best_tails(self, fitted: Mixture) -> Mixture:
        """The mean weight over the posterior is the second moment over the proposal, and is free."""
        target = self.population.log_target(Position.whole(0))

        def cost(one: Mixture) -> float:
            with np.errstate(invalid="ignore"):
                logs = target - self.population.log_density(self._guarded(one))
            return float(log_mean(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)))

        dims = self.population.dims
        lightest = 40 + dims if self.population.model.has_one_peak() else dims + 3
        if fitted.dof > lightest:
            fitted = self.em(dataclasses.replace(fitted, dof=lightest), 1)
        least = cost(fitted)
        heavier = [dof for dof in reversed(_TAILS) if dof < fitted.dof]
        for side in (heavier, [dof for dof in _TAILS if fitted.dof < dof <= lightest]):
            start = fitted
            for dof in side:
                other = self.em(dataclasses.replace(fitted, dof=dof), 1)
                if not (price := cost(other)) < least:
                    break
                fitted, least = other, price
            if fitted is not start:
                break
        return fitted
