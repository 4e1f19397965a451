"""The table that was found in a file: named columns of text, with only the rows of data."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from seqpost._data.dates import read_dates, read_serial_dates
from seqpost._ground.errors import InputError
from seqpost._ground.text import ENCODING_ADVICE
from seqpost._ground.types import Floats

from . import cells
from .grid import Grid, as_cells, filled_rows, sample_of, take_rows

DATE_NAME = re.compile(r"date|datum|time|day|fecha|^data$|\u65e5\u671f|\u65e5\u4ed8", re.IGNORECASE)
_TICKER_NAME = re.compile(
    r"^(tic|ticker|symbol|permno|isin|cusip|ric|stock|asset|code)$", re.IGNORECASE
)


@dataclasses.dataclass
class Table:
    """A file's data as text. A column is known by its position, since names may repeat."""

    names: list[str]
    columns: list[pd.Series]
    # Whether each column holds mostly numbers. It is kept, since it is slow to find out.
    is_numeric: list[bool]
    # For each row, the line of the file that it came from.
    lines: np.ndarray
    date_column: int | None
    # The decimal mark for a column such as 1.234, which could have either.
    decimal_hint: str | None
    # What was chosen or skipped, in sentences for the user.
    notes: list[str]
    # For each column, all the text above the table.
    titles: list[list[str]]
    # By name, the columns that the file's format declares to be categories.
    categories: Mapping[str, pd.CategoricalDtype]
    # Whether the file was text, and so may have been decoded wrongly.
    is_text: bool
    is_code_page: bool
    # For each column, its cell in FRED-MD's row of transformation codes, if the file has that row.
    codes: list[str] | None = None

    @classmethod
    def from_grid(cls, grid: Grid, names: list[str], rows: np.ndarray, notes: list[str]) -> "Table":
        """Returns these rows of a grid as a table with no dates, titles or codes."""
        columns = take_rows(grid.columns, rows)
        is_numeric = list(map(cells.mostly_numbers, columns))
        return cls(
            names=names,
            columns=columns,
            is_numeric=is_numeric,
            lines=grid.lines[rows],
            date_column=None,
            decimal_hint=_find_decimal_hint(grid, itertools.compress(columns, is_numeric)),
            notes=[*grid.notes, *notes],
            titles=[[] for _ in columns],
            categories=grid.categories,
            is_text=grid.is_text,
            is_code_page=grid.is_code_page,
        )

    def select_rows(self, is_kept: np.ndarray, note: str) -> "Table":
        """Returns the table with only these rows, and with a note that says why."""
        columns = take_rows(self.columns, is_kept)
        return dataclasses.replace(
            self,
            columns=columns,
            is_numeric=list(map(cells.mostly_numbers, columns)),
            lines=self.lines[is_kept],
            notes=[*self.notes, note],
        )

    def with_serial_dates(self) -> "Table":
        """Returns the table with dates as text, if it had them as spreadsheet or Unix numbers."""
        if self.date_column is not None:
            return self
        for place in self.numeric_columns():
            if not DATE_NAME.search(self.names[place]):
                continue
            is_filled = filled_rows(self.columns)
            numbers = cells.loose_numbers(self.columns[place], self.decimal_hint)
            dates = read_serial_dates(numbers[is_filled])
            if dates is not None:
                note = f"Read the numbers in {self.names[place]!r} as dates."
                table = self.select_rows(is_filled, note)
                table.columns[place] = as_cells(dates.astype(str))
                table.date_column = place
                return table
        return self

    def select_ticker(self, ticker: str | None) -> "Table":
        """Returns one ticker's rows of a long file, which has a row for each date and ticker."""
        place = self._find_ticker_column(is_asked_for=ticker is not None)
        if place is None:
            if ticker is not None:
                raise InputError("ticker= was given, but it has no column of tickers")
            return self
        tickers = self.columns[place]
        if ticker is None and tickers.nunique() == 1:
            return self
        is_chosen = (tickers == self.spelling_of(str(ticker))).to_numpy(bool)
        if ticker is None or not is_chosen.any():
            fault = "holds several tickers" if ticker is None else f"has no ticker {ticker!r}"
            choices = ", ".join(tickers.unique())
            raise InputError(f"it {fault}; choose one of {choices} with ticker=")
        table = self.select_rows(is_chosen, f"Used the rows of {tickers[is_chosen].iloc[0]}.")
        # The column is emptied, so that a numeric code cannot be taken for a price.
        table.columns[place] = table.columns[place].str.slice(0, 0)
        table.is_numeric[place] = False
        return table

    def spelling_of(self, ticker: str) -> str:
        """Returns a ticker as the file spells it, if it does so in only one way but for case.

        Two spellings are two stocks if they share a date, as TPC and TpC are on some exchanges.
        """
        ticker, place = ticker.strip(), self._find_ticker_column(is_asked_for=True)
        spellings = [name for name in self.tickers(True) if name.lower() == ticker.lower()]
        if len(spellings) < 2 or place is None:
            return spellings[0] if spellings else ticker
        is_alike = self.columns[place].isin(spellings)
        days = None if self.date_column is None else self.columns[self.date_column][is_alike]
        if ticker in spellings and days is not None and days.duplicated().any():
            return ticker
        raise InputError(
            f"the tickers {' and '.join(spellings)} differ only in case, and may be one stock or "
            "several; in the file, spell them alike or give them distinct names"
        )

    def tickers(self, is_asked_for: bool = False) -> list[str]:
        """Returns the tickers of a long file in the order of their first rows, or else none."""
        place = self._find_ticker_column(is_asked_for)
        return [] if place is None else [name for name in self.columns[place].unique() if name]

    def _find_ticker_column(self, is_asked_for: bool) -> int | None:
        """Returns the column that tells apart the rows of one date, or else one named for tickers."""
        if self._evident_ticker_column is None and is_asked_for:
            return next(iter(self._named_for_tickers()), None)
        return self._evident_ticker_column

    def _named_for_tickers(self) -> list[int]:
        return [place for place, name in enumerate(self.names) if _TICKER_NAME.search(name)]

    @functools.cached_property
    def _evident_ticker_column(self) -> int | None:
        """The column of tickers that the file itself shows. It is kept, since it is slow to find."""
        named = self._named_for_tickers()
        if self.date_column is None or self._times_of_day() is not None:
            return named[0] if named else None
        days = self.columns[self.date_column]
        if days.duplicated().mean() > 0.1:
            not_text = [self.date_column, *self.numeric_columns()]
            text = [place for place in range(len(self.columns)) if place not in not_text]
            for place in named + text:
                column = self.columns[place]
                repeats = pd.DataFrame({"day": days, "ticker": column}).duplicated()
                if repeats.mean() < 0.05 and column.nunique() <= len(days) / 2:
                    return place
        return None

    def numeric_columns(self) -> list[int]:
        """Returns the positions of the columns that hold mostly numbers, other than the dates."""
        return [
            place
            for place, is_numeric in enumerate(self.is_numeric)
            if is_numeric and place != self.date_column
        ]

    def is_row_count(self, place: int) -> bool:
        """Returns whether this is the unnamed first column in which R or pandas numbers the rows."""
        if place > 0 or self.names[0] not in ("column 1", "Unnamed: 0") or len(self.names) < 2:
            return False
        has_header = self.names[1] != "column 2"
        present = self.columns[0][self.columns[0] != ""]
        return has_header and present.is_unique and bool(present.str.isdigit().all())

    def numbers(self, place: int, decimal: str | None) -> Floats:
        """Returns a column's numbers, with NaN for a missing value. Any other cell is an error."""
        return cells.read_numbers(
            self.columns[place], self.lines, self.names[place], decimal, self.decimal_hint
        )

    def dates(self, dayfirst: bool | None) -> pd.DatetimeIndex | None:
        """Returns each row's date and time, or None if it has none. It notes how they were read."""
        if self.date_column is None:
            self._require_no_unread_dates()
            return None
        dates, notes = read_dates(self.columns[self.date_column], self.lines, dayfirst)
        self.notes += notes
        times = self._times_of_day()
        return dates if times is None else dates + times

    def _require_no_unread_dates(self) -> None:
        """Raises if a column seems to date the rows, since without it they may be read backwards."""
        for name, column in zip(self.names, self.columns, strict=True):
            if re.search("^date|date$|datum", name, re.IGNORECASE):
                raise InputError(
                    f"line {self.lines[0]}: {column.iloc[0][:40]!r} in column {name!r} is not a date "
                    "in a known form; write dates like 2024-01-31, or name another with date_column="
                )
            if name.lower() == "year":
                years = cells.loose_numbers(column, None)
                if years[-1] < years[0] and (np.diff(years) <= 0).all():
                    raise InputError(
                        f"its rows run newest first by {name!r}, but have no column of dates; sort "
                        "them, or add dates like 2024-01 or 2024-Q1"
                    )

    def _times_of_day(self) -> pd.TimedeltaIndex | None:
        """Returns the times from a column of their own beside the dates, if there is one."""
        for column, is_numeric in zip(self.columns, self.is_numeric, strict=True):
            if not is_numeric and sample_of(column).str.fullmatch(r"\d\d?:\d\d(:\d\d)?").all():
                with_seconds = column.str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True)
                times = pd.TimedeltaIndex(pd.to_timedelta(with_seconds, errors="coerce"))
                return times.fillna(pd.Timedelta(0))
        return None


def missing_column_error(message: str, is_text: bool) -> InputError:
    """Returns an error about a column that was not found. In text, the encoding may be the cause."""
    return InputError(f"{message.rstrip('.')}; {ENCODING_ADVICE}" if is_text else message)


def _find_decimal_hint(grid: Grid, numeric_columns: Iterable[pd.Series]) -> str | None:
    """Returns the decimal mark on which the columns agree. If none shows one, the format decides."""
    shown = set()
    for column in numeric_columns:
        marks = cells.decimal_marks(sample_of(column))
        if len(marks) == 1:
            shown.add(marks[0])
    if not shown:
        return grid.decimal
    return shown.pop() if len(shown) == 1 else None
