"""Whether a kernel's log densities are NumPy's."""

import numpy as np

from seqpost._ground.types import Floats

# NumPy runs twice, the second time with each parameter moved by about this share.
NUDGE = 1e-11
# A kernel counts subnormal numbers as zero, so a density between these logs may lose its digits.
_UNDERFLOW = -750, -660


def first_disagreement(kernel: Floats, numpy: Floats, nudged: Floats) -> tuple[int, int] | None:
    """The draw and the row, from (draws, rows) arrays. No draw is excused for being one of few.

    A draw is followed until its likelihood is zero, or its recursion proves chaotic: that is, until
    the nudge changes NumPy's own values. Rounding does less than the nudge.
    """
    ours, theirs, nudged = (np.where(v < np.inf, v, -np.inf) for v in (kernel, numpy, nudged))
    with np.errstate(all="ignore"):
        size = 1 + np.abs(np.where(theirs > -np.inf, theirs, 0))
        sway = np.nan_to_num(np.abs(nudged - theirs) / size, posinf=1e9)
        sway = np.maximum.accumulate(sway, axis=1)
        differs = ~((ours == theirs) | (np.abs(ours - theirs) / size <= 1e-7 + 100 * sway))
    underflows = (theirs > _UNDERFLOW[0]) & (theirs < _UNDERFLOW[1])
    # NumPy's own underflow or overflow, or ours on the way to a density that is as good as zero.
    vanishes = ((theirs == -np.inf) & (ours < _UNDERFLOW[1])) | (theirs < -1e30)
    is_over = np.maximum.accumulate(underflows | vanishes | (sway > 1e-4), axis=1)
    found = np.argwhere((differs & ~is_over).T)
    return (int(found[0, 1]), int(found[0, 0])) if found.size else None
