"""From a file of prices or returns to a series of log returns."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, dates_of
from seqpost._data.steps import step_of
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.files import checked_path
from seqpost._ground.types import Floats, PathLike

from .choice import KINDS, VALUE_KINDS, choose_column, choose_kind, series_columns
from .grid import read_grid
from .layouts import FREQUENCIES, date_column_of, of_one_frequency, with_dates_down
from .sessions import OVERNIGHT, without_nights
from .several import lined_up
from .suspects import repair_returns, repeats_its_last_day, suspect_warnings, suspects
from .table import Table, counted, find_table
from .transforms import MEANINGS, code_in, transformed

# What the Kenneth French library and CRSP write for a missing return.
_MISSING_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0)


def read_returns(
    path: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    column: str | int | None = None,
    kind: str | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    ticker: str | Sequence[str] | None = None,
    repair: bool | None = None,
    date_column: str | int | None = None,
    frequency: str | None = None,
    columns: Sequence[str | int] | str | None = None,
    overnight: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Reads CSV, TSV, text, xlsx, Stata or Parquet, and gives log returns as fractions, oldest first.

    `series.attrs["notes"]` says what was chosen and what was dropped. Where the file is ambiguous,
    the error names the option that settles it. Several files, columns or tickers give a DataFrame,
    on the dates that all of them have.

    Args:
        path: the file, which may be in a .gz or a .zip; or several, in a list or by name.
        column: a name, or a position from 0. By default the adjusted close, else the close, else the
            only numeric column.
        kind: what the column holds: "price", "log", "log_percent", "simple" or "simple_percent".
            "level" gives the values as they are, with NaN for the gaps between them. "transformed"
            applies the codes of FRED-MD or FRED-QD, and is the default for a file that has them.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: the decimal mark, "." or ",".
        sheet: the sheet of a workbook.
        ticker: whose rows to take from a long file of several, or a list of them.
        repair: adjust for what looks like an unadjusted split, or one bad price.
        date_column: the column of dates, by name or by position from 0.
        frequency: "annual", "quarterly" or "monthly", for a file that has several.
        columns: several columns, or "all" the numeric ones.
        overnight: for intraday prices, "keep" the returns from each close to the next open. By
            default they are dropped, as with "drop".
    """
    if kind is not None:
        one_of("kind", kind, KINDS)
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if frequency is not None:
        one_of("frequency", frequency, FREQUENCIES)
    if overnight is not None:
        one_of("overnight", overnight, OVERNIGHT)
    given = {
        "column": column,
        "kind": kind,
        "dayfirst": dayfirst,
        "decimal": decimal,
        "sheet": sheet,
        "ticker": ticker if isinstance(ticker, str | None) or np.isscalar(ticker) else list(ticker),
        "repair": repair or None,
        "date_column": date_column,
        "frequency": frequency,
        "columns": columns if isinstance(columns, str | None) else list(columns),
        "overnight": overnight,
        "encoding": encoding,
    }
    files = _named_files(path)
    if column is not None and columns is not None:
        raise InputError("give column or columns, but not both")
    found = [
        one for name, file in files for one in _series_in(file, name * (len(files) > 1), given)
    ]
    names = [name for name, _ in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"two series would be named {twice[0]!r}; name the files, as in {{'name': path}}"
        )
    if not found:
        raise InputError("no series was asked for")
    is_one = (
        columns is None
        and not isinstance(given["ticker"], list)
        and not isinstance(path, list | tuple | Mapping)
    )
    data = found[0][1] if is_one else lined_up(dict(found))
    if (start := data.attrs.pop("start", None)) is not None and overnight != "keep":
        data = without_nights(data, start)
    data.attrs["file"] = ", ".join(os.path.basename(file) for _, file in files)
    data.attrs["reading"] = {name: value for name, value in given.items() if value is not None}
    return data


def _named_files(path: Any) -> list[tuple[str, Any]]:
    if isinstance(path, Mapping):
        return [(str(name), file) for name, file in path.items()]
    if not isinstance(path, list | tuple):
        return [("", path)]
    return [
        (
            re.sub(
                r"(\.(csv|tsv|txt|xlsx|dta|parquet|gz|zip))+$",
                "",
                checked_path(file).name,
                flags=re.I,
            ),
            file,
        )
        for file in path
    ]


def _series_in(
    path: PathLike, file_name: str, given: dict[str, Any]
) -> list[tuple[str, pd.Series]]:
    """Each is named by whichever of its file, ticker and column tell it from the others."""
    kind, columns, tickers, found = given["kind"], given["columns"], given["ticker"], []
    try:
        grid = read_grid(path, given["sheet"], encoding=given["encoding"])
        grid = with_dates_down(grid) if given["date_column"] is None else grid
        dated = date_column_of(grid, given["date_column"], kind == "level")
        grid = of_one_frequency(grid, dated, given["frequency"])
        whole = find_table(grid, dated, keeps_empty_rows=kind == "level").with_serial_dates()
        kind = kind or ("transformed" if whole.codes else None)
        for ticker in tickers if isinstance(tickers, list) else [tickers]:
            table = whole.of_ticker(ticker)
            chosen = columns if isinstance(columns, list) else [columns or given["column"]]
            for column in series_columns(table) if columns == "all" else chosen:
                own = dataclasses.replace(table, notes=list(table.notes))
                with np.errstate(all="ignore"):
                    series = _returns(own, column, kind, given["dayfirst"], given["decimal"])
                parts = [
                    file_name,
                    isinstance(tickers, list) and str(ticker),
                    columns is not None and series.name,
                ]
                found.append((" ".join(part for part in parts if part) or str(series.name), series))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for number, (name, series) in enumerate(found if kind not in VALUE_KINDS else ()):
        found[number] = name, (series := repair_returns(series) if given["repair"] else series)
        series.attrs["notes"] += suspect_warnings(series.to_numpy(), dates_of(series))
    return found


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
    if kind in VALUE_KINDS:
        return _values(table, chosen, values, dates, kind)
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
    start = {"start": dates[rows[0]]} if dates is not None and kind == "price" else {}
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
    } | start
    return series


def _values(
    table: Table, column: int, values: Floats, dates: pd.DatetimeIndex | None, kind: str
) -> pd.Series:
    """The series as it is, or as its code transforms it."""
    name, rows = table.names[column], np.arange(len(values))
    if dates is not None:
        rows = _in_order(rows, dates, np.nan_to_num(values), table)
    values, note = values[rows], f"Used column {name!r} as it is."
    if kind == "transformed":
        if not table.codes:
            raise InputError("kind='transformed' needs a row of codes, as FRED-MD's 'Transform:'")
        code = code_in(table.codes[column], name)
        times = None if dates is None else dates[rows]
        step = step_of(times)
        periods = np.arange(len(rows)) if times is None or step is None else step.places(times)
        values = transformed(values, periods, code, table.lines[rows], name)
        note = f"Used column {name!r} by its code {code}, {MEANINGS[code]}. kind='level' takes it as it is."
    elif table.codes:
        note += " kind='transformed' would apply its code."
    if not (known := np.flatnonzero(~np.isnan(values))).size:
        raise InputError(f"column {name!r} has too few values for its transformation")
    span = slice(known[0], known[-1] + 1)
    index = (
        None if dates is None else pd.DatetimeIndex(dates[rows[span]], name="date").as_unit("us")
    )
    series = pd.Series(values[span], index=index, name=name)
    series.attrs = {"column": name, "kind": kind, "notes": [note, *table.notes]}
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
