"""Keeps each group's part in the error of each row of a predictive record.

The rows' errors are far from independent: neighbours share their draws, and the error that one
stretch adds to log ML is taken out again by the next. So the NSE of a sum over rows does not follow
from the rows' own. It is the root sum of squares of the groups' sums, since the groups are independent.
"""

import numpy as np

from seqpost._ground.types import Floats

# The errors have this many columns. Fewer groups leave some at zero, and more groups share them.
COLUMNS = 32


def no_errors(rows: int) -> Floats:
    """Returns the errors of rows that have an NSE, but no known part for each group."""
    return np.zeros((rows, COLUMNS))


def in_columns(deviations: Floats, nse: Floats) -> Floats:
    """Returns the errors, given each row's NSE and its groups' deviations in any scale: (rows, groups)."""
    rows, groups = deviations.shape
    padded = np.pad(deviations, ((0, 0), (0, -groups % COLUMNS)))
    errors = padded.reshape(rows, -1, COLUMNS).sum(axis=1)
    with np.errstate(all="ignore"):
        errors *= (nse / np.linalg.norm(errors, axis=1))[:, None]
    return np.where(np.isfinite(errors), errors, 0)
