"""Finds the table in a grid by its dates and numbers: which rows are data, and which are its header."""

import dataclasses
import re

import numpy as np
import pandas as pd

from seqpost._data.dates import is_date
from seqpost._ground.errors import InputError
from seqpost._ground.spreadsheet import without_guard
from seqpost._ground.text import counted

from . import cells
from .grid import Grid, as_cells
from .table import DATE_NAME, Table
from .transforms import CODES_ROW, FACTORS_ROW

# Matches a code such as BBEX3.D.USD.EUR.BB.AC.000, under which central banks put rows of notes.
_SERIES_CODE = re.compile(r"[A-Z][A-Z0-9]+(\.[A-Z0-9_]+)+")
_MOST_HEADER_ROWS = 5
_MOST_TITLE_ROWS = 50
# Rows that do not look like data are examined one by one, which is slow.
_MOST_ODD_ROWS = 1000


def find_table(grid: Grid, date_column: int | None, keeps_empty_rows: bool = False) -> Table:
    """Returns the table. Its rows are those with a date in that column, or else those with numbers.

    With `keeps_empty_rows`, an empty row of an undated table stays, as missing values.
    """
    grid, codes = _split_off_codes(grid)
    if date_column is None:
        is_data = _find_rows_of_numbers(grid)
    else:
        is_data = is_date(grid.columns[date_column])
        if not is_data.any():
            raise InputError(
                "the date_column= has no dates in a known form; write them like 2024-01-31"
            )
    first_row = int(is_data.argmax())
    header = _find_header(grid, first_row, date_column)
    width = grid.usual_width(is_data)

    rows, notes = _find_body(grid, is_data, header, date_column)
    require_alignment(grid, rows, header, width)
    if keeps_empty_rows and date_column is None:
        rows = np.union1d(rows, empty_rows(grid, int(rows[0]), rows, width))
    lines_above = int(grid.filled[: header[0] if header else first_row].sum())
    if lines_above:
        notes.append(f"Skipped {counted(lines_above, 'line')} above the table.")

    names = column_names(grid, header, width)
    titles = [column.iloc[: min(first_row, _MOST_TITLE_ROWS)].tolist() for column in grid.columns]
    if first_row > 2:
        names = _names_from_titles(names, titles, has_header=bool(header))
    table = Table.from_grid(grid, names, rows, notes)
    return dataclasses.replace(table, date_column=date_column, titles=titles, codes=codes)


def column_names(grid: Grid, header: list[int], width: int) -> list[str]:
    """Returns each column's name, with " | " between a header's rows. One with none is numbered."""
    rows = [grid.row(index) for index in header]
    if len(rows) == 1 and grid.widths[header[0]] == width - 1 and not DATE_NAME.search(rows[0][0]):
        # R leaves the column of row names out of the header.
        first_data_row = grid.row(header[0] + 1)
        if first_data_row[width - 1]:
            rows = [["", *rows[0][:-1]]]
    names = []
    for place in range(len(grid.columns)):
        parts = [without_guard(" ".join(row[place].split())) for row in rows if row[place]]
        names.append(" | ".join(parts) or f"column {place + 1}")
    return names


def empty_rows(grid: Grid, after: int, data_rows: np.ndarray, width: int) -> np.ndarray:
    """Returns the empty rows below row `after` that stand for missing values.

    Such a row has all of the table's separators. In a table of one column it is a blank line,
    unless that only ends the file, or the file is double-spaced.
    """
    if len(data_rows) > 3 and (np.diff(data_rows) == 2).all():
        return np.zeros(0, int)
    if width > 1:
        rows = np.flatnonzero(~grid.filled & (grid.widths >= width))
    else:
        rows = np.flatnonzero(~grid.filled[: data_rows[-1]])
    return rows[rows > after]


def require_alignment(grid: Grid, rows: np.ndarray, header: list[int], width: int) -> None:
    """Raises for a row with a stray or a missing separator, whose values are in the wrong columns."""
    # A row's reach is the number of its cells up to the last that is not empty.
    reach = np.zeros(len(rows), dtype=int)
    for place, column in enumerate(grid.columns):
        reach[(column != "").to_numpy(bool)[rows]] = place + 1
    allowed = max(grid.widths[header], default=width)
    first_name = grid.row(header[0])[0] if header else ""
    if 1 < allowed == width - 1 and not DATE_NAME.search(first_name):
        allowed = width  # R leaves the column of row names out of the header.
    usual_reach = np.bincount(reach).argmax()
    is_short = (grid.widths[rows] < min(usual_reach, width)) & (reach > 1)
    is_misaligned = (reach > allowed) | is_short
    if is_misaligned.any():
        row = rows[is_misaligned.argmax()]
        raise InputError(
            f"line {grid.lines[row]} has {counted(int(grid.widths[row]), 'field')}, but the table has "
            f"{min(allowed, width)}; is it cut short, or does a number hold an unquoted separator?"
        )


def _split_off_codes(grid: Grid) -> tuple[Grid, list[str] | None]:
    """Removes the rows under FRED-MD's header, and returns its transformation codes, if any."""
    labels = grid.columns[0].iloc[:10].tolist()
    codes_row = next((row for row, label in enumerate(labels) if CODES_ROW.fullmatch(label)), None)
    if codes_row is None or not any(cell[:1].isdigit() for cell in grid.row(codes_row)):
        return grid, None
    factors_rows = [row for row, label in enumerate(labels) if FACTORS_ROW.fullmatch(label)]
    is_kept = ~np.isin(np.arange(len(grid.lines)), [codes_row, *factors_rows])
    return grid.select_rows(is_kept), grid.row(codes_row)


def _find_rows_of_numbers(grid: Grid) -> np.ndarray:
    """Returns whether each row has numbers, and nothing else but gaps, in the numeric columns."""
    numeric = [column for column in grid.columns if cells.mostly_numbers(column[grid.filled])]
    is_number = [cells.is_number(column) for column in numeric]
    is_missing = [cells.is_missing(column) for column in numeric]
    is_data = np.any(is_number, axis=0) & np.all(np.logical_or(is_number, is_missing), axis=0)
    if not np.any(is_data):
        raise InputError("it has no rows of numbers")
    return _include_faulty_ends(grid, is_data, numeric)


def _include_faulty_ends(grid: Grid, is_data: np.ndarray, numeric: list[pd.Series]) -> np.ndarray:
    """Counts a first or last row with a bad cell as data, so that it is reported and not skipped."""
    rows = np.flatnonzero(is_data)
    is_data = is_data.copy()
    for row, direction in ((rows[0] - 1, -1), (rows[-1] + 1, 1)):
        while 0 < row < len(is_data) and grid.widths[row] == grid.widths[rows[0]]:
            has_figure = any(re.fullmatch(r"[<>~]?[-+]?\d\S*", c.iloc[row]) for c in numeric)
            filled_above = sum(bool(column.iloc[row - 1]) for column in numeric)
            is_header = direction < 0 and filled_above <= len(numeric) / 2
            if is_header or not has_figure:
                break
            is_data[row] = True
            row += direction
    return is_data


def _find_header(grid: Grid, first_row: int, date_column: int | None) -> list[int]:
    """Returns the rows just above the data that are as wide as it. A title is narrower."""
    used = [
        place
        for place, column in enumerate(grid.columns)
        if (column.iloc[first_row : first_row + 50] != "").any()
    ]
    value_columns = [place for place in used if place != date_column]
    upwards = np.flatnonzero(grid.filled[:first_row])[::-1]
    header: list[int] = []
    for index in upwards[:_MOST_HEADER_ROWS].tolist():
        row = grid.row(index)
        if header:
            adjoins = index == header[0] - 1 and len(used) > 1
            is_prose = grid.widths[index] != grid.widths[header[0]] or row[used[0]].endswith(":")
            if is_prose or not adjoins:
                break
        labelled = sum(bool(row[place]) for place in value_columns)
        # pandas writes a row with the index's name alone under a header of several rows.
        is_index_name = not header and not labelled and DATE_NAME.search("".join(row))
        if not is_index_name and 2 * labelled < max(len(value_columns), 1):
            break
        if date_column is not None and labelled and _has_garbled_date(row, value_columns):
            raise InputError(f"line {grid.lines[index]}: {row[date_column][:40]!r} is not a date")
        header.insert(0, index)
    return header


def _has_garbled_date(row: list[str], value_columns: list[int]) -> bool:
    """Returns whether a row is data with a bad date, as against a header or a row of totals."""
    label = "".join(cell for place, cell in enumerate(row) if place not in value_columns)
    if len(re.findall(r"\d", label)) < 4:
        return False
    values = as_cells([row[place] for place in value_columns])
    return bool(cells.is_number(values).mean() > 0.5)


def _names_from_titles(names: list[str], titles: list[list[str]], has_header: bool) -> list[str]:
    """Names a column by the file's first row, where that has a series' code or the ONS's title."""
    is_row_of_titles = not has_header and titles[0][0] == "Title"
    names = list(names)
    for place, (top, *_) in enumerate(titles):
        if (is_row_of_titles and place > 0 and top) or _SERIES_CODE.fullmatch(top):
            names[place] = top
    return names


def _find_body(
    grid: Grid, is_data: np.ndarray, header: list[int], date_column: int | None
) -> tuple[np.ndarray, list[str]]:
    """Returns the rows to keep, and notes. None between the first and the last is dropped silently."""
    data_rows = np.flatnonzero(is_data)
    odd_rows = np.flatnonzero(grid.filled & ~is_data)
    odd_rows = odd_rows[odd_rows > data_rows[0]]
    if date_column is None and len(odd_rows) > _MOST_ODD_ROWS:
        return np.union1d(data_rows, odd_rows), []  # The columns' own checks will name any fault.

    headings = [grid.row(index) for index in header]
    first_row = grid.row(data_rows[0])
    value_columns = [place for place, cell in enumerate(first_row) if cell and place != date_column]
    is_kept = is_data.copy()
    skipped_lines = []
    lines_below = 0
    for index in odd_rows[:_MOST_ODD_ROWS].tolist():
        row = grid.row(index)
        is_inside = index < data_rows[-1]
        is_comment = row[0].startswith("#") and row[0].lower() not in cells.MISSING
        if is_comment or row in headings:
            skipped_lines.append(int(grid.lines[index]))
        elif date_column is not None and (
            is_inside or (value_columns and _has_garbled_date(row, value_columns))
        ):
            raise InputError(
                f"line {grid.lines[index]}: {row[date_column][:40]!r} is not a date. If a second "
                "table starts there, remove it"
            )
        elif is_inside:
            is_kept[index] = True
        else:
            lines_below += 1
    if len(odd_rows) > _MOST_ODD_ROWS:
        raise InputError(
            f"from line {grid.lines[odd_rows[0]]} on, over {_MOST_ODD_ROWS:,} rows have no date"
        )

    notes = []
    if skipped_lines:
        count = counted(len(skipped_lines), "comment or repeated header")
        notes.append(f"Skipped {count}, first at line {skipped_lines[0]}.")
    if lines_below:
        notes.append(f"Skipped {counted(lines_below, 'line')} below the table.")
    return np.flatnonzero(is_kept), notes
