"""Learns a proposal for each date that needs one. Every draw made here is thrown away."""

import dataclasses
import functools
import math

import numpy as np

from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from ..smc import mixtures
from ..smc.design import InnerDesign, Mixture, Proposal
from ..smc.job import ADAPTIVE_PASS, USUAL_TOTAL, Job
from ..smc.population import Batch, Population
from . import annealing, fitting
from .effort import Effort, along_the_record
from .evaluator import Evaluator
from .samples import Sample, Sampler
from .search import Search
from .weights import largest, pareto_k, tail_length, variance

_GUARD_SHARE, _TINY_VARIANCE = 0.05, 0.25
# Chains join after so many rounds, and one more for each so many dimensions, in which the first fits
# take longer and a chain hardly leaves its start.
_FRESH_ROUNDS, _DIMS_PER_ROUND = 3, 40
# So many last rounds add no components.
_SETTLING_ROUNDS = 8
# Dates along the record grow by this ratio.
_SPACING = 1.5
_GIVEN_COMPONENTS = 8


@dataclasses.dataclass
class Learner:
    """`design` has the simulator's cycles, if it ran. Each date has a random stream of its own."""

    job: Job
    design: InnerDesign
    device: Device

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        """The searches at all the dates share it."""
        return Evaluator(self.job.model, self.device)

    def at(self, count: int, effort: Effort, near: list[Proposal]) -> Proposal | None:
        """From the simulator's mixture, the proposals at `near` dates and the peaks. None if all fail."""
        sampler = Sampler(self._population(effort, "learn", count))
        rng = host_generator(*sampler.population.batch.stream)
        share = effort.search * min(self.job.groups * self.job.particles / USUAL_TOTAL, 4)
        search = Search(sampler.population, self._evaluator, count, share, rng)
        if not (first := self._first(sampler, search, count, effort, near, rng)):
            return None
        proposal = self._fitted(sampler, *first, effort, rng)
        if effort.search == 1 and (others := search.others()):
            probe = fitting.pooled(others, proposal.mixture.dof)
            return proposal._replace(unreached=sampler.unreached(proposal, probe))
        return proposal

    def _fitted(
        self,
        sampler: Sampler,
        proposal: Proposal,
        sample: Sample,
        effort: Effort,
        rng: np.random.Generator,
    ) -> Proposal:
        rounds = effort.rounds
        for number in range(rounds):
            if sample.logs.max() == -np.inf:
                break
            grows = 0 < number < rounds - min(rounds // 2, _SETTLING_ROUNDS)
            mixture = fitting.fitted(
                sampler.population, proposal.mixture, sample, effort.components, grows, rng
            )
            # The last fit is kept, since the one that looks best may only be blind.
            whole = _guarded(proposal := proposal._replace(mixture=mixture))
            if number < _FRESH_ROUNDS + sampler.population.dims // _DIMS_PER_ROUND:
                sample = sampler.fresh(whole)
            else:
                sample = sampler.with_chains(whole, mixture, sample, rng)
            if number >= effort.fewest and _is_within(sample.logs, effort.ample, effort.tail):
                return whole._replace(variance=variance(sample.logs))
        logs = sampler.pilot(whole := _guarded(proposal), effort.pilots)
        is_poor = not _is_within(logs, effort.tolerable, effort.tail)
        if is_poor and effort.further and _typical_variance(logs) > effort.further.ample:
            sampler = Sampler(self._population(effort.further, "further", proposal.count))
            return self._fitted(sampler, proposal, sampler.fresh(whole), effort.further, rng)
        return _with_steps(sampler, whole, logs, effort)

    def _first(
        self,
        sampler: Sampler,
        search: Search,
        count: int,
        effort: Effort,
        near: list[Proposal],
        rng: np.random.Generator,
    ) -> tuple[Proposal, Sample] | None:
        """What is known already, with the peaks where that may not be enough; and its draws."""
        job, population = self.job, sampler.population
        dims, is_given = population.dims, job.start is not None
        # Heavy tails are safe, but in many dimensions they waste most of the draws.
        dof = 30 + dims if job.model.has_one_peak() and count >= 10 * dims else max(4, dims - 6)

        def drawn(parts: list[Mixture]) -> tuple[Proposal, Sample]:
            proposal = Proposal(count, fitting.pooled(parts, dof))
            return proposal, sampler.fresh(_guarded(proposal))

        parts = [_unguarded(one.mixture) for one in near] + self._simulated(count)
        if is_given:
            return drawn([*parts, self._of_given_draws(population, dof, rng)])
        if parts and effort.search < 1:
            proposal, sample = drawn(parts)
            if variance(sample.logs) <= effort.tolerable:
                return proposal, sample
        parts += search.peaks(parts)
        return drawn(parts) if parts else None

    def _of_given_draws(
        self, population: Population, dof: int, rng: np.random.Generator
    ) -> Mixture:
        """By EM, with as many components as the draws can bear."""
        given, batch = self.job.start, population.batch
        assert given is not None
        chosen = np.resize(rng.permutation(given.shape[1]), (batch.groups, batch.particles))
        population.place(population.sorted(given[:, chosen]))
        count = min(mixtures.room_for_components(given.shape[1], len(given)), _GIVEN_COMPONENTS)
        return mixtures.MixtureFitter(population, count, dof).fit(None, 12, rng)

    def _population(self, effort: Effort, *use: int | str) -> Population:
        job, groups = self.job, 32 if self.device.is_gpu else 8
        batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups, effort.draws // groups, use)
        return Population(
            job.model, batch, self.device, job.precision, self.design.settings.exchangeable
        )

    def _simulated(self, count: int) -> list[Mixture]:
        """The simulator's last mixture on reaching this date."""
        cycles = [cycle for cycle in self.design.cycles if cycle.position.stop <= count]
        steps = cycles[-1].steps[::-1] if cycles else ()
        found = [step.proposal for step in steps if step.move != "random_walk"][:1]
        found = found or [step.proposal for step in steps[:1]]
        folds = slice(None if count == self.job.model.size else 1)
        return [Mixture(m.weights[folds], m.means[folds], m.factors[folds], m.dof) for m in found]

    def weakest(self, near: Proposal, far: Proposal) -> int | None:
        """A date between two proposals that their draws serve badly, if a pilot finds one."""
        if far.count - near.count < 2:
            return None
        effort = along_the_record(self.job, far.count)
        population = self._population(effort, "pilot", near.count, far.count)
        annealing.draw(population, annealing.blend(near, far), 0)
        rss = population.follow(near.count, far.count, with_pit=False).rss()[:-1]
        bad = np.flatnonzero(rss[1:] < min(2 / effort.tolerable, rss[0] / 5))
        return near.count + 1 + int(bad[len(bad) // 2]) if bad.size else None


def _with_steps(sampler: Sampler, proposal: Proposal, logs: Floats, effort: Effort) -> Proposal:
    """With the fewest steps of annealing that leave a pilot's weights tolerable, or else the most."""
    tail = effort.tail if effort.pilots > 1 else math.inf
    for steps in effort.steps:
        if _is_within(logs, effort.tolerable, max(tail, 0.7) if proposal.steps else tail):
            break
        sampler.pilot(proposal := proposal._replace(steps=steps))
        logs = sampler.pilot(proposal := sampler.tuned(proposal))
        proposal = sampler.tuned(proposal)
    return proposal._replace(variance=variance(logs))


def _is_within(logs: Floats, most: float, tail: float) -> bool:
    """Whether a typical round's variance is at most this and, unless it is tiny, the tail is light."""
    is_light = pareto_k(largest(logs, tail_length(logs.size))) < tail
    return _typical_variance(logs) <= (most if is_light else _TINY_VARIANCE)


def _typical_variance(logs: Floats) -> float:
    return float(np.median([variance(one) for one in logs.reshape(-1, *logs.shape[-2:])]))


def record_dates(first: int, size: int) -> list[int]:
    """From the end backwards, so that each date starts from the modes that won later."""
    dates = [size]
    while dates[-1] > max(first, 1):
        dates.append(max(int(dates[-1] / _SPACING), first, 1))
    return dates


def _guarded(proposal: Proposal) -> Proposal:
    with np.errstate(all="ignore"):
        return proposal._replace(mixture=mixtures.guarded(proposal.mixture, _GUARD_SHARE))


def _unguarded(mixture: Mixture) -> Mixture:
    kept = slice(max(mixture.weights.shape[1] - 1, 1))
    return Mixture(mixture.weights[:, kept], mixture.means[:, kept], mixture.factors[:, kept], 0)
