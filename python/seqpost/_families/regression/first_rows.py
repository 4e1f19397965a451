"""How many first rows of a dated regression scale its default prior."""

import bisect

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.scaling import SCALING_ROWS

# With fewer rows than this for each column, a near copy cannot be told from a chance likeness.
_ROWS_PER_COLUMN = 4
# An outcome that is censored or stands still shows its scale only when it moves.
_LEAST_MOVES = 10


def first_row_count(
    regressors: Floats, outcomes: Floats | None, weights: Floats, periods: np.ndarray
) -> int:
    """The fewest that show every column's scale, in whole periods. The rows are in time order.

    The count does not grow with the sample, so an update has the prior that a fresh fit would have.
    `outcomes` are given where the prior takes its units from them.
    """
    places = np.flatnonzero(weights > 0)
    regressors = regressors[places]
    count = max(SCALING_ROWS, _ROWS_PER_COLUMN * regressors.shape[1])
    if outcomes is not None:
        # Within a period the rows have no order of their own, so it must not matter.
        moves = np.flatnonzero(
            np.diff(outcomes[places][np.lexsort((outcomes[places], periods[places]))])
        )
        count = max(
            count, moves[_LEAST_MOVES - 1] + 2 if len(moves) >= _LEAST_MOVES else len(places)
        )
    # Each end is a count of rows that leaves no period half taken.
    ends = np.append(np.flatnonzero(np.diff(periods[places])) + 1, len(places))
    ends = ends[ends >= min(count, len(places))]
    if len(ends) > 1 and _rank(regressors[: ends[0]]) < np.count_nonzero(
        np.ptp(regressors, axis=0)
    ):
        # A dummy that comes on late, for one, has no scale until it does.
        whole = _rank(regressors)
        ends = ends[bisect.bisect_left(ends, whole, key=lambda end: _rank(regressors[:end])) :]
    return len(weights) if len(ends) <= 1 else int(places[ends[0] - 1]) + 1


def _rank(x: Floats) -> int:
    """In how many independent directions the rows vary, whatever the columns' units."""
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.size:
        return 0
    return int(np.linalg.matrix_rank((x - x.mean(axis=0)) / x.std(axis=0), 1e-10 * len(x) ** 0.5))
