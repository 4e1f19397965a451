"""Finds a table by the names that a model wants from it.

The header is then known, so no cell's content can turn a row of data into a heading or a footer.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from seqpost._data import dates

from . import cells
from .grid import Grid, sample_of
from .layouts import date_column_of, of_one_frequency
from .table import (
    Table,
    column_names,
    counted,
    decimal_hint,
    empty_rows,
    find_table,
    mostly_numbers,
    require_alignment,
)

# The header is among so many first rows, and any footer among as many last ones.
_EDGE = 50


def find_named_table(grid: Grid, names: Collection[str], keeps_empty_rows: bool = False) -> Table:
    """Where the file has none of the names, its table is found by the numbers alone."""
    dated = date_column_of(grid, None, False)
    if dated == 0 and grid.columns[0][grid.filled].is_unique:
        finest = of_one_frequency(grid, dated, None)
        grid = finest if len(finest.lines) < len(grid.lines) else grid
    header = _header(grid, set(names))
    filled = np.flatnonzero(grid.filled)
    below = filled[filled > max(header, default=len(grid.lines))]
    if not below.size:
        return find_table(grid, None)
    width = int(np.bincount(grid.widths[below]).argmax())
    rows, notes = _data_rows(grid, header, below, width)
    require_alignment(grid, rows, header, width)
    if above := int((filled < header[0]).sum()):
        notes.append(f"Skipped {counted(above, 'line')} above the table.")
    if keeps_empty_rows and dated is None:
        rows = np.union1d(rows, empty_rows(grid, header[-1], rows, width))
    columns = [column.iloc[rows].reset_index(drop=True) for column in grid.columns]
    return Table(
        column_names(grid, header, width),
        columns,
        grid.lines[rows],
        None,
        decimal_hint(grid, columns),
        [*grid.notes, *notes],
        [[] for _ in columns],
        grid.categories,
    )


def is_row_count(table: Table, place: int) -> bool:
    """Whether this is the unnamed first column in which R or pandas has written the rows' numbers."""
    if place > 0 or table.names[0] not in ("column 1", "Unnamed: 0") or len(table.names) < 2:
        return False
    has_header = table.names[1] != "column 2"
    present = table.columns[0][table.columns[0] != ""]
    return has_header and present.is_unique and bool(present.str.isdigit().all())


def _header(grid: Grid, names: set[str]) -> list[int]:
    """The first row that has the most of the names. A name such as "x | kg" takes several rows."""
    depth = 1 + max((name.count(" | ") for name in names), default=0)
    top = np.array([column.iloc[: _EDGE + depth].tolist() for column in grid.columns], object).T
    best, most = list[int](), 0
    for first in range(min(len(top), _EDGE)):
        for last in range(first, min(first + depth, len(top))):
            parts = top[first : last + 1].T
            headings = {" | ".join(" ".join(p.split()) for p in part if p) for part in parts}
            if (count := len(names & headings)) > most:
                best, most = list(range(first, last + 1)), count
    return best


def _data_rows(
    grid: Grid, header: list[int], below: np.ndarray, width: int
) -> tuple[np.ndarray, list[str]]:
    """All the rows below the header but comments, repeated headers, a row of units, and footers."""
    columns = [column.iloc[below].reset_index(drop=True) for column in grid.columns]
    repeats = np.zeros(len(below), bool)
    for row in header:
        same = (column == cell for column, cell in zip(columns, grid.row(row), strict=True))
        repeats |= np.all([matches.to_numpy(bool) for matches in same], axis=0)
    has_hash = columns[0].str.startswith("#").to_numpy(bool) & ~cells.is_missing(columns[0])
    places = np.arange(len(below))
    doubtful = np.flatnonzero(has_hash | (places < _EDGE) | (places >= len(below) - _EDGE))
    fitting, odd = np.ones(len(below), int), np.zeros(len(below), int)
    fitting[doubtful], odd[doubtful] = _resemblance(columns, doubtful)
    is_narrow = grid.widths[below] < width
    is_like_data = (fitting > 0) & (fitting >= odd + is_narrow)
    # A row with no values at all is missing data if it says so, as in NA,NA,NA.
    is_like_data |= ~is_narrow & (odd == 0) & (columns[-1] != "").to_numpy(bool)
    is_comment = repeats | (has_hash & (is_narrow | ~is_like_data))
    notes = []
    if is_comment.any():
        count = counted(int(is_comment.sum()), "comment or repeated header")
        notes.append(f"Skipped {count}, first at line {grid.lines[below[is_comment.argmax()]]}.")
    starts = np.flatnonzero(~is_comment & (odd <= fitting))
    ends = np.flatnonzero(~is_comment & is_like_data)
    first, last = (starts[0], ends[-1]) if starts.size and ends.size else (0, len(below) - 1)
    if headings := int((~is_comment[:first]).sum()):
        notes.append(f"Skipped {counted(headings, 'line')} of units or notes under the header.")
    if footers := int((~is_comment[last + 1 :]).sum()):
        notes.append(f"Skipped {counted(footers, 'line')} below the table.")
    return below[~is_comment & (places >= first) & (places <= last)], notes


def _resemblance(columns: list[pd.Series], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of these rows, how many cells are like the rest of their column, and how many unlike."""
    fitting, odd = np.zeros(len(rows), int), np.zeros(len(rows), int)
    for column in columns:
        own = column.iloc[rows]
        is_present = ~cells.is_missing(own)
        if mostly_numbers(column):
            # A value such as "<0.5" is no number, but neither is it a heading.
            is_like = cells.is_number(own) | own.str.fullmatch(r"[<>~]? ?[-+]?\d\S*").to_numpy(bool)
        elif dates.is_date(sample_of(column)).mean() > 0.5:
            is_like = dates.is_date(own)
        else:  # A word that occurs once could be a name or a note, so it says nothing.
            fitting += is_present & column.duplicated(keep=False).to_numpy(bool)[rows]
            continue
        fitting += is_present & is_like
        odd += is_present & ~is_like
    return fitting, odd
