"""Makes terms such as scale(x) learn from the first rows only, where the rows are in time order.

A predictive score must not depend on later rows. So such terms take their means and scales from the
first rows, which scores leave out, wherever that only changes how the coefficients are measured.
Where it would change the model, as it would move a spline's knots, they keep the whole sample, and
the summary says so.
"""

import dataclasses

import numpy as np
import pandas as pd

from seqpost._data.timeline import TIME
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .design_matrix import FormulaRows
from .formula import Formula

# A column is a combination of others if they leave less than this share of its length unexplained.
_ROUNDING = 1e-7


def learn_from_first_rows(
    formula: Formula, data: pd.DataFrame, rows: FormulaRows, fitted: np.ndarray, count: int
) -> tuple[Formula, FormulaRows] | None:
    """Returns the formula as the first `count` fitted rows teach it, and the rows that it then makes.

    `fitted` are places among the `rows`, in time order. Returns None if that would be another model.
    """
    frame = formula.marked(data)
    places = rows.places[fitted]
    teaching = places[:count]
    if formula.has_lags:
        # The rows that supply their lags come with them.
        times = frame[TIME].to_numpy() if TIME in frame else np.arange(len(frame))
        teaching = np.flatnonzero(times <= times[teaching].max())
    try:
        early = dataclasses.replace(formula, state=formula.state_from(frame.iloc[teaching]))
        is_fitted = np.isin(np.arange(len(data)), places)
        early_rows = early.rows(data, with_outcome=True, wanted=is_fitted)
    except InputError:  # A spline, for one, has no value beyond the rows that it has seen.
        return None
    if not _have_same_outcomes(rows, early_rows) or early_rows.X.shape != rows.X.shape:
        return None

    design = rows.X.to_numpy(copy=True)
    early_design = early_rows.X.to_numpy()[fitted]
    if not _spans(early_design, design[fitted]):
        return None
    design[fitted] = early_design
    return early, rows._replace(X=pd.DataFrame(design, rows.X.index, rows.X.columns))


def _have_same_outcomes(one: FormulaRows, other: FormulaRows) -> bool:
    """Says whether the outcomes, the offsets and the extras are all the same."""
    ours = [one.y, one.offset, *one.extras.values()]
    theirs = [other.y, other.offset, *other.extras.values()]
    return all(a is None or a.equals(b) for a, b in zip(ours, theirs, strict=True))


def _spans(columns: Floats, others: Floats) -> bool:
    """Says whether each of the others is a linear combination of these columns."""
    if not np.isfinite(columns).all():
        return False
    basis = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    residuals = others - basis @ np.linalg.lstsq(basis, others, rcond=None)[0]
    limits = _ROUNDING * np.linalg.norm(others, axis=0)
    return bool((np.linalg.norm(residuals, axis=0) <= limits).all())
