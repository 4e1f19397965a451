"""Values that repeat. A density can pile up on them, as it cannot on continuous data."""

import numpy as np

from seqpost._ground.types import Floats

# Rounding that makes more than this share of the values zero is too coarse to ignore.
_COARSE = 0.05


def tie_warnings(values: Floats, consequence: str) -> tuple[str, ...]:
    distinct, counts = np.unique(values, return_counts=True)
    if (count := int(counts.max())) < max(0.02 * len(values), 5, 3 * np.sort(counts)[-2:][0]):
        return ()
    value = distinct[counts.argmax()]
    return (
        f"{count:,} of the {len(values):,} values ({count / len(values):.1%}) are exactly "
        f"{'zero' if value == 0 else format(value, 'g')}. {consequence} If they are holidays or stale "
        "prices, drop them.",
    )


def are_from_ticks(values: Floats) -> bool:
    """Whether the ties are the few zero returns that rounding prices to a tick makes.

    Those are taken from around zero, and leave a gap there. Holidays and stale prices leave none.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if distinct[counts.argmax()] or (zeros := int(counts.max())) > _COARSE * len(values):
        return False
    sizes = np.sort(abs(values[values != 0]))
    # These two are in a ratio of 1 to 12 with no gap, and of about 1 to 2 with one.
    return bool(sizes[zeros // 4] > sizes[3 * zeros] / 5)
