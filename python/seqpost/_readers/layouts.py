"""Brings statistics offices' layouts to one: a column of dates, of one frequency, down the page."""

import dataclasses
import re

import numpy as np
import pandas as pd

from seqpost._data import dates
from seqpost._ground.errors import InputError

from . import cells
from .grid import Grid, sample_of

FREQUENCIES = {
    "monthly": r"\d{4}(?:[-/]\d\d?|[- ]?[Mm]\d\d?| [A-Za-z]{3})",
    "quarterly": r"\d{4}[- :]?[Qq][1-4]",
    "annual": r"(?:1[6-9]|20)\d\d",
}
_PERIOD = f"(?:{'|'.join(FREQUENCIES.values())})"
_TIME_NAME = re.compile(r"(?i)year|date|time|(time|ref)?[ _]?period|ref_date")
_TOP = 50


def _top(column: pd.Series) -> list[str]:
    return [str(cell) for cell in column.iloc[:_TOP]]


def with_dates_down(grid: Grid) -> Grid:
    """The World Bank has a row for each series, and a column for each year."""
    if len(grid.columns) < 8 or len(grid.lines) > 2000:
        return grid
    table = np.array([column.to_numpy(object) for column in grid.columns]).T
    for top in range(min(len(table), 10)):
        row = table[top]
        heads = pd.Series(row, dtype="string[pyarrow]").str.replace(r" \[YR.*\]$", "", regex=True)
        is_time = np.asarray(heads.str.fullmatch(_PERIOD)) | dates.is_date(heads)
        times = heads[is_time]
        is_ordered = times.is_monotonic_increasing or times.is_monotonic_decreasing
        if len(times) >= max(6, 0.6 * (row != "").sum()) and times.is_unique and is_ordered:
            break
    else:
        return grid
    body = table[top + 1 :][(table[top + 1 :, is_time] != "").any(axis=1)]
    labels = [body[:, j] for j in np.flatnonzero(~is_time) if (body[:, j] != "").all()]
    if not labels or dates.is_date(pd.Series(labels[0], dtype="string[pyarrow]")).all():
        return grid
    labels = [part for part in labels if len(set(part)) > 1] or labels[:1]
    names = [" | ".join(parts) for parts in zip(*labels, strict=True)]
    rows = [
        ["date", *times],
        *([name, *row[is_time]] for name, row in zip(names, body, strict=True)),
    ]
    columns = [pd.Series(row, dtype="string[pyarrow]") for row in rows]
    notes = (*grid.notes, "The dates run across the page, so each row was read as a column.")
    # Each of the file's columns is now a line.
    lines = np.append(1, np.flatnonzero(is_time) + 1)
    return Grid(columns, lines, np.full(len(lines), len(columns)), grid.decimal, notes)


def _has_dates(column: pd.Series) -> bool:
    sample = sample_of(column)
    found = dates.is_date(sample)
    # Six digits are more often a price or a volume than a month, and 1.234.567 is no date.
    doubtful = sample[found].str.fullmatch(r"(\d{6}|\d{8}|\d+([., ]\d{3})+([.,]\d+)?)").any()
    numbers = cells.is_number(sample) & ~found & ~np.asarray(sample.str.fullmatch(_PERIOD))
    is_mostly = found.sum() > numbers.sum() * (20 if doubtful else 1)
    return bool(is_mostly and found.sum() >= len(sample) / 4)


def _has_years(column: pd.Series, is_first: bool, plain_years: bool) -> bool:
    """Under a name for time, or under the titles of the ONS."""
    sample, top = sample_of(column), _top(column)
    if sample.str.fullmatch(_PERIOD).sum() < max(0.5 * len(sample), 2):
        return False
    names = [cell for cell in top if _TIME_NAME.fullmatch(cell)]
    if [name.lower() for name in names] == ["year"]:
        years = column[column.str.fullmatch(_PERIOD)]
        return bool(years.is_unique and (plain_years or not years.is_monotonic_increasing))
    return bool(names) or (is_first and "CDID" in top)


def date_column_of(grid: Grid, wanted: str | int | None, plain_years: bool) -> int | None:
    """The first that moves. A stamp of the download is a date too, but the same in every row.

    A column named year that runs forwards serves only with `plain_years`.
    """
    if wanted is not None:
        named = [j for j, column in enumerate(grid.columns) if wanted in _top(column)]
        named = named or [
            j for j, c in enumerate(grid.columns) if str(wanted).lower() in map(str.lower, _top(c))
        ]
        places = (
            [wanted]
            if isinstance(wanted, int)
            else [int(wanted) - 1]
            if wanted.isdigit()
            else named
        )
        if not (places and 0 <= places[0] < len(grid.columns)):
            raise InputError(f"it has no column {wanted!r} for date_column=")
        return places[0]
    filled = [column[grid.filled] for column in grid.columns]
    found = [j for j, column in enumerate(filled) if _has_dates(column)]
    moves = {j: sample_of(filled[j]).nunique() for j in found}
    if max(moves.values(), default=0) <= 3:
        years = (j for j, column in enumerate(filled) if _has_years(column, j == 0, plain_years))
        moves |= {j: sample_of(filled[j]).nunique() for j in years}
    return next((j for j, count in moves.items() if 2 * count > max(moves.values())), None)


def of_one_frequency(grid: Grid, date_column: int | None, wanted: str | None) -> Grid:
    """The ONS puts the years, the quarters and the months in one column. The default is the finest."""
    column = grid.columns[date_column or 0]
    rows = {}
    if date_column is not None and sample_of(column).str.fullmatch(_PERIOD).any():
        rows = {name: np.asarray(column.str.fullmatch(form)) for name, form in FREQUENCIES.items()}
        rows = {name: found for name, found in rows.items() if found.sum() > 1}
    if wanted is not None and wanted not in rows:
        raise InputError(
            f"it has no {wanted} rows; its frequencies are: {', '.join(rows) or 'none'}"
        )
    if not rows or (
        len(rows) == 1
        and dates.is_date(sample_of(column)).sum() > 2 * sum(map(np.sum, rows.values()))
    ):
        return grid
    chosen, columns, notes = wanted or next(iter(rows)), list(grid.columns), grid.notes
    if chosen == "annual":
        columns[date_column or 0] = column.mask(rows[chosen], column + "-01-01")
    if others := [name for name in rows if name != chosen]:
        notes += (f"Used the {chosen} rows; frequency= takes the {' or '.join(others)} ones.",)
    kept = ~np.any([np.zeros(len(column), bool), *(rows[name] for name in others)], axis=0)
    return dataclasses.replace(grid, columns=columns, notes=notes).only(kept)
