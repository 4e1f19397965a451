"""Splits text into cells, at whichever separator it uses."""

import collections
import contextlib
import csv
import gc
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .grid import Grid, grid_from_rows, require_size, trimmed_cells

# They are tried in this order. A comma comes last, since it may be a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
# About this many lines are enough to find the separator.
_SAMPLE_LINES = 200
# A quoted cell that runs over more line breaks than this has lost its closing quote.
_MOST_BREAKS_IN_A_ROW = 3
# Matches "1,5" or "2024-01-02 1,5", in which the comma separates nothing.
_LONE_DECIMAL_COMMA = re.compile(r"\s*(\S+ +)?-?[\d.]+,\d+ *%?\s*")


def read_delimited(text: str) -> Grid:
    """Returns the cells of CSV, TSV or text that is separated by semicolons, bars or spaces."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # Excel lets the first line name the separator.
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    if declared:
        lines[0] = ""
    try:
        with _garbage_collector_paused():
            separator = declared[1] if declared else _find_separator(lines)
            middle_line = lines[len(lines) // 2]
            require_size(len(lines), middle_line.count(separator) + 1 if separator else 1)
            if separator is None:
                return grid_from_rows([_split_at_spaces(line) for line in lines])
            decimal = "." if separator == "," else None
            split = _split_with_quotes if '"' in text else _split_without_quotes
            return split(lines, separator, decimal)
    except csv.Error as error:
        raise InputError(f"it is not a table, or a quote is left open ({error})") from None


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Keeps the collector from walking a large file's millions of new lists again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _csv_reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _find_separator(lines: list[str]) -> str | None:
    """Returns the first separator that splits most lines, or None if only spaces can."""
    sample = [line for line in lines[:: max(len(lines) // _SAMPLE_LINES, 1)] if line.strip()]
    # Titles and notes have few digits, but so has a table of nothing but categories.
    with_digits = [line for line in sample if re.search(r"\d", line)]
    if 4 * len(with_digits) > len(sample) or len(with_digits) > 3:
        sample = with_digits
    for separator in _SEPARATORS:
        widths = collections.Counter(len(next(_csv_reader([line], separator))) for line in sample)
        if sum(count for width, count in widths.items() if width > 1) > len(sample) / 2:
            if separator == "," and _has_only_decimal_commas(lines, sample):
                return None
            return separator
    return None


def _has_only_decimal_commas(lines: list[str], sample: list[str]) -> bool:
    """Returns whether this is one column of numbers such as 1,5, under a heading with no comma."""
    heading = next(line for line in lines if line.strip())
    is_lone = all(_LONE_DECIMAL_COMMA.fullmatch(line) for line in sample[1:])
    return is_lone and not re.search(r"[,\d]", heading)


def _split_with_quotes(lines: list[str], separator: str, decimal: str | None) -> Grid:
    """Splits with the csv module, which lets a quoted cell hold separators and line breaks."""
    # Without its line break, a quoted cell of two lines would be joined, and 1 and 2 would read 12.
    reader = _csv_reader((line + "\n" for line in lines), separator)
    rows, last_lines = [], []
    for row in reader:
        rows.append(row)
        last_lines.append(reader.line_num)
    first_lines = np.append(1, np.array(last_lines[:-1], dtype=int) + 1)
    runs_on = np.array(last_lines) - first_lines > _MOST_BREAKS_IN_A_ROW
    if runs_on.any():
        line = first_lines[runs_on.argmax()]
        raise InputError(f"line {line} opens a quote that it does not close")
    return grid_from_rows(rows, decimal, first_lines)


def _split_without_quotes(lines: list[str], separator: str, decimal: str | None) -> Grid:
    """Splits with Arrow, which gives the same cells as the csv module several times as fast."""
    import pyarrow as pa
    import pyarrow.compute as pc

    rows = pc.split_pattern(pa.array(lines, pa.large_string()), separator)
    starts, widths = np.asarray(rows.offsets)[:-1], np.diff(rows.offsets)
    require_size(len(lines), int(widths.max()))
    columns = []
    for place in range(widths.max()):
        cells = rows.values.take(pa.array(starts + place, mask=widths <= place))
        columns.append(trimmed_cells(pd.array(cells, "string[pyarrow]")))
    return Grid(columns, np.arange(1, len(lines) + 1), widths, decimal)


def _split_at_spaces(line: str) -> list[str]:
    """Splits a line into words, but keeps a time with its date, and keeps "Adj Close" whole."""
    words = re.findall(r'"[^"]*"|(?i:adj\.? close)|\S+(?: \d\d?:\d\d\S*)?', line)
    return [word.strip('"') for word in words]
