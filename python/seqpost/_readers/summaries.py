"""Rows of totals and of codes, which have numbers like any other row but are no observations."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._ground.types import Floats

from . import cells
from .table import Table, counted

_SUM = "totals?|sum|summe|gesamt|insgesamt|totale|totaal"
_MENTIONS_A_TOTAL = re.compile(rf"(?i)(grand |sub-?|.* )?({_SUM})( .*)?:?")
# At the table's edge, these need no proof. Max, SD and Count may be people, states and titles.
_PLAIN_SUMMARY = re.compile(
    rf"(?i)(grand )?({_SUM})|.*:|mean|average|median|std\.? ?dev\.?|transform|factors"
)
_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "min": np.nanmin,
    "max": np.nanmax,
    "sd": lambda values: np.nanstd(values, ddof=1),
    "count": lambda values: np.isfinite(values).sum(),
}
# How many rows at the top, and at the bottom, may be summaries of the whole table.
_TOP, _BOTTOM = 2, 6
_MOST_SUBTOTALS = 1000


def without_summaries(table: Table) -> Table:
    size = len(table.lines)
    numbers = np.array(
        [cells.loose_numbers(table.columns[j], table.decimal_hint) for j in table.numeric_columns()]
    ).reshape(-1, size)
    found = _at_the_edges(table, numbers) | _subtotals(table, np.nan_to_num(numbers))
    unlabelled = _are_sums(np.nan_to_num(numbers), 0, size - 1, fewest=4)
    if size - 1 not in found and len(unlabelled) > 1 and unlabelled.all():
        found[size - 1] = "the sums of the columns"
    if not found:
        return table
    first, kept = min(found), ~np.isin(np.arange(size), list(found))
    note = (
        f"Skipped {counted(len(found), 'row')} of totals or codes, first at line "
        f"{table.lines[first]} ({found[first][:40]})."
    )
    columns = [column[kept].reset_index(drop=True) for column in table.columns]
    return dataclasses.replace(
        table, columns=columns, lines=table.lines[kept], notes=[*table.notes, note]
    )


def _at_the_edges(table: Table, numbers: Floats) -> dict[int, str]:
    """By row, the label of each summary that has only other summaries between it and an end."""
    size, found = len(table.lines), dict[int, str]()
    for rows in (range(min(_TOP, size - 1)), range(size - 1, max(size - 1 - _BOTTOM, 0), -1)):
        labelled = {}
        for row in rows:
            label = next(filter(None, (column.iloc[row] for column in table.columns)), "")
            is_summary = _PLAIN_SUMMARY.fullmatch(label) or label.lower() in _STATISTICS
            if not is_summary or _has_a_category(table, row):
                break
            labelled[row] = label
        others = np.delete(numbers, [*found, *labelled], axis=1)
        for row, label in labelled.items():
            if label.lower() in _STATISTICS and not _is_statistic(label, numbers[:, row], others):
                break
            found[row] = label
    return found


def _has_a_category(table: Table, row: int) -> bool:
    """Whether it shares a word with another row, as an observation does and a summary does not."""
    return any(
        not (cells.is_missing(own := column.iloc[[row]])[0] or cells.is_number(own)[0])
        and (column == own.iloc[0]).sum() > 1
        for column in table.columns
    )


def _is_statistic(label: str, row: Floats, others: Floats) -> bool:
    """Whether each of a row's numbers is that statistic of its column, to a few digits."""
    statistic = _STATISTICS[label.lower()]
    agree = [
        np.isclose(value, statistic(column), 0.02 if label.lower() == "sd" else 1e-6)
        for value, column in zip(row, others, strict=True)
        if np.isfinite(value) and np.isfinite(column).sum() > 1
    ]
    return bool(agree) and all(agree)


def _subtotals(table: Table, numbers: Floats) -> dict[int, str]:
    """Anywhere in the table, a row that speaks of a total and is the sum of those above it."""
    found = {}
    for column in table.columns:
        start = 0
        rows = np.flatnonzero(column.str.contains("tota|sum|gesamt", case=False))
        for row in rows[:_MOST_SUBTOTALS].tolist() if len(rows) < len(column) / 3 else ():
            if mention := _MENTIONS_A_TOTAL.fullmatch(column.iloc[row]):
                agree = _are_sums(numbers, start, row, fewest=2)
                # Words such as "total knee" are often a category, so they need more proof.
                if agree.any() and (agree.mean() > 0.5 if mention[3] else agree.mean() >= 0.5):
                    found[row], start = mention[0], row + 1
    return found


def _are_sums(numbers: Floats, start: int, row: int, fewest: int) -> np.ndarray:
    """For each column with a value in this row, and the `fewest` above it: whether it is their sum."""
    above = numbers[:, start:row]
    used = (numbers[:, row] != 0) & (np.count_nonzero(above, axis=1) >= fewest)
    return np.asarray(np.isclose(above[used].sum(axis=1), numbers[used, row], 1e-6))
