"""How much learning a date gets. All of it follows from the model's cost and the fit's size."""

import math
from typing import NamedTuple

import numpy as np

from seqpost._model.abilities import Noisy

from ..smc.job import USUAL_TOTAL, Job
from ..smc.mixtures import room_for_components

# A round takes at most one part in so many of the budget, and of the draws that a requested NSE calls
# for at a variance of one, unless that leaves it too few. All the rounds take one part in `_FITTING`.
_DEAR, _REQUESTED, _FEW_DRAWS, _FITTING = 100, 8, 4096, 250
# A thorough fit has so many times the draws, and one part in so many of the budget.
_THOROUGH_DRAWS, _THOROUGH = 4, 4


class Effort(NamedTuple):
    draws: int  # in each round of fitting
    fewest: int  # rounds after the first, so that the chains have a say
    rounds: int
    components: int
    search: float  # the share of the climber's budget
    ample: float  # fitting stops at this variance of the weights
    tolerable: float  # and above this one, annealing starts
    tail: float  # as it does above this Pareto k
    steps: tuple[int, ...]  # of annealing, to be tried in turn
    pilots: int  # rounds; a single one says too little of a tail to anneal for it
    further: "Effort | None" = None  # tried before annealing, unless the variance would satisfy it


def at_a_date_of_interest(job: Job, count: int) -> Effort:
    draws = _draws(job, count, 1 / 2)
    rounds = _rounds(job, count, draws, 16, 80)
    usual = Effort(
        draws=draws,
        fewest=2 if job.model.has_one_peak() else 4,
        rounds=rounds,
        components=30,
        search=1,
        ample=_beyond_noise(job, 0.5),
        tolerable=40,
        # A cheap likelihood can afford a lighter tail.
        tail=0.5 if rounds >= 48 else 0.7,
        steps=(8, 32),
        pilots=4,
    )
    return usual._replace(further=_thorough(job, count, usual))


def _thorough(job: Job, count: int, usual: Effort) -> Effort | None:
    """Annealing does not reach a mode that the mixture lacks, but many chains in time do.

    None unless the budget allows it, and the draws can bear all the components.
    """
    draws = _THOROUGH_DRAWS * usual.draws
    rounds = min(job.model.most_evaluations // (_THOROUGH * count * draws), 96)
    if rounds < 16 or room_for_components(draws, job.model.prior.dims) < usual.components:
        return None
    ample = _beyond_noise(job, 10)
    return usual._replace(draws=draws, rounds=rounds, ample=ample, tolerable=ample)


def along_the_record(job: Job, count: int) -> Effort:
    """In more dimensions no mixture fits as well, and asking for it would only cost time."""
    dims = job.model.prior.dims
    # Early dates are cheap, and in many dimensions need more draws than their share.
    draws = _draws(job, count, min(max(min(job.model.size / count, dims**2 / 32), 1), 4) / 8)
    tolerable = min(max(dims**2, 16), 250)
    return Effort(
        draws=draws,
        fewest=0,
        rounds=_rounds(job, count, draws, 4, 12),
        components=14,
        search=1 / 32,
        ample=_beyond_noise(job, tolerable / 10),
        tolerable=tolerable,
        tail=0.7,
        steps=(8,),
        pilots=1,
    )


def _draws(job: Job, count: int, share: float) -> int:
    """A share of the fit's particles."""
    total, dims = job.groups * job.particles, job.model.prior.dims
    draws = max(min(max(total, min(4 * total, USUAL_TOTAL)), 4 * USUAL_TOTAL) * share, 512)
    if job.nse:
        draws = min(draws, max(job.nse**-2 / _REQUESTED, _FEW_DRAWS, 64 * dims**2))
    affordable = job.model.most_evaluations / (_DEAR * count)
    return int(min(draws, max(affordable, _FEW_DRAWS, 32 * dims**2)))


def _rounds(job: Job, count: int, draws: int, least: int, most: int) -> int:
    cost = count * draws * max(job.model.prior.dims / 10, 1)
    return int(min(np.clip(job.model.most_evaluations / _FITTING / cost, least, most), draws / 100))


def _beyond_noise(job: Job, variance: float) -> float:
    """No fit removes the part of the weights' variance that a simulated likelihood adds."""
    noise = job.model.tuning().variance if isinstance(job.model, Noisy) else 0
    return (1 + variance) * math.exp(min(noise, 10)) - 1
