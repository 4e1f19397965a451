"""How many rounds of draws to make. The pilot's variance settles that before any is made."""

import math

from ..smc.design import Frozen, InnerDesign, Proposal
from ..smc.flows import Transport
from ..smc.job import USUAL_TOTAL, Job

# The NSE that is aimed for within the usual rounds, and one that is worth the most rounds.
_AIM, _TOLERABLE = 0.001, 0.02
_FEWEST_ROUNDS, _USUAL_ROUNDS, _MOST_ROUNDS = 4, 48, 128
_CHEAPEST = 0.25
# A pilot's variance is mostly too low, and an NSE is itself noisy, so a request gets this margin.
_MARGIN = 3
_MOST_DRAWS = 1 << 25
_MOST_RECORD_ROUNDS = 8
# For a flow: the NSE aimed for, the limits on annealing, and the most particles that share the budget.
_LARGE_AIM, _FEWEST_STEPS, _MOST_STEPS, _PILOTED = 0.01, 64, 4000, 2048


def dates_of_interest(job: Job, design: InnerDesign) -> list[int]:
    """Those at which log ML is estimated in full."""
    stops = design.stops if design.settings.tempering == "power" else ()
    return sorted({*design.dates, *stops, job.burn_in or job.model.size, job.model.size})


def is_frozen(job: Job, design: InnerDesign) -> bool:
    return set(dates_of_interest(job, design)) <= {p.count for p in design.frozen if p.rounds}


def usual_rounds(job: Job, proposal: Proposal) -> int:
    total = job.groups * job.particles
    # A caller who asks for a small fit wants it quick. One that we made small gets more rounds.
    total = max(total, USUAL_TOTAL) if job.sized else total
    # An early date is cheaper, though a draw has costs besides its observations.
    cost = (proposal.steps + 1) * max(proposal.count / job.model.size, _CHEAPEST)
    usual = min(proposal.variance / _AIM**2 / total, _USUAL_ROUNDS / cost)
    needed = min(proposal.variance / _TOLERABLE**2 / total, _MOST_ROUNDS / cost)
    affordable = job.model.most_evaluations / (8 * job.model.size * total * cost)
    return math.ceil(min(max(usual, needed, _FEWEST_ROUNDS / (proposal.steps + 1)), affordable))


def _affordable_leaps(job: Job) -> float:
    """For each particle. A gradient's cost is counted in observations, since no clock may decide."""
    model, observed = job.model, job.model.observed()
    rows = max(model.size, 0 if observed is None else observed.size)
    cost = 3 * rows + 30 * model.prior.dims + len(model.prior.native[1]) / 16
    return model.most_evaluations / cost / min(job.groups * job.particles, _PILOTED)


def most_steps(job: Job, transport: Transport) -> int:
    return int(min(max(3 * _affordable_leaps(job) / transport.leaps, _FEWEST_STEPS), _MOST_STEPS))


def transport_rounds(job: Job, transport: Transport) -> int:
    wanted = transport.variance / _LARGE_AIM**2 / (job.groups * job.particles)
    affordable = _affordable_leaps(job) / 16 / (transport.steps * transport.leaps + 1)
    return max(round(min(wanted, affordable, _USUAL_ROUNDS)), 1)


def rounds_for(job: Job, proposal: Frozen) -> int:
    """The design's own, unless an NSE was asked for."""
    if job.nse is None:
        return proposal.rounds
    total = job.groups * job.particles
    draws = min(_MOST_DRAWS, job.model.most_evaluations // job.model.size) / (proposal.steps + 1)
    most = (
        max(draws / total, proposal.rounds) if proposal.count == job.model.size else proposal.rounds
    )
    return math.ceil(max(min(_MARGIN * proposal.variance / job.nse**2 / total, most), 1))


def record_rounds(proposal: Proposal | None, end: int, size: int) -> int:
    """For a stretch that ends at `end`: more where an early date is cheap, or the proposal is rough."""
    if proposal is None:
        return 1
    cost = (end + proposal.steps * proposal.count) / size
    return math.ceil(min(max(proposal.variance / 4, 0.5 / cost), 1 / cost, _MOST_RECORD_ROUNDS))
