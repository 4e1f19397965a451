"""Removes rows of totals and of codes, which have numbers like any other but are no observations."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._ground.text import counted
from seqpost._ground.types import Floats

from . import cells
from .table import Table

_SUM_WORDS = "totals?|sum|summe|gesamt|insgesamt|totale|totaal"
_MENTIONS_A_TOTAL = re.compile(rf"(?i)(grand |sub-?|.* )?({_SUM_WORDS})(?P<more_words> .*)?:?")
# At the table's edge, a row with one of these labels is a summary without further proof.
_PLAIN_SUMMARY = re.compile(
    rf"(?i)(grand )?({_SUM_WORDS})|.*:|mean|average|median|std\.? ?dev\.?|transform|factors"
)
# Max, SD and Count may be a person, a state and a title, so such a row's numbers must prove it.
_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "min": np.nanmin,
    "max": np.nanmax,
    "sd": lambda values: np.nanstd(values, ddof=1),
    "count": lambda values: np.isfinite(values).sum(),
}
# So many rows at the top may be summaries of the whole table.
_MOST_ROWS_AT_TOP = 2
# So many rows at the bottom may be.
_MOST_ROWS_AT_BOTTOM = 6
# Each possible subtotal is checked on its own, which is slow.
_MOST_SUBTOTALS = 1000


def without_summaries(table: Table) -> Table:
    """Returns the table without its summary rows, and with a note if it had any."""
    size = len(table.lines)
    numeric = [table.columns[place] for place in table.numeric_columns()]
    # This array and those made from it have a row for each numeric column.
    numbers = np.array([cells.loose_numbers(column, table.decimal_hint) for column in numeric])
    numbers = numbers.reshape(-1, size)
    summands = np.nan_to_num(numbers, posinf=0, neginf=0)

    label_by_row = _find_summaries_at_edges(table, numbers) | _find_subtotals(table, summands)
    last_row_is_sum = _are_sums(summands, 0, size - 1, fewest=4)
    if len(last_row_is_sum) > 1 and last_row_is_sum.all():
        label_by_row.setdefault(size - 1, "the sums of the columns")
    if not label_by_row:
        return table
    first = min(label_by_row)
    note = (
        f"Skipped {counted(len(label_by_row), 'row')} of totals or codes, first at line "
        f"{table.lines[first]} ({label_by_row[first][:40]})."
    )
    return table.select_rows(~np.isin(np.arange(size), list(label_by_row)), note)


def _find_summaries_at_edges(table: Table, numbers: Floats) -> dict[int, str]:
    """Returns, by row, the label of each summary with only other summaries between it and an end."""
    last = len(table.lines) - 1
    from_top = range(min(_MOST_ROWS_AT_TOP, last))
    from_bottom = range(last, max(last - _MOST_ROWS_AT_BOTTOM, 0), -1)
    summaries: dict[int, str] = {}
    for rows in (from_top, from_bottom):
        candidates = {}
        for row in rows:
            label = next(filter(None, (column.iloc[row] for column in table.columns)), "")
            is_named_so = _PLAIN_SUMMARY.fullmatch(label) or label.lower() in _STATISTICS
            if not is_named_so or _has_a_category(table, row):
                break
            candidates[row] = label
        data = np.delete(numbers, [*summaries, *candidates], axis=1)
        for row, label in candidates.items():
            if label.lower() in _STATISTICS and not _is_statistic(label, numbers[:, row], data):
                break
            summaries[row] = label
    return summaries


def _has_a_category(table: Table, row: int) -> bool:
    """Returns whether a row shares a word with another, as observations do and summaries do not."""
    for column in table.columns:
        cell = column.iloc[[row]]
        is_word = not (cells.is_missing(cell)[0] or cells.is_number(cell)[0])
        if is_word and (column == cell.iloc[0]).sum() > 1:
            return True
    return False


def _is_statistic(label: str, row: Floats, data: Floats) -> bool:
    """Returns whether each of a row's numbers is that statistic of its column, to a few digits."""
    statistic = _STATISTICS[label.lower()]
    tolerance = 0.02 if label.lower() == "sd" else 1e-6
    agreements = [
        np.isclose(value, statistic(column), tolerance)
        for value, column in zip(row, data, strict=True)
        if np.isfinite(value) and np.isfinite(column).sum() > 1
    ]
    return bool(agreements) and all(agreements)


def _find_subtotals(table: Table, numbers: Floats) -> dict[int, str]:
    """Returns, by row, the label of each row that speaks of a total and is the sum of those above."""
    subtotals = {}
    for column in table.columns:
        rows = np.flatnonzero(column.str.contains("tota|sum|gesamt", case=False))
        if len(rows) >= len(column) / 3:
            continue  # So common a word is a category.
        start = 0
        for row in rows[:_MOST_SUBTOTALS].tolist():
            mention = _MENTIONS_A_TOTAL.fullmatch(column.iloc[row])
            if not mention:
                continue
            is_sum = _are_sums(numbers, start, row, fewest=2)
            if not is_sum.any():
                continue
            # Words such as "total knee" are often a category, so they need more proof.
            is_proven = is_sum.mean() > 0.5 if mention["more_words"] else is_sum.mean() >= 0.5
            if is_proven:
                subtotals[row] = mention[0]
                start = row + 1
    return subtotals


def _are_sums(numbers: Floats, start: int, row: int, fewest: int) -> np.ndarray:
    """Returns whether each column's value in `row` is the sum of those from `start` up to it.

    Only columns count that have a value in that row, and at least the `fewest` values above it.
    """
    above = numbers[:, start:row]
    counts = (numbers[:, row] != 0) & (np.count_nonzero(above, axis=1) >= fewest)
    return np.asarray(np.isclose(above[counts].sum(axis=1), numbers[counts, row], 1e-6))
