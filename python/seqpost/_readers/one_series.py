"""Turns one column of a table into a series of log returns, or of values, in time order."""

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._data.steps import step_of
from seqpost._ground.errors import InputError
from seqpost._ground.text import counted
from seqpost._ground.types import Floats

from .choice import VALUE_KINDS, choose_column, choose_kind
from .suspects import find_suspects, repeats_its_last_day
from .table import Table
from .transforms import MEANINGS, apply_code, read_code

# What the Kenneth French library and CRSP write for a missing return.
_MISSING_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0)
# A log return above this gets a note, even if it looks like no known fault.
_REMARKABLE_RETURN = 0.5
_DESCRIPTIONS = {
    "price": "prices",
    "log": "log returns",
    "log_percent": "log returns in percent",
    "simple": "simple returns",
    "simple_percent": "simple returns in percent",
}


def read_one_series(
    table: Table,
    dates: pd.DatetimeIndex | None,
    column: str | int | None,
    kind: str | None,
    decimal: str | None,
) -> pd.Series:
    """Returns the series, and adds to the table's notes. The options are those of `read_returns`.

    Its `attrs` hold the "column", the "kind" and the "notes". For dated prices they also hold
    "start", the date of the price before the first return.
    """
    place = choose_column(table, column)
    name = table.names[place]
    values = table.numbers(place, decimal)
    if np.count_nonzero(~np.isnan(values)) < 2:
        raise InputError(f"column {name!r} has fewer than two values")
    if kind in VALUE_KINDS:
        return _series_of_values(table, place, values, dates, kind)

    has_percent_signs = bool(table.columns[place].str.contains("%").any())
    kind = kind or choose_kind(name, values[~np.isnan(values)], has_percent_signs)
    if has_percent_signs and not kind.endswith("percent"):
        raise InputError(f"column {name!r} has percent signs, so it cannot be of kind={kind!r}")
    return _series_of_returns(table, name, values, dates, kind)


def _series_of_returns(
    table: Table, name: str, values: Floats, dates: pd.DatetimeIndex | None, kind: str
) -> pd.Series:
    """Returns the log returns of prices or of returns, leaving out the rows with no value."""
    if kind != "price":
        values = np.where(np.isin(values, _MISSING_CODES), np.nan, values)
    is_missing = np.isnan(values)
    if is_missing.any():
        count = counted(int(is_missing.sum()), "row")
        note = f"Dropped {count} with no value, first at line {table.lines[is_missing.argmax()]}"
        table.notes.append(f"{note}; each return spans the gap." if kind == "price" else f"{note}.")
    rows = np.flatnonzero(~is_missing)
    if dates is None:
        table.notes.append("Found no dates, so the rows are taken to run from oldest to newest.")
    else:
        rows = _order_by_date(table, rows, dates, values)

    returns = _log_returns(values[rows], table.lines[rows], kind, name)
    if not len(returns):
        raise InputError("it has prices for only one date")
    return_rows = rows[1:] if kind == "price" else rows
    largest = int(np.abs(returns).argmax())
    if abs(returns[largest]) > _REMARKABLE_RETURN and not find_suspects(returns):
        table.notes.append(
            f"The log return at line {table.lines[return_rows[largest]]} is {returns[largest]:.2f}: "
            "check for a split, a typing error or the wrong kind."
        )
    notes = [f"Used column {name!r} as {_DESCRIPTIONS[kind]}.", *table.notes]
    series = pd.Series(returns, index=_date_index(dates, return_rows), name=name)
    series.attrs = {"column": name, "kind": kind, "notes": notes}
    if dates is not None and kind == "price":
        series.attrs["start"] = dates[rows[0]]
    return series


def _series_of_values(
    table: Table, place: int, values: Floats, dates: pd.DatetimeIndex | None, kind: str
) -> pd.Series:
    """Returns the values as they are, or as their code transforms them, with any gaps between."""
    name = table.names[place]
    rows = np.arange(len(values))
    if dates is not None:
        rows = _order_by_date(table, rows, dates, np.nan_to_num(values))
    values = values[rows]

    if kind == "transformed":
        if not table.codes:
            raise InputError("kind='transformed' needs a row of codes, as FRED-MD's 'Transform:'")
        code = read_code(table.codes[place], name)
        ordered_dates = _date_index(dates, rows)
        step = step_of(ordered_dates)
        periods = np.arange(len(rows)) if step is None else step.places(ordered_dates)
        values = apply_code(values, periods, code, table.lines[rows], name)
        how = f"by its code {code}, {MEANINGS[code]}. kind='level' takes it as it is."
    elif table.codes:
        how = "as it is. kind='transformed' would apply its code."
    else:
        how = "as it is."

    known = np.flatnonzero(~np.isnan(values))
    if not known.size:
        raise InputError(f"column {name!r} has too few values for its transformation")
    span = slice(known[0], known[-1] + 1)
    notes = [f"Used column {name!r} {how}", *table.notes]
    series = pd.Series(values[span], index=_date_index(dates, rows[span]), name=name)
    series.attrs = {"column": name, "kind": kind, "notes": notes}
    return series


def _date_index(dates: pd.DatetimeIndex | None, rows: np.ndarray) -> pd.DatetimeIndex | None:
    return None if dates is None else pd.DatetimeIndex(dates[rows], name="date").as_unit("us")


def _order_by_date(
    table: Table, rows: np.ndarray, dates: pd.DatetimeIndex, values: Floats
) -> np.ndarray:
    """Returns the rows oldest first, without duplicates or a live price. It notes each change."""
    if not dates[rows].is_monotonic_increasing:
        if dates[rows].is_monotonic_decreasing:
            table.notes.append("Reversed the rows, which ran newest first.")
        else:
            table.notes.append("Sorted the rows by date.")
        rows = rows[np.argsort(dates.asi8[rows], kind="stable")]
    # If the last two rows have one stamp, nothing says which is the close, and that is an error.
    if repeats_its_last_day(dates[rows]) and dates[rows[-1]] != dates[rows[-2]]:
        table.notes.append(
            f"Dropped line {table.lines[rows[-1]]}, which repeats {dates[rows[-1]].date()} with what "
            "looks like a live price."
        )
        rows = rows[:-1]

    repeats_date = np.diff(dates.asi8[rows]) == 0
    clashes = np.flatnonzero(repeats_date & (np.diff(values[rows]) != 0))
    if clashes.size:
        first, second = rows[clashes[0]], rows[clashes[0] + 1]
        message = (
            f"line {table.lines[second]}: {date_text(dates[second])} has the value "
            f"{values[second]:.10g}, but line {table.lines[first]} gives it {values[first]:.10g}"
        )
        if repeats_its_last_day(dates[rows]):
            message += "; if the last row is a live price, remove it"
        raise InputError(message)
    if repeats_date.any():
        table.notes.append(f"Dropped {counted(int(repeats_date.sum()), 'exact duplicate')}.")
    return np.delete(rows, np.flatnonzero(repeats_date) + 1)


def _log_returns(values: Floats, lines: np.ndarray, kind: str, name: str) -> Floats:
    """Converts prices or returns of this kind to log returns. `lines` and `name` are for errors."""
    scaled = values / 100 if kind.endswith("percent") else values
    if kind.startswith("log"):
        return scaled
    bad = np.flatnonzero(scaled <= (0 if kind == "price" else -1))
    if bad.size:
        row = bad[np.argmin(lines[bad])]
        fault = "price is not positive" if kind == "price" else "return is a loss of 100% or more"
        raise InputError(
            f"line {lines[row]}: the {fault} ({values[row]:.10g} in column {name!r}), so it has no "
            "log return"
        )
    if kind != "price":
        return np.log1p(scaled)
    returns = np.log(scaled[1:] / scaled[:-1])
    return np.where(np.isfinite(returns), returns, np.diff(np.log(scaled)))  # A ratio may overflow.
