"""Learns a proposal for each date that needs one. Every draw made here is thrown away."""

import dataclasses
import itertools
import math

import numpy as np

from .._algorithm import mixtures
from .._algorithm.job import ADAPTIVE_PASS, USUAL_TOTAL, Job
from .._algorithm.plan import Mixture, Plan, Proposal
from .._algorithm.population import Batch, Population, Weights
from .._core import Array
from .._ground.seeds import host_generator
from .._ground.types import Floats
from .._native.hardware import Device
from . import annealing, fitting, search
from .weights import largest, pareto_k, tail_length, variance


@dataclasses.dataclass(frozen=True)
class Effort:
    draws: float  # in each round, as a share of the fit's particles
    rounds: tuple[int, int]  # of fitting, for a dear likelihood and for a cheap one
    components: int
    search: float  # the share of the climber's budget
    ample: float  # fitting stops at this variance of the weights
    tolerable: float  # and above this one, annealing starts
    tails: tuple[float, float]  # as it does above this Pareto k, for dear and for cheap
    steps: tuple[int, ...]  # of annealing, to be tried in turn


AT_A_DATE_OF_INTEREST = Effort(1 / 2, (16, 80), 30, 1, 0.5, 40, (0.7, 0.5), (8, 32))


def along_the_record(dims: int) -> Effort:
    """In more dimensions no mixture fits as well, and asking for it would only cost time."""
    tolerable = min(max(dims**2, 16), 250)
    return Effort(1 / 8, (2, 4), 14, 1 / 32, tolerable / 10, tolerable, (math.inf,) * 2, (8,))


_GUARD_SHARE, _ACCEPTANCE, _TINY_VARIANCE = 0.05, 0.3, 0.25
# Dates along the record grow by this ratio.
_SPACING = 1.5
_GIVEN_COMPONENTS = 8
# A round takes at most one part in so many of the budget, unless that leaves it too few draws.
_DEAR, _FEW_DRAWS = 100, 4096


@dataclasses.dataclass
class Learner:
    """`plan` has the simulator's cycles, if it ran. Each date has a random stream of its own."""

    job: Job
    plan: Plan
    device: Device

    def at(self, count: int, effort: Effort, near: list[Proposal]) -> Proposal | None:
        """From the simulator's mixture, the proposals at `near` dates and the peaks. None if all fail."""
        population = self._population(effort, count, "learn")
        rng, numbers = host_generator(*population.batch.stream), itertools.count()
        model, dims = self.job.model, population.dims
        # Heavy tails are safe, but in many dimensions they waste most of the draws.
        dof = 30 + dims if model.has_one_peak() and count >= 10 * dims else max(4, dims - 20)

        def pilot(proposal: Proposal) -> Floats:
            annealing.draw(population, _guarded(proposal), next(numbers))
            return annealing.log_weights(population)

        parts = [_unguarded(one.mixture) for one in near] + self._simulated(count)
        if is_given := self.job.start is not None:
            parts.append(self._of_given_draws(population, dof, rng))
        proposal = Proposal(count, fitting.pooled(parts, dof)) if parts else None
        logs = pilot(proposal) if proposal and (effort.search < 1 or is_given) else None
        if logs is None or (variance(logs) > effort.tolerable and not is_given):
            share = effort.search * min(self.job.groups * self.job.particles / USUAL_TOTAL, 4)
            if not (parts := parts + search.peaks_of(population, count, share, parts, rng)):
                return None
            logs = pilot(proposal := Proposal(count, fitting.pooled(parts, dof)))
        assert proposal
        # A cheap likelihood buys more rounds, and a lighter tail.
        affordable = model.most_evaluations / (250 * count * logs.size * max(dims / 10, 1))
        rounds = int(min(np.clip(affordable, *effort.rounds), logs.size / 100))
        ample = (1 + effort.ample) * model.weight_noise() - 1 if model.is_noisy else effort.ample
        tail = effort.tails[model.is_hard or rounds >= 3 * effort.rounds[0]]
        for steps in (0, *effort.steps):
            if steps:
                logs, rounds = (
                    pilot(proposal := proposal._replace(steps=steps)),
                    min(rounds // 3 + 1, 6),
                )
            for number in range(rounds):
                if logs.max() == -np.inf:
                    break
                grows = 0 < number < rounds - min(rounds // 2, 8)
                proposal = _refitted(population, proposal, logs, effort.components, grows, rng)
                # The last fit is kept, since the one that looks best may only be blind.
                logs = pilot(proposal)
                if number >= effort.rounds[0] // 8 and _is_within(logs, ample, tail):
                    return _guarded(proposal._replace(variance=variance(logs)))
            if tail < math.inf and not steps:  # One round says little of a tail.
                logs = np.array([logs, *(pilot(proposal) for _ in range(3))])
            if _is_within(logs, effort.tolerable, 0.7 if steps else tail):
                break
        return _guarded(proposal._replace(variance=variance(logs)))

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

    def _population(self, effort: Effort, count: int, *use: int | str) -> Population:
        job = self.job
        # Early dates are cheap, and in many dimensions need more draws than their share.
        more = min(job.model.size / count, job.model.prior.dims**2 / 32)
        share = min(effort.draws * max(more, 1), AT_A_DATE_OF_INTEREST.draws)
        total = job.groups * job.particles
        draws = max(min(max(total, min(4 * total, USUAL_TOTAL)), 4 * USUAL_TOTAL) * share, 512)
        affordable = job.model.most_evaluations / (_DEAR * count)
        draws = min(draws, max(affordable, _FEW_DRAWS, 32 * job.model.prior.dims**2))
        groups = 8 if not self.device.is_gpu else 32
        batch = Batch(job.seed, ADAPTIVE_PASS, 0, groups, int(draws) // groups, (*use, count))
        return Population(
            job.model, batch, self.device, job.precision, self.plan.settings.exchangeable
        )

    def _simulated(self, count: int) -> list[Mixture]:
        """The simulator's last mixture on reaching this date."""
        cycles = [cycle for cycle in self.plan.cycles if cycle.position.stop <= count]
        steps = cycles[-1].steps[::-1] if cycles else ()
        found = [step.proposal for step in steps if step.move != "random_walk"][:1]
        found = found or [step.proposal for step in steps[:1]]
        folds = slice(None if count == self.job.model.size else 1)
        return [Mixture(m.weights[folds], m.means[folds], m.factors[folds], m.dof) for m in found]

    def weakest(self, near: Proposal, far: Proposal) -> int | None:
        """A date between two proposals that their draws serve badly, if a pilot finds one."""
        if far.count - near.count < 2:
            return None
        effort = along_the_record(self.job.model.prior.dims)
        population = self._population(effort, far.count, "pilot", near.count)
        annealing.draw(population, annealing.blend(near, far), 0)
        rss = Weights(*annealing.follow(population, near.count, far.count)).rss()
        bad = np.flatnonzero(rss[1:] < min(2 / effort.tolerable, rss[0] / 5))
        return near.count + 1 + int(bad[len(bad) // 2]) if bad.size else None


def _refitted(
    population: Population,
    proposal: Proposal,
    logs: Floats,
    most: int,
    grows: bool,
    rng: np.random.Generator,
) -> Proposal:
    size = proposal.step_size
    if proposal.steps:
        accepted = population.engine.moments(Array.accepted, 1)[..., 0].mean()
        size = min(size * math.exp(2 * (accepted - _ACCEPTANCE)), 1)
    room = min(mixtures.room_for_components(logs.size, population.dims), most)
    grow = min(room // 3, 2) * grows
    most = min(max(room, proposal.mixture.weights.size), most)
    mixture = fitting.fitted(population, proposal.mixture, logs, most, grow, rng)
    return proposal._replace(mixture=mixture, step_size=size)


def _is_within(logs: Floats, most: float, tail: float) -> bool:
    """Whether the weights' variance is at most this, with a tail no heavier than that unless it is tiny."""
    is_light = pareto_k(largest(logs, tail_length(logs.size))) < tail
    return variance(logs) <= (most if is_light else _TINY_VARIANCE)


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
