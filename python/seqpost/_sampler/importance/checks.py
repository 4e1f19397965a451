"""The diagnostics of importance sampling. One that fails may withhold an NSE, but no more."""

import math

import numpy as np
from scipy.special import stdtrit

from seqpost._ground.check import TOO_LOW, Check
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats

from ..particles.proposal import Proposal
from .estimating import Drawn
from .weights import hill_index, log_mean, pareto_k

# Above this Pareto k the weights' variance is infinite, so their spread gives no NSE.
PARETO_LIMIT = 0.5
# A tail does not matter if the largest weight makes up less than this share of the variance.
_TRIFLING_SHARE = 0.04
# If Hill's estimate of k is below this the top is flat, and a Pareto fit only reflects stragglers.
_FLAT_TAIL = 0.2
# Where Hill's estimate is at least this share of the limit, the whole tail is a power law.
_POWER_LAW_SHARE = 0.9
# Otherwise a Pareto fit overstates k until the draws are many, so it is allowed this many standard
# errors and not one. Fits of GARCH models are like that, and their intervals cover.
_LENIENT_ERRORS = 3
# Weights that vary so much that their variance is above this share of their number rest on a few
# draws, whose tail cannot be judged.
_VARIANCE_PER_DRAW = 0.01
# The comparison with the simulator fails by chance at most this often.
_FALSE_ALARM_RATE = 1e-4
# Less mass than this, or than the NSE, is not missed.
_UNREACHED_LIMIT = 0.002
# The likelihood may be far out at no more than this share of the particles.
_FAR_OUT_LIMIT = 0.02

_ADVICE = "Confirm with more particles, which also buy a longer search."


def checks_at_date(proposal: Proposal, drawn: Drawn, draws: int, log_ml: Estimate) -> list[Check]:
    """Returns the checks of `log_ml` at one date, which came from so many `draws`."""
    count, simulated = proposal.count, proposal.simulated
    checks = [
        _check_nan_densities(count, drawn),
        _check_tail(count, drawn, draws),
        _check_effective_draws(count, drawn, draws),
        _check_unreached_mass(proposal, log_ml),
        *proposal.checks(),
    ]
    # A simulator that lost all its particles has found nothing that the proposal could lack.
    if simulated is not None and simulated.value > -math.inf:
        checks.append(_check_simulator_gap(count, log_ml, simulated))
    if len(drawn.errors):
        checks.append(_check_rounding(count, drawn))
    return checks


def check_requested_nse(log_ml: Estimate, requested: float, size: int, draws: int) -> Check:
    """Checks that log ML is as precise as the caller asked."""
    warning = (
        f"The NSE of log_ml reached {log_ml.nse:.2g}, not the {requested:.2g} that was asked "
        f"for, in {draws:,} importance draws, whose number was fixed beforehand."
    )
    return Check("requested_nse", size, log_ml.nse, requested, warning)


def tail_is_heavy(
    tail: Floats, log_mean: float, log_mean_square: float, draws: int, limit: float
) -> bool:
    """Returns whether the weights have a tail that matters, with a Pareto k clearly above `limit`.

    `tail` holds the largest log weights in increasing order. `log_mean` and `log_mean_square` are
    the logs of the mean weight and of the mean squared weight, over all the `draws`.
    """
    allowed = _allowed_pareto_k(tail, log_mean, log_mean_square, draws, limit)
    return allowed < math.inf and not pareto_k(tail) <= allowed


@np.errstate(all="ignore")
def _allowed_pareto_k(
    tail: Floats, log_mean: float, log_mean_square: float, draws: int, limit: float
) -> float:
    """Returns `limit` plus an allowance for k's error, or infinity if the tail does not matter."""
    # These are squared deviations of the weights, after dividing them by their mean.
    all_squares = draws * np.expm1(log_mean_square - 2 * log_mean)
    largest_square = np.expm1(tail[-1] - log_mean) ** 2
    hill = hill_index(tail)
    if largest_square < _TRIFLING_SHARE * all_squares or hill < _FLAT_TAIL:
        return math.inf
    errors = _LENIENT_ERRORS if hill < _POWER_LAW_SHARE * limit else 1
    return limit + errors * (1 + limit) / math.sqrt(len(tail))


def _check_tail(count: int, drawn: Drawn, draws: int) -> Check:
    k = pareto_k(drawn.tail)
    means = float(log_mean(drawn.log_ml)), float(log_mean(drawn.log_square))
    limit = _allowed_pareto_k(drawn.tail, *means, draws, PARETO_LIMIT)
    warning = (
        f"Importance sampling at observation {count:,} failed its tail check (Pareto k = {k:.2f}, "
        f"above {limit:.2f}). A tail of the posterior may be missing, {TOO_LOW} {_ADVICE}"
    )
    return Check("pareto_k", count, k, limit, warning, withholds=True)


@np.errstate(all="ignore")
def _check_effective_draws(count: int, drawn: Drawn, draws: int) -> Check:
    variance = float(np.expm1(log_mean(drawn.log_square) - 2 * log_mean(drawn.log_ml)))
    warning = (
        f"Importance sampling at observation {count:,} rests on about {draws / (1 + variance):.0f} "
        f"of its {draws:,} draws, {TOO_LOW} {_ADVICE}"
    )
    return Check("few_draws", count, variance / draws, _VARIANCE_PER_DRAW, warning, withholds=True)


def _check_nan_densities(count: int, drawn: Drawn) -> Check:
    # The warning leaves out the date and the number, so that several dates give it only once.
    warning = (
        "The log density was NaN in some evaluations, which counted as minus infinity. If that is "
        "not overflow, the prior allows values that the model does not."
    )
    return Check("nan_densities", count, drawn.nan_count, 0, warning)


def _check_unreached_mass(proposal: Proposal, log_ml: Estimate) -> Check:
    warning = (
        f"The posterior at observation {proposal.count:,} has more modes than the proposal could "
        f"cover. Those left out add at least {math.log1p(proposal.unreached):.2g} to log ML, "
        f"{TOO_LOW} If they differ only in their labels, declare the parameters exchangeable."
    )
    limit = max(log_ml.nse, _UNREACHED_LIMIT)
    return Check(
        "unreached_mass", proposal.count, proposal.unreached, limit, warning, withholds=True
    )


def _check_simulator_gap(count: int, log_ml: Estimate, simulated: Estimate) -> Check:
    """Checks by how many NSEs the simulator's log ML lies above that of importance sampling."""
    # The floor is for likelihoods so flat that both NSEs vanish.
    gap = (simulated.value - log_ml.value) / (math.hypot(simulated.nse, log_ml.nse) + 1e-6)
    dof = min(simulated.groups, log_ml.groups) - 1
    limit = max(-float(stdtrit(dof, _FALSE_ALARM_RATE)), 4)
    warning = (
        f"The simulator's log ML at observation {count:,} ({simulated}) is above that of "
        f"importance sampling ({log_ml}) by more than their errors explain. It may have found "
        f"mass that the proposal lacks, {TOO_LOW} {_ADVICE}"
    )
    return Check("simulator_gap", count, gap, limit, warning, withholds=True)


def _check_rounding(count: int, drawn: Drawn) -> Check:
    warning = (
        "Rounding changes the log likelihood by over a nat in much of the posterior, so these "
        "results are not to be trusted. Either the model's recursion is chaotic there, as an "
        "EGARCH's can be when one return is too extreme for its errors (use heavier tails, or "
        'more components), or the likelihood needs precision="double" or a finer grid.'
    )
    share = float(drawn.errors[1].mean())
    return Check("rounding", count, share, _FAR_OUT_LIMIT, warning, withholds=True)
