"""Matches a new table to a fitted model's: columns by name, and dated rows by date.

Position counts only where there are no such labels.
"""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.text import ENCODING_ADVICE

from .calendar import date_text, dates_of
from .frames import as_pandas, rows_of
from .steps import step_of


def names_of(data: Any) -> list[str] | None:
    """Returns the names of the columns, or None if they have no names of their own."""
    if isinstance(data, pd.Series):
        return [data.name] if isinstance(data.name, str) else None
    if not isinstance(data, pd.DataFrame) or list(data.columns) == list(range(data.shape[1])):
        return None
    return list(map(str, data.columns))


def as_table(given: Any, what: str) -> Any:
    """Returns a mapping, or a list of them, as a frame, and anything else unchanged."""
    if isinstance(given, list) and given and all(isinstance(row, Mapping) for row in given):
        return pd.DataFrame(given)
    if isinstance(given, Mapping):
        try:
            is_one_row = not any(map(np.ndim, given.values()))
            return pd.DataFrame(dict(given), index=[0] if is_one_row else None)
        except ValueError as error:
            raise InputError(f"the columns of {what} do not make a table: {error}") from None
    return given


def row_as_table(given: Any, names: Sequence[str]) -> Any:
    """Returns a series whose index has any of these column names as a frame of one row."""
    if not (isinstance(given, pd.Series) and given.index.isin(names).any()):
        return given
    label = 0 if given.name is None else given.name
    return pd.DataFrame([given.tolist()], [label], given.index)


def missing_columns_error(
    what: str, wanted: Sequence[str], given: Sequence[Any], known: Sequence[str]
) -> InputError:
    """Returns the error for a table that lacks the `wanted` columns.

    It lists the `given` columns that are not `known` too, since they may be misspelt ones.
    """
    noun = "columns" if len(wanted) > 1 else "column"
    message = f"{what} needs the {noun} {', '.join(map(repr, wanted))}"
    unknown = ", ".join(repr(str(name)) for name in given if str(name) not in known)
    if unknown:
        message += f"; it has {unknown[:300]}, which the model does not know"
    if unknown and not "".join(wanted).isascii():
        message += f"; {ENCODING_ADVICE}"
    return InputError(message)


def select_model_columns(given: Any, names: Sequence[str] | None, what: str) -> Any:
    """Returns the columns that the model was built with, in its order, and leaves out any others."""
    names = names if names and all(names) else None
    given = as_pandas(row_as_table(as_table(given, what), names or ()))
    if isinstance(given, pd.DataFrame) and not names:
        is_numbered = set(given.columns) == set(range(given.shape[1]))
        return given.sort_index(axis=1) if is_numbered else given
    given_names = names_of(given)
    if not names or given_names is None:
        return given
    missing = [name for name in names if name not in given_names]
    if missing:
        raise missing_columns_error(what, missing, given_names, names)
    for name, count in collections.Counter(given_names).items():
        if count > 1 and name in names:
            raise InputError(f"{what} has two columns named {name!r}")
    if isinstance(given, pd.Series):
        return given
    return given.iloc[:, [given_names.index(name) for name in names]]


def order_future_rows(given: Any, sample: pd.DatetimeIndex | None, what: str, next_up: bool) -> Any:
    """Returns future rows in time order, and raises if any is dated inside the sample.

    With `next_up` they are the very next steps, so they may not repeat a date, or skip a period of
    a regular sample.
    """
    dates = dates_of(as_pandas(given))
    if dates is None:
        return given
    if dates.hasnans or (next_up and dates.has_duplicates):
        row = int((dates.isna() | dates.duplicated()).argmax())
        raise InputError(f"the date of {what} at position {row} is missing or repeated")
    given = rows_of(given, np.argsort(dates, kind="stable"))
    dates = dates.sort_values()
    if sample is None:
        return given

    step = step_of(sample) if next_up else None
    from_last_seen = sample[-1:].append(dates)
    is_in_last_period = step is not None and np.diff(step.places(from_last_seen))[0] < 1
    if dates[0] <= sample[-1] or is_in_last_period:
        raise InputError(
            f"{what} has a row dated {date_text(dates[0])}, but the sample runs to "
            f"{date_text(sample[-1])}; give only the rows that follow it"
        )
    if step is not None:
        absent = step.absent(from_last_seen)
        if len(absent):
            raise InputError(f"{what} has no row for the date {date_text(absent[0])}")
    return given
