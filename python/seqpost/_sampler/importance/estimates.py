"""Combines the groups' importance draws into the numbers that a user reads."""

import itertools
import math

import numpy as np

from seqpost._ground.estimate import Estimate, log_of_mean, standard_error
from seqpost._ground.types import Floats

from ..smc.row_errors import no_errors
from ..smc.totals import Predictive
from .estimating import Drawn


def log_ml(drawn: Drawn) -> Estimate:
    """Returns the log of the mean of the groups' estimates of the marginal likelihood."""
    by_group = drawn.corrected_log_ml()
    if by_group.max() > -np.inf:
        return log_of_mean(by_group)
    return Estimate(-math.inf, math.inf, len(by_group))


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


def record_by_block(known: dict[int, Estimate]) -> Predictive:
    """Returns the predictive record of the blocks between the dates at which log ML is known."""
    counts = sorted(known)
    gains = [difference(known[end], known[begin]) for begin, end in itertools.pairwise(counts)]
    return Predictive(
        observations=np.array(counts[1:]),
        log_pl=np.array([gain.value for gain in gains]),
        nse=np.array([gain.nse for gain in gains]),
        pit=np.full(len(gains), np.nan),
        rss=np.full(len(gains), np.nan),
        rough=np.zeros(len(gains), bool),
        errors=no_errors(len(gains)),
    )
