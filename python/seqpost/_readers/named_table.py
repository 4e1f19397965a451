"""Finds a table by the names that a model wants from it.

The header is then known, so no cell's content can turn a row of data into a heading or a footer.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from seqpost._data.dates import is_date
from seqpost._ground.text import counted

from . import cells
from .grid import Grid, sample_of, take_rows
from .layouts import find_date_column, select_frequency
from .table import Table
from .table_search import column_names, empty_rows, find_table, require_alignment

# The header is among so many first rows, and any footer is among as many last ones.
_EDGE_ROWS = 50


def find_named_table(grid: Grid, names: Collection[str], keeps_empty_rows: bool = False) -> Table:
    """Returns the table under these names. If the file has none of them, its numbers decide.

    With `keeps_empty_rows`, an empty row of an undated table stays, as missing values.
    """
    date_column = find_date_column(grid, None, plain_years=False)
    if date_column == 0 and grid.columns[0][grid.filled].is_unique:
        finest = select_frequency(grid, date_column, None)
        if len(finest.lines) < len(grid.lines):
            grid = finest
    header = _find_header(grid, set(names))
    filled = np.flatnonzero(grid.filled)
    below = filled[filled > max(header, default=len(grid.lines))]
    if not below.size:
        return find_table(grid, None)

    width = grid.usual_width(below)
    rows, notes = _find_data_rows(grid, header, below, width)
    require_alignment(grid, rows, header, width)
    lines_above = int((filled < header[0]).sum())
    if lines_above:
        notes.append(f"Skipped {counted(lines_above, 'line')} above the table.")
    if keeps_empty_rows and date_column is None:
        rows = np.union1d(rows, empty_rows(grid, header[-1], rows, width))
    return Table.from_grid(grid, column_names(grid, header, width), rows, notes)


def _find_header(grid: Grid, names: set[str]) -> list[int]:
    """Returns the first row that has the most of the names. A name like "x | kg" takes several."""
    depth = 1 + max((name.count(" | ") for name in names), default=0)
    top = np.array([c.iloc[: _EDGE_ROWS + depth].tolist() for c in grid.columns], object).T
    header: list[int] = []
    most_matches = 0
    for first in range(min(len(top), _EDGE_ROWS)):
        for last in range(first, min(first + depth, len(top))):
            headings = {_join_heading(parts) for parts in top[first : last + 1].T}
            matches = len(names & headings)
            if matches > most_matches:
                header, most_matches = list(range(first, last + 1)), matches
    return header


def _join_heading(parts: Collection[str]) -> str:
    """Returns the name that one column's cells would give it, if their rows were the header."""
    return " | ".join(" ".join(part.split()) for part in parts if part)


def _find_data_rows(
    grid: Grid, header: list[int], below: np.ndarray, width: int
) -> tuple[np.ndarray, list[str]]:
    """Returns the rows `below` the header but comments, repeated headers, units and footers."""
    columns = take_rows(grid.columns, below)
    repeats_header = np.zeros(len(below), bool)
    for row in header:
        matches = (column == cell for column, cell in zip(columns, grid.row(row), strict=True))
        repeats_header |= np.all([match.to_numpy(bool) for match in matches], axis=0)
    has_hash = columns[0].str.startswith("#").to_numpy(bool) & ~cells.is_missing(columns[0])

    # Only rows at the edges and possible comments are examined. The others count as data.
    places = np.arange(len(below))
    is_at_edge = (places < _EDGE_ROWS) | (places >= len(below) - _EDGE_ROWS)
    doubtful = np.flatnonzero(has_hash | is_at_edge)
    typical, odd = np.ones(len(below), int), np.zeros(len(below), int)
    typical[doubtful], odd[doubtful] = _count_typical_and_odd_cells(columns, doubtful)
    is_narrow = grid.widths[below] < width
    is_like_data = (typical > 0) & (typical >= odd + is_narrow)
    # A row with no values at all is missing data if it says so, as in NA,NA,NA.
    is_like_data |= ~is_narrow & (odd == 0) & (columns[-1] != "").to_numpy(bool)
    is_comment = repeats_header | (has_hash & (is_narrow | ~is_like_data))

    may_start = np.flatnonzero(~is_comment & (odd <= typical))
    may_end = np.flatnonzero(~is_comment & is_like_data)
    first, last = 0, len(below) - 1
    if may_start.size and may_end.size:
        first, last = may_start[0], may_end[-1]

    notes = []
    if is_comment.any():
        count = counted(int(is_comment.sum()), "comment or repeated header")
        notes.append(f"Skipped {count}, first at line {grid.lines[below[is_comment.argmax()]]}.")
    lines_of_units = int((~is_comment[:first]).sum())
    if lines_of_units:
        count = counted(lines_of_units, "line")
        notes.append(f"Skipped {count} of units or notes under the header.")
    lines_below = int((~is_comment[last + 1 :]).sum())
    if lines_below:
        notes.append(f"Skipped {counted(lines_below, 'line')} below the table.")
    return below[~is_comment & (places >= first) & (places <= last)], notes


def _count_typical_and_odd_cells(
    columns: list[pd.Series], rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Counts, in each of these rows, the cells that are like the rest of their column and unlike."""
    typical, odd = np.zeros(len(rows), int), np.zeros(len(rows), int)
    for column in columns:
        own = column.iloc[rows]
        is_present = ~cells.is_missing(own)
        if cells.mostly_numbers(column):
            # A value such as "<0.5" is no number, but neither is it a heading.
            is_figure = own.str.fullmatch(r"[<>~]? ?[-+]?\d\S*").to_numpy(bool)
            is_typical = cells.is_number(own) | is_figure
        elif is_date(sample_of(column)).mean() > 0.5:
            is_typical = is_date(own)
        else:
            # A word that occurs once could be a name or a note, so it counts as neither.
            typical += is_present & column.duplicated(keep=False).to_numpy(bool)[rows]
            continue
        typical += is_present & is_typical
        odd += is_present & ~is_typical
    return typical, odd
