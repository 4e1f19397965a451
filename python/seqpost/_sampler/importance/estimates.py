"""Combines the groups' importance draws into the numbers that a user reads."""

import dataclasses
import itertools
import math

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.estimate import Estimate, log_of_mean, standard_error
from seqpost._ground.types import Floats

from ..particles.tallies import Weights
from ..smc.simulation import Report
from ..smc.totals import Predictive
from .checks import check_record
from .estimating import Drawn
from .weights import log_mean


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """The results of importance sampling."""

    # This is by date of interest.
    log_ml: dict[int, Estimate]
    # These three are of the last date.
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
    """Returns the log of the mean of the groups' estimates of the marginal likelihood."""
    by_group = drawn.corrected_log_ml()
    if by_group.max() > -np.inf:
        return log_of_mean(by_group)
    return Estimate(-math.inf, math.inf, len(by_group))


def total(earlier: Estimate, gain: Estimate) -> Estimate:
    """Returns the sum of two estimates that come from independent random streams."""
    return Estimate(earlier.value + gain.value, math.hypot(earlier.nse, gain.nse), gain.groups)


def difference(later: Estimate, earlier: Estimate) -> Estimate:
    """Returns the difference of two estimates that come from independent random streams."""
    return Estimate(later.value - earlier.value, math.hypot(later.nse, earlier.nse), later.groups)


@np.errstate(all="ignore")
def moments_table(drawn: Drawn, particles: int) -> Floats:
    """Returns a row of mean, SD, NSE and RNE for each reported quantity.

    Each group counts in proportion to its estimate of the marginal likelihood, so the NSE is that
    of a ratio, by the delta method.
    """
    groups = len(drawn.log_ml)
    shares = np.exp(drawn.log_ml - np.logaddexp.reduce(drawn.log_ml))
    means = np.where(shares > 0, drawn.moments[:, 0], 0)
    variances = np.where(shares > 0, drawn.moments[:, 1], 0)
    mean = (shares * means).sum(axis=1)
    offsets = means - mean[:, None]
    variance = (shares * (variances + offsets**2)).sum(axis=1)
    nse = standard_error(groups * shares * offsets)
    # A quantity that is constant but for rounding has no RNE.
    varies = variance > (1e-13 * mean) ** 2
    rne = np.where(varies, variance / (groups * particles * nse**2), np.nan)
    return np.column_stack([mean, np.sqrt(variance), nse, rne])


@np.errstate(all="ignore")
def record_by_observation(
    weights: Weights, first: int, stretch_starts: list[int], known: dict[int, Estimate]
) -> tuple[Predictive, Check]:
    """Returns the predictive record after observation `first`, and the check of its accuracy.

    Each log predictive likelihood is the difference between log ML at successive dates. `weights`
    are those before each observation, and new draws begin at `stretch_starts`. Where `known` has
    log ML at a date, as it does at the first and the last, that estimate is used.
    """
    log_means = log_mean(weights.log_mean, 1)
    relative = np.exp(weights.log_mean - log_means[:, None])
    log_mls, nses = np.append(log_means, 0), np.append(standard_error(relative), 0)
    for count, estimate in known.items():
        log_mls[count - first], nses[count - first] = estimate.value, estimate.nse
    counts = np.arange(first, first + len(log_means)) + 1

    # Within a stretch both estimates come from the same draws, and most of their error cancels.
    are_independent = np.isin(counts, [*stretch_starts, *known]) | np.isin(counts - 1, list(known))
    paired_nses = np.append(standard_error(np.diff(relative, axis=0)), 0)
    shares = np.where(np.isfinite(weights.pit), relative, 0)
    pit = (shares * np.nan_to_num(weights.pit)).sum(axis=1) / shares.sum(axis=1)
    record = Predictive(
        observations=counts,
        log_pl=np.diff(log_mls),
        nse=np.where(are_independent, np.hypot(nses[1:], nses[:-1]), paired_nses),
        pit=pit.clip(0, 1),
        rss=np.minimum(weights.rss(), 1),
    )
    return record, check_record(nses[:-1], first)


def record_by_block(known: dict[int, Estimate], simulated: Predictive | None) -> Predictive:
    """Returns the predictive record of power tempering, which sees only the ends of its blocks."""
    counts = sorted(known)
    gains = [difference(known[end], known[begin]) for begin, end in itertools.pairwise(counts)]
    pit = rss = np.full(len(gains), np.nan)
    if simulated:
        rows = simulated.observations.searchsorted(counts[1:])
        pit, rss = simulated.pit[rows], simulated.rss[rows]
    log_pl = np.array([gain.value for gain in gains])
    nse = np.array([gain.nse for gain in gains])
    return Predictive(np.array(counts[1:]), log_pl, nse, pit, rss)
