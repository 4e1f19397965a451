"""The weighted points that a mixture is fitted to.

Fresh draws say little about where the mixture is too thin, since few of them land there. Metropolis
chains gather in just those places, and stay until the mixture covers them.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats

from ..smc import mixtures
from ..smc.design import Mixture, Position, Proposal, Step
from ..smc.population import Population
from . import annealing
from .weights import LARGEST_WEIGHT, log_mean, tempered, variance

_ACCEPTANCE, _POOR = 0.3, 5
# A minor mode has more than its share of fresh draws, so their weights are small. They are leant away
# from, and thinned, by no more than this factor, or the mode would seem negligible and be dropped.
_FLOOR = 0.1
# Where a weight is this many times the mean, hardly one draw of an estimate will land.
_UNREACHED = math.log(1e5)


class Sample(NamedTuple):
    """The points are the population's particles. Each array is (groups, particles)."""

    # The log weights of fresh draws, by which the mixture is judged.
    logs: Floats
    # These sum to one, and lean to where the mixture is thin.
    weights: Floats
    # In proportion to each point's part in the variance of the importance weights.
    needs: Floats


class Sampler:
    def __init__(self, population: Population) -> None:
        self.population, self._numbers = population, itertools.count()
        self._chains: Floats | None = None
        self._step_size = 2 / math.sqrt(population.dims)

    def pilot(self, proposal: Proposal, rounds: int = 1) -> Floats:
        """Log weights of fresh draws, by round. The last round's stay in the population."""
        found = []
        for _ in range(rounds):
            annealing.draw(self.population, proposal, next(self._numbers))
            found.append(annealing.log_weights(self.population))
        return np.array(found)

    def tuned(self, proposal: Proposal) -> Proposal:
        """With a step size that suits the acceptance in the last pilot."""
        accepted = self.population.engine.moments(Array.accepted, 1)[..., 0].mean()
        return proposal._replace(step_size=min(_adapted(proposal.step_size, accepted), 1))

    @np.errstate(all="ignore")
    def unreached(self, proposal: Proposal, probe: Mixture) -> float:
        """The posterior's mass where the proposal is too thin, over that which it does reach.

        It is estimated by importance sampling from `probe`.
        """
        population, log_ml = self.population, log_mean(self.pilot(proposal))
        logs = self.pilot(Proposal(proposal.count, probe))[0]
        # This step gives the proposal's density, and moves no point at which that is too thin.
        number = next(self._numbers) * annealing.MOST_STEPS[Proposal]
        at = Position.whole(proposal.count)
        population.metropolis(Step("independent", 1.0, proposal.mixture), at, number)
        ratios = population.log_target(at) - population.engine.read(Array.log_proposals, 0, 1)[0]
        is_thin = ratios > log_ml + _UNREACHED
        return float(np.exp(log_mean(np.where(is_thin, logs, -np.inf)) - log_ml))

    def fresh(self, proposal: Proposal) -> Sample:
        logs = self.pilot(proposal)[0]
        weights = tempered(logs) if logs.max() > -np.inf else np.zeros(logs.shape)
        return Sample(logs, weights, weights**2)

    @np.errstate(all="ignore")
    def with_chains(
        self, proposal: Proposal, local: Mixture, last: Sample, rng: np.random.Generator
    ) -> Sample:
        """Each chain takes a random-walk step and an independent one, whose proposal is a fresh draw.

        The chains start from the `last` sample.
        """
        population, dims, even = self.population, self.population.dims, np.zeros(last.logs.shape)
        if self._chains is None:
            population.reweigh(np.log(last.weights + 1e-300))
            population.resample("systematic", 0)
        else:
            population.restore(self._chains, even)
        steps = [
            Step("random_walk", self._step_size, mixtures.within(local)),
            Step("independent", 1.0, proposal.mixture),
        ]
        numbers = [next(self._numbers) * annealing.MOST_STEPS[Proposal] for _ in steps]
        tallies = population.mutate(steps, Position.whole(proposal.count), numbers)
        self._step_size = _adapted(self._step_size, tallies.acceptance[0])
        chains = self._chains = population.dump()[0]
        fresh = population.engine.read(Array.proposed, 0, len(chains))
        rows = dims + CloudRow.log_prior, dims + CloudRow.log_likelihood
        logs = np.array([cloud[rows[0]] + cloud[rows[1]] for cloud in (chains, fresh)])
        logs -= population.engine.read(Array.log_proposals, 0, 2)
        logs = np.where(logs < np.inf, logs, -np.inf)
        ratios = np.nan_to_num(np.exp(np.minimum(logs - log_mean(logs[1]), 50)))
        # Together they are draws from the mixture plus `share` times the posterior. The chains repeat
        # themselves from round to round, so they count for much only where fresh draws are poor.
        share = 1 / (1 + _POOR / max(variance(logs[1]), _FLOOR))
        each = ratios / (1 + share * ratios) * ratios.clip(_FLOOR, LARGEST_WEIGHT)
        each[0] *= share
        # Each slot keeps one of its two points, mostly the heavier, which halves the work of a fit.
        chance = np.fmax(each[1] / each.sum(axis=0), _FLOOR)
        is_fresh = rng.random(chance.shape) < chance
        weights = np.where(is_fresh, each[1] / chance, each[0] / (1 - chance))
        population.restore(np.where(is_fresh, fresh, chains), even)
        needs = weights * np.where(is_fresh, ratios[1], ratios[0])
        return Sample(logs[1], weights / weights.sum(), needs)


def _adapted(size: float, accepted: float) -> float:
    return size * math.exp(2 * (accepted - _ACCEPTANCE))
