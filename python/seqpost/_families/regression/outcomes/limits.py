"""A Tobit model's limits: reading them, and deciding which outcomes are at them."""

import math
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

# This is the relative error of a few operations in single precision.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A value is never moved to a limit by more than this share of the values' typical distance from it.
_NEGLIGIBLE = 1e-3
# A pile of equal values has at least this many rows.
_SMALLEST_PILE = 5
# It also has this many times the rows of any value inside the range.
_PILE_RATIO = 4


def read_limits(lower: Any, upper: Any) -> tuple[float, float]:
    """Returns both limits, with an absent one infinite. With neither, the lower limit is 0."""
    if lower is None:
        lower = 0.0 if upper is None else -math.inf
    error = InputError(
        f"lower and upper must be numbers in that order, not {lower!r} and {upper!r}"
    )
    try:
        limits = float(lower), math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise error from None
    if not limits[0] < limits[1]:
        raise error
    return limits


def are_at_limit(limit: float, values: Floats, sample: Floats) -> np.ndarray:
    """Returns which values equal the limit, but for the rounding that the `sample` may have had.

    A column that was ever stored in single precision keeps that rounding through any arithmetic,
    whatever its type is now.
    """
    distances = np.abs(np.unique(sample) - limit)
    typical = float(np.median(distances[distances > 0])) if distances.any() else 0.0
    tolerance = min(_SINGLE_ROUNDING * max(abs(limit), typical), _NEGLIGIBLE * typical)
    are_at = np.abs(values - limit) <= tolerance

    # If every value fits a narrow type, the limit was rounded to it too. Whole numbers fit any type.
    if (sample != sample.round()).any():
        inside = sample[sample != limit]
        with np.errstate(over="ignore"):
            for narrow in (np.float16, np.float32):
                if (inside.astype(narrow) == inside).all():
                    are_at |= values == float(narrow(limit))
    return np.asarray(are_at)


def require_piles_at_limits(outcomes: Floats, limits: tuple[float, float], name: str) -> None:
    """Refuses a pile of values just inside a limit that no row has, since that limit must be wrong."""
    values, counts = np.unique(outcomes, return_counts=True)
    smallest_pile = max(_SMALLEST_PILE, _PILE_RATIO * counts[1:-1].max(initial=0))
    sides = [("lower", 0, limits[0], "-np.inf"), ("upper", -1, limits[1], "np.inf")]
    for side, end, limit, no_limit in sides:
        if counts[end] >= smallest_pile and math.isfinite(limit) and values[end] != limit:
            raise InputError(
                f"{name} is never at its {side} limit, {limit:.12g}, but {counts[end]:,} rows pile up "
                f"at {values[end]:.12g}. If they are censored, give {side}={values[end]:.12g}; if "
                f"not, give {side}={no_limit}"
            )
