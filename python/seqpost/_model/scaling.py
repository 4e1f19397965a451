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

# So many rows give a scale within a factor of two, and can be spared from a short sample.
SCALING_ROWS = 20
# So few rows can miss a later shift, so a location's prior is a t with these degrees of freedom.
_LOCATION_DOF = 5.0
# Deviations under this share of the largest are ties that rounding has parted.
_TIE_TOLERANCE = 1e-9
# A deviation counts for at most this many median deviations, so that one outlier does little.
_LARGEST_DEVIATION = 8
# The prior scale of a coefficient, in sizes of y for each standard deviation of its regressor.
_COEFFICIENT_SCALE = 2.5


def scaling_rows(values: Floats) -> slice:
    """Returns the rows that scale a prior. A flat start shows no scale, so they begin at its end."""
    first_change = int((values != values[0]).argmax())
    first = max(first_change - 1, 0)
    return slice(first, min(first + SCALING_ROWS, len(values)))


def typical_size(values: Floats) -> float:
    """Returns a standard deviation of the first values, which one bad value barely moves."""
    early = values[scaling_rows(values)]
    deviations = np.abs(early - np.median(early))
    if not deviations.any():
        return abs(float(early[0])) or 1.0
    median_deviation = np.median(deviations[deviations > _TIE_TOLERANCE * deviations.max()])
    capped = np.minimum(deviations, _LARGEST_DEVIATION * median_deviation)
    # For a normal, the standard deviation is this multiple of the mean absolute deviation.
    return math.sqrt(math.pi / 2) * float(capped.mean())


def typical_level(values: Floats) -> float:
    """Returns the median of the first values."""
    return float(np.median(values[scaling_rows(values)]))


def mean_scale(values: Floats) -> float:
    """Returns the standard deviation of a prior for the mean that is centred on zero.

    The median of a few returns strays from zero by chance, so only a larger one widens the prior.
    """
    size = typical_size(values)
    beyond_chance = max(abs(typical_level(values)) - 0.75 * size, 0)
    return math.hypot(size / 2, 3 * beyond_chance)


def regressor_spread(column: Floats) -> float:
    """Returns the standard deviation of a regressor's first values.

    If those are all alike, it returns half the regressor's first step. That is the standard
    deviation of a dummy that is on for half of the time.
    """
    early = column[:SCALING_ROWS]
    if np.ptp(early):
        return float(early.std())
    first_other_value = column[(column != column[0]).argmax()]
    return abs(float(first_other_value - column[0])) / 2


def regressor_size(column: Floats) -> float:
    """Returns the root mean square of a regressor's first values, allowing for a late dummy."""
    return math.hypot(float(column[:SCALING_ROWS].mean()), regressor_spread(column))


def location_term(name: str, centre: float, scale: float) -> Term:
    """Returns the heavy-tailed default prior of a mean or a coefficient."""
    return scalar(name, "t", centre, scale, df=_LOCATION_DOF)


def coefficient_terms(names: list[str], x: Floats, size: float) -> tuple[list[Term], float]:
    """Returns a prior for each regressor's coefficient, and how far they can move the intercept.

    `size` is the typical size of y. The caller widens the intercept's prior by the second value.
    """
    scales = []
    for name, column in zip(names, x.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"the regressor {name!r} is constant, and the model has its own intercept"
            )
        scales.append(_COEFFICIENT_SCALE * size / regressor_spread(column))
    terms = [location_term(name, 0.0, scale) for name, scale in zip(names, scales, strict=True)]
    intercept_shift = float(np.linalg.norm(scales * x[:SCALING_ROWS].mean(axis=0)))
    return terms, intercept_shift
