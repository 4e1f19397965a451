"""A column of text as what its role calls for: values to compute with, or labels to tell apart."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from . import cells
from .table import Table, mostly_numbers

# Among words, only these stand for a missing value. "None" and "-" may well be categories.
_MISSING_WORDS = ("", "NA", "N/A", "#N/A", "NaN", "null")
# As programs write them, and as spreadsheets do in several languages.
_TRUTHS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False),
}
# Up to 15 digits, a float tells any two numbers apart.
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_DECIMAL = re.compile(r"-?\d+([.,]\d+)?")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+[1-9]\d")


def as_text(column: pd.Series) -> np.ndarray:
    return np.asarray(column.astype(object).mask(column.isin(_MISSING_WORDS)))


def as_values(table: Table, place: int, decimal: str | None) -> Any:
    """Numbers or truth values if that is what the column holds, and otherwise categories."""
    name, column = table.names[place], table.columns[place]
    if name in table.categories:
        return _as_declared(column, table.categories[name])
    is_missing = cells.is_missing(column)
    truths = _truths(column[~is_missing])
    if truths is not None:
        return _with_gaps(truths, is_missing)
    if not mostly_numbers(column[~is_missing]):
        return as_text(_composed(column))
    numbers = table.numbers(place, decimal)
    return numbers.astype(np.int64) if column.str.fullmatch(r"-?\d{1,15}").all() else numbers


def as_clues(table: Table, place: int, decimal: str | None) -> Any:
    """For a column that may hold a panel's time or unit. No cell of it is ever an error."""
    column = table.columns[place]
    is_missing = cells.is_missing(column)
    if not cells.is_number(column[~is_missing]).all():
        return as_text(column)
    numbers = cells.loose_numbers(column, decimal or table.decimal_hint)
    merges_labels = len(set(numbers[~is_missing])) < column[~is_missing].nunique()
    return as_text(column) if merges_labels and column.str.isdigit().all() else numbers


def has_text_levels(levels: Sequence[str]) -> bool:
    return any(_exact_number(level) is None for level in levels)


def as_labels(table: Table, place: int, levels: Sequence[str]) -> Any:
    """Labels keep their spelling. `levels` are those that a fitted model knows, if there is one.

    They become numbers only if each would be written again just as it is, since a group
    may also be the year that a lag follows.
    """
    name, column = table.names[place], table.columns[place]
    is_missing = cells.is_missing(column)
    if not cells.is_number(column[~is_missing]).all():
        is_missing = column.isin(_MISSING_WORDS).to_numpy(bool)
    if name in table.categories and not levels:
        return _as_declared(column, table.categories[name])
    codes, distinct = pd.factorize(_composed(column[~is_missing]))
    lines = table.lines[~is_missing][np.unique(codes, return_index=True)[1]]
    labels = list(distinct)
    for text, line in zip(labels, lines, strict=True):
        if _ROUNDED_ID.fullmatch(text):
            raise InputError(
                f"line {line}: {text!r} in column {name!r} is an id that was rounded as a number, "
                "so different ids may have become one; save the column as text"
            )
    if levels:
        labels = _as_fitted(labels, lines, levels, name, table.notes)
    if not has_text_levels(levels):
        numbers = list(map(_exact_number, labels))
        if None not in numbers and len(set(numbers)) == len(numbers):
            return _with_gaps(np.array(numbers)[codes], is_missing)
        truths = _truths(pd.Series(labels, dtype="string[pyarrow]"))
        if truths is not None and not levels:
            labels = list(map(str, truths))
    text = np.full(len(column), np.nan, object)
    text[~is_missing] = np.array(labels, object)[codes]
    return pd.Categorical(text, _in_order(set(labels)))


def _composed(column: pd.Series) -> pd.Series:
    """An accent may be stored as a character of its own, and the label is the same."""
    return column.str.normalize("NFC") if column.str.contains("[^ -~]").any() else column


def _as_declared(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    known = dtype.categories
    return pd.Categorical.from_codes(
        known.get_indexer(pd.Index(column.astype(object))), dtype=dtype
    )


def _truths(present: pd.Series) -> np.ndarray | None:
    lowered = present.str.lower()
    if not len(present) or not lowered.isin(list(_TRUTHS)).all():
        return None
    return np.array([_TRUTHS[word] for word in lowered])


def _with_gaps(present: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    if not is_missing.any():
        return present
    values = np.full(len(is_missing), np.nan)
    values[~is_missing] = present
    return values


def _exact_number(text: str) -> int | float | None:
    """The number that Python would write as this very text, if there is one."""
    if _WHOLE.fullmatch(text):
        return int(text)
    if re.fullmatch(r"-?\d{1,15}\.\d+", text) and repr(float(text)) == text:
        return float(text)
    return None


def _meaning(text: str) -> Decimal | str:
    """What is left of a label after a spreadsheet has opened and saved it."""
    if _DECIMAL.fullmatch(text):
        return Decimal(text.replace(",", "."))
    return str(_TRUTHS.get(text.lower(), unicodedata.normalize("NFC", text)))


def _in_order(labels: set[str]) -> list[str]:
    """The first is a category's base, so labels that look like numbers go in the numbers' order."""
    if all(map(_DECIMAL.fullmatch, labels)):
        return sorted(labels, key=lambda text: (_meaning(text), text))
    return sorted(labels)


def _as_fitted(
    labels: list[str], lines: np.ndarray, levels: Sequence[str], name: str, notes: list[str]
) -> list[str]:
    """Each label as the fit spells it. One that only resembles a level must not pass for a new one."""
    known, absent = set(levels), {_meaning(level): level for level in set(levels) - set(labels)}
    spelled, padded = [], []
    for text, line in zip(labels, lines, strict=True):
        level = None if text in known else absent.get(_meaning(text))
        if level is None:
            spelled.append(text)
            continue
        is_same = isinstance(_meaning(text), str) or text.replace(",", ".") == level
        if not is_same and not re.fullmatch(rf"0*{re.escape(level)}([.,]0+)?", text):
            raise InputError(
                f"line {line}: {text!r} in column {name!r} may be the fit's {level!r}, or a new label. "
                f"Spell it as the fit does or, if it is new, give the rows of {level!r} too"
            )
        if not is_same and text.startswith("0"):
            padded.append(f"Read {text!r} in column {name!r} as the fit's {level!r}, and so on.")
        spelled.append(level)
    notes += padded[:1]
    return spelled
