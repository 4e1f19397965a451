"""Makes one proposal of several, and fits it to one target.

Only fresh draws from the result are weighed, so nothing here can bias an estimate.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._algorithm import mixtures
from .._algorithm.moves import Rota, tuned
from .._algorithm.plan import Mixture, Position, Station, Step
from .._algorithm.population import Population
from .._ground.seeds import host_generator
from .._ground.settings import MOST_COMPONENTS
from .weights import divergence, flattened, level_and_variance, log_mean

# Weights' variances that are good enough between the dates of interest, and at them.
ROUGHLY, FINELY = 4.0, 0.03
_MOVE_ABOVE, _MOST_FITS = 10, 10
# Fitting flattens the weights until they leave this relative sample size.
_LEAST_RSS = 0.05
# A minor mode gets this share of the draws at the least, so that its weights stay small.
_LEAST_WEIGHT = 0.004
# The most leaves room in the kernels for the rungs of ladders.
_FEW, _MOST = 4, 44
_TAILS = (3, 5, 8, 12, 20, 40, 100)
# A proposal that is this many times too thin somewhere cannot be said to cover that place.
TOO_THIN = math.log(30)


def pooled(
    parts: Sequence[Mixture], dof: int, most: int = MOST_COMPONENTS + 1, price: float = 0.0
) -> Mixture:
    """Equal shares of each part and of each of its folds, as one fold of `most` components at most.

    Any pair that adds less than `price` to the fit is merged too.
    """
    weight = np.concatenate([part.weights.ravel() / len(part.weights) for part in parts])
    mean = np.concatenate([np.concatenate(part.means) for part in parts])
    scale = np.concatenate([np.concatenate(part.scales) for part in parts])
    kept = np.arange(len(weight))
    while len(kept) > (1 if price else most):
        limit = price if len(kept) <= most else None
        if (freed := mixtures.merge_cheapest(weight, mean, scale, kept, limit)) is None:
            break
        kept = kept[kept != freed]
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


def floored(mixture: Mixture) -> Mixture:
    weights = np.maximum(mixture.weights, _LEAST_WEIGHT)
    return dataclasses.replace(mixture, weights=weights / weights.sum())


def stir(
    population: Population, moves: Rota, at: Position, numbers: Iterator[int], enough: float
) -> None:
    """Metropolis steps, until each particle has moved `enough` times on average, or for a round."""
    cycle, moved, done, more = next(numbers), 0.0, 0, 2
    while moved < enough and done < Rota.ROUND:
        steps = moves.next(cycle, range(done, min(done + more, Rota.ROUND)), at)
        found = population.mutate(steps, at, [next(numbers) for _ in steps], tuning=moves.TUNING)
        done += len(tuned(moves, steps, found))
        moved += float(found.acceptance @ np.minimum(found.sizes, 1))
        more = min(math.ceil((enough - moved) * done / max(moved, 1e-3)), 2 * done)


class Bench:
    """One group of particles on which to try proposals. `numbers` counts its random steps."""

    def __init__(self, population: Population, components: int, numbers: Iterator[int]) -> None:
        self.population, self.numbers = population, numbers
        self.room = mixtures.room_for_components(population.batch.particles, population.dims)
        self._components = components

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
            unseen = logs[(theirs > logs + TOO_THIN) & (theirs > level + TOO_THIN)]
        if len(unseen) < 2:
            return -math.inf
        # One lucky draw in a tail is no mode.
        return float(np.logaddexp.reduce(np.sort(unseen)[:-1]) - math.log(logs.size) - level)

    def settle(self, count: int, parts: Sequence[Mixture], dof: int, good: float) -> Station:
        """Draws, resamples, moves and refits, until the weights' variance is `good` or stops falling."""
        population, at, thorough = self.population, Position.whole(count), good < ROUGHLY
        fitted = proposal = pooled(parts, dof, MOST_COMPONENTS)
        moves, gaps, rough = Rota(population.dims, {}), [math.inf], math.inf
        last = Station(count, proposal, -math.inf, math.inf)
        for attempt in range(_MOST_FITS):
            # Where few draws count, particles that are kept and moved come to say more than they.
            keep = thorough and attempt > 1 and rough > _MOVE_ABOVE
            if keep:
                population.metropolis(Step("independent", 1.0, proposal), at, next(self.numbers))
            logs = population.proposed_log_weights() if keep else self.draw(proposal, at)
            found = Station(count, proposal, *level_and_variance(logs))
            if found.level == -math.inf:
                return last
            gaps.append(divergence(logs))
            # The variance that log-normal weights would have. One huge weight barely moves it.
            rough = min(found.variance, math.expm1(2 * gaps[-1]))
            noise = math.sqrt(min((last.variance + found.variance) / logs.size, 1))
            is_rising = found.level > last.level + 3 * noise + 0.1
            is_stalled = gaps[-1] > (0.9 if thorough else 0.7) * gaps[-2]
            if rough > 1:  # Components that were just split need another fit.
                is_stalled &= attempt > 1 + thorough + 2 * keep
            if attempt > thorough and not is_rising and (found.variance < good or is_stalled):
                break
            if not keep or is_rising:
                if keep:
                    logs = self.draw(proposal, at)
                population.adopt(flattened(logs, _LEAST_RSS))
                population.resample("systematic", next(self.numbers))
            if rough > (_MOVE_ABOVE if thorough else 1):
                moves.use(proposal, mixtures.within(fitted))
                stir(population, moves, at, self.numbers, 0.6)
            fitted, last = self._refitted(fitted, rough, thorough), found
            # A fit that misses some of the shape is safer a little wide.
            widening = 1 + (rough > 1) * 0.7 / max(population.dims, 14)
            proposal = self.guarded(
                dataclasses.replace(fitted, factors=widening * fitted.factors), rough
            )
        return found

    def guarded(self, fitted: Mixture, variance: float = 0.0) -> Mixture:
        """The guard's share grows with the doubt."""
        least = 0.005 if self.population.model.has_one_peak() else 0.03
        return mixtures.guarded(fitted, 0.12 if variance > _MOVE_ABOVE else least)

    def _refitted(self, fitted: Mixture, variance: float, thorough: bool) -> Mixture:
        rng = host_generator(*self.population.batch.stream, "split", next(self.numbers))
        count = min(self.room, self._components if variance > 0.1 else min(_FEW, self._components))
        if thorough and variance > 1:  # Then more components repay their cost.
            count = min(
                self.room, max(count, 2 * fitted.weights.size), 5 * self._components + 4, _MOST
            )
        # Akaike's price for a component, allowing that half of the particles are copies.
        price = 2 * (self.population.dims + 1) ** 2 / self.population.batch.particles
        fitted = self.em(
            pooled([self.em(grown(fitted, count, rng), 2)], fitted.dof, _MOST, price), 1
        )
        if thorough and (variance < 1 or self.room < _FEW * 2):
            fitted = self._with_best_tails(fitted)
        return floored(fitted)

    def em(self, fitted: Mixture, iterations: int) -> Mixture:
        return self.population.fit_mixture(fitted, 1, iterations)

    def _with_best_tails(self, fitted: Mixture) -> Mixture:
        """The mean weight over the posterior is the second moment over the proposal, and is free."""
        target = self.population.log_target(Position.whole(0))

        def cost(one: Mixture) -> float:
            with np.errstate(invalid="ignore"):
                logs = target - self.population.log_density(self.guarded(one))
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
