"""Lines up a regression's arguments by row, whether they are arrays or DataFrames."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of
from seqpost._data.frames import align_rows, as_pandas, is_pandas, rows_of, without_missing
from seqpost._data.series import finite_column, finite_table, row_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats


@dataclasses.dataclass(frozen=True)
class InPeriods:
    """Regressors whose formula has settled the order of their rows, with each row's period.

    The rows of one period have no order among themselves.
    """

    X: pd.DataFrame
    periods: np.ndarray


@dataclasses.dataclass(frozen=True)
class Sample:
    """A regression's data, matched by row, without any dropped rows, and sorted by any dates."""

    X: Any
    y: Any
    offset: Any
    # What else was given for each row, by the argument's name: "weights", "trials" or "event".
    extras: dict[str, Any]
    # Each row's period, if a formula has settled their order.
    periods: np.ndarray | None
    # X and y before any row was dropped or moved, and the place that each row had there.
    as_given: tuple[Any, Any]
    places: np.ndarray
    warnings: tuple[str, ...]

    def named_columns(self) -> pd.DataFrame:
        """Returns the columns of X that have names, in the rows as they were given.

        A column that has only a number may be another variable in another model.
        """
        X, y = self.as_given
        if isinstance(X, pd.DataFrame):
            return X.loc[:, [isinstance(name, str) for name in X.columns]]
        indexes = [part.index for part in (y, X) if is_pandas(part)]
        return pd.DataFrame(index=indexes[0] if indexes else range(len(y)))


def prepare_sample(X: Any, y: Any, missing: str, offset: Any = None, **extras: Any) -> Sample:
    """Returns the arguments of a regression as a sample. An extra may name a column of X."""
    periods = None
    if isinstance(X, InPeriods):
        X, periods = X.X, X.periods
    X, y, offset = match_rows(X, y, offset)
    given = {}
    for name, extra in extras.items():
        if isinstance(extra, str):
            if extra not in getattr(X, "columns", ()):
                raise InputError(f"{name} is {extra!r}, but there is no such column")
            given[name] = X[extra]
            X = X.drop(columns=extra)
        elif extra is not None:
            given[name] = align_rows(extra, y if is_pandas(y) else X, name)
    as_given = X, y

    places = np.arange(len(y)) if np.ndim(y) else None
    parts, warnings = without_missing(missing, X, y, offset, places, *given.values())
    dates = dates_if_any(parts[0], parts[1])
    if periods is None and dates is not None and dates.is_unique and not dates.hasnans:
        order = np.argsort(dates)
        parts = [rows_of(p, order) if np.shape(p)[:1] == order.shape else p for p in parts]
    X, y, offset, kept, *extra_columns = parts
    return Sample(
        X=X,
        y=y,
        offset=offset,
        extras=dict(zip(given, extra_columns, strict=True)),
        periods=None if periods is None else periods[kept],
        as_given=as_given,
        places=kept,
        warnings=warnings,
    )


def match_rows(X: Any, y: Any, offset: Any) -> tuple[Any, Any, Any]:
    """Returns the three with their rows in one order, where they have indexes."""
    X, y = as_pandas(X), as_pandas(y)
    if is_pandas(X) and is_pandas(y) and not X.index.equals(y.index):
        if len(X) != len(y):
            raise InputError(f"X has {len(X):,} rows, but y has {len(y):,}")
        X = align_rows(X, y, "X")
    return X, y, align_rows(offset, y if is_pandas(y) else X, "offset")


def dates_if_any(X: Any, y: Any = None) -> pd.DatetimeIndex | None:
    """Returns the dates in the index of X, or else of y."""
    try:
        dates = dates_of(X)
        return dates_of(y) if dates is None else dates
    except InputError:  # A regression needs no dates, so doubtful ones are labels like any other.
        return None


def regressor_table(X: Any, what: str) -> Floats:
    """Returns the regressors as finite floats. An ordered model may have none at all."""
    if getattr(X, "shape", ())[1:] == (0,):
        return np.empty((len(X), 0))
    return finite_table(X, what)


def count_column(given: Any, name: str) -> Floats:
    """Returns a column of counts as floats, or names the first value that is no count."""
    values = finite_column(given, name)
    require_each(
        (values >= 0) & (values == np.round(values)),
        values,
        given,
        name,
        "it is a count, so a whole number, 0 or more",
    )
    return values


def require_each(is_valid: np.ndarray, values: Floats, given: Any, name: str, rule: str) -> None:
    """Refuses the first value that is not valid, naming its row in what was `given`, and the rule."""
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise InputError(f"{name} is {values[row]:g} at {row_text(given, row)}; {rule}")


def outcome_name(y: Any) -> str:
    """Returns what an error calls the outcome."""
    name = getattr(y, "name", None)
    return "y" if name is None else f"the outcome {name!r}"


def column_name(label: Any) -> str:
    """Returns a regressor's name. One that has only a number, such as 2, is called x2."""
    return label if isinstance(label, str) else f"x{label}"
