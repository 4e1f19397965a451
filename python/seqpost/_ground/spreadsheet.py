"""Writes every CSV file that seqpost produces.

Labels come from users' data, so each one that a spreadsheet would run or convert is guarded by an
apostrophe in front of it.
"""

import re
from typing import Any

import pandas as pd

from .files import replacing
from .text import printable
from .types import PathLike

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Matches what a spreadsheet would run as a formula, or turn into a number, a truth value or a date.
_NEEDS_GUARD = re.compile(
    rf"[\s=+\-@(\d.\uff1d\uff0b\uff0d\uff20]|(true|false)$|({_MONTHS})[a-z]*[- ]?\d+$",
    re.IGNORECASE,
)


def _with_guard(cell: Any) -> Any:
    """Returns a label in a form that a spreadsheet takes as text, and any other cell unchanged."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if _NEEDS_GUARD.match(text) else text


def without_guard(text: str) -> str:
    """Returns a label as it was before `write_csv` put an apostrophe in front of it."""
    return text[1:] if text.startswith("'") and _NEEDS_GUARD.match(text[1:]) else text


def write_csv(table: pd.DataFrame, path: PathLike | None) -> str:
    """Returns the table as CSV text, and also writes it if there is a path.

    The index is written too, unless it only numbers the rows.
    """
    only_numbers_rows = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    guarded = table.rename(index=_with_guard, columns=_with_guard)
    guarded = guarded.rename_axis(index=[_with_guard(name) for name in table.index.names])
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind in "OT":
            guarded.isetitem(place, guarded.iloc[:, place].map(_with_guard))
    text = guarded.to_csv(index=not only_numbers_rows, lineterminator="\n")
    if path is not None:
        with replacing(path) as file:
            # Excel needs a byte-order mark to read UTF-8. Other programs are better off without.
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return text
