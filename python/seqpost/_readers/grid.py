"""A file's content as a grid of text cells, which is the same for every format."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

# These limits stop a mistaken or malformed file from filling the memory.
MOST_BYTES = 200_000_000
MOST_CELLS = 25_000_000
MOST_COLUMNS = 2_000
# About this many cells are enough to tell what a column holds.
_SAMPLE_SIZE = 400
# Spaces of any kind, direction marks, a stray byte-order mark, and DOS's end-of-file mark.
_INVISIBLE = " \t\u00a0\u202f\u3000\u200b\u200e\u200f\ufeff\r\n\x1a"


@dataclasses.dataclass(frozen=True)
class Grid:
    """Every cell of a file as trimmed text, before any header or table has been found."""

    columns: list[pd.Series]
    # For each row, the line of the file that it came from.
    lines: np.ndarray
    # For each row, how many cells it had before it was padded with empty ones.
    widths: np.ndarray
    # The decimal mark, where the format implies one.
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    # By name, the columns that the format declares to be categories, with their order.
    categories: Mapping[str, pd.CategoricalDtype] = dataclasses.field(default_factory=dict)
    # Whether the file was text, and so may have been decoded wrongly.
    is_text: bool = False
    # Whether it was decoded by a code page, which unlike Unicode takes almost any bytes.
    is_code_page: bool = False

    @functools.cached_property
    def filled(self) -> np.ndarray:
        """Whether each row has any cell that is not empty."""
        return filled_rows(self.columns)

    def row(self, index: int) -> list[str]:
        return [column.iloc[index] for column in self.columns]

    def select_rows(self, is_kept: np.ndarray) -> "Grid":
        """Returns the grid with only these rows."""
        return dataclasses.replace(
            self,
            columns=take_rows(self.columns, is_kept),
            lines=self.lines[is_kept],
            widths=self.widths[is_kept],
        )

    def usual_width(self, rows: np.ndarray) -> int:
        """Returns the commonest number of cells among these rows."""
        return int(np.bincount(self.widths[rows]).argmax())


def filled_rows(columns: Sequence[pd.Series]) -> np.ndarray:
    """Returns whether each row has any cell that is not empty."""
    return np.asarray(np.any([(column != "").to_numpy(bool) for column in columns], axis=0))


def take_rows(columns: Sequence[pd.Series], rows: np.ndarray) -> list[pd.Series]:
    """Returns these rows of each column, numbered from 0. `rows` holds positions or is a mask."""
    return [column.iloc[rows].reset_index(drop=True) for column in columns]


def sample_of(column: pd.Series) -> pd.Series:
    """Returns a few hundred evenly spaced cells, or all of a short column."""
    return column.iloc[:: max(len(column) // _SAMPLE_SIZE, 1)]


def as_cells(texts: Any) -> pd.Series:
    """Returns text as a column of Arrow strings, on which pandas' string methods are fast."""
    return pd.Series(texts, dtype="string[pyarrow]")


def trimmed_cells(texts: Any) -> pd.Series:
    """Returns text as a column, without what is invisible at each cell's ends. None becomes empty."""
    return as_cells(texts).fillna("").str.strip(_INVISIBLE)


def require_size(rows: int, columns: int) -> None:
    """Raises if a table of this shape is over the limits."""
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"its {rows:,} rows of {columns:,} columns are over the limit of {MOST_CELLS:,} cells "
            f"and {MOST_COLUMNS:,} columns"
        )


def grid_from_rows(
    rows: Sequence[Sequence[str]], decimal: str | None = None, lines: np.ndarray | None = None
) -> Grid:
    """Returns rows of any lengths as a grid. By default each row took one line of its file."""
    widths = np.fromiter(map(len, rows), int, len(rows))
    if not widths.any():
        raise InputError("it is empty")
    width = int(widths.max())
    require_size(len(rows), width)
    padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows]
    columns = [trimmed_cells(column) for column in np.array(padded, object).T]
    if lines is None:
        lines = np.arange(1, len(rows) + 1)
    return Grid(columns, lines, widths, decimal)
