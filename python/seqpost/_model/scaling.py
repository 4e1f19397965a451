"""How a default prior takes its units from the first rows of a series.

Every figure here is proportional to the data, so a change of units changes log ML by the Jacobian
alone. None depends on a later row, so later scores are out of sample, and a longer sample has the
same prior.
"""

import math

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.terms import Term, scalar

# Enough to give a scale within a factor of two, and few enough to spare from a short sample.
SCALING_ROWS = 20
# So few rows can miss a later shift, so a location's prior is a t with these degrees of freedom.
_TAIL = 5.0


def scaling_rows(values: Floats) -> slice:
    """The rows that scale a prior. A flat start shows no scale, so they begin where it ends."""
    first = max(int((values != values[0]).argmax()) - 1, 0)
    return slice(first, min(first + SCALING_ROWS, len(values)))


def typical_size(values: Floats) -> float:
    """A standard deviation of the first values, which one bad value barely moves."""
    early = values[scaling_rows(values)]
    gaps = np.abs(early - np.median(early))
    if not gaps.any():
        return abs(float(early[0])) or 1.0
    # Ties are left out, even where rounding has parted them.
    usual = np.median(gaps[gaps > 1e-9 * gaps.max()])
    # For a normal, the standard deviation is this multiple of the mean absolute deviation.
    return math.sqrt(math.pi / 2) * float(np.minimum(gaps, 8 * usual).mean())


def typical_level(values: Floats) -> float:
    return float(np.median(values[scaling_rows(values)]))


def mean_scale(values: Floats) -> float:
    """The standard deviation of a prior for the mean that is centred on zero.

    The median of a few returns strays from zero by chance, so only a larger one widens the prior.
    """
    size = typical_size(values)
    return math.hypot(size / 2, 3 * max(abs(typical_level(values)) - 0.75 * size, 0))


def regressor_spread(column: Floats) -> float:
    """The standard deviation of its first values, or half its first step if they are all alike.

    That is the standard deviation of a dummy that is on for half of the time.
    """
    if np.ptp(column[:SCALING_ROWS]):
        return float(column[:SCALING_ROWS].std())
    return abs(float(column[(column != column[0]).argmax()] - column[0])) / 2


def regressor_size(column: Floats) -> float:
    """The root mean square of its first values, with the same allowance for a late dummy."""
    return math.hypot(float(column[:SCALING_ROWS].mean()), regressor_spread(column))


def location_term(name: str, centre: float, scale: float) -> Term:
    return scalar(name, "t", centre, scale, df=_TAIL)


def slope_terms(names: list[str], x: Floats, size: float) -> tuple[list[Term], float]:
    """A prior for each coefficient, and how far they can move the intercept."""
    scales = []
    for name, column in zip(names, x.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"the regressor {name!r} is constant, and the model has its own intercept"
            )
        scales.append(2.5 * size / regressor_spread(column))
    terms = [location_term(name, 0.0, scale) for name, scale in zip(names, scales, strict=True)]
    return terms, float(np.linalg.norm(scales * x[:SCALING_ROWS].mean(axis=0)))
