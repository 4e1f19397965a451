"""Decides whether a traced kernel gives the same log densities as the NumPy code it came from.

Exact equality is too much to ask, since a recursion may amplify rounding. So NumPy runs twice, the
second time with the parameters nudged by more than rounding could move them. How far that changes
NumPy's own values shows how far the kernel's may differ.
"""

import numpy as np

from seqpost._ground.types import Floats

# The share of its size by which each parameter is moved, at most, for NumPy's second run.
NUDGE = 1e-11
# The relative error that is always allowed.
_TOLERANCE = 1e-7
# The kernel may also differ by this many times the effect of the nudge.
_NUDGE_MARGIN = 100
# A recursion is chaotic once the nudge changes a log density by this share.
_CHAOTIC = 1e-4
# A kernel counts subnormal numbers as zero, so a density between these two logs may lose its digits.
_UNDERFLOW_LOW = -750
_UNDERFLOW_HIGH = -660
# A log density below this is as good as minus infinity.
_NEGLIGIBLE = -1e30


def first_disagreement(kernel: Floats, numpy: Floats, nudged: Floats) -> tuple[int, int] | None:
    """Returns the draw and the row at which the kernel first differs from NumPy, if it ever does.

    The arguments are log densities of shape (draws, rows). One draw that differs is enough. A draw
    is followed until its likelihood is as good as zero, or until its recursion proves chaotic.
    """
    kernel, numpy, nudged = (
        np.where(values < np.inf, values, -np.inf) for values in (kernel, numpy, nudged)
    )
    with np.errstate(all="ignore"):
        size = 1 + np.abs(np.where(numpy > -np.inf, numpy, 0))
        sensitivity = np.nan_to_num(np.abs(nudged - numpy) / size, posinf=1e9)
        sensitivity = np.maximum.accumulate(sensitivity, axis=1)
        is_close = np.abs(kernel - numpy) / size <= _TOLERANCE + _NUDGE_MARGIN * sensitivity
    agrees = (kernel == numpy) | is_close

    underflows = (numpy > _UNDERFLOW_LOW) & (numpy < _UNDERFLOW_HIGH)
    # Either side may underflow or overflow on the way to a density that is as good as zero.
    vanishes = ((numpy == -np.inf) & (kernel < _UNDERFLOW_HIGH)) | (numpy < _NEGLIGIBLE)
    is_excused = np.maximum.accumulate(underflows | vanishes | (sensitivity > _CHAOTIC), axis=1)

    rows, draws = np.nonzero(~(agrees | is_excused).T)
    return (int(draws[0]), int(rows[0])) if rows.size else None
