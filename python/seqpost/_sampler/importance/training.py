"""Draws the weighted points that a mixture is fitted to, and the pilots that it is judged by.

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
from .weights import LARGEST_WEIGHT, log_mean, tempered_weights, weight_variance

# Step sizes are tuned to accept this share of their proposals.
_TARGET_ACCEPTANCE = 0.3
# A chain counts for half as much as a fresh draw when the draws' weights have this variance.
_POOR_VARIANCE = 5
# The chains always count for as much as they would at this variance.
_LEAST_VARIANCE = 0.1
# A minor mode has more than its share of fresh draws, so their weights are small. They are
# discounted and thinned by no more than this factor, or the mode would seem negligible and be dropped.
_LEAST_FACTOR = 0.1
# Where a weight is 100,000 times the mean, hardly one draw of an estimate will land.
_UNREACHED_LOG_WEIGHT = math.log(1e5)


class TrainingSample(NamedTuple):
    """Weights for the points that the population holds. Each array is (groups, particles)."""

    # The log importance weights of fresh draws, by which the mixture is judged.
    fresh_log_weights: Floats
    # The weights to fit by. They sum to one, and favour the places where the mixture is too thin.
    weights: Floats
    # These are proportional to each point's part in the variance of the importance weights.
    variance_shares: Floats


class TrainingSampler:
    """Makes all the draws for learning at one date, each round with new random numbers."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self._round_numbers = itertools.count()
        self._chains: Floats | None = None
        self._walk_size = 2 / math.sqrt(population.dims)

    def pilot(self, proposal: Proposal, rounds: int = 1) -> Floats:
        """Returns the log weights of fresh draws, by round. The population keeps the last round."""
        log_weights = []
        for _ in range(rounds):
            annealing.draw(self.population, proposal, next(self._round_numbers))
            log_weights.append(annealing.log_weights(self.population))
        return np.array(log_weights)

    def tune_step_size(self, proposal: Proposal) -> Proposal:
        """Returns the proposal with a step size that suits the acceptance in the last pilot."""
        step_size = _adapt_size(proposal.step_size, self.population.last_acceptance())
        return proposal._replace(step_size=min(step_size, 1))

    @np.errstate(all="ignore")
    def unreached_mass(self, proposal: Proposal, probe: Mixture) -> float:
        """Estimates the posterior's mass where the proposal is too thin, relative to the rest.

        The estimate is by importance sampling from `probe`.
        """
        population, at = self.population, Position.whole(proposal.count)
        log_ml = log_mean(self.pilot(proposal))
        probe_log_weights = self.pilot(Proposal(proposal.count, probe))[0]
        # This step gives the proposal's density, and moves no point at which that is too thin.
        step = Step("independent", 1.0, proposal.mixture)
        population.metropolis(step, at, self._next_step_number())
        log_target = population.log_target(at)
        log_proposal = population.engine.read(Array.log_proposals, 0, 1)[0]
        is_thin = log_target - log_proposal > log_ml + _UNREACHED_LOG_WEIGHT
        return float(np.exp(log_mean(np.where(is_thin, probe_log_weights, -np.inf)) - log_ml))

    def draw_fresh(self, proposal: Proposal) -> TrainingSample:
        """Returns a sample of fresh draws alone, with tempered weights."""
        log_weights = self.pilot(proposal)[0]
        if log_weights.max() > -np.inf:
            weights = tempered_weights(log_weights)
        else:
            weights = np.zeros(log_weights.shape)
        return TrainingSample(log_weights, weights, weights**2)

    @np.errstate(all="ignore")
    def draw_with_chains(
        self, proposal: Proposal, fitted: Mixture, last: TrainingSample, rng: np.random.Generator
    ) -> TrainingSample:
        """Returns a sample of fresh draws and Metropolis chains, weighted as one of the posterior.

        `fitted` is the proposal's mixture without its defensive component. In their first round,
        the chains start from the `last` sample.
        """
        population = self.population
        chains, fresh = self._step_chains(proposal, fitted, last)
        # Each of these arrays has the chains in its first row, and the fresh draws in its second.
        prior, likelihood = (
            population.dims + row for row in (CloudRow.log_prior, CloudRow.log_likelihood)
        )
        log_weights = np.array([cloud[prior] + cloud[likelihood] for cloud in (chains, fresh)])
        log_weights -= population.engine.read(Array.log_proposals, 0, 2)
        log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
        ratios = np.nan_to_num(np.exp(np.minimum(log_weights - log_mean(log_weights[1]), 50)))

        # Together they are draws from the mixture plus `chain_share` times the posterior (Veach
        # and Guibas, 1995). The chains repeat themselves from round to round, so they count for
        # much only where the fresh draws are poor.
        variance = max(weight_variance(log_weights[1]), _LEAST_VARIANCE)
        chain_share = 1 / (1 + _POOR_VARIANCE / variance)
        emphasis = ratios.clip(_LEAST_FACTOR, LARGEST_WEIGHT)
        both = ratios / (1 + chain_share * ratios) * emphasis
        both[0] *= chain_share

        # Each slot keeps one of its two points, mostly the heavier, which halves the work of a fit.
        fresh_chance = np.fmax(both[1] / both.sum(axis=0), _LEAST_FACTOR)
        is_fresh = rng.random(fresh_chance.shape) < fresh_chance
        weights = np.where(is_fresh, both[1] / fresh_chance, both[0] / (1 - fresh_chance))
        population.restore(np.where(is_fresh, fresh, chains), np.zeros(weights.shape))
        variance_shares = weights * np.where(is_fresh, ratios[1], ratios[0])
        return TrainingSample(log_weights[1], weights / weights.sum(), variance_shares)

    def _step_chains(
        self, proposal: Proposal, fitted: Mixture, last: TrainingSample
    ) -> tuple[Floats, Floats]:
        """Gives each chain a random-walk step and then an independent one.

        Returns the chains' cloud, and that of the independent step's proposals, which are the
        round's fresh draws.
        """
        population = self.population
        if self._chains is None:
            population.set_log_weights(np.log(last.weights + 1e-300))
            population.resample("systematic", 0)
        else:
            population.restore(self._chains, np.zeros(last.weights.shape))
        steps = [
            Step("random_walk", self._walk_size, mixtures.average_component(fitted)),
            Step("independent", 1.0, proposal.mixture),
        ]
        step_numbers = [self._next_step_number() for _ in steps]
        tallies = population.mutate(steps, Position.whole(proposal.count), step_numbers)
        self._walk_size = _adapt_size(self._walk_size, tallies.acceptance[0])
        self._chains, _ = population.dump()
        return self._chains, population.engine.read(Array.proposed, 0, len(self._chains))

    def _next_step_number(self) -> int:
        return next(self._round_numbers) * annealing.STEP_NUMBERS_PER_ROUND[Proposal]


def _adapt_size(step_size: float, acceptance: float) -> float:
    return step_size * math.exp(2 * (acceptance - _TARGET_ACCEPTANCE))
