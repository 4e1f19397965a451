"""Terms that learn from the sample, as scale(x) does, in a regression whose rows are in time order.

A score must not depend on later rows. So such terms learn from the first rows, which scores leave
out, wherever that only changes how the coefficients are measured. Where it would change the model,
as it would move a spline's knots, they keep the whole sample, and the summary says so.
"""

import dataclasses

import numpy as np
import pandas as pd

from seqpost._data.timeline import TIME
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .design_matrix import Formula, Rows

# A column is a combination of others if they leave less than this share of its length.
_ROUNDING = 1e-7


def learnt_early(
    formula: Formula, data: pd.DataFrame, rows: Rows, fitted: np.ndarray, count: int
) -> tuple[Formula, Rows] | None:
    """The formula as the first `count` of the `fitted` rows teach it, and its rows.

    `fitted` are places among the `rows`, in time order. None if that would be another model.
    """
    frame, places = formula.marked(data), rows.kept[fitted]
    first = places[:count]
    if formula.has_lags:  # The rows that supply their lags come with them.
        times = frame[TIME].to_numpy() if TIME in frame else np.arange(len(frame))
        first = np.flatnonzero(times <= times[first].max())
    try:
        early = dataclasses.replace(formula, state=formula.state_from(frame.iloc[first]))
        again = early.rows(data, {}, True, wanted=np.isin(np.arange(len(data)), places))
    except InputError:  # A spline, for one, has no value beyond the rows that it has seen.
        return None
    given = zip(*([r.y, r.offset, *r.extras.values()] for r in (rows, again)), strict=True)
    if not all(old is None or old.equals(new) for old, new in given):
        return None
    design = rows.X.to_numpy(copy=True)
    if again.X.shape != design.shape:
        return None
    if not _spans(columns := again.X.to_numpy()[fitted], design[fitted]):
        return None
    design[fitted] = columns
    return early, rows._replace(X=pd.DataFrame(design, rows.X.index, rows.X.columns))


def _spans(columns: Floats, others: Floats) -> bool:
    """Whether each of the others is a combination of these columns."""
    if not np.isfinite(columns).all():
        return False
    basis = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    left = others - basis @ np.linalg.lstsq(basis, others, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= _ROUNDING * np.linalg.norm(others, axis=0)).all())
