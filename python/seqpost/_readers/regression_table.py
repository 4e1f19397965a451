"""A table of named columns from a file. Only the columns that a model uses are parsed."""

import dataclasses
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import PathLike

from .column_types import as_clues, as_labels, as_text, as_values, has_text_levels
from .grid import read_grid
from .named_table import find_named_table, is_row_count
from .summaries import without_summaries
from .table import Table


def _all_values(columns: Sequence[str]) -> dict[str, str]:
    return dict.fromkeys(columns, "value")


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What a model wants from a table."""

    # Words that the header is likely to hold.
    names: Collection[str] = ()
    # Given the columns' names, the role of each one that is used: "value", "label" or "clue".
    roles: Callable[[Sequence[str]], Mapping[str, str]] = _all_values
    # For new rows of a fitted model: by column, the labels that it knows.
    levels: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)


def read_table(
    path: PathLike,
    wanted: Wanted | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    date_column: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """By line of the file. A column's role decides its type, and one with no role stays text."""
    wanted = wanted or Wanted()
    try:
        table = without_summaries(
            find_named_table(read_grid(path, sheet, encoding=encoding), wanted.names)
        )
        places = _places(table, wanted.names)
        roles = wanted.roles(list(places))
        _require_distinct(table, [name for name, role in roles.items() if role != "clue"])
        if date_column is not None and date_column not in places:
            raise InputError(f"it has no column {date_column!r} for date_column=")
        columns = {
            name: _typed(table, place, roles.get(name), wanted.levels.get(name, ()), decimal)
            for name, place in places.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    frame = pd.DataFrame(columns, index=[f"line {line}" for line in table.lines])
    given = {
        "decimal": decimal,
        "sheet": sheet,
        "dayfirst": dayfirst,
        "date_column": date_column,
        "encoding": encoding,
    }
    given = {name: value for name, value in given.items() if value is not None}
    frame.attrs = {"notes": table.notes, "file": os.path.basename(path), "reading": given, **given}
    return frame


def read_columns(
    path: PathLike,
    names: Collection[str],
    sheet: str | None = None,
    first_sheet: bool = False,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Series by name, as numbers, with the other columns as text.

    Without dates only its place says when a row was seen, so an empty row is kept, as missing values.
    """
    try:
        grid = read_grid(path, sheet, first_sheet, encoding)
        table = without_summaries(find_named_table(grid, names, keeps_empty_rows=True))
        _require_distinct(table, names)
        columns = {
            name: table.numbers(place, None) if name in names else as_text(table.columns[place])
            for name, place in _places(table, names).items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    frame = pd.DataFrame(columns, index=[f"line {line}" for line in table.lines])
    frame.attrs = {"notes": table.notes}
    return frame


def _places(table: Table, named: Collection[str]) -> dict[str, int]:
    """Of each column but the empty ones and the rows' numbers, for which a dot should not stand."""
    places: dict[str, int] = {}
    for place, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if name in named or ((column != "").any() and not is_row_count(table, place)):
            places.setdefault(name, place)
    return places


def _require_distinct(table: Table, used: Collection[str]) -> None:
    for name in used:
        if table.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}")


def _typed(
    table: Table, place: int, role: str | None, levels: Sequence[str], decimal: str | None
) -> Any:
    if role is None:
        return as_text(table.columns[place])
    if role == "clue":
        return as_clues(table, place, decimal)
    if role == "label" or has_text_levels(levels):
        return as_labels(table, place, levels)
    return as_values(table, place, decimal)
