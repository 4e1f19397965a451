"""The one rule for effort: learning goes on until it has cost as much as the estimate would.

A variance is that of the importance weights, after dividing them by their mean. Costs are counted in
evaluations of the likelihood and never timed, so that a seed fixes the design.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled

from ..particles.job import USUAL_GROUPS, USUAL_PARTICLES, USUAL_TOTAL, Job
from ..particles.lockstep import Target
from ..particles.proposal import WIDE_ROUNDS, Proposal
from ..smc.mixtures import room_for_components
from .checks import PARETO_LIMIT, tail_is_heavy
from .flow_learning import suits_a_flow
from .weights import hill_index

# Besides its likelihood, a draw costs about as much as this many compiled observations for each
# parameter.
_OBSERVATIONS_PER_PARAMETER = 30
# Plain importance sampling with no requested NSE makes at least this many rounds.
_FEWEST_ROUNDS = 4
# A fit has at least this many draws, which are a tile for each of its groups.
_FEWEST_DRAWS = 512
# A round's fits come one after another, so together they should take in about this many observations.
_OBSERVATIONS_PER_ROUND = 10_000
# It has at least this many all the same.
_FEWEST_FITS = 3
# No request makes more draws than this.
_MOST_DRAWS = 1 << 25
# Each of a predictive record's many dates gets this share of the evaluations of a date of interest.
_RECORD_SHARE = 1 / 32


class Pilot(NamedTuple):
    """What the host sees of some draws: the logs of their mean weight, mean square and largest."""

    log_mean: float
    log_mean_square: float
    tail: Floats
    draws: int

    @classmethod
    def from_summary(cls, summary: Floats, draws: int) -> "Pilot":
        """Reads one slab's row of the engine's summary."""
        return cls(summary[0], summary[1], summary[_core.SUMMARY_COLUMNS :], draws)

    @property
    def variance(self) -> float:
        if self.log_mean == -math.inf:
            return math.inf
        return max(math.expm1(self.log_mean_square - 2 * self.log_mean), 0)

    def has_heavy_tail(self, target: Target, limit: float) -> bool:
        """Whether it calls for more learning. A predictive record marks its rough rows instead."""
        if target.for_record:
            return False
        tail = np.sort(self.tail)
        # A Pareto fit to a small pilot is noisy and too low, where Hill's estimate is neither.
        if hill_index(tail) > PARETO_LIMIT:
            return True
        return tail_is_heavy(tail, self.log_mean, self.log_mean_square, self.draws, limit)


def power_of_two(least: float) -> int:
    """Returns the smallest power of two that is at least this."""
    return 1 << max(math.ceil(math.log2(least)), 0)


def relative_size(job: Job) -> float:
    """Returns the size that the caller chose, as a multiple of the usual one."""
    return job.groups * job.particles / USUAL_TOTAL if job.sized else 1.0


def aimed_nse(target: Target) -> float:
    """Returns the NSE of log ML that a target's estimate aims for."""
    job = target.job
    if target.for_record:
        return job.rules.tolerable_nse
    return job.nse or job.rules.usual_nse / math.sqrt(min(relative_size(job), 1))


def _affordable_evaluations(target: Target, own_work: float | None = None) -> float:
    """Returns how many evaluations of the likelihood the model's whole budget buys.

    Each comes with some of the sampler's `own_work`, counted in compiled observations. By default it
    is that of a draw.
    """
    model = target.job.model
    if own_work is None:
        own_work = _OBSERVATIONS_PER_PARAMETER * model.prior.dims
    return 1 / (target.count / model.most_evaluations + own_work / Compiled.most_evaluations)


def learning_budget(target: Target, own_work: float | None = None) -> float:
    """Returns the evaluations at which a stage of learning stops, however poor its weights still are."""
    rules = target.job.rules
    affordable = rules.budget_share * _affordable_evaluations(target, own_work)
    usual = min(affordable, 4 * rules.usual_evaluations * USUAL_TOTAL)
    return usual * _RECORD_SHARE if target.for_record else usual


def fitting_budget(target: Target, is_poor: bool) -> float:
    """Returns the same for a mixture's rounds. They get half, or more while the fit `is_poor`."""
    rules, dims = target.job.rules, target.job.model.prior.dims
    components = min(room_for_components(rules.most_draws_per_fit, dims), rules.most_components)
    # EM takes about one observation's time for each six entries of the components' scale matrices.
    usual = learning_budget(target, components * dims**2 / 6) / 2
    return usual * extension(target) if is_poor else usual


def extension(target: Target) -> float:
    """Returns the factor by which a budget grows while the weights are too poor to give an NSE."""
    if target.for_record:
        return 1
    return max(target.job.rules.longer_learning * min(relative_size(target.job), 1), 1)


def wanted_draws(target: Target, variance: float, cost: float) -> float:
    """Returns the draws that an estimate needs at this variance, if each has this cost."""
    job, rules = target.job, target.job.rules
    affordable = _affordable_evaluations(target) / cost
    if job.nse or target.for_record:
        wanted = rules.request_margin * variance / aimed_nse(target) ** 2
        return min(wanted, affordable, _MOST_DRAWS / cost)
    cheap = rules.usual_evaluations * min(job.groups * job.particles, USUAL_TOTAL) / cost
    usual = min(variance / aimed_nse(target) ** 2, cheap)
    size = min(relative_size(job), 1)
    needed = size * min(variance / rules.tolerable_nse**2, learning_budget(target) / cost)
    return min(max(usual, needed), rules.budget_share * affordable)


def fits_per_round(target: Target) -> int:
    """Returns the fits in each round, which are fewer where each must wait for a long sample."""
    most = target.job.rules.fits_per_round
    if target.for_record:
        return min(_FEWEST_FITS, most)
    return min(max(_OBSERVATIONS_PER_ROUND // target.count, _FEWEST_FITS), most)


def first_draws(target: Target) -> int:
    """Returns the draws in each fit of the first round."""
    rules = target.job.rules
    wanted = 0 if target.for_record else rules.first_share * wanted_draws(target, 1, 1)
    return power_of_two(
        np.clip(wanted / fits_per_round(target), _FEWEST_DRAWS, rules.most_draws_per_fit)
    )


def _rounds_for(target: Target, proposal: Proposal) -> int:
    """Returns the rounds, of one draw for each particle, that a target's estimate needs."""
    draws = wanted_draws(target, proposal.variance, proposal.cost())
    total = target.job.groups * target.job.particles
    if not target.job.nse:
        cheap = min(_FEWEST_ROUNDS * total, learning_budget(target)) / proposal.cost()
        draws = max(draws, cheap)
    rounds = max(math.ceil(draws / total), 1)
    multiple = proposal.cycle * (WIDE_ROUNDS if rounds > 3 * WIDE_ROUNDS else 1)
    return multiple * math.ceil(rounds / multiple)


def usual_rounds(job: Job, proposal: Proposal) -> int:
    """Returns the rounds that a design records, which are those of a fit that asks for no NSE."""
    plain = dataclasses.replace(job, nse=None)
    if not job.sized:
        plain = plain.resized(job.groups, default_particles(plain))
    return _rounds_for(Target(plain, proposal.count), proposal)


def rounds_to_draw(job: Job, proposal: Proposal) -> int:
    """Returns the design's own rounds or, if an NSE was requested, those that it calls for."""
    if job.nse is None:
        return proposal.rounds
    return _rounds_for(Target(job, proposal.count), proposal)


def default_particles(job: Job) -> int:
    """Returns the particles in each group, for a call that names no number.

    It is the same on every device. A loose NSE needs few draws, and so keeps few.
    """
    particles = job.model.usual_particles() or USUAL_PARTICLES
    if suits_a_flow(job, job.model.size):
        # A flow's draws are dear and large, so there are fewer.
        dims = job.model.prior.dims
        particles = 256 if dims <= 128 else 128 if dims <= 512 else 64
    if job.nse:
        particles = min(particles, power_of_two(job.nse**-2 / USUAL_GROUPS / 2))
    return max(particles, _core.TILE)
