"""Learns and freezes a proposal for each target: the search, the fit, and any annealing."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from seqpost import _core
from seqpost._model.abilities import Noisy
from seqpost._native.hardware import Device

from ..particles.companies import companies
from ..particles.lockstep import Lockstep, Target
from ..particles.proposal import Proposal
from . import effort
from .effort import Pilot
from .fitting import GROUPS
from .flow_learning import MANY_DIMS, learn_flows, suits_a_flow
from .mixture_learning import learn_mixtures
from .mixture_starts import is_searched
from .tempering import simulator_size
from .weights import log_mean, tail_length

# Annealing starts with this many steps, and doubles them.
_FIRST_STEPS = 4
# A pilot takes at most this share of the budget, so that a dear model can still double them a few times.
_PILOT_SHARE = 1 / 5
# A small model's flow is judged by this many draws in each group.
_TRIAL_PARTICLES = 1024
# The dates of a predictive record put up with this many times the variance.
_RECORD_TOLERANCE = 8


def _unshown(share: float) -> None:
    """Does nothing, for learning whose progress nobody watches."""


def learn(
    targets: Sequence[Target],
    known: Sequence[Sequence[Proposal]],
    device: Device,
    ordered: bool,
    show: Callable[[float], None] = _unshown,
    spare: Lockstep | None = None,
) -> list[Proposal]:
    """Returns a frozen proposal for each target, which starts from any that are `known` for it.

    Targets that share a kernel learn in lockstep. `show` is told the share of the work that is done.
    If they are all of one job, a `spare` lockstep of that job saves opening others.
    """
    plans = [_plan(target, earlier) for target, earlier in zip(targets, known, strict=True)]
    sizes = [_likely_size(target, device) for target in targets]
    frozen: dict[int, Proposal] = {}
    for numbers in companies(targets, plans, sizes, device, ordered):

        def show_company(share: float, count: int = len(numbers)) -> None:
            show((len(frozen) + share * count) / len(targets))

        company = [targets[number] for number in numbers]
        lockstep = spare.turn_to(company) if spare else Lockstep(company, device, ordered)
        own_known = [known[number] for number in numbers]
        proposals = _search_and_fit(lockstep, own_known, show_company)
        for number, proposal in zip(numbers, _anneal(lockstep, proposals), strict=True):
            target = targets[number]
            rounds = 0 if target.for_record else effort.usual_rounds(target.job, proposal)
            frozen[number] = proposal.replace(rounds=rounds)
    show(1.0)
    return [frozen[number] for number in range(len(targets))]


def _search_and_fit(
    lockstep: Lockstep, known: Sequence[Sequence[Proposal]], show: Callable[[float], None]
) -> list[Proposal]:
    """Returns each target's mixture, or the flows of a lone target that they serve better.

    Annealing can hide a misfit without reaching the tails that the flows lack. So a small model whose
    flows need it learns a mixture too, and keeps whichever buys a given error for less. One that is
    known to have the flows' form is spared that, if the shortest annealing is enough.
    """
    target = lockstep.targets[0]
    if not suits_a_flow(target.job, target.count):
        return learn_mixtures(lockstep, known, show)
    flows = learn_flows(lockstep, list(known[0]), show)
    tolerance = _tolerance(target, flows)
    if lockstep.dims >= MANY_DIMS or _trial_variance(lockstep, flows) <= tolerance:
        return [flows]
    annealed = flows.replace(steps=_FIRST_STEPS)
    variance = _trial_variance(lockstep, annealed)
    if variance <= tolerance and lockstep.model.has_curved_ridges():
        return [flows]
    (mixture,) = learn_mixtures(lockstep, known, show)
    return [flows if variance * annealed.cost() < mixture.variance * mixture.cost() else mixture]


def _trial_variance(lockstep: Lockstep, flows: Proposal) -> float:
    lockstep.arrange([0], GROUPS, _TRIAL_PARTICLES // max(flows.steps, 1), "trial")
    ((pilot, _),) = _pilots(lockstep, [flows])
    return pilot.variance


def _plan(target: Target, known: Sequence[Proposal]) -> Hashable | None:
    """Returns a key that is equal for targets that learn by the same launches, or None for a flow."""
    if suits_a_flow(target.job, target.count):
        return None
    rounds = effort.first_draws(target), effort.fits_per_round(target)
    if not is_searched(target, known):
        return rounds
    return rounds, simulator_size(target), target.for_record


def _likely_size(target: Target, device: Device) -> int:
    """Returns the particles to leave room for. A GPU's room is a hard limit, and a CPU's is not."""
    most = target.job.rules.most_draws_per_fit
    return most if device.is_gpu else min(effort.power_of_two(effort.aimed_nse(target) ** -2), most)


def _anneal(lockstep: Lockstep, proposals: list[Proposal]) -> list[Proposal]:
    """Doubles each proposal's annealing steps while its weights are poor, within the budget.

    A proposal with an infinite variance has as yet no pilot that can be believed.
    """
    proposals, targets = list(proposals), lockstep.targets
    spent = {
        n: 0.0 for n, one in enumerate(proposals) if one.variance > _tolerance(targets[n], one)
    }
    for attempt in range(64):
        alike: dict[tuple[Hashable, int], list[int]] = {}
        for number in spent:
            draws = _pilot_draws(targets[number], proposals[number])
            alike.setdefault((proposals[number].way(draws), draws), []).append(number)
        for (_, draws), numbers in alike.items():
            chosen = [proposals[number] for number in numbers]
            lockstep.arrange(numbers, GROUPS, draws // GROUPS, f"pilot{attempt}/")
            for number, (pilot, acceptance) in zip(numbers, _pilots(lockstep, chosen), strict=True):
                target, proposal = (
                    targets[number],
                    proposals[number].replace(variance=pilot.variance),
                )
                spent[number] += pilot.draws * proposal.cost()
                longer = proposal.replace(steps=max(2 * proposal.steps, _FIRST_STEPS))
                if _is_poor(target, proposal, pilot) and _affords(target, longer, spent[number]):
                    proposals[number] = longer.tuned(acceptance) if proposal.steps else longer
                else:
                    proposals[number] = proposal
                    del spent[number]
        if not spent:
            break
    return proposals


def _is_poor(target: Target, proposal: Proposal, pilot: Pilot) -> bool:
    """Returns whether longer annealing would mend what is wrong with a pilot's weights."""
    is_heavy = proposal.LIGHTENS_TAILS and pilot.has_heavy_tail(target, target.job.rules.long_tail)
    return is_heavy or pilot.variance > _tolerance(target, proposal)


def _tolerance(target: Target, proposal: Proposal) -> float:
    """Returns the variance above which a proposal is annealed further."""
    model, variance = target.job.model, proposal.tolerable_variance(target.job.rules)
    if isinstance(model, Noisy):
        # A simulated likelihood adds a variance that no proposal can remove.
        variance = (1 + variance) * math.exp(min(model.tuning().variance, 10)) - 1
    return variance * _RECORD_TOLERANCE if target.for_record else variance


def _pilot_draws(target: Target, proposal: Proposal) -> int:
    """Returns a quarter of the draws that the estimate is likely to make, within limits."""
    variance = min(proposal.variance, _tolerance(target, proposal))
    wanted = effort.wanted_draws(target, variance, proposal.cost()) / 4
    affordable = _PILOT_SHARE * effort.learning_budget(target) / (proposal.cycle * proposal.cost())
    limits = GROUPS * _core.TILE, target.job.rules.most_draws_per_fit
    return effort.power_of_two(np.clip(min(wanted, affordable) / 2, *limits))


def _affords(target: Target, longer: Proposal, spent: float) -> bool:
    next_pilot = longer.cycle * _pilot_draws(target, longer) * longer.cost()
    # A mixture has already had its further budget, in fitting, which gains it more.
    is_extended = longer.LIGHTENS_TAILS and longer.variance > _tolerance(target, longer)
    budget = effort.learning_budget(target) * (effort.extension(target) if is_extended else 1)
    return longer.steps < longer.STEP_NUMBERS and spent + next_pilot <= budget


def _pilots(lockstep: Lockstep, proposals: list[Proposal]) -> list[tuple[Pilot, float]]:
    """Draws a cycle of rounds in each slab. Returns its pilot, and its last move's acceptance rate."""
    first, draws = proposals[0], lockstep.groups * lockstep.particles
    type(first).send(lockstep, proposals)
    tail, rounds = tail_length(draws * first.cycle), []
    for round_number in range(first.cycle):
        first.draw(lockstep, round_number)
        rounds.append(lockstep.engine.summarise(min(tail, draws)))
    pilots = []
    for summaries in np.stack(rounds, axis=1):
        log_means, log_squares = summaries[:, 0], summaries[:, 1]
        # The rounds of a cycle are strata, so the spread of their means is no part of the variance.
        log_ml = float(log_mean(log_means))
        with np.errstate(all="ignore"):
            within = np.exp(log_squares - 2 * log_ml) - np.exp(2 * (log_means - log_ml))
            log_mean_square = 2 * log_ml + float(np.log1p(within.mean()))
        largest = np.sort(summaries[:, _core.SUMMARY_COLUMNS :], axis=None)[-tail:]
        pilots.append(Pilot(log_ml, log_mean_square, largest, draws * first.cycle))
    return list(zip(pilots, lockstep.acceptance().tolist(), strict=True))
