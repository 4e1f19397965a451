"""Learns a mixture proposal for one date at a time. Every draw made here is thrown away."""

import dataclasses
import functools
import math

import numpy as np

from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from ..particles.job import ADAPTIVE_PASS, USUAL_TOTAL, Job
from ..smc import mixtures
from ..smc.design import InnerDesign, Mixture, Proposal
from ..smc.population import Batch, Population
from . import annealing, mixture_fitting
from .effort import Effort, effort_along_record
from .evaluator import Evaluator
from .search import Search
from .training import TrainingSample, TrainingSampler
from .weights import largest, pareto_k, tail_length, weight_variance

# One wide component takes this share of the draws, and bounds the weight of a point that the fit
# missed (Hesterberg, 1995).
_DEFENSIVE_SHARE = 0.05
# Weights whose variance is this small are good enough, however heavy their tail looks.
_TINY_VARIANCE = 0.25
# Once draws are annealed, more steps are added for a heavy tail only above this Pareto k.
_ANNEALED_PARETO_K = 0.7
# The Metropolis chains join after this many rounds of fresh draws alone.
_FRESH_ROUNDS = 3
# They wait a round more for each so many parameters, since the first fits then take longer and a
# chain hardly leaves its start.
_DIMS_PER_FRESH_ROUND = 40
# The last so many rounds add no components, so that the newest can settle.
_SETTLING_ROUNDS = 8
# Each date along the predictive record is this many times the one before.
_DATE_RATIO = 1.5
# A first mixture for the user's own draws has at most this many components.
_MOST_GIVEN_COMPONENTS = 8
# It takes this many steps of EM.
_GIVEN_EM_STEPS = 12


@dataclasses.dataclass
class MixtureLearner:
    """Learns the proposals of one job. Each date has a random stream of its own.

    `design` has the simulator's cycles, if the simulator ran.
    """

    job: Job
    design: InnerDesign
    device: Device

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        """The evaluator that the searches at all the dates share."""
        return Evaluator(self.job.model, self.device)

    def learn(self, count: int, effort: Effort, neighbours: list[Proposal]) -> Proposal | None:
        """Returns a proposal for the posterior after `count` observations.

        It starts from the simulator's mixture, the proposals of `neighbours` in time, and the
        posterior's peaks. Returns None if there are none of these.
        """
        sampler = TrainingSampler(self._population(effort, "learn", count))
        rng = host_generator(*sampler.population.batch.stream)
        relative_size = min(self.job.groups * self.job.particles / USUAL_TOTAL, 4)
        search_share = effort.search_share * relative_size
        search = Search(sampler.population, self._evaluator, count, search_share, rng)
        first = self._first_proposal(sampler, search, count, effort, neighbours, rng)
        if first is None:
            return None
        proposal = self._fit(sampler, *first, effort, rng)
        other_peaks = search.find_peaks_afresh() if effort.search_share == 1 else None
        if other_peaks is None:
            return proposal
        probe = mixture_fitting.pool([other_peaks], proposal.mixture.dof)
        return proposal._replace(unreached=sampler.unreached_mass(proposal, probe))

    def weak_date_between(self, earlier: Proposal, later: Proposal) -> int | None:
        """Returns a date between two proposals that their draws serve badly, if a pilot finds one."""
        if later.count - earlier.count < 2:
            return None
        effort = effort_along_record(self.job, later.count)
        population = self._population(effort, "pilot", earlier.count, later.count)
        annealing.draw(population, annealing.between_dates(earlier, later), 0)
        rss = population.follow(earlier.count, later.count, with_pit=False).rss()[:-1]
        weak = np.flatnonzero(rss[1:] < min(2 / effort.tolerable_variance, rss[0] / 5))
        if not weak.size:
            return None
        return earlier.count + 1 + int(weak[len(weak) // 2])

    def _first_proposal(
        self,
        sampler: TrainingSampler,
        search: Search,
        count: int,
        effort: Effort,
        neighbours: list[Proposal],
        rng: np.random.Generator,
    ) -> tuple[Proposal, TrainingSample] | None:
        """Pools what is known already, and the peaks if that may not be enough, and draws from it."""
        dims = sampler.population.dims
        # Heavy tails are safe, but in many dimensions they waste most of the draws.
        is_nearly_normal = self.job.model.has_one_peak() and count >= 10 * dims
        dof = 30 + dims if is_nearly_normal else max(4, dims - 6)

        def pool_and_draw(parts: list[Mixture]) -> tuple[Proposal, TrainingSample]:
            proposal = Proposal(count, mixture_fitting.pool(parts, dof))
            return proposal, sampler.draw_fresh(_with_defence(proposal))

        parts = [_without_defence(neighbour.mixture) for neighbour in neighbours]
        simulators = self._simulators_mixture(count)
        if simulators:
            parts.append(simulators)
        if self.job.start is not None:
            given = _fit_to_draws(sampler.population, self.job.start, dof, rng)
            return pool_and_draw([*parts, given])
        if parts and effort.search_share < 1:
            proposal, sample = pool_and_draw(parts)
            if weight_variance(sample.fresh_log_weights) <= effort.tolerable_variance:
                return proposal, sample
        peaks = search.find_peaks(parts)
        if peaks:
            parts.append(peaks)
        return pool_and_draw(parts) if parts else None

    def _fit(
        self,
        sampler: TrainingSampler,
        proposal: Proposal,
        sample: TrainingSample,
        effort: Effort,
        rng: np.random.Generator,
    ) -> Proposal:
        """Refits the mixture in rounds until its weights are good, and anneals if they never are."""
        population, rounds = sampler.population, effort.most_rounds
        fresh_rounds = _FRESH_ROUNDS + population.dims // _DIMS_PER_FRESH_ROUND
        growing_rounds = rounds - min(rounds // 2, _SETTLING_ROUNDS)
        for number in range(rounds):
            if sample.fresh_log_weights.max() == -np.inf:
                break
            may_grow = 0 < number < growing_rounds
            mixture = mixture_fitting.refit(
                population, proposal.mixture, sample, effort.most_components, may_grow, rng
            )
            # Keep the last mixture, not the one with the lowest variance: a mixture that misses a
            # mode never draws there, so its variance looks small.
            proposal = proposal._replace(mixture=mixture)
            defended = _with_defence(proposal)
            if number < fresh_rounds:
                sample = sampler.draw_fresh(defended)
            else:
                sample = sampler.draw_with_chains(defended, mixture, sample, rng)
            log_weights = sample.fresh_log_weights
            if number >= effort.fewest_rounds and _are_good(
                log_weights, effort.target_variance, effort.tolerable_pareto_k
            ):
                return defended._replace(variance=weight_variance(log_weights))

        defended = _with_defence(proposal)
        pilot = sampler.pilot(defended, effort.pilot_rounds)
        is_poor = not _are_good(pilot, effort.tolerable_variance, effort.tolerable_pareto_k)
        thorough = effort.thorough
        if is_poor and thorough and _median_variance(pilot) > thorough.target_variance:
            sampler = TrainingSampler(self._population(thorough, "further", proposal.count))
            return self._fit(sampler, proposal, sampler.draw_fresh(defended), thorough, rng)
        return _add_annealing(sampler, defended, pilot, effort)

    def _population(self, effort: Effort, *use: int | str) -> Population:
        """Returns room for one round of draws, on the random stream that `use` names."""
        job, groups = self.job, 32 if self.device.is_gpu else 8
        batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups, effort.draws // groups, use)
        return Population(
            job.model, batch, self.device, job.precision, self.design.settings.exchangeable
        )

    def _simulators_mixture(self, count: int) -> Mixture | None:
        """Returns the simulator's last proposal on reaching this date, if it made any."""
        cycles = [cycle for cycle in self.design.cycles if cycle.position.stop <= count]
        if not cycles or not cycles[-1].steps:
            return None
        # A random walk's proposal is a single normal, so any other step's says more.
        steps = cycles[-1].steps
        preferred = [step for step in steps if step.move != "random_walk"] or steps
        mixture = preferred[-1].proposal
        folds = slice(None) if count == self.job.model.size else slice(1)
        return Mixture(
            mixture.weights[folds], mixture.means[folds], mixture.factors[folds], mixture.dof
        )


def record_dates(first: int, size: int) -> list[int]:
    """Returns the first dates to learn at for a predictive record that starts after `first`.

    They run from the end backwards, so that each date starts from the modes that won later.
    """
    dates = [size]
    while dates[-1] > max(first, 1):
        dates.append(max(int(dates[-1] / _DATE_RATIO), first, 1))
    return dates


def _fit_to_draws(
    population: Population, draws: Floats, dof: int, rng: np.random.Generator
) -> Mixture:
    """Fits a mixture to the user's (dims, n) draws, with as many components as they can bear."""
    batch, (dims, count) = population.batch, draws.shape
    chosen = np.resize(rng.permutation(count), (batch.groups, batch.particles))
    population.place(population.ordering.sort(draws[:, chosen]))
    components = min(mixtures.room_for_components(count, dims), _MOST_GIVEN_COMPONENTS)
    return mixtures.MixtureFitter(population, components, dof).fit(None, _GIVEN_EM_STEPS, rng)


def _add_annealing(
    sampler: TrainingSampler, proposal: Proposal, pilot: Floats, effort: Effort
) -> Proposal:
    """Gives a proposal the fewest annealing steps that make its weights tolerable, or the most."""
    most_k = effort.tolerable_pareto_k if effort.pilot_rounds > 1 else math.inf
    for steps in effort.annealing_steps:
        if proposal.steps:
            most_k = max(most_k, _ANNEALED_PARETO_K)
        if _are_good(pilot, effort.tolerable_variance, most_k):
            break
        # Two rounds tune the step size, and the second is the new pilot.
        proposal = proposal._replace(steps=steps)
        for _ in range(2):
            pilot = sampler.pilot(proposal)
            proposal = sampler.tune_step_size(proposal)
    return proposal._replace(variance=weight_variance(pilot))


def _are_good(log_weights: Floats, most_variance: float, most_pareto_k: float) -> bool:
    """Returns whether the weights' variance and tail are within limits, or the variance is tiny."""
    tail = largest(log_weights, tail_length(log_weights.size))
    limit = most_variance if pareto_k(tail) < most_pareto_k else _TINY_VARIANCE
    return _median_variance(log_weights) <= limit


def _median_variance(log_weights: Floats) -> float:
    """Returns the median round's variance, from (groups, particles) or (rounds, groups, particles)."""
    rounds = log_weights.reshape(-1, *log_weights.shape[-2:])
    return float(np.median([weight_variance(one_round) for one_round in rounds]))


def _with_defence(proposal: Proposal) -> Proposal:
    """Adds the wide, defensive component, which comes last."""
    with np.errstate(all="ignore"):
        mixture = mixtures.add_defensive_component(proposal.mixture, _DEFENSIVE_SHARE)
    return proposal._replace(mixture=mixture)


def _without_defence(mixture: Mixture) -> Mixture:
    kept = slice(max(mixture.weights.shape[1] - 1, 1))
    return Mixture(mixture.weights[:, kept], mixture.means[:, kept], mixture.factors[:, kept], 0)
