"""Weighted draws of a posterior, by annealed importance sampling (Neal, 2001).

Nothing here adapts or resamples, so each weight is an unbiased estimate of the marginal likelihood.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats

from ..smc import mixtures
from ..smc.design import Frozen, Proposal
from ..smc.flows import Transport
from ..smc.population import Population
from . import sobol

# The share of a stretch's draws that come from the proposal at its far end.
_FAR_END = 0.3
# A mixture fits well if its weights have at most this variance.
GOOD_FIT = 0.5
# Each round has this many step numbers to itself, so that no two share random numbers.
MOST_STEPS = {Proposal: 64, Transport: 4096}
# A particle's Hamiltonian steps are shorter than the design's by a factor of up to e^_JITTER.
_JITTER = 0.5
MEAN_JITTER = -math.expm1(-_JITTER) / _JITTER


def are_even(proposal: Frozen, particles: int) -> bool:
    """Whether Sobol' points pay: for plain importance sampling in a few dimensions, with a good fit.

    They cut the variance of the bulk of the weights, and do nothing for the rare large ones. With a
    poor fit, the NSE would then be too small whenever none of those was drawn.
    """
    if isinstance(proposal, Transport) or proposal.steps or particles > 1 << _core.SOBOL_BITS:
        return False
    dims, dof = proposal.mixture.means.shape[-1], proposal.mixture.dof
    return dims <= sobol.MOST_DIMS and dof > 2 and proposal.variance <= GOOD_FIT


def draw(population: Population, proposal: Frozen, number: int, evenly: bool = False) -> None:
    """Round `number` of draws. With no steps, this is plain importance sampling.

    With `evenly` they are Sobol' points where those pay, which no pilot's variance would suit.
    """
    steps, first = proposal.steps, number * MOST_STEPS[type(proposal)]
    if isinstance(proposal, Transport):
        population.draw_from(proposal.flow, proposal.count, first)
    elif evenly and are_even(proposal, population.batch.particles):
        if not number:
            population.engine.set_directions(sobol.directions())
        # Each round starts on a multiple of a power of two, so that none spans two scrambles.
        point = number << (population.batch.particles - 1).bit_length()
        population.draw_from(proposal.mixture, proposal.count, first, point)
    else:
        population.draw_from(proposal.mixture, proposal.count, first)
    powers = (1 - np.cos(np.linspace(0, np.pi, steps + 2))) / 2
    for step, (before, power) in enumerate(itertools.pairwise(powers.tolist())):
        population.engine.absorb_tail(power - before)
        if step < steps:
            move(population, proposal, power, steps - step, first + step)
    population.engine.close_tail()


def move(population: Population, proposal: Frozen, power: float, left: int, number: int) -> None:
    """One step at this power, with `left` to go. The last is local, and its acceptance tunes the size."""
    if isinstance(proposal, Transport):
        population.leap_on_path(proposal, _JITTER, power, number)
    elif left % 4 == 0:
        population.step_on_path("independent", 1.0, proposal.count, power, number)
    else:
        population.step_on_path("crank_nicolson", proposal.step_size, proposal.count, power, number)


def log_weights(population: Population) -> Floats:
    """(groups, particles). Where blocks are kept in order, each draw stands for all its labellings."""
    logs = population.engine.read(_core.Array.log_weights, 0, 1)[0]
    return np.where(logs < np.inf, logs + population.log_labellings, -np.inf)


def stretches(
    proposals: Sequence[Proposal], first: int, size: int
) -> Iterator[tuple[Proposal | None, int, int]]:
    """Runs of observations after `first`, each with the proposal that predicts it. None is the prior."""
    used = [one for one in proposals if one.count >= first]
    if first == 0:
        yield None, 0, used[0].count
    for near, far in zip(used, [*used[1:], None], strict=True):
        if near.count < size:
            yield blend(near, far), near.count, far.count if far else size


def blend(near: Proposal, far: Proposal | None) -> Proposal:
    """Covers the posteriors between two dates, even where another mode takes over on the way."""
    if far is None:
        return near
    return near._replace(mixture=mixtures.blended(near.mixture, far.mixture, _FAR_END))


def start(population: Population, proposal: Proposal | None, number: int) -> None:
    if proposal is None:
        population.draw_prior(number)
    else:
        draw(population, proposal, number)
