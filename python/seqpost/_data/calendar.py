"""The dates of data in memory, and the place of a date in a sample."""

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import When

from .dates import is_date, read_dates, unfolded
from .frames import is_pandas, rows_of


def date_text(date: pd.Timestamp) -> str:
    return str(date.date()) if date == date.normalize() else str(date)


def dates_of(data: Any) -> pd.DatetimeIndex | None:
    """The dates that index a pandas object, in local time, read as a file's would be."""
    if not is_pandas(data) or not len(index := data.index) or index.nlevels > 1:
        return None
    kind = index.inferred_type
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.DatetimeIndex) and index.tz:
        index = unfolded(index.tz_localize(None), index.as_unit("us").asi8)
    elif kind in ("date", "datetime", "datetime64", "period") and not isinstance(
        index, pd.DatetimeIndex
    ):
        stamps = [v.to_timestamp() if kind == "period" else pd.Timestamp(v) for v in index]
        local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        index = unfolded(local, np.array([stamp.value for stamp in stamps]))
    elif kind == "string" or (kind == "integer" and 1.7e7 < index.min() <= index.max() < 2.1e7):
        index = _from_text(
            pd.Series(index.astype(str), dtype="string[pyarrow]").fillna("").str.strip()
        )
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return pd.DatetimeIndex(index, freq=None, name="date").as_unit("us")


def _from_text(cells: pd.Series) -> pd.DatetimeIndex | None:
    found, are_digits = is_date(cells), cells.str.isdigit().all()
    if found.mean() <= 0.5 or (are_digits and not found.all()):
        return None
    try:
        if not found.all():
            raise InputError(f"line {found.argmin()}: {cells[found.argmin()]!r} is not a date")
        return read_dates(cells, np.arange(len(cells)), None)[0]
    except InputError as error:
        if are_digits:  # They may be no more than codes.
            return None
        text = re.sub(r"^line", "the index at position", str(error)).replace("in the file ", "")
        raise InputError(
            text.replace("pass dayfirst", "convert it with pd.to_datetime and dayfirst")
        ) from None


def runs_backwards(dates: pd.DatetimeIndex | None) -> bool:
    return (
        dates is not None and len(dates) > 1 and dates.is_unique and dates.is_monotonic_decreasing
    )


def in_time_order(*parts: Any) -> list[Any]:
    """Parts with a row for each observation, reversed if their dates run newest first."""
    dates = next((found for part in parts if (found := dates_of(part)) is not None), None)
    return (
        [rows_of(part, slice(None, None, -1)) for part in parts]
        if runs_backwards(dates)
        else [*parts]
    )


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


def _span(when: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last moments that a date names: 2005-12 is all of that month."""
    if isinstance(when, str):
        when = when.strip()
        if re.fullmatch(r"\d{4}([-/]\d\d?|[- ]?[Qq][1-4])?", when):
            when = pd.Period(re.sub(r"[- ]?[Qq]", "Q", when).replace("/", "-"))
        elif is_date(cells := pd.Series([when], dtype="string[pyarrow]"))[0]:
            when = read_dates(cells, np.zeros(1), None)[0][0]
        else:
            when = datetime.datetime.fromisoformat(when)
    if not isinstance(when, pd.Period):
        date = pd.Timestamp(when).tz_localize(None)
        if date != date.normalize():
            return date, date
        when = date.to_period("D")
    return when.start_time, when.end_time.floor("us")


def count_before(when: When, dates: pd.DatetimeIndex | None, size: int, what: str) -> int:
    """How many observations come before the period that `when` names."""
    through = count_through(when, dates, size, what)
    if isinstance(when, numbers.Number) or dates is None:
        return through
    # A month's observation may be dated by its first day, and named by a later one.
    first = int(dates.searchsorted(_span(when)[0]))
    return through - 1 if first == through and (dates.day == 1).all() else first


def count_through(when: When, dates: pd.DatetimeIndex | None, size: int, what: str) -> int:
    """How many observations there are up to and including `when`."""
    if isinstance(when, numbers.Number):
        return whole_number(f"{what}, as a count of observations,", when, 0, size)
    if dates is None:
        raise InputError(f"{what} is {when!r}, but the data have no dates; give a count")
    try:
        first, last = _span(when)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{what} must be a count or a date like 2009-03-31, not {when!r}"
        ) from None
    # A month's observation may be dated by its first day, and named by its last.
    is_monthly = len(dates) > 1 and (dates.day == 1).all() and (dates == dates.normalize()).all()
    end = dates[-1] + (dates[-1] - dates[-2]) if is_monthly else dates[-1]
    if last < dates[0] or first > end:
        raise InputError(
            f"{what} is {date_text(first)}, outside the sample, which runs from "
            f"{date_text(dates[0])} to {date_text(dates[-1])}"
        )
    return int(dates.searchsorted(last, side="right"))
