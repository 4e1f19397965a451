"""Chooses how many first rows of a dated regression scale its default prior."""

import bisect

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.scaling import SCALING_ROWS

from .standardising import ROWS_PER_COLUMN

# An outcome that is censored or stands still shows its scale only once it has changed this often.
_FEWEST_CHANGES = 10


def count_scaling_rows(
    regressors: Floats, outcomes: Floats | None, weights: Floats, periods: np.ndarray
) -> int:
    """Returns the fewest first rows, in whole periods, that show the scale of every column.

    The rows are in time order. The count does not grow with the sample, so an update has the prior
    that a fresh fit would have. `outcomes` are given where the prior takes its units from them.
    """
    places = np.flatnonzero(weights > 0)
    regressors, periods = regressors[places], periods[places]
    needed = max(SCALING_ROWS, ROWS_PER_COLUMN * regressors.shape[1])
    if outcomes is not None:
        needed = max(needed, _rows_until_it_varies(outcomes[places], periods))

    # Each end is a count of rows that leaves no period half taken.
    ends = np.append(np.flatnonzero(np.diff(periods)) + 1, len(places))
    ends = ends[ends >= min(needed, len(places))]
    varying_columns = np.count_nonzero(np.ptp(regressors, axis=0))
    if len(ends) > 1 and _rank(regressors[: ends[0]]) < varying_columns:
        # A dummy that comes on late, for one, has no scale until it does.
        first = bisect.bisect_left(ends, _rank(regressors), key=lambda end: _rank(regressors[:end]))
        ends = ends[first:]
    return len(weights) if len(ends) <= 1 else int(places[ends[0] - 1]) + 1


def _rows_until_it_varies(outcomes: Floats, periods: np.ndarray) -> int:
    """Returns how many rows the outcome takes to change often enough, or all of them."""
    # Within a period the rows have no order of their own, so they are sorted to make it not matter.
    changes = np.flatnonzero(np.diff(outcomes[np.lexsort((outcomes, periods))]))
    if len(changes) < _FEWEST_CHANGES:
        return len(outcomes)
    return int(changes[_FEWEST_CHANGES - 1]) + 2


def _rank(x: Floats) -> int:
    """Returns in how many independent directions the rows vary, whatever the columns' units."""
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.size:
        return 0
    standardised = (x - x.mean(axis=0)) / x.std(axis=0)
    return int(np.linalg.matrix_rank(standardised, 1e-10 * len(x) ** 0.5))
