"""The diagnostics of importance sampling. A check that fails warns, and changes no number."""

import math

import numpy as np
from scipy.special import stdtrit

from seqpost._ground.check import TOO_LOW, Check
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats

from ..smc.design import Frozen, Proposal
from ..smc.flows import Transport
from .estimating import Drawn
from .weights import log_mean, pareto_k

# Above this Pareto k, the weights' tail is too heavy for their mean to settle (Vehtari and others,
# 2024).
_PARETO_LIMIT = 0.7
# The tail does not matter if the largest weight makes up less than this share of their variance.
_TRIFLING_SHARE = 0.04
# If even annealing leaves the pilot's variance above this, no mixture fitted the posterior.
_UNFITTED_VARIANCE = 10
# An NSE is then believed only up to this Pareto k, where the weights' variance is still finite.
_FINITE_VARIANCE_LIMIT = 0.5
# The comparison with the simulator fails by chance at most this often.
_FALSE_ALARM_RATE = 1e-4
# The predictive record is rough where log ML has a larger NSE than this.
_RECORD_NSE_LIMIT = 0.3
# Chains did not mix if they keep more than this correlation over three windows.
_MEMORY_LIMIT = 0.7
# Less mass than this, or than the NSE, is not missed.
_UNREACHED_LIMIT = 0.002
# The likelihood may be far out at no more than this share of the particles.
_FAR_OUT_LIMIT = 0.02

_ADVICE = "Confirm with more particles, which also buy a longer search."


def checks_at_date(
    proposal: Frozen, drawn: Drawn, draws: int, log_ml: Estimate, simulated: Estimate | None
) -> list[Check]:
    """Returns the checks of `log_ml` at one date. `simulated` is the simulator's own estimate."""
    checks = [_check_tail(proposal, drawn, draws)]
    if isinstance(proposal, Transport):
        checks.append(_check_chain_memory(proposal))
    else:
        checks.append(_check_unreached_mass(proposal, log_ml))
    if simulated:
        checks.append(_check_simulator_gap(proposal.count, log_ml, simulated))
    if len(drawn.errors):
        checks.append(_check_rounding(proposal.count, drawn))
    return checks


def check_record(nses: Floats, first: int) -> Check:
    """Checks the NSEs of log ML at each date of the predictive record, from observation `first`."""
    nses = np.nan_to_num(nses, nan=np.inf, posinf=np.inf)
    count, worst = first + int(nses.argmax()), float(nses.max())
    warning = (
        f"Few draws carry the predictive record near observation {count:,} (NSE {worst:.2g}), so "
        "log_pl, the PIT and backtests are rough there. log_ml does not depend on them."
    )
    return Check("record_nse", count, worst, _RECORD_NSE_LIMIT, warning)


def check_requested_nse(log_ml: Estimate, requested: float, size: int, draws: int) -> Check:
    """Checks that log ML is as precise as the caller asked."""
    warning = (
        f"The NSE of log_ml reached {log_ml.nse:.2g}, not the {requested:.2g} that was asked "
        f"for, in {draws:,} importance draws, whose number was fixed beforehand."
    )
    return Check("requested_nse", size, log_ml.nse, requested, warning)


def _check_tail(proposal: Frozen, drawn: Drawn, draws: int) -> Check:
    k, limit = pareto_k(drawn.tail), _pareto_limit(proposal, drawn, draws)
    warning = (
        f"Importance sampling at observation {proposal.count:,} failed its tail check (Pareto k = "
        f"{k:.2f}, above {limit}). A tail of the posterior may be missing, {TOO_LOW} {_ADVICE}"
    )
    return Check("pareto_k", proposal.count, k, limit, warning)


@np.errstate(all="ignore")
def _pareto_limit(proposal: Frozen, drawn: Drawn, draws: int) -> float:
    """Returns the largest Pareto k at which these draws' NSE is believed."""
    if proposal.steps and proposal.variance > _UNFITTED_VARIANCE:
        return _FINITE_VARIANCE_LIMIT
    # These are squared deviations of the weights, after dividing them by their mean.
    log_mean_weight = log_mean(drawn.log_ml)
    all_squares = draws * np.expm1(log_mean(drawn.log_square) - 2 * log_mean_weight)
    largest_square = np.expm1(drawn.tail[-1] - log_mean_weight) ** 2
    return math.inf if largest_square < _TRIFLING_SHARE * all_squares else _PARETO_LIMIT


def _check_chain_memory(transport: Transport) -> Check:
    warning = (
        f"The chains that the proposal at observation {transport.count:,} was learnt from did not "
        f"mix. The posterior may have several modes, or a shape that they could not follow, {TOO_LOW}"
    )
    return Check("chain_memory", transport.count, transport.memory, _MEMORY_LIMIT, warning)


def _check_unreached_mass(proposal: Proposal, log_ml: Estimate) -> Check:
    warning = (
        f"The posterior at observation {proposal.count:,} has more modes than the proposal could "
        f"cover. Those left out add at least {math.log1p(proposal.unreached):.2g} to log ML, "
        f"{TOO_LOW} If they differ only in their labels, declare the parameters exchangeable."
    )
    limit = max(log_ml.nse, _UNREACHED_LIMIT)
    return Check("unreached_mass", proposal.count, proposal.unreached, limit, warning)


def _check_simulator_gap(count: int, log_ml: Estimate, simulated: Estimate) -> Check:
    """Checks by how many NSEs the simulator's log ML lies above that of importance sampling."""
    # The floor is for likelihoods so flat that both NSEs vanish.
    gap = (simulated.value - log_ml.value) / (math.hypot(simulated.nse, log_ml.nse) + 1e-6)
    dof = min(simulated.groups, log_ml.groups) - 1
    limit = max(-float(stdtrit(dof, _FALSE_ALARM_RATE)), 4)
    warning = (
        f"The particles' own log ML at observation {count:,} ({simulated}) is above that of "
        f"importance sampling ({log_ml}) by more than their errors explain. They may have found "
        f"mass that the proposal lacks, {TOO_LOW} {_ADVICE}"
    )
    return Check("simulator_gap", count, gap, limit, warning)


def _check_rounding(count: int, drawn: Drawn) -> Check:
    warning = (
        "Rounding changes the log likelihood by over a nat in much of the posterior, so these "
        "results are not to be trusted. Either the model's recursion is chaotic there, as an "
        "EGARCH's can be when one return is too extreme for its errors (use heavier tails, or "
        'more components), or the likelihood needs precision="double" or a finer grid.'
    )
    return Check("rounding", count, float(drawn.errors[1].mean()), _FAR_OUT_LIMIT, warning)
