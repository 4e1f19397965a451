"""What each group draws from a frozen design. No group sees another, and nothing is decided."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._algorithm.flows import Transport
from .._algorithm.plan import Frozen, Position, Proposal, Step
from .._algorithm.population import Population
from .._algorithm.statistics import group_moments, normalised
from .._core import Array, CloudRow
from .._ground.types import Floats, Functions, Tree
from . import annealing, freezing
from .weights import largest, log_mean

# These part the copies that resampling leaves among the final particles.
_LAST_MOVES = ("independent", "crank_nicolson", "crank_nicolson")
# A likelihood that errs by more than this many nats says nothing of its neighbours.
_CHAOTIC = 1.0


def at_date(
    population: Population,
    proposal: Frozen,
    functions: Functions | None,
    tail: int,
    checked: int,
) -> Tree:
    """Each group's log ML, the `tail` largest log weights and, with `functions`, moments.

    `checked` particles of each group measure the error of a likelihood that is approximate.
    """
    engine, model, count = population.engine, population.model, proposal.count
    for number in range(proposal.rounds):
        annealing.draw(population, proposal, number, evenly=True)
        engine.keep(number)
    engine.take_kept()
    logs = annealing.log_weights(population)
    top = largest(engine.read(Array.log_largest, 0, 1), tail) + population.log_labellings
    by_group = {"log_ml": log_mean(logs, 1) - np.log(proposal.rounds)}
    found: Tree = {"by_group": by_group, "tail": top, "device": str(population.device)}
    # A group with no weight has no say in any estimate, but it needs particles.
    population.reweigh(logs := np.where(by_group["log_ml"][:, None] > -np.inf, logs, 0))
    if functions is not None:
        values = population.values(functions, weights := normalised(logs))
        by_group["moments"] = np.array([group_moments(v, weights) for v in values.values()])
        found["names"] = list(values)
    population.resample("systematic", 0)
    if count == model.size:
        _part_copies(population, proposal)
        found["cloud"] = population.dump()[0]
    if checked:
        errors = _likelihood_errors(population, count, checked)
        by_group["chaotic"] = (~(abs(errors) < _CHAOTIC)).mean(axis=1)
        by_group["correction"] = log_mean(np.nan_to_num(errors).clip(-_CHAOTIC, _CHAOTIC), 1)
    return found


def _part_copies(population: Population, proposal: Frozen) -> None:
    numbers = range(2**31, 2**31 + len(_LAST_MOVES))
    if isinstance(proposal, Transport):
        for number in numbers:
            annealing.move(population, proposal, 1.0, 0, number)
        population.engine.close_tail()
    else:
        sizes = {"independent": 1.0, "crank_nicolson": proposal.step_size}
        # A good fit leaves few copies, and nearly all its proposals are accepted.
        count = 1 if not proposal.steps and proposal.variance <= annealing.GOOD_FIT else None
        steps = [Step(move, sizes[move], proposal.mixture) for move in _LAST_MOVES[:count]]
        population.mutate(steps, Position.whole(proposal.count), numbers[:count])


def _likelihood_errors(population: Population, count: int, each: int) -> Floats:
    """Rounding errs alike in every group, so the NSE would hide it. Its mean is a ratio of MLs."""
    dims, particles = population.dims, population.batch.particles
    cloud = population.engine.read(Array.current, 0, dims + len(CloudRow))
    cloud = cloud[..., np.arange(each) * particles // each]
    exact = population.model.exact_log_likelihood(cloud[:dims], count, population.device)
    with np.errstate(invalid="ignore"):
        return np.ascontiguousarray(exact - cloud[dims + CloudRow.log_likelihood])


def along_the_record(population: Population, proposals: Sequence[Proposal], first: int) -> Tree:
    """`Weights` before each observation after `first`. Their mean estimates the ML up to there."""
    parts, numbers, size = [], itertools.count(), population.model.size
    for proposal, begin, end in annealing.stretches(proposals, first, size):
        rounds = []
        for _ in range(freezing.record_rounds(proposal, end, size)):
            annealing.start(population, proposal, next(numbers))
            rounds.append(annealing.follow(population, begin, end))
        parts.append(_averaged(rounds, population.log_labellings if proposal else 0))
    return {"by_group": {"weights": np.concatenate(parts, axis=1)}}


@np.errstate(all="ignore")
def _averaged(rounds: list[Floats], log_copies: float) -> list[Floats]:
    """Added one at a time, since NumPy's order of summing would depend on the batch's shape."""
    means, squares, pits = np.stack(rounds, axis=1)
    mean, square = (np.logaddexp.reduce(logs) - np.log(len(rounds)) for logs in (means, squares))
    shares = np.where(np.isfinite(pits), np.exp(means - mean), 0)
    pit = sum(shares * np.nan_to_num(pits)) / sum(shares)
    return [mean + log_copies, square + 2 * log_copies, np.asarray(pit)]
