"""Refits each target's mixture in rounds that double. Every draw made here is thrown away.

Fresh draws say little about where a mixture is too thin, since few of them land there. So each has a
Metropolis chain beside it. Chains gather in just those places, and stay until the mixture covers them.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from seqpost._core import Array, Move

from ..particles.lockstep import Lockstep, Target
from ..particles.proposal import Proposal
from ..smc.design import Mixture
from . import effort, search
from .effort import Pilot
from .fitting import GROUPS, fit_rules, fitted_mixtures
from .mixture_proposal import MixtureProposal
from .mixture_starts import MOST_POOLED, Start, find_starts
from .optimizer import Peak
from .weights import hill_index, log_mean, tail_length

# The size of a chain's Crank-Nicolson steps.
_LOCAL_STEP_SIZE = 0.5
# A mode is minor, and not negligible, down to this many nats below the heaviest.
_MINOR_NATS = 12
# A peak is far from a component if it is this many of its SDs away, in a typical direction.
_FAR_SDS = 5
# So many of the last pilots show whether a fit is poor.
_PILOTS_KEPT = 4
# Widening costs more draws in more dimensions, so over all of them it adds at most this.
_WIDENING_IN_ALL = 3
# Where a weight is 100,000 times the mean, hardly one draw of an estimate will land.
_UNREACHED_LOG_WEIGHT = math.log(1e5)
# The mass around a target's peaks is measured with this many draws in each group.
_PROBE_PARTICLES = 512


def learn_mixtures(
    lockstep: Lockstep, known: Sequence[Sequence[Proposal]], show: Callable[[float], None]
) -> list[Proposal]:
    """Returns a proposal for each target."""
    starts = find_starts(lockstep, known)
    show(0.3)
    proposals, log_mls = _fit_in_rounds(lockstep, starts, show)
    unreached = _unreached_mass(lockstep, starts, proposals, log_mls)
    return [
        proposals[number].replace(simulated=start.simulated, unreached=unreached.get(number, 0.0))
        for number, start in enumerate(starts)
    ]


def _fit_in_rounds(
    lockstep: Lockstep, starts: list[Start], show: Callable[[float], None]
) -> tuple[dict[int, MixtureProposal], dict[int, float]]:
    """Returns each target's last mixture, and the log ML of its pilot.

    The last is kept, and not the one with the lowest variance: a mixture that misses a mode never
    draws there, so its variance looks small.
    """
    engine, rules, dims = lockstep.engine, lockstep.rules, lockstep.dims
    draws, spent = effort.first_draws(lockstep.targets[0]), 0
    lockstep.arrange(range(len(starts)), GROUPS, draws // GROUPS, "learn")
    widest = fit_rules(rules, rules.most_draws_per_fit, dims)
    engine.begin_fitting([start.mixture.native() for start in starts], 1, widest)
    pilots: dict[int, list[Pilot]] = {number: [] for number in lockstep.at_work}
    proposals, log_mls = {}, {}
    for fit in itertools.count():
        _step_chains(lockstep, fit)
        own_rules = fit_rules(rules, draws, dims)
        summaries = engine.pool(own_rules, tail_length(draws), fit)
        # A fresh draw and its chain take two evaluations.
        spent += 2 * draws
        variances = {}
        for number, summary in zip(lockstep.at_work, summaries, strict=True):
            pilots[number] = [
                *pilots[number][1 - _PILOTS_KEPT :],
                Pilot.from_summary(summary, draws),
            ]
            variance = _final_variance(lockstep.targets[number], pilots[number], spent)
            if variance is not None:
                variances[number] = variance

        # A mixture is frozen as it was when it made its last draws, so those are its pilot.
        mixtures = fitted_mixtures(lockstep, list(variances), True) if variances else []
        for (number, variance), mixture in zip(variances.items(), mixtures, strict=True):
            target = lockstep.targets[number]
            mixture = _widened(mixture, target, pilots[number][-2:])
            mixture = _with_minor_modes(mixture, starts[number].peaks, lockstep)
            proposals[number] = MixtureProposal(
                count=target.count, mixture=mixture, variance=variance
            )
            log_mls[number] = pilots[number][-1].log_mean
        remaining = [number for number in lockstep.at_work if number not in variances]
        if not remaining:
            break
        engine.refit(Array.proposed, own_rules, fit)
        if (fit + 1) % effort.fits_per_round(lockstep.targets[0]) == 0:
            draws = min(2 * draws, rules.most_draws_per_fit)
        if variances or draws > GROUPS * lockstep.particles:
            lockstep.arrange(remaining, GROUPS, draws // GROUPS, "learn", carry=True)
        show(0.3 + 0.7 * fit / (fit + 12))
    return proposals, log_mls


def _step_chains(lockstep: Lockstep, fit: int) -> None:
    """Gives each chain a step within its component, and then an independent one, from the fresh draw.

    In the first round, each chain starts from another fresh draw instead.
    """
    if fit:
        lockstep.metropolis(Move.crank_nicolson, _LOCAL_STEP_SIZE, 2 * fit)
    else:
        lockstep.engine.propose(Move.importance, 1, 0)
        lockstep.evaluate()
        lockstep.engine.adopt()
    lockstep.metropolis(Move.independent, 1, 2 * fit + 1)


def _final_variance(target: Target, pilots: list[Pilot], spent: float) -> float | None:
    """Returns the variance of a target's last two pilots if its learning is over, and else None."""
    if len(pilots) < 2:
        return None
    rules, last = target.job.rules, pilots[-2:]
    variance = (last[0].variance + last[1].variance) / 2
    # A poor fit's variance is mostly in a few pilots, so two alone would end its learning by luck.
    was_poor = bool(np.mean([pilot.variance for pilot in pilots]) > rules.mixture_variance)
    if spent >= effort.fitting_budget(target, was_poor):
        return variance
    if variance > rules.mixture_variance or spent < effort.wanted_draws(target, variance, 1):
        return None
    return None if any(p.has_heavy_tail(target, rules.heavy_tail) for p in last) else variance


def _widened(mixture: Mixture, target: Target, pilots: list[Pilot]) -> Mixture:
    """Widens every component if learning has left the weights with a long tail.

    The large weights then lie between and beyond the components, in too many places to fit each.
    """
    rules, dims = target.job.rules, target.job.model.prior.dims
    hill = np.mean([hill_index(np.sort(pilot.tail)) for pilot in pilots])
    if target.for_record or not hill > rules.long_tail:
        return mixture
    factor = 1 + min(rules.widening, _WIDENING_IN_ALL / dims)
    return dataclasses.replace(mixture, factors=factor * mixture.factors)


@np.errstate(all="ignore")
def _with_minor_modes(mixture: Mixture, peaks: list[Peak], lockstep: Lockstep) -> Mixture:
    """Gives a component to each minor mode that is far from them all.

    Such a mode holds no chains and few of a fit's draws, so the fits cannot be trusted to keep it.
    """
    minor = search.rivals(peaks, _MINOR_NATS)[len(search.rivals(peaks)) :]
    means, factors, far = mixture.means[0], mixture.factors[0], []
    for peak in minor[: max(MOST_POOLED - len(means), 0)]:
        whitened = np.linalg.solve(factors[:-1], (peak.theta - means[:-1])[..., None])
        if (np.square(whitened).mean(axis=(1, 2)) > _FAR_SDS**2).all():
            far.append(peak)
    if not far:
        return mixture
    added = search.laplace_mixture(far, lockstep.ordering, mixture.dof)
    # The defensive component stays last.
    weights, means, factors = (
        np.concatenate([own[:, :-1], new, own[:, -1:]], axis=1)
        for own, new in (
            (mixture.weights, np.full_like(added.weights, lockstep.rules.least_share)),
            (mixture.means, added.means),
            (mixture.factors, added.factors),
        )
    )
    return Mixture(weights / weights.sum(), means, factors, mixture.dof)


@np.errstate(all="ignore")
def _unreached_mass(
    lockstep: Lockstep,
    starts: list[Start],
    proposals: dict[int, MixtureProposal],
    log_mls: dict[int, float],
) -> dict[int, float]:
    """Estimates the mass where each proposal is too thin, relative to the rest, if it has rivals.

    The estimate is by importance sampling around the lightest of them, which a mixture would lack.
    """
    rivals = [search.rivals(start.peaks) for start in starts]
    numbers = [number for number, own in enumerate(rivals) if len(own) > 1]
    if not numbers:
        return {}
    engine, dims = lockstep.engine, lockstep.dims
    lockstep.arrange(numbers, GROUPS, _PROBE_PARTICLES, "probe")
    probes = [
        search.laplace_mixture(
            rivals[number][-MOST_POOLED:], lockstep.ordering, proposals[number].mixture.dof
        )
        for number in numbers
    ]
    engine.set_mixtures(numbers, [probe.native() for probe in probes], False)
    engine.propose(Move.importance, 1, 0)
    lockstep.evaluate()
    log_probes = lockstep.by_slab(engine.read(Array.log_proposals, 1, 1)[0])
    engine.adopt()
    log_posteriors = lockstep.by_slab(engine.read(Array.current, dims, 2).sum(axis=0))
    engine.set_mixtures(numbers, [proposals[number].mixture.native() for number in numbers], False)
    engine.log_proposal()
    log_proposals = lockstep.by_slab(engine.read(Array.log_proposals, 0, 1)[0])

    unreached = {}
    for slab, number in enumerate(numbers):
        relative = log_posteriors[slab] - log_mls[number]
        is_thin = (relative - log_proposals[slab] > _UNREACHED_LOG_WEIGHT) & (relative < np.inf)
        log_mass = log_mean(np.where(is_thin, relative - log_probes[slab], -np.inf))
        unreached[number] = float(np.exp(log_mass))
    return unreached
