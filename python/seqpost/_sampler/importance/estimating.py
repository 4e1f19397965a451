"""Makes each group's draws from a frozen design. No group sees another, and nothing is decided."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats, Functions
from seqpost._model.abilities import Approximate
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device

from ..particles.statistics import group_moments, normalised_weights
from ..smc.design import Frozen, Position, Proposal, Step
from ..smc.flows import Transport
from ..smc.population import Population
from . import annealing, freezing
from .weights import largest, log_mean

# Resampling leaves copies among the final particles, and this many Metropolis steps part them.
_FINAL_STEPS = 3
# Their step numbers start here, beyond those of any round of draws.
_FIRST_FINAL_STEP = 2**31
# A log likelihood that errs by more than this many nats says nothing of its neighbours.
_LARGEST_ERROR = 1.0
# The rounding of mixed precision is measured at this many particles, over all the groups.
_DRAWS_CHECKED_FOR_ROUNDING = 512


class Drawn(NamedTuple):
    """What some groups drew at one date. The groups are on the last axis of each array but `tail`."""

    # The logs of each group's mean weight, and of its mean squared weight.
    log_ml: Floats
    log_square: Floats
    # The largest log weights, in increasing order.
    tail: Floats
    # Each reported quantity's name, and its mean and variance, where they were asked for.
    names: list[str]
    moments: Floats
    # Where the likelihood is approximate, this has two rows: the log of the mean ratio of the
    # exact likelihood to it, and the share of particles at which it is far out.
    errors: Floats
    device: str = ""
    note: str = ""

    def corrected_log_ml(self) -> Floats:
        """Returns each group's log ML, corrected for any error in the likelihood."""
        return self.log_ml + self.errors[0] if len(self.errors) else self.log_ml

    def appended_to(self, earlier: "Drawn | None", tail_length: int) -> "Drawn":
        """Returns the earlier groups' draws, followed by these."""
        if earlier is None:
            return self
        return self._replace(
            log_ml=append_groups(earlier.log_ml, self.log_ml),
            log_square=append_groups(earlier.log_square, self.log_square),
            tail=largest(np.append(earlier.tail, self.tail), tail_length),
            moments=append_groups(earlier.moments, self.moments),
            errors=append_groups(earlier.errors, self.errors),
        )


def append_groups(earlier: Floats | None, later: Floats) -> Floats:
    """Joins two batches along their last axis.

    The result has one memory layout whatever the batches, since NumPy's order of summing depends on it.
    """
    return np.ascontiguousarray(later if earlier is None else np.append(earlier, later, axis=-1))


def draw_at_date(
    population: Population,
    proposal: Frozen,
    functions: Functions | None,
    tail_length: int,
    checked_particles: int,
) -> tuple[Drawn, Floats | None]:
    """Draws all of a proposal's rounds, and summarises them by group.

    Each particle keeps one of its draws, chosen by weight, with the sum of their weights. Moments
    are taken unless `functions` is None. `checked_particles` of each group measure the error of an
    approximate likelihood. At the end of the sample, the final cloud is returned too.
    """
    engine, groups, device = population.engine, population.batch.groups, population.device
    for round_number in range(proposal.rounds):
        annealing.draw(population, proposal, round_number, allow_sobol=True)
        engine.keep(round_number)
    engine.take_kept()
    log_weights = annealing.log_weights(population)
    log_largest, log_squares = engine.read(Array.log_largest, 0, 2)
    log_labellings = population.log_labellings
    log_ml = log_mean(log_weights, 1) - np.log(proposal.rounds)
    log_square = log_mean(log_squares, 1) - np.log(proposal.rounds) + 2 * log_labellings
    tail = largest(log_largest, tail_length) + log_labellings

    # A group with no weight has no say in any estimate, but it still needs particles.
    log_weights = np.where(log_ml[:, None] > -np.inf, log_weights, 0)
    population.set_log_weights(log_weights)
    weights = normalised_weights(log_weights)
    values = {} if functions is None else population.values(functions, weights)
    moments = np.reshape([group_moments(one, weights) for one in values.values()], (-1, 2, groups))

    population.resample("systematic", 0)
    is_last_date = proposal.count == population.model.size
    if is_last_date:
        _part_copies(population, proposal)
    errors = np.empty((0, groups))
    if checked_particles:
        errors = _likelihood_errors(population, proposal.count, checked_particles)
    drawn = Drawn(log_ml, log_square, tail, list(values), moments, errors, str(device), device.note)
    return drawn, population.dump()[0] if is_last_date else None


def _part_copies(population: Population, proposal: Frozen) -> None:
    """Moves the resampled particles by a few Metropolis steps, so that few remain alike."""
    step_numbers = range(_FIRST_FINAL_STEP, _FIRST_FINAL_STEP + _FINAL_STEPS)
    if isinstance(proposal, Transport):
        for step_number in step_numbers:
            annealing.move(population, proposal, 1.0, 0, step_number)
        population.engine.close_tail()
        return
    steps = [Step("independent", 1.0, proposal.mixture)]
    # A good fit leaves few copies, and nearly all its proposals are accepted, so one step is enough.
    fits_well = not proposal.steps and proposal.variance <= annealing.GOOD_FIT_VARIANCE
    if not fits_well:
        steps += [Step("crank_nicolson", proposal.step_size, proposal.mixture)] * (_FINAL_STEPS - 1)
    population.mutate(steps, Position.whole(proposal.count), step_numbers[: len(steps)])


def draws_to_check(model: InnerModel, precision: str) -> int:
    """Returns at how many draws to measure the error of the likelihood that the sampler uses."""
    own_count = model.draws_to_check() if isinstance(model, Approximate) else 0
    if own_count:
        return own_count
    return _DRAWS_CHECKED_FOR_ROUNDING if precision == "mixed" else 0


def exact_log_likelihood(model: InnerModel, theta: Floats, count: int, device: Device) -> Floats:
    """Returns the log likelihood in double precision, and with any approximation at its finest."""
    if isinstance(model, Approximate):
        return model.exact_log_likelihood(theta, count, device)
    return model.log_likelihood(theta, count, device, "double")


def _likelihood_errors(population: Population, count: int, checked_particles: int) -> Floats:
    """Returns `Drawn.errors`, from evenly spaced particles of each group.

    An approximation errs alike in every group, so the NSE would hide it. The posterior mean of the
    ratio of the two likelihoods is the ratio of their marginal likelihoods.
    """
    dims, particles = population.dims, population.batch.particles
    cloud = population.engine.read(Array.current, 0, dims + len(CloudRow))
    cloud = cloud[..., np.arange(checked_particles) * particles // checked_particles]
    exact = exact_log_likelihood(population.model, cloud[:dims], count, population.device)
    with np.errstate(invalid="ignore"):
        errors = np.ascontiguousarray(exact - cloud[dims + CloudRow.log_likelihood])
    log_ratio = log_mean(np.nan_to_num(errors).clip(-_LARGEST_ERROR, _LARGEST_ERROR), 1)
    is_far_out = ~(abs(errors) < _LARGEST_ERROR)
    return np.array([log_ratio, is_far_out.mean(axis=1)])


def draw_along_record(population: Population, proposals: Sequence[Proposal], first: int) -> Floats:
    """Returns the three arrays of `Weights`, before each observation after `first`.

    A group's mean weight there estimates the marginal likelihood of the observations so far.
    """
    parts, round_numbers, size = [], itertools.count(), population.model.size
    for proposal, begin, end in annealing.stretches(proposals, first, size):
        rounds = []
        for _ in range(freezing.record_rounds(proposal, end, size)):
            annealing.start_stretch(population, proposal, next(round_numbers))
            rounds.append(np.array(population.follow(begin, end))[:, :-1])
        parts.append(_average_rounds(rounds, population.log_labellings if proposal else 0))
    return np.concatenate(parts, axis=1)


@np.errstate(all="ignore")
def _average_rounds(rounds: list[Floats], log_labellings: float) -> list[Floats]:
    """Averages the rounds' `Weights`, with each PIT weighted by its round's mean weight.

    Rounds are added one at a time, since NumPy's order of summing would depend on the batch's shape.
    """
    log_means, log_squares, pits = np.stack(rounds, axis=1)
    log_mean_weight = np.logaddexp.reduce(log_means) - np.log(len(rounds))
    log_mean_square = np.logaddexp.reduce(log_squares) - np.log(len(rounds))
    shares = np.where(np.isfinite(pits), np.exp(log_means - log_mean_weight), 0)
    pit = sum(shares * np.nan_to_num(pits)) / sum(shares)
    return [log_mean_weight + log_labellings, log_mean_square + 2 * log_labellings, np.asarray(pit)]
