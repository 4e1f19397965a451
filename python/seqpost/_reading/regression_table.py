"""A regression's data from a file."""

import dataclasses
import os
import re

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import PathLike
from . import dates
from .grid import read_grid
from .layouts import date_column_of, of_one_frequency
from .table import Table, counted, find_table

_TOTAL = re.compile(
    r"(?i)(grand |sub-?|.* )?(totals?|sum|summe|gesamt|insgesamt|totale|totaal)( .*)?:?"
)
_SUMMARY = re.compile(
    r"(?i).*:|mean|average|median|std\.? ?dev\.?|sd|min|max|count|transform|factors"
)


def read_table(
    path: PathLike,
    decimal: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    date_column: str | None = None,
) -> pd.DataFrame:
    """By line of the file: numeric columns as numbers, and others as text."""
    try:
        grid = read_grid(path, sheet)
        finest = of_one_frequency(grid, dated := date_column_of(grid, None, False), None)
        table = find_table(
            *(finest, dated) if len(finest.lines) < len(grid.lines) else (grid, None)
        )
        table = _observations(dataclasses.replace(table, date_column=None))
        numeric, columns = table.numeric_columns(), {}
        for j, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
            if name in columns:
                raise InputError(f"two columns are named {name!r}")
            if (column != "").any():
                text = column.astype(object).mask(
                    column.isin(["", "NA", "N/A", "#N/A", "NaN", "null"])
                )
                columns[name] = table.numbers(j, decimal) if j in numeric else text.to_numpy()
        if date_column is not None and date_column not in columns:
            raise InputError(f"it has no column {date_column!r} for date_column=")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    frame = pd.DataFrame(columns, index=[f"line {line}" for line in table.lines])
    given = {"decimal": decimal, "sheet": sheet, "dayfirst": dayfirst, "date_column": date_column}
    given = {name: value for name, value in given.items() if value is not None}
    frame.attrs = {"notes": table.notes, "file": os.path.basename(path), "reading": given, **given}
    return frame


def _observations(table: Table) -> Table:
    """Without rows of totals or codes, which have numbers like any other."""
    size, numeric = len(table.lines), table.numeric_columns()
    values = [
        pd.to_numeric(table.columns[j].str.replace(",", ""), errors="coerce") for j in numeric
    ]
    numbers = np.nan_to_num(np.array([v.to_numpy(float, na_value=np.nan) for v in values]))
    labels: dict[int, str] = {}
    for j, column in enumerate(table.columns):
        counts, is_dated = (
            column.value_counts(),
            size > 4 and dates.is_date(column[2:-2][:50]).all(),
        )
        for row in {*range(min(size, 2)), *range(max(size - 4, 0), size)}:
            text = column.iloc[row]
            is_alone = counts[text] == 1 and (j == 0 or j not in numeric)
            is_label = _TOTAL.fullmatch(text) or (j == 0 and _SUMMARY.fullmatch(text))
            if (
                is_alone
                and is_label
                and not (" " in text and j not in numeric and not is_dated and row < 2)
            ):
                labels[row] = text
        start = 0
        for row in np.flatnonzero(column.str.contains("total|sum|gesamt", case=False)).tolist()[
            :1000
        ]:
            if (
                _TOTAL.fullmatch(text := column.iloc[row])
                and counts[text] < size / 3
                and _adds_up(numbers, start, row)
            ):
                labels[row], start = column.iloc[row], row + 1
    if size > 4 and size - 1 not in labels and _adds_up(numbers, 0, size - 1, every=True):
        labels[size - 1] = "the sums of the columns"
    if not labels:
        return table
    first, kept = min(labels), ~np.isin(np.arange(size), list(labels))
    table.notes.append(
        f"Skipped {counted(len(labels), 'row')} of totals or codes, first at line "
        f"{table.lines[first]} ({labels[first][:40]})."
    )
    table.columns = [column[kept].reset_index(drop=True) for column in table.columns]
    table.lines = table.lines[kept]
    return table


def _adds_up(numbers: np.ndarray, start: int, row: int, every: bool = False) -> bool:
    """Whether a row is the sum of those from `start`, in most columns that have a value, or in every one."""
    if row - start < 2 or not numbers.size:
        return False
    used = (numbers[:, row] != 0) & (
        np.count_nonzero(numbers[:, start:row], axis=1) > 1 + 2 * every
    )
    agree = np.isclose(numbers[used, start:row].sum(axis=1), numbers[used, row], 1e-6)
    return bool(
        2 * agree.sum() >= max(len(agree), 1) and (not every or (agree.all() and len(agree) > 1))
    )
