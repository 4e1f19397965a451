"""Finds values that repeat. A density can pile up on them, as it cannot on continuous data."""

import numpy as np

from seqpost._ground.types import Floats

# The commonest value is worth a warning once it makes up this share of the data,
_LEAST_SHARE = 0.02
# occurs this many times,
_LEAST_COUNT = 5
# and is this many times as common as the next. In data that are all rounded, none stands out.
_LEAST_LEAD = 3
# Rounding that makes more than this share of the values zero is too coarse to ignore.
_MOST_ROUNDED_SHARE = 0.05


def tie_warnings(values: Floats, consequence: str) -> tuple[str, ...]:
    """Returns a warning if one value repeats often. `consequence` says what that does to the model."""
    distinct, counts = np.unique(values, return_counts=True)
    count = int(counts.max())
    runner_up = np.sort(counts)[-2:][0]
    if count < max(_LEAST_SHARE * len(values), _LEAST_COUNT, _LEAST_LEAD * runner_up):
        return ()
    value = distinct[counts.argmax()]
    value_text = "zero" if value == 0 else format(value, "g")
    return (
        f"{count:,} of the {len(values):,} values ({count / len(values):.1%}) are exactly "
        f"{value_text}. {consequence} If they are holidays or stale prices, drop them.",
    )


def ties_are_from_ticks(values: Floats) -> bool:
    """Says whether the ties are the few zero returns that come of rounding prices to a tick.

    Rounding takes its zeros from the smallest returns, and so leaves a gap around zero. Holidays and
    stale prices leave no gap.
    """
    distinct, counts = np.unique(values, return_counts=True)
    zeros = int(counts.max())
    if distinct[counts.argmax()] != 0 or zeros > _MOST_ROUNDED_SHARE * len(values):
        return False
    sizes = np.sort(abs(values[values != 0]))
    # These two are in a ratio of 1 to 12 with no gap, and of about 1 to 2 with one.
    return bool(sizes[zeros // 4] > sizes[3 * zeros] / 5)
