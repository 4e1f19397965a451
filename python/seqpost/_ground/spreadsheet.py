"""The one writer of CSV files. Labels come from users' data, so a spreadsheet must take them as text."""

import re
from typing import Any

import pandas as pd

from .files import replacing
from .text import printable
from .types import PathLike

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# What a spreadsheet would run as a formula, or turn into a number, a truth value or a date.
_CONVERTED = re.compile(
    rf"[\s=+\-@(\d.\uff1d\uff0b\uff0d\uff20]|(true|false)$|({_MONTHS})[a-z]*[- ]?\d+$",
    re.IGNORECASE,
)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if _CONVERTED.match(text) else text


def without_guard(text: str) -> str:
    """A label as it was before `write_csv` put an apostrophe in front of it."""
    return text[1:] if text.startswith("'") and _CONVERTED.match(text[1:]) else text


def write_csv(table: pd.DataFrame, path: PathLike | None) -> str:
    """Gives the text, and writes it if there is a path. Only a bare count of the rows is left out."""
    is_counted = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    safe = table.rename(index=_as_text, columns=_as_text)
    safe = safe.rename_axis(index=[_as_text(name) for name in table.index.names])
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind in "OT":
            safe.isetitem(place, safe.iloc[:, place].map(_as_text))
    text = safe.to_csv(index=not is_counted, lineterminator="\n")
    if path is not None:
        with replacing(path) as file:
            # Excel needs a byte-order mark to read UTF-8. Other programs are better off without.
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return text
