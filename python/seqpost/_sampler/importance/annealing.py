"""Makes weighted draws from a posterior, by annealed importance sampling (Neal, 2001).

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

# A mixture fits well if its weights, divided by their mean, have at most this variance.
GOOD_FIT_VARIANCE = 0.5
# Random numbers are counted by step. Each round of draws has this many step numbers to itself, so
# that no two rounds share any.
STEP_NUMBERS_PER_ROUND = {Proposal: 64, Transport: 4096}
# Each particle shortens its leapfrog steps by a random factor of up to exp(_JITTER), so that no
# trajectory keeps returning to where it began.
_JITTER = 0.5
# The mean length of such a step, as a share of the design's step size.
MEAN_JITTER = -math.expm1(-_JITTER) / _JITTER
# One annealing step in this many is an independent draw, which can jump between modes.
_INDEPENDENT_EVERY = 4
# Between two dates of the predictive record, this share of the draws is from the later proposal.
_LATER_SHARE = 0.3


def uses_sobol_points(proposal: Frozen, particles: int) -> bool:
    """Returns whether the draws come from Sobol' points.

    Those pay for plain importance sampling in a few dimensions, with a good fit. They cut the
    variance of the bulk of the weights, and do nothing for the rare large ones. With a poor fit,
    the NSE would then be too small whenever no large weight was drawn.
    """
    if isinstance(proposal, Transport) or proposal.steps or particles > 1 << _core.SOBOL_BITS:
        return False
    dims = proposal.mixture.means.shape[-1]
    fits_well = proposal.variance <= GOOD_FIT_VARIANCE
    return dims <= sobol.MOST_DIMS and proposal.mixture.dof > 2 and fits_well


def draw(
    population: Population, proposal: Frozen, round_number: int, allow_sobol: bool = False
) -> None:
    """Replaces the particles with one round of weighted draws from the posterior.

    If the proposal has no annealing steps, this is plain importance sampling. A pilot leaves
    `allow_sobol` off, since it must measure the variance of independent draws.
    """
    first_step = round_number * STEP_NUMBERS_PER_ROUND[type(proposal)]
    if isinstance(proposal, Transport):
        population.draw_from(proposal.flow, proposal.count, first_step)
    elif allow_sobol and uses_sobol_points(proposal, population.batch.particles):
        if round_number == 0:
            population.engine.set_directions(sobol.directions())
        # Each round starts on a multiple of a power of two, so that none spans two scrambles.
        first_point = round_number << (population.batch.particles - 1).bit_length()
        population.draw_from(proposal.mixture, proposal.count, first_step, first_point)
    else:
        population.draw_from(proposal.mixture, proposal.count, first_step)

    # The ratio of the posterior to the proposal enters by powers that rise from 0 to 1 on a cosine.
    steps = proposal.steps
    powers = (1 - np.cos(np.linspace(0, np.pi, steps + 2))) / 2
    for step, (previous_power, power) in enumerate(itertools.pairwise(powers.tolist())):
        population.engine.absorb_tail(power - previous_power)
        if step < steps:
            move(population, proposal, power, steps - step, first_step + step)
    population.engine.close_tail()


def move(
    population: Population, proposal: Frozen, power: float, steps_left: int, step_number: int
) -> None:
    """Moves the particles by one step that leaves the annealed target at this power invariant.

    The kind of step is counted from the end. So the last is always a local one, whose acceptance
    rate can tune the step size.
    """
    if isinstance(proposal, Transport):
        population.hamiltonian_step_on_path(proposal, _JITTER, power, step_number)
    elif steps_left % _INDEPENDENT_EVERY == 0:
        population.step_on_path("independent", 1.0, proposal.count, power, step_number)
    else:
        size = proposal.step_size
        population.step_on_path("crank_nicolson", size, proposal.count, power, step_number)


def log_weights(population: Population) -> Floats:
    """Returns the draws' log weights, as (groups, particles), with minus infinity for a NaN.

    Where exchangeable blocks are kept in order, each draw stands for all of its labellings.
    """
    logs = population.engine.read(_core.Array.log_weights, 0, 1)[0]
    return np.where(logs < np.inf, logs + population.log_labellings, -np.inf)


def stretches(
    proposals: Sequence[Proposal], first: int, size: int
) -> Iterator[tuple[Proposal | None, int, int]]:
    """Divides the observations after `first` into stretches, each predicted by one set of draws.

    Yields (proposal, begin, end) for each. A proposal of None stands for the prior.
    """
    used = [proposal for proposal in proposals if proposal.count >= first]
    if first == 0:
        yield None, 0, used[0].count
    for earlier, later in itertools.pairwise(used):
        yield between_dates(earlier, later), earlier.count, later.count
    if used[-1].count < size:
        yield used[-1], used[-1].count, size


def between_dates(earlier: Proposal, later: Proposal) -> Proposal:
    """Returns a proposal for the posteriors between two dates, even if another mode takes over."""
    return earlier._replace(mixture=mixtures.blend(earlier.mixture, later.mixture, _LATER_SHARE))


def start_stretch(population: Population, proposal: Proposal | None, round_number: int) -> None:
    """Draws the particles that begin one of the `stretches`."""
    if proposal is None:
        population.draw_prior(round_number)
    else:
        draw(population, proposal, round_number)
