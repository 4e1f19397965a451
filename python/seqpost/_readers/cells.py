"""Reads a column of text as numbers, whatever the decimal mark, grouping and currency."""

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

_BLANKS = "|.|-|--|---|\u2013|\u2014|..|...|?|na|n/a|n.a.|nan|null|none|nd|<na>|missing"
MISSING = frozenset(f"{_BLANKS}|#n/a|#n/a n/a|#nv|#value!|#div/0!|#num!|#ref!".split("|"))
_CODES = "USD|EUR|GBP|GBX|JPY|CHF|CNY|CAD|AUD|HKD|INR|SEK|NOK|DKK|PLN|BRL|KRW|kr\\.?|Fr\\.?|z\u0142"
_CURRENCY = f"[A-Z]{{0,2}}\\$|[\u20ac\u00a3\u00a5\uffe5\u20b9\u20a9\u20bd\u5143\u5186]|{_CODES}"
_SPACES = " \u00a0\u202f\u2009'\u2019"
_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def _pattern(decimal: str, group: str) -> str:
    # A leading group never starts with 0, and Indian grouping has pairs.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_STYLES = {".": _pattern(".", "," + _SPACES), ",": _pattern(",", "." + _SPACES)}


def is_missing(cells: pd.Series) -> np.ndarray:
    return np.asarray(cells.str.lower().isin(MISSING))


def _bare(cells: pd.Series) -> pd.Series:
    """Without currency, percent signs and a spreadsheet's guards; (1.5) and 1.5- are negative."""
    if cells.str.fullmatch(r"(?:[\d.,eE+-]*[\d.,eE+]|-*)").all():
        return cells
    cells = cells.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
    cells = cells.str.replace(f"{_CURRENCY}|%|^'|^=|\"", "", regex=True).str.strip()
    cells = cells.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    cells = cells.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    return cells.str.replace(r"^([+-]) +", r"\1", regex=True)


def is_number(cells: pd.Series) -> np.ndarray:
    # Older pandas anchors only the first and last alternatives, unless a group holds them all.
    return np.asarray(_bare(cells).str.fullmatch(f"(?:{'|'.join(_STYLES.values())})"))


def decimal_marks(cells: pd.Series) -> list[str]:
    """The decimal marks under which the most cells are numbers."""
    bare = _bare(cells)
    counts = {mark: int(bare.str.fullmatch(style).sum()) for mark, style in _STYLES.items()}
    return [mark for mark, count in counts.items() if count == max(counts.values())]


def loose_numbers(cells: pd.Series, hint: str | None) -> Floats:
    """NaN for any cell that is no number. It never raises, so it may look at an unused column."""
    marks = decimal_marks(cells.iloc[:: max(len(cells) // 400, 1)])
    decimal, bare = marks[0] if len(marks) == 1 else hint or ".", _bare(cells)
    grouping = ("," if decimal == "." else ".") + _SPACES
    bare = bare.where(bare.str.fullmatch(_STYLES[decimal])).str.lstrip("+")
    plain = bare.str.replace(f"[{grouping}]", "", regex=True).str.replace(",", ".")
    return np.asarray(plain.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan))


def read_numbers(
    cells: pd.Series, lines: np.ndarray, name: str, decimal: str | None, hint: str | None
) -> Floats:
    """NaN where a cell is missing. `hint` is the mark that the rest of the file suggests."""
    values = np.full(len(cells), np.nan)
    present = ~is_missing(cells)
    given = cells[present]
    bare = _bare(given)
    if decimal is None:
        marks = decimal_marks(given)
        marked = np.flatnonzero(bare.str.contains("[.,]"))
        if len(marks) > 1 and marked.size and not hint:
            raise InputError(
                f"line {lines[present][marked[0]]}: {given.iloc[marked[0]]!r} in column {name!r} could "
                "have a decimal mark or a thousands mark; say which with decimal='.' or decimal=','"
            )
        decimal = marks[0] if len(marks) == 1 else hint or "."
    if decimal != "." or not bare.str.fullmatch(_PLAIN).all():
        if (bad := np.flatnonzero(~bare.str.fullmatch(_STYLES[decimal]))).size:
            raise InputError(
                f"line {lines[present][bad[0]]}: {given.iloc[bad[0]][:40]!r} in column {name!r} is "
                f"not a number with the decimal mark {decimal!r}"
            )
        grouping = ("," if decimal == "." else ".") + _SPACES
        if bare.str.contains(f"[{grouping}]").any():
            bare = bare.str.replace(f"[{grouping}]", "", regex=True)
        bare = bare.str.replace(",", ".")
    values[present] = bare.str.lstrip("+").astype("float64[pyarrow]").to_numpy(float)
    if (huge := np.flatnonzero(np.isinf(values))).size:
        raise InputError(f"line {lines[huge[0]]}: the value in column {name!r} is infinite")
    return values
