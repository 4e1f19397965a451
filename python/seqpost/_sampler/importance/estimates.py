"""From the groups' draws to the numbers that a user reads, and the checks on them."""

import dataclasses
import itertools
import math

import numpy as np
from scipy.special import stdtrit

from seqpost._ground.check import TOO_LOW, Check
from seqpost._ground.estimate import Estimate, log_of_mean, standard_error
from seqpost._ground.types import Floats

from ..smc.design import Frozen
from ..smc.flows import Transport
from ..smc.population import Weights
from ..smc.simulation import Report
from ..smc.totals import Predictive
from .estimating import Drawn
from .weights import log_mean, pareto_k

# Above this the weights' tail is too heavy for their mean to settle (Vehtari and others, 2024),
# unless even the largest weight makes up a trifling share of their variance.
_PARETO_LIMIT, _TRIFLING = 0.7, 0.04
# Where even annealing leaves the pilot's variance above this, no mixture fitted, and an NSE is
# believed only if the weights' variance is finite.
_UNFITTED, _FINITE_VARIANCE = 10, 0.5
_FALSE_ALARMS = 1e-4
_RECORD_LIMIT = 0.3
_MEMORY_LIMIT = 0.7
# Less mass than this, or than the NSE, is not missed.
_UNREACHED_LIMIT = 0.002
_CHAOTIC_LIMIT = 0.02
_ADVICE = "Confirm with more particles, which also buy a longer search."


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """What importance sampling found. `log_ml` is by date of interest, and the next three are of the last."""

    log_ml: dict[int, Estimate]
    group_log_ml: Floats
    pareto_k: float
    draws: int
    device: str
    predictive: Predictive
    reports: dict[int, Report]
    cloud: Floats
    log_weights: Floats
    checks: tuple[Check, ...]
    warnings: tuple[str, ...]


def log_ml(drawn: Drawn) -> Estimate:
    logs = drawn.corrected()
    return log_of_mean(logs) if logs.max() > -np.inf else Estimate(-math.inf, math.inf, len(logs))


def total(earlier: Estimate, gain: Estimate) -> Estimate:
    """Of estimates from independent streams."""
    return Estimate(earlier.value + gain.value, math.hypot(earlier.nse, gain.nse), gain.groups)


def difference(later: Estimate, earlier: Estimate) -> Estimate:
    """Of estimates from independent streams."""
    nse = math.hypot(later.nse, earlier.nse)
    return dataclasses.replace(later, value=later.value - earlier.value, nse=nse)


@np.errstate(all="ignore")
def moments_table(drawn: Drawn, particles: int) -> Floats:
    """Rows of mean, SD, NSE and RNE. Each group counts by its estimate of the ML."""
    mass, moments = drawn.log_ml, drawn.moments
    shares, groups = np.exp(mass - np.logaddexp.reduce(mass)), len(mass)
    means, variances = (np.where(shares > 0, moments[:, i], 0) for i in (0, 1))
    mean = (shares * means).sum(axis=1)
    offsets = means - mean[:, None]
    variance = (shares * (variances + offsets**2)).sum(axis=1)
    nse = standard_error(groups * shares * offsets)
    rne = np.where(variance > (1e-13 * mean) ** 2, variance / (groups * particles * nse**2), np.nan)
    return np.column_stack([mean, np.sqrt(variance), nse, rne])


@np.errstate(all="ignore")
def record(
    weights: Weights, first: int, starts: list[int], known: dict[int, Estimate]
) -> tuple[Predictive, Check]:
    """The predictive record after observation `first`, as differences of log ML at each date.

    `weights` are before each observation, and new draws begin at `starts`. Where `known` has a date,
    as it does the first and the last, that is the estimate.
    """
    logs = log_mean(weights.log_mean, 1)
    relative = np.exp(weights.log_mean - logs[:, None])
    values, errors = np.append(logs, 0), np.append(standard_error(relative), 0)
    for count, estimate in known.items():
        values[count - first], errors[count - first] = estimate.value, estimate.nse
    counts = np.arange(first, first + len(logs)) + 1
    # Within a stretch both estimates come from the same draws, and most of their error cancels.
    is_apart = np.isin(counts, [*starts, *known]) | np.isin(counts - 1, list(known))
    paired = np.append(standard_error(np.diff(relative, axis=0)), 0)
    shares = np.where(np.isfinite(weights.pit), relative, 0)
    table = Predictive(
        observations=counts,
        log_pl=np.diff(values),
        nse=np.where(is_apart, np.hypot(errors[1:], errors[:-1]), paired),
        pit=((shares * np.nan_to_num(weights.pit)).sum(axis=1) / shares.sum(axis=1)).clip(0, 1),
        rss=np.minimum(weights.rss(), 1),
    )
    errors = np.nan_to_num(errors[:-1], nan=np.inf, posinf=np.inf)
    at, worst = first + int(errors.argmax()), float(errors.max())
    warning = (
        f"Few draws carry the predictive record near observation {at:,} (NSE {worst:.2g}), so "
        "log_pl, the PIT and backtests are rough there. log_ml does not depend on them."
    )
    return table, Check("record_nse", at, worst, _RECORD_LIMIT, warning)


def by_block(known: dict[int, Estimate], simulated: Predictive | None) -> Predictive:
    """The record of power tempering, which sees only the ends of its blocks."""
    counts = sorted(known)
    gains = [difference(known[b], known[a]) for a, b in itertools.pairwise(counts)]
    pit = rss = np.full(len(gains), np.nan)
    if simulated:
        rows = simulated.observations.searchsorted(counts[1:])
        pit, rss = simulated.pit[rows], simulated.rss[rows]
    values, errors = np.array([(gain.value, gain.nse) for gain in gains]).T.copy()
    return Predictive(np.array(counts[1:]), values, errors, pit, rss)


def request_check(found: Estimate, wanted: float, size: int, draws: int) -> Check:
    warning = (
        f"The NSE of log_ml reached {found.nse:.2g}, not the {wanted:.2g} that was asked "
        f"for, in {draws:,} importance draws, whose number was fixed beforehand."
    )
    return Check("requested_nse", size, found.nse, wanted, warning)


@np.errstate(all="ignore")
def _tail_limit(proposal: Frozen, drawn: Drawn, draws: int) -> float:
    if proposal.steps and proposal.variance > _UNFITTED:
        return _FINITE_VARIANCE
    mean = log_mean(drawn.log_ml)
    squares = draws * np.expm1(log_mean(drawn.log_square) - 2 * mean)
    return math.inf if np.expm1(drawn.tail[-1] - mean) ** 2 < _TRIFLING * squares else _PARETO_LIMIT


def checks_at(
    proposal: Frozen, drawn: Drawn, draws: int, simulated: Estimate | None
) -> list[Check]:
    """`simulated` is the simulator's own estimate at this date."""
    count, found, where = proposal.count, log_ml(drawn), f"at observation {proposal.count:,}"
    k, limit = pareto_k(drawn.tail), _tail_limit(proposal, drawn, draws)
    warning = (
        f"Importance sampling {where} failed its tail check (Pareto k = {k:.2f}, above "
        f"{limit}). A tail of the posterior may be missing, {TOO_LOW} {_ADVICE}"
    )
    checks = [Check("pareto_k", count, k, limit, warning)]
    if isinstance(proposal, Transport):
        warning = (
            f"The chains that the proposal {where} was learnt from did not mix. The posterior may "
            f"have several modes, or a shape that they could not follow, {TOO_LOW}"
        )
        checks.append(Check("chain_memory", count, proposal.memory, _MEMORY_LIMIT, warning))
    else:
        warning = (
            f"The posterior {where} has more modes than the proposal could cover. Those left out add at "
            f"least {math.log1p(proposal.unreached):.2g} to log ML, {TOO_LOW} If they differ only "
            "in their labels, declare the parameters exchangeable."
        )
        limit = max(found.nse, _UNREACHED_LIMIT)
        checks.append(Check("unreached_mass", count, proposal.unreached, limit, warning))
    if simulated:
        # The floor is for likelihoods so flat that both NSEs vanish.
        gap = (simulated.value - found.value) / (math.hypot(simulated.nse, found.nse) + 1e-6)
        limit = max(-float(stdtrit(min(simulated.groups, found.groups) - 1, _FALSE_ALARMS)), 4)
        warning = (
            f"The particles' own log ML {where} ({simulated}) is above that of importance sampling "
            f"({found}) by more than their errors explain. They may have found mass that the "
            f"proposal lacks, {TOO_LOW} {_ADVICE}"
        )
        checks.append(Check("simulator_gap", count, gap, limit, warning))
    if len(drawn.errors):
        warning = (
            "Rounding changes the log likelihood by over a nat in much of the posterior, so these "
            "results are not to be trusted. Either the model's recursion is chaotic there, as an "
            "EGARCH's can be when one return is too extreme for its errors (use heavier tails, or "
            'more components), or the likelihood needs precision="double" or a finer grid.'
        )
        chaotic = float(drawn.errors[1].mean())
        checks.append(Check("rounding", count, chaotic, _CHAOTIC_LIMIT, warning))
    return checks
