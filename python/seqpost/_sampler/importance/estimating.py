"""What each group draws from a frozen design. No group sees another, and nothing is decided."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats, Functions
from seqpost._model.abilities import Approximate
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device

from ..smc.design import Frozen, Position, Proposal, Step
from ..smc.flows import Transport
from ..smc.population import Population
from ..smc.statistics import group_moments, normalised
from . import annealing, freezing
from .weights import largest, log_mean

# These part the copies that resampling leaves among the final particles.
_LAST_MOVES = ("independent", "crank_nicolson", "crank_nicolson")
# A likelihood that errs by more than this many nats says nothing of its neighbours.
_CHAOTIC = 1.0
_CHECKED_FOR_ROUNDING = 512


class Drawn(NamedTuple):
    """Some groups' draws at one date. The groups are on the last axis of each array but `tail`."""

    # The logs of the mean weight, and of the mean squared weight.
    log_ml: Floats
    log_square: Floats
    # The largest log weights, in increasing order.
    tail: Floats
    # Each reported quantity's mean and variance, where they were asked for.
    names: list[str]
    moments: Floats
    # Where the likelihood is approximate: rows of the log of its mean ratio to the exact one, and of
    # the share of particles at which it is far out.
    errors: Floats
    device: str = ""
    note: str = ""

    def corrected(self) -> Floats:
        return self.log_ml + self.errors[0] if len(self.errors) else self.log_ml

    def after(self, earlier: "Drawn | None", tail: int) -> "Drawn":
        if earlier is None:
            return self
        return self._replace(
            log_ml=side_by_side(earlier.log_ml, self.log_ml),
            log_square=side_by_side(earlier.log_square, self.log_square),
            tail=largest(np.append(earlier.tail, self.tail), tail),
            moments=side_by_side(earlier.moments, self.moments),
            errors=side_by_side(earlier.errors, self.errors),
        )


def side_by_side(earlier: Floats | None, later: Floats) -> Floats:
    """In one layout whatever the batches, since NumPy's order of summing depends on it."""
    return np.ascontiguousarray(later if earlier is None else np.append(earlier, later, axis=-1))


def at_date(
    population: Population,
    proposal: Frozen,
    functions: Functions | None,
    tail: int,
    checked: int,
) -> tuple[Drawn, Floats | None]:
    """With moments if there are `functions` and, at the end of the sample, the final particles.

    `checked` particles of each group measure the error of a likelihood that is approximate.
    """
    engine, groups, count = population.engine, population.batch.groups, proposal.count
    for number in range(proposal.rounds):
        annealing.draw(population, proposal, number, evenly=True)
        engine.keep(number)
    engine.take_kept()
    logs = annealing.log_weights(population)
    (tops, squares), log_copies = engine.read(Array.log_largest, 0, 2), population.log_labellings
    log_ml = log_mean(logs, 1) - np.log(proposal.rounds)
    log_square = log_mean(squares, 1) - np.log(proposal.rounds) + 2 * log_copies
    # A group with no weight has no say in any estimate, but it needs particles.
    population.reweigh(logs := np.where(log_ml[:, None] > -np.inf, logs, 0))
    weights = normalised(logs)
    values = {} if functions is None else population.values(functions, weights)
    moments = np.reshape([group_moments(v, weights) for v in values.values()], (-1, 2, groups))
    population.resample("systematic", 0)
    if is_last := count == population.model.size:
        _part_copies(population, proposal)
    errors = _likelihood_errors(population, count, checked) if checked else np.empty((0, groups))
    device, top = population.device, largest(tops, tail) + log_copies
    drawn = Drawn(log_ml, log_square, top, list(values), moments, errors, str(device), device.note)
    return drawn, population.dump()[0] if is_last else None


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


def draws_to_check(model: InnerModel, precision: str) -> int:
    """At how many draws to measure the error of the likelihood that the sampler uses."""
    own = model.draws_to_check() if isinstance(model, Approximate) else 0
    return own or _CHECKED_FOR_ROUNDING * (precision == "mixed")


def exact_log_likelihood(model: InnerModel, theta: Floats, count: int, device: Device) -> Floats:
    if isinstance(model, Approximate):
        return model.exact_log_likelihood(theta, count, device)
    return model.log_likelihood(theta, count, device, "double")


def _likelihood_errors(population: Population, count: int, each: int) -> Floats:
    """Rounding errs alike in every group, so the NSE would hide it. Its mean is a ratio of MLs."""
    dims, particles = population.dims, population.batch.particles
    cloud = population.engine.read(Array.current, 0, dims + len(CloudRow))
    cloud = cloud[..., np.arange(each) * particles // each]
    exact = exact_log_likelihood(population.model, cloud[:dims], count, population.device)
    with np.errstate(invalid="ignore"):
        errors = np.ascontiguousarray(exact - cloud[dims + CloudRow.log_likelihood])
    ratio = log_mean(np.nan_to_num(errors).clip(-_CHAOTIC, _CHAOTIC), 1)
    return np.array([ratio, (~(abs(errors) < _CHAOTIC)).mean(axis=1)])


def along_the_record(population: Population, proposals: Sequence[Proposal], first: int) -> Floats:
    """`Weights` before each observation after `first`. Their mean estimates the ML up to there."""
    parts, numbers, size = [], itertools.count(), population.model.size
    for proposal, begin, end in annealing.stretches(proposals, first, size):
        rounds = []
        for _ in range(freezing.record_rounds(proposal, end, size)):
            annealing.start(population, proposal, next(numbers))
            rounds.append(np.array(population.follow(begin, end))[:, :-1])
        parts.append(_averaged(rounds, population.log_labellings if proposal else 0))
    return np.concatenate(parts, axis=1)


@np.errstate(all="ignore")
def _averaged(rounds: list[Floats], log_copies: float) -> list[Floats]:
    """Added one at a time, since NumPy's order of summing would depend on the batch's shape."""
    means, squares, pits = np.stack(rounds, axis=1)
    mean, square = (np.logaddexp.reduce(logs) - np.log(len(rounds)) for logs in (means, squares))
    shares = np.where(np.isfinite(pits), np.exp(means - mean), 0)
    pit = sum(shares * np.nan_to_num(pits)) / sum(shares)
    return [mean + log_copies, square + 2 * log_copies, np.asarray(pit)]
