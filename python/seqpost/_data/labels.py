"""The one rule for new tables: columns go by name and dated rows by date, or else by position."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .calendar import date_text, dates_of
from .frames import as_pandas, rows_of
from .steps import step_of


def names_of(data: Any) -> list[str] | None:
    """None where the columns have no names of their own."""
    if isinstance(data, pd.Series):
        return [data.name] if isinstance(data.name, str) else None
    if not isinstance(data, pd.DataFrame) or list(data.columns) == list(range(data.shape[1])):
        return None
    return list(map(str, data.columns))


def as_table(given: Any, what: str) -> Any:
    """A mapping, or one row of a frame, as a frame."""
    if isinstance(given, list) and given and all(isinstance(row, Mapping) for row in given):
        return pd.DataFrame(given)
    if isinstance(given, Mapping):
        try:
            is_row = not any(map(np.ndim, given.values()))
            return pd.DataFrame(dict(given), index=[0] if is_row else None)
        except ValueError as error:
            raise InputError(f"the columns of {what} do not make a table: {error}") from None
    return given


def row_as_table(given: Any, names: Sequence[str]) -> Any:
    if not (isinstance(given, pd.Series) and given.index.isin(names).any()):
        return given
    return pd.DataFrame([given.tolist()], [0 if given.name is None else given.name], given.index)


def lacking(
    what: str, wanted: Sequence[str], given: Sequence[Any], known: Sequence[str]
) -> InputError:
    """For a table that is without the `wanted` columns. Those not `known` may be misspelt ones."""
    foreign = ", ".join(repr(str(name)) for name in given if str(name) not in known)
    return InputError(
        f"{what} needs the column{'s' * (len(wanted) > 1)} {', '.join(map(repr, wanted))}"
        + f"; it has {foreign[:300]}, which the model does not know" * bool(foreign)
    )


def by_name(given: Any, names: Sequence[str] | None, what: str) -> Any:
    """The columns that the model was built with, in its order. Others may stand beside them."""
    names = names if names and all(names) else None
    given = as_pandas(row_as_table(as_table(given, what), names or ()))
    if isinstance(given, pd.DataFrame) and not names:
        is_shuffled = set(given.columns) == set(range(given.shape[1]))
        return given.sort_index(axis=1) if is_shuffled else given
    if not names or (found := names_of(given)) is None:
        return given
    # Stored fits may name a FRED-MD series together with its code.
    coded = {re.sub(r"( \| \d)+$", "", name): name for name in names if name not in found}
    if coded.keys() & set(found):
        found = [coded.get(name, name) for name in found]
        given = (
            given.rename(found[0])
            if isinstance(given, pd.Series)
            else given.set_axis(found, axis=1)
        )
    if missing := [name for name in names if name not in found]:
        raise lacking(what, missing, found, names)
    if twice := [name for name, n in collections.Counter(found).items() if n > 1 and name in names]:
        raise InputError(f"{what} has two columns named {twice[0]!r}")
    return given if isinstance(given, pd.Series) else given.iloc[:, [*map(found.index, names)]]


def after_the_sample(given: Any, sample: pd.DatetimeIndex | None, what: str, next_up: bool) -> Any:
    """Future rows in time order. With `next_up`, they may skip no period of a regular sample."""
    if (dates := dates_of(as_pandas(given))) is None:
        return given
    if dates.hasnans or dates.has_duplicates:
        at = int((dates.isna() | dates.duplicated()).argmax())
        if next_up or dates.hasnans:
            raise InputError(f"the date of {what} at position {at} is missing or repeated")
    given, dates = rows_of(given, np.argsort(dates, kind="stable")), dates.sort_values()
    if sample is None:
        return given
    whole, step = sample[-1:].append(dates), step_of(sample)
    if dates[0] <= sample[-1] or (step and next_up and np.diff(step.places(whole))[0] < 1):
        raise InputError(
            f"{what} has a row dated {date_text(dates[0])}, but the sample runs to "
            f"{date_text(sample[-1])}; give only the rows that follow it"
        )
    if step and next_up and len(absent := step.absent(whole)):
        raise InputError(f"{what} has no row for the date {date_text(absent[0])}")
    return given
