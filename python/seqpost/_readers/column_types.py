"""Converts a column of text as its role requires: to values to compute with, or to labels."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from . import cells
from .grid import as_cells
from .table import Table

# Among words, only these stand for a missing value. "None" and "-" may well be categories.
_MISSING_WORDS = ("", "NA", "N/A", "#N/A", "NaN", "null")
# Truth values as programs write them, and as spreadsheets do in several languages.
_TRUTHS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False),
}
# Up to 15 digits, a float tells any two numbers apart.
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")
_DECIMAL = re.compile(r"-?\d+([.,]\d+)?")
# Matches what a spreadsheet makes of a long id, such as 1.10105E+17.
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+[1-9]\d")


def as_text(column: pd.Series) -> np.ndarray:
    """Returns the cells as Python strings, with NaN for a missing value."""
    return np.asarray(column.astype(object).mask(column.isin(_MISSING_WORDS)))


def as_values(table: Table, place: int, decimal: str | None) -> Any:
    """Returns numbers or truth values if that is what the column holds, and otherwise categories."""
    name, column = table.names[place], table.columns[place]
    if name in table.categories:
        return _as_declared(column, table.categories[name])
    is_missing = cells.is_missing(column)
    truths = _read_truths(column[~is_missing])
    if truths is not None:
        return _with_gaps(truths, is_missing)
    if not cells.mostly_numbers(column[~is_missing]):
        return as_text(_compose_accents(column))
    numbers = table.numbers(place, decimal)
    return numbers.astype(np.int64) if column.str.fullmatch(r"-?\d{1,15}").all() else numbers


def as_clues(table: Table, place: int, decimal: str | None) -> Any:
    """Returns numbers or text for a column that may hold a panel's time or unit. It never raises."""
    column = table.columns[place]
    is_missing = cells.is_missing(column)
    if not cells.is_number(column[~is_missing]).all():
        return as_text(column)
    numbers = cells.loose_numbers(column, decimal or table.decimal_hint)
    # As numbers, the ids 07 and 007 would become one.
    merges_labels = len(set(numbers[~is_missing])) < column[~is_missing].nunique()
    return as_text(column) if merges_labels and column.str.isdigit().all() else numbers


def has_text_levels(levels: Sequence[str]) -> bool:
    """Returns whether any of these labels would be spelled differently if it became a number."""
    return any(_exact_number(level) is None for level in levels)


def as_labels(table: Table, place: int, levels: Sequence[str]) -> Any:
    """Returns labels that keep their spelling. `levels` are those that a fitted model knows, if any.

    The labels become numbers if each would be written again just as it is, since a group may also
    be the year that a lag follows.
    """
    name, column = table.names[place], table.columns[place]
    if name in table.categories and not levels:
        return _as_declared(column, table.categories[name])
    is_missing = cells.is_missing(column)
    if not cells.is_number(column[~is_missing]).all():
        is_missing = column.isin(_MISSING_WORDS).to_numpy(bool)
    codes, distinct = pd.factorize(_compose_accents(column[~is_missing]))
    labels = list(distinct)
    first_lines = table.lines[~is_missing][np.unique(codes, return_index=True)[1]]
    for label, line in zip(labels, first_lines, strict=True):
        if _ROUNDED_ID.fullmatch(label):
            raise InputError(
                f"line {line}: {label!r} in column {name!r} is an id that was rounded as a number, "
                "so different ids may have become one; save the column as text"
            )
    if levels:
        labels, notes = _match_to_levels(labels, first_lines, levels, name)
        table.notes += notes
        if table.is_text:
            _require_no_garbled_level(labels, first_lines, levels, name, table.is_code_page)

    if not has_text_levels(levels):
        numbers = list(map(_exact_number, labels))
        if None not in numbers and len(set(numbers)) == len(numbers):
            return _with_gaps(np.array(numbers)[codes], is_missing)
        truths = _read_truths(as_cells(labels))
        if truths is not None and not levels:
            labels = list(map(str, truths))
    text = np.full(len(column), np.nan, object)
    text[~is_missing] = np.array(labels, object)[codes]
    return pd.Categorical(text, _sort_labels(set(labels)))


def _compose_accents(column: pd.Series) -> pd.Series:
    """Joins each accent that is stored as a character of its own to its letter."""
    return column.str.normalize("NFC") if column.str.contains("[^ -~]").any() else column


def _as_declared(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    """Returns the column with the categories that its file declares."""
    codes = dtype.categories.get_indexer(pd.Index(column.astype(object)))
    return pd.Categorical.from_codes(codes, dtype=dtype)


def _read_truths(present: pd.Series) -> np.ndarray | None:
    """Returns the cells as booleans, or None unless every one is a word for true or false."""
    lowered = present.str.lower()
    if not len(present) or not lowered.isin(list(_TRUTHS)).all():
        return None
    return np.array([_TRUTHS[word] for word in lowered])


def _with_gaps(present: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Returns the values with NaN in each missing row. Without any, they keep their type."""
    if not is_missing.any():
        return present
    values = np.full(len(is_missing), np.nan)
    values[~is_missing] = present
    return values


def _exact_number(text: str) -> int | float | None:
    """Returns the number that Python would write as this very text, if there is one."""
    if _WHOLE.fullmatch(text):
        return int(text)
    if re.fullmatch(r"-?\d{1,15}\.\d+", text) and repr(float(text)) == text:
        return float(text)
    return None


def _spreadsheet_value(label: str) -> Decimal | str:
    """Returns what is left of a label after a spreadsheet has opened and saved it."""
    if _DECIMAL.fullmatch(label):
        return Decimal(label.replace(",", "."))
    return str(_TRUTHS.get(label.lower(), unicodedata.normalize("NFC", label)))


def _sort_labels(labels: set[str]) -> list[str]:
    """Sorts labels, as numbers if all look like numbers, since the first is a category's base."""
    if all(map(_DECIMAL.fullmatch, labels)):
        return sorted(labels, key=lambda label: (_spreadsheet_value(label), label))
    return sorted(labels)


def _match_to_levels(
    labels: list[str], lines: np.ndarray, levels: Sequence[str], name: str
) -> tuple[list[str], list[str]]:
    """Returns each label as the fit spells it, and any note.

    A label that only resembles one of the fit's levels is an error, since it must not pass for a
    new one. A level that the file also has in its own spelling is not confused with any other.
    """
    known = set(levels)
    absent_levels = {_spreadsheet_value(level): level for level in known - set(labels)}
    matched, notes = [], []
    for label, line in zip(labels, lines, strict=True):
        value = _spreadsheet_value(label)
        if label in known or value not in absent_levels:
            matched.append(label)
            continue
        level = absent_levels[value]
        is_same = isinstance(value, str) or label.replace(",", ".") == level
        is_padded = re.fullmatch(rf"0*{re.escape(level)}([.,]0+)?", label)
        if not is_same and not is_padded:
            raise InputError(
                f"line {line}: {label!r} in column {name!r} may be the fit's {level!r}, or a new label. "
                f"Spell it as the fit does or, if it is new, give the rows of {level!r} too"
            )
        if not is_same and label.startswith("0"):
            notes.append(f"Read {label!r} in column {name!r} as the fit's {level!r}, and so on.")
        matched.append(level)
    return matched, notes[:1]


def _require_no_garbled_level(
    labels: list[str], lines: np.ndarray, levels: Sequence[str], name: str, is_code_page: bool
) -> None:
    """Refuses a new label that may be one of the fit's, read in another encoding.

    It would pass for a new group, and split that group's rows in two. A wrong encoding, of this file
    or of the fit's own, changes the letters outside ASCII and keeps the others.
    """
    foreign_levels = [level for level in levels if not level.isascii()]
    if not set(foreign_levels).isdisjoint(labels):
        return  # Both files spell some such level alike, so they were decoded alike.
    by_ascii_part = {level.encode("ascii", "ignore"): level for level in foreign_levels}
    for label, line in zip(labels, lines, strict=True):
        ascii_part = label.encode("ascii", "ignore")
        # Names in another alphabet have no ASCII part to compare, so only a code page is doubted.
        may_be_garbled = not label.isascii() and (is_code_page or bool(ascii_part))
        if may_be_garbled and ascii_part in by_ascii_part:
            level = by_ascii_part[ascii_part]
            raise InputError(
                f"line {line}: {label!r} in column {name!r} may be the fit's {level!r} in another "
                "encoding. Name this file's encoding, with --encoding or in pd.read_csv. If the "
                f"label is new, give the rows of {level!r} too"
            )
