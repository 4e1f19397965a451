"""Fixes how many rounds of draws an estimate makes, from the pilot's variance and before any is made.

A round is one draw for each particle. The "budget" is the model's `most_evaluations`.
"""

import math

from ..particles.job import USUAL_TOTAL, Job
from ..smc.design import Frozen, InnerDesign, Proposal
from ..smc.flows import Transport

# A mixture aims for this NSE of log ML, if the usual rounds can reach it.
_TARGET_NSE = 0.001
_USUAL_ROUNDS = 48
# An NSE above this one is poor enough to be worth up to the most rounds.
_TOLERABLE_NSE = 0.02
_MOST_ROUNDS = 128
# Plain importance sampling makes at least this many rounds, however well the pilot did.
_FEWEST_ROUNDS = 4
# A draw at an early date costs at least this share of one at the end, since a draw has costs
# besides its observations.
_LEAST_COST = 0.25
# A pilot's variance is mostly too low, and an NSE is itself noisy. So a requested NSE gets this
# many times the draws that the pilot calls for.
_REQUEST_MARGIN = 3
# No request makes more draws than this.
_MOST_DRAWS = 1 << 25
# No stretch of the predictive record gets more rounds than this.
_MOST_RECORD_ROUNDS = 8

# A flow's draws are dear, so it aims only for this NSE.
_FLOW_TARGET_NSE = 0.01
# The budget limits a flow's annealing steps, but may not hold them below this many.
_LOWEST_STEP_LIMIT = 64
# They must also fit in the step numbers that `annealing` gives a round.
_HIGHEST_STEP_LIMIT = 4000
# At most this many particles share a flow's budget, so that a larger fit anneals no less.
_MOST_BUDGETED_PARTICLES = 2048


def dates_of_interest(job: Job, design: InnerDesign) -> list[int]:
    """Returns the counts of observations at which log ML is estimated in full."""
    stops = design.stops if design.settings.tempering == "power" else ()
    return sorted({*design.dates, *stops, job.burn_in or job.model.size, job.model.size})


def is_frozen(job: Job, design: InnerDesign) -> bool:
    """Returns whether each date of interest has a proposal and a number of rounds."""
    ready = {proposal.count for proposal in design.frozen if proposal.rounds}
    return set(dates_of_interest(job, design)) <= ready


def mixture_rounds(job: Job, proposal: Proposal) -> int:
    """Returns the rounds that a design records for a mixture at a date of interest."""
    total = job.groups * job.particles
    if job.sized:
        # A caller who asks for a small fit wants it quick. One that we made small gets more rounds.
        total = max(total, USUAL_TOTAL)
    # The cost is relative to that of a plain draw at the end of the sample.
    cost = (proposal.steps + 1) * max(proposal.count / job.model.size, _LEAST_COST)
    usual = min(proposal.variance / _TARGET_NSE**2 / total, _USUAL_ROUNDS / cost)
    needed = min(proposal.variance / _TOLERABLE_NSE**2 / total, _MOST_ROUNDS / cost)
    fewest = _FEWEST_ROUNDS / (proposal.steps + 1)
    affordable = job.model.most_evaluations / (8 * job.model.size * total * cost)
    return math.ceil(min(max(usual, needed, fewest), affordable))


def flow_rounds(job: Job, transport: Transport) -> int:
    """Returns the rounds that a design records for a flow."""
    wanted = transport.variance / _FLOW_TARGET_NSE**2 / (job.groups * job.particles)
    cost = transport.steps * transport.leapfrog_steps + 1
    affordable = _affordable_leapfrog_steps(job) / 16 / cost
    return max(round(min(wanted, affordable, _USUAL_ROUNDS)), 1)


def most_annealing_steps(job: Job, transport: Transport) -> int:
    """Returns the most Hamiltonian moves by which a flow's draws may be annealed."""
    affordable = 3 * _affordable_leapfrog_steps(job) / transport.leapfrog_steps
    return int(min(max(affordable, _LOWEST_STEP_LIMIT), _HIGHEST_STEP_LIMIT))


def _affordable_leapfrog_steps(job: Job) -> float:
    """Returns how many gradients the budget buys for each particle.

    A gradient's cost is counted in observations and never timed, so that a seed fixes the design.
    """
    model, observed = job.model, job.model.observed()
    values = max(model.size, 0 if observed is None else observed.size)
    _, prior_constants = model.prior.native
    cost = 3 * values + 30 * model.prior.dims + len(prior_constants) / 16
    return model.most_evaluations / cost / min(job.groups * job.particles, _MOST_BUDGETED_PARTICLES)


def rounds_to_draw(job: Job, proposal: Frozen) -> int:
    """Returns the design's own rounds or, if an NSE was requested, those that it calls for."""
    if job.nse is None:
        return proposal.rounds
    total = job.groups * job.particles
    most: float = proposal.rounds
    # The request is for log ML at the end of the sample, so only that date may get more.
    if proposal.count == job.model.size:
        most_draws = min(_MOST_DRAWS, job.model.most_evaluations // job.model.size)
        most = max(most_draws / (proposal.steps + 1) / total, most)
    wanted = _REQUEST_MARGIN * proposal.variance / job.nse**2 / total
    return math.ceil(max(min(wanted, most), 1))


def record_rounds(proposal: Proposal | None, end: int, size: int) -> int:
    """Returns the rounds for a stretch of the predictive record that ends at observation `end`.

    A stretch gets more where it is early, and so cheap, or where its proposal fits poorly.
    """
    if proposal is None:
        return 1
    cost = (end + proposal.steps * proposal.count) / size
    return math.ceil(min(max(proposal.variance / 4, 0.5 / cost), 1 / cost, _MOST_RECORD_ROUNDS))
