"""Decides how much learning a date gets, from the model's cost and the fit's size.

The "budget" is the model's `most_evaluations`, counted in evaluations of one observation. Every
variance here is that of the importance weights, after dividing them by their mean.
"""

import math
from typing import NamedTuple

import numpy as np

from seqpost._model.abilities import Noisy

from ..particles.job import USUAL_TOTAL, Job
from ..smc.mixtures import room_for_components

# One round of fitting takes at most one part in this many of the budget.
_ROUND_BUDGET_DIVISOR = 100
# With a requested NSE, it takes at most one part in this many of the draws that the NSE would call
# for at a variance of one.
_REQUEST_DIVISOR = 8
# Neither limit takes a round below this many draws, which a mixture needs.
_FEW_DRAWS = 4096
# All the rounds at one date take about one part in this many of the budget.
_FITTING_BUDGET_DIVISOR = 250
# A thorough fit, which follows a poor one, has this many times the draws in each round.
_THOROUGH_DRAWS_FACTOR = 4
# It takes at most one part in this many of the budget.
_THOROUGH_BUDGET_DIVISOR = 4
# It is not worth starting with fewer rounds than this, since its chains need time to find modes.
_FEWEST_THOROUGH_ROUNDS = 16
_MOST_THOROUGH_ROUNDS = 96


class Effort(NamedTuple):
    """The sizes and the stopping limits for learning one date's proposal."""

    # The draws in each round of fitting.
    draws: int
    # The fewest rounds after the first, so that the Metropolis chains have a say.
    fewest_rounds: int
    most_rounds: int
    most_components: int
    # The share of its usual budget that the search for peaks gets.
    search_share: float
    # Fitting stops once the variance is this low.
    target_variance: float
    # Annealing starts if fitting leaves the variance above this, or Pareto k above the next.
    tolerable_variance: float
    tolerable_pareto_k: float
    # The numbers of annealing steps to try in turn.
    annealing_steps: tuple[int, ...]
    # The rounds in the pilot. A single one says too little of a tail to anneal for it.
    pilot_rounds: int
    # A longer fit, which is tried before annealing unless the variance already meets its target.
    thorough: "Effort | None" = None


def effort_at_date(job: Job, count: int) -> Effort:
    """Returns the effort for a date of interest, where log ML is estimated in full."""
    draws = _draws_per_round(job, count, 1 / 2)
    rounds = _affordable_rounds(job, count, draws, fewest=16, most=80)
    usual = Effort(
        draws=draws,
        fewest_rounds=2 if job.model.has_one_peak() else 4,
        most_rounds=rounds,
        most_components=30,
        search_share=1,
        target_variance=_allow_for_noise(job, 0.5),
        tolerable_variance=40,
        # A cheap likelihood can afford a lighter tail.
        tolerable_pareto_k=0.5 if rounds >= 48 else 0.7,
        annealing_steps=(8, 32),
        pilot_rounds=4,
    )
    return usual._replace(thorough=_thorough_effort(job, count, usual))


def _thorough_effort(job: Job, count: int, usual: Effort) -> Effort | None:
    """Returns a longer fit, if the budget allows one and its draws can bear all the components.

    Annealing does not reach a mode that the mixture lacks, but many chains in time do.
    """
    draws = _THOROUGH_DRAWS_FACTOR * usual.draws
    affordable = job.model.most_evaluations // (_THOROUGH_BUDGET_DIVISOR * count * draws)
    rounds = min(affordable, _MOST_THOROUGH_ROUNDS)
    room = room_for_components(draws, job.model.prior.dims)
    if rounds < _FEWEST_THOROUGH_ROUNDS or room < usual.most_components:
        return None
    variance = _allow_for_noise(job, 10)
    return usual._replace(
        draws=draws, most_rounds=rounds, target_variance=variance, tolerable_variance=variance
    )


def effort_along_record(job: Job, count: int) -> Effort:
    """Returns the lighter effort for a date that only serves the predictive record."""
    dims = job.model.prior.dims
    # Early dates are cheap, and in many dimensions they need more draws than their share.
    boost = min(max(min(job.model.size / count, dims**2 / 32), 1), 4)
    draws = _draws_per_round(job, count, boost / 8)
    # In more dimensions no mixture fits as well, and asking for it would only cost time.
    tolerable_variance = min(max(dims**2, 16), 250)
    return Effort(
        draws=draws,
        fewest_rounds=0,
        most_rounds=_affordable_rounds(job, count, draws, fewest=4, most=12),
        most_components=14,
        search_share=1 / 32,
        target_variance=_allow_for_noise(job, tolerable_variance / 10),
        tolerable_variance=tolerable_variance,
        tolerable_pareto_k=0.7,
        annealing_steps=(8,),
        pilot_rounds=1,
    )


def _draws_per_round(job: Job, count: int, share: float) -> int:
    """Returns about this share of the fit's particles, within the budget and any requested NSE."""
    total, dims = job.groups * job.particles, job.model.prior.dims
    # A small fit learns as if it were up to four times its size. A large one stops gaining at
    # four times the usual size.
    learning_size = min(max(total, min(4 * total, USUAL_TOTAL)), 4 * USUAL_TOTAL)
    draws = max(learning_size * share, 512)
    if job.nse:
        draws = min(draws, max(job.nse**-2 / _REQUEST_DIVISOR, _FEW_DRAWS, 64 * dims**2))
    affordable = job.model.most_evaluations / (_ROUND_BUDGET_DIVISOR * count)
    return int(min(draws, max(affordable, _FEW_DRAWS, 32 * dims**2)))


def _affordable_rounds(job: Job, count: int, draws: int, fewest: int, most: int) -> int:
    """Returns the rounds of fitting that the budget buys, and at most one for each 100 draws."""
    round_cost = count * draws * max(job.model.prior.dims / 10, 1)
    affordable = job.model.most_evaluations / _FITTING_BUDGET_DIVISOR / round_cost
    return int(min(np.clip(affordable, fewest, most), draws / 100))


def _allow_for_noise(job: Job, variance: float) -> float:
    """Raises a variance by the part that a simulated likelihood adds, which no fit can remove."""
    noise = job.model.tuning().variance if isinstance(job.model, Noisy) else 0
    return (1 + variance) * math.exp(min(noise, 10)) - 1
