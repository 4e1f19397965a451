"""Finds the table in a grid: its header, its dates, and which rows are data."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqpost._data import dates
from seqpost._ground.errors import InputError
from seqpost._ground.spreadsheet import without_guard
from seqpost._ground.types import Floats

from . import cells
from .grid import Grid, sample_of
from .transforms import CODES_ROW, FACTORS_ROW

_DATE_NAME = re.compile(
    r"date|datum|time|day|fecha|^data$|\u65e5\u671f|\u65e5\u4ed8", re.IGNORECASE
)
_TICKER_NAME = re.compile(
    r"^(tic|ticker|symbol|permno|isin|cusip|ric|stock|asset|code)$", re.IGNORECASE
)
# Such as BBEX3.D.USD.EUR.BB.AC.000, under which central banks put rows of notes.
_SERIES_CODE = re.compile(r"[A-Z][A-Z0-9]+(\.[A-Z0-9_]+)+")


@dataclasses.dataclass
class Table:
    names: list[str]
    columns: list[pd.Series]
    lines: np.ndarray
    date_column: int | None
    decimal_hint: str | None
    notes: list[str]
    # For each column, all the text above the table.
    titles: list[list[str]]
    # By name, the columns that the file's format declares to be categories.
    categories: Mapping[str, pd.CategoricalDtype]
    # For each column, its cell in FRED-MD's row of transformation codes, if the file has that row.
    codes: list[str] | None = None

    def with_serial_dates(self) -> "Table":
        """If its dates are a spreadsheet's or Unix's numbers, the same table with them as text."""
        for j in self.numeric_columns() if self.date_column is None else ():
            if _DATE_NAME.search(self.names[j]):
                numbers = cells.loose_numbers(self.columns[j], self.decimal_hint)
                is_filled = np.any([(c != "").to_numpy(bool) for c in self.columns], axis=0)
                if (serial := dates.read_serial_dates(numbers[is_filled])) is not None:
                    columns = [c[is_filled].reset_index(drop=True) for c in self.columns]
                    columns[j] = pd.Series(serial.astype(str), dtype="string[pyarrow]")
                    notes = [*self.notes, f"Read the numbers in {self.names[j]!r} as dates."]
                    lines = self.lines[is_filled]
                    return dataclasses.replace(
                        self, columns=columns, lines=lines, date_column=j, notes=notes
                    )
        return self

    def of_ticker(self, ticker: str | None) -> "Table":
        """A long file has a row for each date and ticker."""
        named = [j for j, name in enumerate(self.names) if _TICKER_NAME.search(name)]
        numeric = self.numeric_columns()
        texts = [j for j in range(len(self.columns)) if j != self.date_column and j not in numeric]
        if self.date_column is not None and not self._has_times():
            days = self.columns[self.date_column]
            for j in named + texts if days.duplicated().mean() > 0.1 else []:
                pairs = pd.DataFrame({"day": days, "ticker": self.columns[j]})
                if pairs.duplicated().mean() < 0.05 and self.columns[j].nunique() <= len(days) / 2:
                    named = [j]
                    break
            else:
                named = named if ticker is not None else []
        if not named:
            if ticker is not None:
                raise InputError("ticker= was given, but it has no column of tickers")
            return self
        column = self.columns[named[0]]
        rows = (column.str.lower() == str(ticker).strip().lower()).to_numpy(bool)
        if ticker is None and column.nunique() == 1:
            return self
        if ticker is None or not rows.any():
            fault = "holds several tickers" if ticker is None else f"has no ticker {ticker!r}"
            raise InputError(f"it {fault}; choose one of {', '.join(column.unique())} with ticker=")
        columns = [cells[rows].reset_index(drop=True) for cells in self.columns]
        columns[named[0]] = columns[named[0]].str.slice(0, 0)  # A numeric code is no price.
        notes = [*self.notes, f"Used the rows of {column[rows].iloc[0]}."]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows], notes=notes)

    def _has_times(self) -> bool:
        return isinstance(self._times(), pd.TimedeltaIndex)

    def numeric_columns(self) -> list[int]:
        return [
            j for j, c in enumerate(self.columns) if j != self.date_column and mostly_numbers(c)
        ]

    def numbers(self, column: int, decimal: str | None) -> Floats:
        name = self.names[column]
        return cells.read_numbers(
            self.columns[column], self.lines, name, decimal, self.decimal_hint
        )

    def dates(self, dayfirst: bool | None) -> pd.DatetimeIndex | None:
        if self.date_column is not None:
            found, notes = dates.read_dates(self.columns[self.date_column], self.lines, dayfirst)
            self.notes += notes
            return found + self._times()
        for name, column in zip(self.names, self.columns, strict=True):
            # Without its dates a file that runs newest first would be read backwards.
            if re.search("^date|date$|datum", name, re.IGNORECASE):
                raise InputError(
                    f"line {self.lines[0]}: {column.iloc[0][:40]!r} in column {name!r} is not a date "
                    "in a known form; write dates like 2024-01-31, or name another with date_column="
                )
            if name.lower() == "year" and _falls(cells.loose_numbers(column, None)):
                raise InputError(
                    f"its rows run newest first by {name!r}, but have no column of dates; sort them, "
                    "or add dates like 2024-01 or 2024-Q1"
                )
        return None

    def _times(self) -> pd.TimedeltaIndex | pd.Timedelta:
        """A column of times of day beside the dates."""
        for column in self.columns:
            if sample_of(column).str.fullmatch(r"\d\d?:\d\d(:\d\d)?").all():
                text = column.str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
                return pd.TimedeltaIndex(pd.to_timedelta(text, errors="coerce")).fillna(
                    pd.Timedelta(0)
                )
        return pd.Timedelta(0)


def _falls(values: Floats) -> bool:
    return bool(values[-1] < values[0] and (np.diff(values) <= 0).all())


def mostly_numbers(column: pd.Series) -> bool:
    sample = sample_of(column)
    present = sample[~cells.is_missing(sample)]
    return len(present) > 0 and cells.is_number(present).mean() > 0.5


def find_table(grid: Grid, date_column: int | None, keeps_empty_rows: bool = False) -> Table:
    """The data rows are those with a date in that column or, with none, those with numbers."""
    grid, codes = _without_codes(grid)
    filled = grid.filled
    if date_column is None:
        numeric = [column for column in grid.columns if mostly_numbers(column[filled])]
        numbers = [cells.is_number(column) for column in numeric]
        absent = [cells.is_missing(column) for column in numeric]
        is_data = np.any(numbers, axis=0) & np.all(np.logical_or(numbers, absent), axis=0)
        is_data = _with_faulty_ends(grid, is_data, numeric)
    else:
        is_data = dates.is_date(grid.columns[date_column])
    if not np.any(is_data):
        if date_column is not None:
            raise InputError(
                "the date_column= has no dates in a known form; write them like 2024-01-31"
            )
        raise InputError("it has no rows of numbers")
    rows = np.flatnonzero(is_data)
    header = _header_rows(grid, filled, int(rows[0]), date_column)
    width = int(np.bincount(grid.widths[rows]).argmax())
    names = column_names(grid, header, width)

    keep, notes = _body(grid, filled, is_data, header, date_column)
    require_alignment(grid, keep, header, width)
    if keeps_empty_rows and date_column is None:
        keep = np.union1d(keep, empty_rows(grid, int(keep[0]), keep, width))
    notes = [*grid.notes, *notes]
    if above := int(filled[: header[0] if header else rows[0]].sum()):
        notes.append(f"Skipped {counted(above, 'line')} above the table.")
    columns = [column.iloc[keep].reset_index(drop=True) for column in grid.columns]
    titles = [column.iloc[: min(rows[0], 50)].tolist() for column in grid.columns]
    for j, above_it in enumerate(titles if rows[0] > 2 else []):
        is_title = j > 0 and not header and titles[0][0] == "Title" and above_it[0]
        names[j] = above_it[0] if is_title or _SERIES_CODE.fullmatch(above_it[0]) else names[j]
    hint = decimal_hint(grid, columns)
    lines = grid.lines[keep]
    return Table(names, columns, lines, date_column, hint, notes, titles, grid.categories, codes)


def _without_codes(grid: Grid) -> tuple[Grid, list[str] | None]:
    """The rows of codes under FRED-MD's header are neither names nor data."""
    labels = grid.columns[0].iloc[:10].tolist()
    rows = [row for row, label in enumerate(labels) if CODES_ROW.fullmatch(label)][:1]
    if not rows or not any(cell[:1].isdigit() for cell in grid.row(rows[0])):
        return grid, None
    rows += [row for row, label in enumerate(labels) if FACTORS_ROW.fullmatch(label)]
    return grid.only(~np.isin(np.arange(len(grid.lines)), rows)), grid.row(rows[0])


def empty_rows(grid: Grid, after: int, data: np.ndarray, width: int) -> np.ndarray:
    """The rows below `after` that have all of the table's cells, each one empty: missing values.

    In a table of one column that is a blank line, unless it only ends the file or spaces the rows.
    """
    rows = np.flatnonzero(~grid.filled & (grid.widths >= width * (width > 1)))
    rows = rows[(rows > after) & ((rows < data[-1]) | (width > 1))]
    is_double_spaced = len(data) > 3 and (np.diff(data) == 2).all()
    return rows[:0] if is_double_spaced else rows


def _with_faulty_ends(grid: Grid, is_data: np.ndarray, numeric: list[pd.Series]) -> np.ndarray:
    """A first or last row with a bad cell is data like any other, and no header or footer."""
    if not np.any(is_data):
        return is_data
    is_data, rows = is_data.copy(), np.flatnonzero(is_data)
    for row, side in ((rows[0] - 1, -1), (rows[-1] + 1, 1)):
        while 0 < row < len(is_data) and grid.widths[row] == grid.widths[rows[0]]:
            own, above = ([column.iloc[i] for column in numeric] for i in (row, row - 1))
            digits = [bool(re.fullmatch(r"[<>~]?[-+]?\d\S*", text)) for text in own]
            is_header = side < 0 and sum(map(bool, above)) <= len(numeric) / 2
            if is_header or not any(digits):
                break
            is_data[row], row = True, row + side
    return is_data


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _header_rows(grid: Grid, filled: np.ndarray, first: int, date_column: int | None) -> list[int]:
    """The rows just above the data that are as wide as it. A title is narrower."""
    used = [
        j for j, column in enumerate(grid.columns) if (column.iloc[first : first + 50] != "").any()
    ]
    values = [j for j in used if j != date_column]
    rows: list[int] = []
    for index in np.flatnonzero(filled[:first])[::-1][:5].tolist():
        row = grid.row(index)
        labelled = sum(bool(row[j]) for j in values)
        # pandas writes a row with the index's name alone under a header of several rows.
        index_name = not rows and not labelled and bool(_DATE_NAME.search("".join(row)))
        adjoins = not rows or (index == rows[0] - 1 and len(used) > 1)
        prose = bool(rows) and (
            grid.widths[index] != grid.widths[rows[0]] or row[used[0]].endswith(":")
        )
        if not adjoins or prose or not (index_name or 2 * labelled >= max(len(values), 1)):
            break
        if date_column is not None and labelled and _is_broken_data(row, values):
            raise InputError(f"line {grid.lines[index]}: {row[date_column][:40]!r} is not a date")
        rows.insert(0, index)
    return rows


def _is_broken_data(row: list[str], values: list[int]) -> bool:
    """A row of numbers whose date is garbled, as against a header or a row of totals."""
    label = "".join(cell for j, cell in enumerate(row) if j not in values)
    return len(re.findall(r"\d", label)) >= 4 and bool(
        cells.is_number(pd.Series([row[j] for j in values], dtype="string[pyarrow]")).mean() > 0.5
    )


def column_names(grid: Grid, header: list[int], width: int) -> list[str]:
    rows = [grid.row(index) for index in header]
    if len(rows) == 1 and grid.widths[header[0]] == width - 1 and not _DATE_NAME.search(rows[0][0]):
        # R leaves the row names' column out of the header.
        first = grid.row(header[0] + 1)
        rows = [["", *rows[0][:-1]]] if first[width - 1] else rows
    parts = [
        [without_guard(" ".join(row[j].split())) for row in rows if row[j]]
        for j in range(len(grid.columns))
    ]
    return [" | ".join(words) or f"column {j + 1}" for j, words in enumerate(parts)]


def _body(
    grid: Grid, filled: np.ndarray, is_data: np.ndarray, header: list[int], date_column: int | None
) -> tuple[np.ndarray, list[str]]:
    """The rows to keep. Nothing between the first and the last is dropped in silence."""
    rows = np.flatnonzero(is_data)
    headings = [grid.row(index) for index in header]
    values = [
        j for j in range(len(grid.columns)) if j != date_column and grid.columns[j].iloc[rows[0]]
    ]
    keep, notes, skipped, below = is_data.copy(), [], [], 0
    others = np.flatnonzero(filled & ~is_data)
    others = others[others > rows[0]]
    if date_column is None and len(others) > 1000:
        keep[others] = True  # The columns' own checks will name any fault.
        others = others[:0]
    for index in others[:1000].tolist():
        row = grid.row(index)
        inside = index < rows[-1]
        if row in headings or (
            row[0].startswith("#") and not cells.is_missing(grid.columns[0].iloc[[index]])[0]
        ):
            skipped.append(int(grid.lines[index]))
        elif date_column is not None and (inside or (values and _is_broken_data(row, values))):
            raise InputError(
                f"line {grid.lines[index]}: {row[date_column][:40]!r} is not a date. If a second "
                "table starts there, remove it"
            )
        elif inside:
            keep[index] = True
        else:
            below += 1
    if len(others) > 1000:
        raise InputError(f"from line {grid.lines[others[0]]} on, over 1,000 rows have no date")
    if skipped:
        notes.append(
            f"Skipped {counted(len(skipped), 'comment or repeated header')}, first at line {skipped[0]}."
        )
    if below:
        notes.append(f"Skipped {counted(below, 'line')} below the table.")
    return np.flatnonzero(keep), notes


def require_alignment(grid: Grid, keep: np.ndarray, header: list[int], width: int) -> None:
    """A stray or missing separator would put a neighbour's value in the chosen column."""
    reach = np.zeros(len(keep), dtype=int)
    for j, column in enumerate(grid.columns):
        reach[(column != "").to_numpy(bool)[keep]] = j + 1
    allowed = max(grid.widths[header], default=width)
    first = grid.row(header[0])[0] if header else ""
    allowed += allowed == width - 1 and not _DATE_NAME.search(first) and allowed > 1
    short = (grid.widths[keep] < np.bincount(reach).argmax()) & (reach > 1)
    short &= grid.widths[keep] < width
    if (odd := np.flatnonzero((reach > allowed) | short)).size:
        at = keep[odd[0]]
        raise InputError(
            f"line {grid.lines[at]} has {counted(int(grid.widths[at]), 'field')}, but the table has "
            f"{min(allowed, width)}; is it cut short, or does a number hold an unquoted separator?"
        )


def decimal_hint(grid: Grid, columns: list[pd.Series]) -> str | None:
    """What the format or the other columns say, for a column such as 1.234 that could be either."""
    found = [cells.decimal_marks(sample_of(column)) for column in columns if mostly_numbers(column)]
    marks = {marks[0] for marks in found if len(marks) == 1}
    return marks.pop() if len(marks) == 1 else None if marks else grid.decimal
