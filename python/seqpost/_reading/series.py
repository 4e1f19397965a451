"""Checks users' data, and places counts and dates in a sample."""

import datetime
import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError, whole_number
from .._ground.types import Floats, When


def date_text(date: pd.Timestamp) -> str:
    return str(date.date()) if date == date.normalize() else str(date)


def dates_of(data: Any) -> pd.DatetimeIndex | None:
    """The dates that index a pandas object, in local time, if it has any."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return None
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    elif index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all():
        index = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return pd.DatetimeIndex(index.tz_localize(None), freq=None, name="date").as_unit("us")


def require_time_order(dates: pd.DatetimeIndex | None) -> None:
    if dates is None:
        return
    if dates.hasnans:
        raise InputError(f"the date at position {int(dates.isna().argmax())} is missing")
    if (wrong := np.flatnonzero(dates[1:] <= dates[:-1])).size:
        at = int(wrong[0]) + 1
        raise InputError(
            f"dates must increase, but {date_text(dates[at])} at position {at} follows "
            f"{date_text(dates[at - 1])}; sort the series and remove duplicates"
        )


def row_text(data: Any, row: int) -> str:
    """Names a row by its position from 0, and by its label where that says more."""
    label = data.index[row] if isinstance(data, pd.Series | pd.DataFrame) else row
    if isinstance(label, pd.Timestamp):
        label = date_text(label)
    return f"position {row}" + ("" if str(label) == str(row) else f" ({label})")


def finite_table(data: Any, what: str) -> Floats:
    """A fresh (rows, columns) array of finite numbers, or an error that names the cell."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        is_pandas = isinstance(data, pd.Series | pd.DataFrame)
        frame = pd.DataFrame(data if is_pandas else np.atleast_1d(np.asarray(data)))
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be a column or a table of numbers: {error}") from None
    if frame.size == 0:
        raise InputError(f"{what} is empty")
    values = np.empty(frame.shape)
    for j, (label, column) in enumerate(frame.items()):
        one_column = frame.shape[1] == 1 and not isinstance(data, pd.DataFrame)
        name = what if one_column else f"column {label!r} of {what}"
        if column.dtype.kind in "cmM":
            raise InputError(f"{name} holds {column.dtype} values, not real numbers")
        values[:, j] = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if (bad := np.flatnonzero(~np.isfinite(values[:, j]))).size:
            cell = column.iloc[bad[0]]
            found = "a missing value (NaN)" if pd.isna(cell) else f"the non-numeric value {cell!r}"
            found = "an infinite value" if np.isinf(values[bad[0], j]) else found
            others = f", and {bad.size - 1} more bad values" if bad.size > 1 else ""
            raise InputError(f"{name} has {found} at {row_text(data, int(bad[0]))}{others}")
    return values


def finite_column(data: Any, what: str) -> Floats:
    values = finite_table(data, what)
    if values.shape[1] != 1:
        raise InputError(f"{what} must be one column, but it has {values.shape[1]}")
    return values[:, 0]


def side_by_side(data: dict[str, Any]) -> tuple[list[Floats], pd.DatetimeIndex | None]:
    """Tables with a row for each observation, by what errors call them, and their dates."""
    tables = [finite_table(part, name) for name, part in data.items()]
    if len({len(table) for table in tables}) > 1:
        sizes = ", ".join(f"{n} has {len(t):,}" for n, t in zip(data, tables, strict=True))
        raise InputError(f"the data need a row for each observation, but {sizes}")
    dated = [dates for dates in map(dates_of, data.values()) if dates is not None]
    if not all(dates.equals(dated[0]) for dates in dated):
        raise InputError(f"{' and '.join(data)} have different dates; align them")
    return tables, dated[0] if dated else None


def column_names(data: Any) -> tuple[str, ...]:
    return tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else ()


def return_series(y: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
    values, dates = finite_column(y, "y"), dates_of(y)
    require_time_order(dates)
    if np.ptp(values) == 0:
        raise InputError(f"y is constant (every value is {values[0]:g}), so it has no volatility")
    return values, dates


def reading_options(y: Any) -> dict[str, Any]:
    """How `read_returns` was told to read the series, so that tomorrow's file is read alike."""
    return {"reading": dict(getattr(y, "attrs", {}).get("reading", {}))}


def scale_warnings(values: Floats, typical: float) -> tuple[str, ...]:
    """Warns of a series that is far from the size of return that the prior expects.

    The fit keeps the warning, but it is also given at once: such a fit can take very long.
    """
    size = float(np.sqrt(np.mean(values**2)))
    if len(values) > 10 and values.min() > 0 and values.mean() > 2 * np.diff(values).std():
        advice = (
            "The series looks like prices, not returns: every value is positive. Pass "
            "np.log(prices).diff().dropna(), or read the file with sp.read_returns."
        )
    elif size > 20 * typical:
        advice = (
            f"The returns look like percentages: their size is about {size:.2g}, and the prior "
            f"expects about {typical:.2g}. Divide them by 100, or change the prior."
        )
    else:
        return ()
    warnings.warn(advice, stacklevel=3)
    return (advice,)


def count_through(when: When, dates: pd.DatetimeIndex | None, size: int, what: str) -> int:
    """How many observations there are up to and including `when`."""
    if isinstance(when, numbers.Number):
        return whole_number(f"{what}, as a count of observations,", when, 0, size)
    if dates is None:
        raise InputError(f"{what} is {when!r}, but the data have no dates; give a count")
    try:
        if isinstance(when, str):
            when = datetime.datetime.fromisoformat(when.strip())
        date = pd.Timestamp(when).tz_localize(None)
        whole_day = date == date.normalize()
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{what} must be a count or a date like 2009-03-31, not {when!r}"
        ) from None
    days = dates.normalize() if whole_day else dates
    if not days[0] <= date <= days[-1]:
        raise InputError(
            f"{what} is {date_text(date)}, outside the sample, which runs from "
            f"{date_text(dates[0])} to {date_text(dates[-1])}"
        )
    return int(days.searchsorted(date, side="right"))
