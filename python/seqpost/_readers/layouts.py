"""Brings statistics offices' layouts to one: a column of dates, of one frequency, down the page."""

import dataclasses
import re

import numpy as np
import pandas as pd

from seqpost._data.dates import is_date, is_plainly_no_date
from seqpost._ground.errors import InputError

from . import cells
from .grid import Grid, as_cells, sample_of
from .table import missing_column_error

# How a period of each frequency is written, from the finest.
FREQUENCIES = {
    "monthly": r"\d{4}(?:[-/]\d\d?|[- ]?[Mm]\d\d?| [A-Za-z]{3})",
    "quarterly": r"\d{4}[- :]?[Qq][1-4]",
    "annual": r"(?:1[6-9]|20)\d\d",
}
_PERIOD = f"(?:{'|'.join(FREQUENCIES.values())})"
_TIME_NAME = re.compile(r"(?i)year|date|time|(time|ref)?[ _]?period|ref_date")
# A column's name is looked for among so many first rows.
_TOP_ROWS = 50
# A file is taken to have its dates across the page only if it is this wide and this short.
_FEWEST_COLUMNS_ACROSS = 8
_MOST_ROWS_ACROSS = 2000


def with_dates_down(grid: Grid) -> Grid:
    """Transposes a file that has a row for each series and a column for each date.

    The World Bank's files are like that. Any other grid is returned as it is.
    """
    if len(grid.columns) < _FEWEST_COLUMNS_ACROSS or len(grid.lines) > _MOST_ROWS_ACROSS:
        return grid
    table = np.array([column.to_numpy(object) for column in grid.columns]).T
    row_of_dates = _find_row_of_dates(table)
    if row_of_dates is None:
        return grid
    header, dates, is_dated = row_of_dates
    below = table[header + 1 :]
    body = below[(below[:, is_dated] != "").any(axis=1)]
    labels = [column for column in body[:, ~is_dated].T if (column != "").all()]
    if not labels or is_date(as_cells(labels[0])).all():
        return grid

    distinguishing = [column for column in labels if len(set(column)) > 1] or labels[:1]
    names = [" | ".join(parts) for parts in zip(*distinguishing, strict=True)]
    columns = [as_cells(["date", *dates])]
    columns += [as_cells([name, *row[is_dated]]) for name, row in zip(names, body, strict=True)]
    # Errors will call each of the file's columns a line.
    lines = np.append(1, np.flatnonzero(is_dated) + 1)
    notes = (*grid.notes, "The dates run across the page, so each row was read as a column.")
    widths = np.full(len(lines), len(columns))
    return Grid(columns, lines, widths, grid.decimal, notes, is_text=grid.is_text)


def _find_row_of_dates(table: np.ndarray) -> tuple[int, pd.Series, np.ndarray] | None:
    """Returns a row near the top that is mostly dates in order, its dates, and a mask of them."""
    for index, row in enumerate(table[:10]):
        # The World Bank's DataBank writes 1990 [YR1990].
        headings = as_cells(row).str.replace(r" \[YR.*\]$", "", regex=True)
        is_dated = np.asarray(headings.str.fullmatch(_PERIOD)) | is_date(headings)
        dates = headings[is_dated]
        is_ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
        if len(dates) >= max(6, 0.6 * (row != "").sum()) and dates.is_unique and is_ordered:
            return index, dates, is_dated
    return None


def find_date_column(grid: Grid, wanted: str | int | None, plain_years: bool) -> int | None:
    """Returns the `wanted` column, or else the first whose dates change, or else None.

    A stamp of the download is a date too, but is the same in every row. A column named "year" that
    runs forwards serves only with `plain_years`.
    """
    if wanted is not None:
        return _find_wanted_column(grid, wanted)
    columns = [column[grid.filled] for column in grid.columns]
    distinct_counts = {
        place: sample_of(column).nunique()
        for place, column in enumerate(columns)
        if _has_dates(column)
    }
    if max(distinct_counts.values(), default=0) <= 3:
        for place, column in enumerate(columns):
            if _has_years(column, place == 0, plain_years):
                distinct_counts[place] = sample_of(column).nunique()
    most = max(distinct_counts.values(), default=0)
    return next((place for place, count in distinct_counts.items() if 2 * count > most), None)


def _find_wanted_column(grid: Grid, wanted: str | int) -> int:
    """Finds a column by its position from 0, by its number from 1 as text, or by its name."""
    if isinstance(wanted, int):
        places = [wanted]
    elif wanted.isdigit():
        places = [int(wanted) - 1]
    else:
        tops = [_top_cells(column) for column in grid.columns]
        places = [place for place, top in enumerate(tops) if wanted in top]
        places += [p for p, top in enumerate(tops) if wanted.lower() in map(str.lower, top)]
    if not (places and 0 <= places[0] < len(grid.columns)):
        raise missing_column_error(f"it has no column {wanted!r} for date_column=", grid.is_text)
    return places[0]


def _top_cells(column: pd.Series) -> list[str]:
    return [str(cell) for cell in column.iloc[:_TOP_ROWS]]


def _has_dates(column: pd.Series) -> bool:
    """Returns whether a column has more dates than numbers, in a fair share of its rows."""
    sample = sample_of(column)
    if is_plainly_no_date(sample).sum() > 0.75 * len(sample):
        return False  # This spares each column of a wide file the slow tests below.
    is_dated = is_date(sample)
    is_number = cells.is_number(sample) & ~is_dated & ~np.asarray(sample.str.fullmatch(_PERIOD))
    # Six digits are more often a price or a volume than a month, and 1.234.567 is no date.
    doubtful_form = r"(\d{6}|\d{8}|\d+([., ]\d{3})+([.,]\d+)?)"
    margin = 20 if sample[is_dated].str.fullmatch(doubtful_form).any() else 1
    return bool(is_dated.sum() > is_number.sum() * margin and is_dated.sum() >= len(sample) / 4)


def _has_years(column: pd.Series, is_first: bool, plain_years: bool) -> bool:
    """Returns whether a column has years, under a name for time or under the titles of the ONS."""
    sample = sample_of(column)
    if sample.str.fullmatch(_PERIOD).sum() < max(0.5 * len(sample), 2):
        return False
    top = _top_cells(column)
    names = [cell.lower() for cell in top if _TIME_NAME.fullmatch(cell)]
    if names == ["year"]:
        years = column[column.str.fullmatch(_PERIOD)]
        return bool(years.is_unique and (plain_years or not years.is_monotonic_increasing))
    return bool(names) or (is_first and "CDID" in top)


def select_frequency(grid: Grid, date_column: int | None, wanted: str | None) -> Grid:
    """Keeps the rows of one frequency, by default the finest, and writes bare years as dates.

    The ONS puts years, quarters and months in one column.
    """
    masks = {} if date_column is None else _rows_by_frequency(grid.columns[date_column])
    if wanted is not None and wanted not in masks:
        raise InputError(
            f"it has no {wanted} rows; its frequencies are: {', '.join(masks) or 'none'}"
        )
    if date_column is None or not masks:
        return grid
    column = grid.columns[date_column]
    chosen = wanted or next(iter(masks))
    if len(masks) == 1 and is_date(sample_of(column)).sum() > 2 * masks[chosen].sum():
        return grid  # These are a few stray periods among full dates.

    columns, notes = list(grid.columns), grid.notes
    if chosen == "annual":
        columns[date_column] = column.mask(masks[chosen], column + "-01-01")
    others = [name for name in masks if name != chosen]
    is_kept = np.ones(len(column), bool)
    for name in others:
        is_kept &= ~masks[name]
    if others:
        notes += (f"Used the {chosen} rows; frequency= takes the {' or '.join(others)} ones.",)
    return dataclasses.replace(grid, columns=columns, notes=notes).select_rows(is_kept)


def _rows_by_frequency(column: pd.Series) -> dict[str, np.ndarray]:
    """Returns a mask of the rows of each frequency that the column has more than once."""
    if not sample_of(column).str.fullmatch(_PERIOD).any():
        return {}
    masks = {name: np.asarray(column.str.fullmatch(form)) for name, form in FREQUENCIES.items()}
    return {name: mask for name, mask in masks.items() if mask.sum() > 1}
