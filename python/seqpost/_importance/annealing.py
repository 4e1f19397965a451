"""Weighted draws of a posterior, by annealed importance sampling (Neal, 2001).

Nothing here adapts or resamples, so each weight is an unbiased estimate of the marginal likelihood.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _core
from .._algorithm import mixtures
from .._algorithm.plan import Proposal
from .._algorithm.population import Population
from .._ground.types import Floats

# The share of a stretch's draws that come from the proposal at its far end.
_FAR_END = 0.3
# Each round has this many step numbers to itself, so that no two share random numbers.
MOST_STEPS = 64


def draw(population: Population, proposal: Proposal, number: int) -> None:
    """Round `number` of draws. With no steps, this is plain importance sampling."""
    count, steps, first = proposal.count, proposal.steps, number * MOST_STEPS
    population.draw_from(proposal.mixture, count, first)
    powers = (1 - np.cos(np.linspace(0, np.pi, steps + 2))) / 2
    for step, (before, power) in enumerate(itertools.pairwise(powers.tolist())):
        population.engine.absorb_tail(power - before)
        if step < steps:
            # Counted from the end, so that the last step is local and its acceptance tunes the size.
            jumps = (steps - step) % 4 == 0
            move, size = ("independent", 1.0) if jumps else ("crank_nicolson", proposal.step_size)
            population.step_on_path(move, size, count, power, first + step)
    population.engine.close_tail()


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


def follow(population: Population, begin: int, end: int) -> Floats:
    """Takes these observations into the weights. The result is `Weights` before each of them."""
    blocks = []
    for first in range(begin, end, _core.MAX_ROWS):
        last = min(first + _core.MAX_ROWS, end)
        blocks.append(np.array(population.preview(first, last))[:, :-1])
        population.absorb(first, last)
    return np.concatenate(blocks, axis=1)
