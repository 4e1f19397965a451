"""The mass and the draws of a distribution that is truncated to an interval.

A probability near one has lost most of its digits. So each function works in whichever tail is
nearer to the interval, where the probabilities are small.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from seqpost._ground.types import Floats

# Uniform variates start from here and not from zero, whose quantile may be infinite.
_LEAST_UNIFORM = 2**-53


def log_mass_between(family: Any, arguments: dict[str, Any], lower: float, upper: float) -> Floats:
    """Returns the log of the probability that a SciPy family gives to the interval."""
    with np.errstate(all="ignore"):
        lower_tails = family.logcdf(upper, **arguments), family.logcdf(lower, **arguments)
        upper_tails = family.logsf(lower, **arguments), family.logsf(upper, **arguments)
        larger, smaller = np.where(lower_tails[0] < upper_tails[0], lower_tails, upper_tails)
        return np.asarray(larger + np.log(-np.expm1(smaller - larger)))


def draw_between(
    family: Any,
    arguments: dict[str, Any],
    lower: float,
    upper: float,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    """Draws from a SciPy family within the interval, by inverting its distribution function."""
    u = rng.uniform(_LEAST_UNIFORM, 1, size)
    with np.errstate(all="ignore"):
        below_upper, below_lower = family.cdf(upper, **arguments), family.cdf(lower, **arguments)
        above_lower, above_upper = family.sf(lower, **arguments), family.sf(upper, **arguments)
        from_below = family.ppf(u * below_upper + (1 - u) * below_lower, **arguments)
        from_above = family.isf(u * above_lower + (1 - u) * above_upper, **arguments)
    return np.where(below_upper < above_lower, from_below, from_above).clip(lower, upper)


def log_normal_mass(lower: float, upper: float) -> float:
    """Returns the log of the probability that the standard normal gives to the interval."""
    if lower > 0:
        lower, upper = -upper, -lower
    return float(log_ndtr(upper) + np.log(-np.expm1(log_ndtr(lower) - log_ndtr(upper))))


def draw_truncated_normal(
    lower: float, upper: float, size: int, rng: np.random.Generator
) -> Floats:
    """Draws from the standard normal within the interval, by inversion in logs."""
    if lower > 0:
        return -draw_truncated_normal(-upper, -lower, size, rng)
    u = rng.uniform(_LEAST_UNIFORM, 1, size)
    return ndtri_exp(np.logaddexp(log_ndtr(lower) + np.log1p(-u), log_ndtr(upper) + np.log(u)))
