"""The base of a user's compiled model, whose data arguments are laid side by side in its rows."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.labels import names_of, select_model_columns
from seqpost._data.series import aligned_tables
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .compiled import Compiled
from .inner import Arrays
from .parameters import arrays_of
from .rows import rows_to_come


class OfUsersData(Compiled):
    """A user's model, whose row is the columns of its data arguments, side by side."""

    # The name of each data argument.
    data_names: tuple[str, ...]
    # For each argument, the names of its columns, as `labels_of` gives them.
    labels: list[list[str]]

    def future_rows(self, count: int, exog: Any) -> Floats:
        return rows_to_come(self, self.labels, count, exog)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        """Reads a value for each data argument, and matches its columns by name where it has any."""
        arguments = new if isinstance(new, tuple) else (new,)
        if len(arguments) != len(self.data_names):
            raise InputError(f"the data of {self.name} are ({', '.join(self.data_names)})")
        matched = {
            name: select_model_columns(argument, labels, name)
            for name, argument, labels in zip(self.data_names, arguments, self.labels, strict=True)
        }
        tables, dates = aligned_tables(matched)
        return np.hstack(tables), dates

    def arrays(self) -> Arrays:
        return arrays_of(self)


def labels_of(parts: list[Any], tables: list[Floats]) -> list[list[str]]:
    """Returns the names of each data argument's columns, with "" for a column that has none.

    `parts` are the arguments as the user gave them, and `tables` are their numbers. A lone outcome
    is given no name, since one vendor's Close is another's Last.
    """
    names = [names_of(part) for part in parts]
    if tables[0].shape[1] <= 1:
        names[0] = None
    return [
        column_names or [""] * table.shape[1]
        for column_names, table in zip(names, tables, strict=True)
    ]
