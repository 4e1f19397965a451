"""From a file of prices or returns to a series of log returns."""

import os

import numpy as np
import pandas as pd

from .._ground.errors import InputError, one_of
from .._ground.types import Floats, PathLike
from .calendar import date_text, dates_of
from .choice import KINDS, choose_column, choose_kind
from .grid import read_grid
from .layouts import FREQUENCIES, date_column_of, of_one_frequency, with_dates_down
from .suspects import repair_returns, repeats_its_last_day, suspect_warnings, suspects
from .table import Table, counted, find_table

# What the Kenneth French library and CRSP write for a missing return.
_MISSING_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0)


def read_returns(
    path: PathLike,
    column: str | int | None = None,
    kind: str | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ticker: str | None = None,
    repair: bool | None = None,
    date_column: str | int | None = None,
    frequency: str | None = None,
) -> pd.Series:
    """Reads CSV, TSV, text, xlsx, Stata or Parquet, and gives log returns as fractions, oldest first.

    `series.attrs["notes"]` says what was chosen and what was dropped. Where the file is ambiguous,
    the error names the option that settles it.

    Args:
        path: the file, which may be in a .gz or a .zip.
        column: a name, or a position from 0. By default the adjusted close, else the close, else the
            only numeric column.
        kind: what the column holds: "price", "log", "log_percent", "simple" or "simple_percent".
            "level" gives the values as they are, with NaN for the gaps between them.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: the decimal mark, "." or ",".
        sheet: the sheet of a workbook.
        ticker: whose rows to take from a long file of several.
        repair: adjust for what looks like an unadjusted split, or one bad price.
        date_column: the column of dates, by name or by position from 0.
        frequency: "annual", "quarterly" or "monthly", for a file that has several.
    """
    if kind is not None:
        one_of("kind", kind, KINDS)
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if frequency is not None:
        one_of("frequency", frequency, FREQUENCIES)
    try:
        grid = read_grid(path, sheet)
        grid = with_dates_down(grid) if date_column is None else grid
        dated = date_column_of(grid, date_column, kind == "level")
        table = find_table(of_one_frequency(grid, dated, frequency), dated).of_ticker(ticker)
        with np.errstate(all="ignore"):
            series = _returns(table, column, kind, dayfirst, decimal)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    given = {
        "column": column,
        "kind": kind,
        "dayfirst": dayfirst,
        "decimal": decimal,
        "sheet": sheet,
        "ticker": ticker,
        "repair": repair or None,
        "date_column": date_column,
        "frequency": frequency,
    }
    if kind != "level":
        series = repair_returns(series) if repair else series
        series.attrs["notes"] += suspect_warnings(series.to_numpy(), dates_of(series))
    series.attrs["file"] = os.path.basename(path)
    series.attrs["reading"] = {name: value for name, value in given.items() if value is not None}
    return series


def _returns(
    table: Table,
    column: str | int | None,
    kind: str | None,
    dayfirst: bool | None,
    decimal: str | None,
) -> pd.Series:
    dates = table.dates(dayfirst)
    chosen = choose_column(table, column)
    name, notes = table.names[chosen], table.notes
    values = table.numbers(chosen, decimal)
    if np.count_nonzero(~np.isnan(values)) < 2:
        raise InputError(f"column {name!r} has fewer than two values")
    signs = bool(table.columns[chosen].str.contains("%").any())
    if kind == "level":
        return _levels(table, name, values, dates)
    kind = kind or choose_kind(name, values[~np.isnan(values)], signs)
    if signs and not kind.endswith("percent"):
        raise InputError(f"column {name!r} has percent signs, so it cannot be of kind={kind!r}")
    if kind != "price":
        values = np.where(np.isin(values, _MISSING_CODES), np.nan, values)

    rows = np.flatnonzero(~np.isnan(values))
    if gaps := len(values) - len(rows):
        bridged = "; each return spans the gap" * (kind == "price")
        first = table.lines[np.isnan(values).argmax()]
        notes.append(
            f"Dropped {counted(gaps, 'row')} with no value, first at line {first}{bridged}."
        )
    if dates is None:
        notes.append("Found no dates, so the rows are taken to run from oldest to newest.")
    else:
        rows = _in_order(rows, dates, values, table)
    returns = _log_returns(values[rows], table.lines[rows], kind, name)
    if not len(returns):
        raise InputError("it has prices for only one date")
    rows = rows[len(rows) - len(returns) :]
    if np.abs(returns).max() > 0.5 and not suspects(returns):
        at = int(np.abs(returns).argmax())
        notes.append(
            f"The log return at line {table.lines[rows[at]]} is {returns[at]:.2f}: check for a split, "
            "a typing error or the wrong kind."
        )
    index = None if dates is None else pd.DatetimeIndex(dates[rows], name="date").as_unit("us")
    series = pd.Series(returns, index=index, name=name)
    what = "prices" if kind == "price" else f"{kind.replace('_percent', '')} returns"
    what += " in percent" * kind.endswith("percent")
    series.attrs = {
        "column": name,
        "kind": kind,
        "notes": [f"Used column {name!r} as {what}.", *notes],
    }
    return series


def _levels(table: Table, name: str, values: Floats, dates: pd.DatetimeIndex | None) -> pd.Series:
    rows = np.arange(len(values))
    if dates is not None:
        rows = _in_order(rows, dates, np.nan_to_num(values), table)
    known = np.flatnonzero(~np.isnan(values[rows]))
    rows = rows[known[0] : known[-1] + 1]
    index = None if dates is None else pd.DatetimeIndex(dates[rows], name="date").as_unit("us")
    series = pd.Series(values[rows], index=index, name=name)
    notes = [f"Used column {name!r} as it is.", *table.notes]
    series.attrs = {"column": name, "kind": "level", "notes": notes}
    return series


def _in_order(
    rows: np.ndarray, dates: pd.DatetimeIndex, values: Floats, table: Table
) -> np.ndarray:
    if not dates[rows].is_monotonic_increasing:
        newest_first = dates[rows].is_monotonic_decreasing
        table.notes.append(
            "Reversed the rows, which ran newest first."
            if newest_first
            else "Sorted the rows by date."
        )
        rows = rows[np.argsort(dates.asi8[rows], kind="stable")]
    # Under one stamp, nothing says which of two prices is the close, and that stays an error.
    if repeats_its_last_day(dates[rows]) and dates[rows[-1]] != dates[rows[-2]]:
        table.notes.append(
            f"Dropped line {table.lines[rows[-1]]}, which repeats {dates[rows[-1]].date()} with what "
            "looks like a live price."
        )
        rows = rows[:-1]
    repeated = np.diff(dates.asi8[rows]) == 0
    if (clash := np.flatnonzero(repeated & (np.diff(values[rows]) != 0))).size:
        first, second = rows[clash[0]], rows[clash[0] + 1]
        raise InputError(
            f"line {table.lines[second]}: {date_text(dates[second])} has the value {values[second]:.10g}, "
            f"but line {table.lines[first]} gives it {values[first]:.10g}"
            + "; if the last row is a live price, remove it"
            * repeats_its_last_day(dates[rows])
        )
    if repeated.any():
        table.notes.append(f"Dropped {counted(int(repeated.sum()), 'exact duplicate')}.")
    return rows[np.append(True, ~repeated)[: len(rows)]]


def _log_returns(values: Floats, lines: np.ndarray, kind: str, name: str) -> Floats:
    scaled = values / 100 if kind.endswith("percent") else values
    if kind.startswith("log"):
        return scaled
    if (bad := np.flatnonzero(scaled <= (0 if kind == "price" else -1))).size:
        at = bad[np.argmin(lines[bad])]
        fault = "price is not positive" if kind == "price" else "return is a loss of 100% or more"
        raise InputError(
            f"line {lines[at]}: the {fault} ({values[at]:.10g} in column {name!r}), so it has no log return"
        )
    if kind != "price":
        return np.log1p(scaled)
    returns = np.log(scaled[1:] / scaled[:-1])
    return np.where(np.isfinite(returns), returns, np.diff(np.log(scaled)))  # A ratio may overflow.
