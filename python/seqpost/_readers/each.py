"""Reads many series one by one from files that are parsed only once."""

import dataclasses
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from seqpost._ground.errors import InputError

from .cells import is_missing
from .choice import choose_column, series_columns
from .returns import (
    ReadingOptions,
    check_for_faults,
    errors_naming,
    finished,
    name_files,
    name_of_file,
    read_column,
    read_whole_table,
)
from .table import Table

# The options that decide how a file becomes a table. The others choose and convert its columns.
_TABLE_OPTIONS = ("sheet", "encoding", "date_column", "frequency")


class Source(NamedTuple):
    """Where a series is, and the options with which `read_returns` would give it alone."""

    path: Path
    options: ReadingOptions


class SeriesReader:
    """Finds the series in some files, and reads each exactly as `read_returns` would read it alone.

    So each keeps its own dates, gaps and notes, and a fault in one is no fault of the others.
    """

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._remembered: dict[Hashable, Any] = {}
        # What was left out in finding the series, in sentences for the user.
        self.notes: list[str] = []

    def find_all(self, options: ReadingOptions) -> dict[str, Source]:
        """Returns the series that the options ask for, by name.

        If they choose none, those are the files, or else a long file's tickers, or else the columns.
        """
        sources: dict[str, Source] = {}
        for file_name, path in name_files(self._paths):
            try:
                with errors_naming(path):
                    named_options = self._find_in_file(path, file_name, options)
            except InputError:
                if not file_name:
                    raise
                named_options = [(file_name, options)]  # Reading it will give the same error.
            for name, own in named_options:
                if sources.setdefault(name, Source(path, own)) != (path, own):
                    raise InputError(f"two series would be named {name!r}; rename one's file")
        if not sources:
            raise InputError(f"{self._paths[0]}: it has no column of numbers")
        return sources

    def _find_in_file(
        self, path: Path, file_name: str, options: ReadingOptions
    ) -> list[tuple[str, ReadingOptions]]:
        """Returns a file's series, each named by whichever of its file, ticker and column set it apart."""
        whole = self._whole(path, options)
        tickers = options.ticker if isinstance(options.ticker, list) else [options.ticker]
        if options.ticker is not None:
            # An update will look for each exactly as this file spells it.
            tickers = [whole.spelling_of(str(ticker)) for ticker in tickers]
        elif len(whole.tickers()) > 1:
            tickers = whole.tickers()
        columns = options.columns
        if columns is None and options.column is None and not file_name and tickers == [None]:
            columns = "all"

        found = []
        for ticker in tickers:
            own = dataclasses.replace(options, ticker=ticker, columns=None)
            parts = [file_name, ticker if len(tickers) > 1 or not (file_name or columns) else ""]
            if columns is None:
                found.append((" ".join(filter(None, parts)) or str(options.column), own))
                continue
            for column in self._column_names(self._dated(path, own)[0], columns):
                name = " ".join(filter(None, [*parts, column]))
                found.append((name, dataclasses.replace(own, column=column)))
        return found

    def _column_names(self, table: Table, columns: list[Any] | str) -> list[str]:
        """Returns the headers of these columns. A name that matches none stays as it was given."""
        if columns == "all":
            is_series = [_may_be_series(table, place) for place in range(len(table.names))]
            noting = dataclasses.replace(table, is_numeric=is_series, notes=[])
            names = [table.names[place] for place in series_columns(noting)]
            self.notes += [note for note in noting.notes if note not in self.notes]
            return names
        names = []
        for wanted in filter(None, [columns] if isinstance(columns, str) else columns):
            try:
                names.append(table.names[choose_column(table, wanted)])
            except InputError:
                names.append(wanted)  # Reading it will give the same error.
        return names

    def find_again(self, name: str, options: ReadingOptions) -> Source:
        """Returns the source of the series that had this name and these options in an older file.

        Names must match exactly, since a loose match could take another stock for one that has gone.
        """
        options = dataclasses.replace(options, columns=None)
        for path in self._paths:
            file_name = name_of_file(path)
            parts = [file_name, options.ticker, options.column]
            full_names = [parts[:1], parts[:2], parts[::2], parts]
            if any(name == " ".join(str(part) for part in some if part) for some in full_names):
                return Source(path, options)
        ticker = options.ticker if isinstance(options.ticker, str) else name
        for path in self._paths:
            with errors_naming(path):
                whole = self._whole(path, options)
            if ticker.strip() in whole.tickers(is_asked_for=True):
                return Source(path, dataclasses.replace(options, ticker=ticker))
            if name in whole.names:
                return Source(path, dataclasses.replace(options, column=name, ticker=None))
        files = self._paths[0] if len(self._paths) == 1 else "any of the files"
        raise InputError(f"it is not in {files}")

    def read(self, source: Source) -> pd.Series:
        """Returns one series."""
        path, options = source
        with errors_naming(path):
            series = read_column(*self._dated(path, options), options.column, options)
        return finished(check_for_faults(series, options), [path], options)

    def _whole(self, path: Path, options: ReadingOptions) -> Table:
        table: Table = self._once(
            _table_key(path, options), lambda: read_whole_table(path, options)
        )
        return table

    def _dated(self, path: Path, options: ReadingOptions) -> tuple[Table, pd.DatetimeIndex | None]:
        """Returns the table of the options' ticker, with its dates."""

        def parse() -> tuple[Table, pd.DatetimeIndex | None]:
            table = self._whole(path, options).select_ticker(options.ticker)
            table = dataclasses.replace(table, notes=list(table.notes))
            return table, table.dates(options.dayfirst)

        key = (_table_key(path, options), options.ticker, options.dayfirst)
        dated: tuple[Table, pd.DatetimeIndex | None] = self._once(key, parse)
        return dated

    def _once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Returns what `compute` gave when this key was first seen, or raises what it raised."""
        if key not in self._remembered:
            try:
                self._remembered[key] = compute()
            except InputError as error:
                self._remembered[key] = error
        if isinstance(self._remembered[key], InputError):
            raise InputError(str(self._remembered[key]))
        return self._remembered[key]


def _may_be_series(table: Table, place: int) -> bool:
    """Counts a named column with no values as a series, so that it fails and is not passed over."""
    if table.is_numeric[place]:
        return True
    is_named = table.names[place] != f"column {place + 1}"
    return is_named and bool(is_missing(table.columns[place]).all())


def _table_key(path: Path, options: ReadingOptions) -> Hashable:
    return path, options.kind == "level", *(getattr(options, name) for name in _TABLE_OPTIONS)
