"""The data and the parameters of a hidden-state model that a user writes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order
from seqpost._data.frames import align_rows, as_pandas, column_names
from seqpost._data.labels import select_model_columns
from seqpost._data.series import finite_table
from seqpost._data.steps import step_of
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.inner import Arrays
from seqpost._model.parameters import arrays_of, checked_blocks
from seqpost._model.rows import rows_to_come
from seqpost._model.users_data import labels_of
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms


class UsersSeries(Incomplete):
    """A user's model of one or more series, which may have gaps and regressors."""

    # The names of y's columns, and then of exog's if there is one.
    labels: list[list[str]]
    # The names by which the user's functions read a row of exog, or None if there is no exog.
    exog_names: tuple[str, ...] | None = None

    def set_parameters(self, prior: Mapping[Any, Any], exchangeable: Any) -> None:
        """Checks and keeps the user's prior, and the blocks of parameters that may trade places."""
        self.prior = Prior(read_terms(prior))
        self.renamed = labelled_names(prior)
        self.exchangeable = checked_blocks(exchangeable, self.prior.names)

    def read(self, y: Any, exog: Any) -> None:
        """Checks and keeps the data."""
        y = as_pandas(y)
        parts = [y] if exog is None else [y, as_pandas(exog)]
        tables, dates = _tables_and_dates(parts)
        require_time_order(dates)
        self.labels = labels_of(parts, tables)
        self.note_origin(y)
        self.outcomes = column_names(y) or _unnamed_outcomes(tables[0].shape[1])
        is_empty = np.isnan(tables[0]).all(axis=0)
        if is_empty.any():
            raise InputError(f"{self.outcomes[is_empty.argmax()]} has no values")
        self.set_data(_rows_of(tables), dates)
        if exog is None:
            self.fill_gaps(step_of(dates))
        else:
            # An absent period has no regressors, so it cannot be made up, and gets a warning.
            self.exog_names = column_names(parts[1])
            self.warnings += self.gap_warnings(0)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        parts = new if isinstance(new, tuple) else (new,)
        if len(parts) != len(self.labels):
            wanted = "(y, exog)" if len(self.labels) > 1 else "y alone"
            raise InputError(f"the data of {self.name} are {wanted}")
        matched = [
            select_model_columns(part, names, argument)
            for part, names, argument in zip(parts, self.labels, ("y", "exog"), strict=False)
        ]
        tables, dates = _tables_and_dates(matched)
        return self.with_absent_periods(_rows_of(tables), dates, after=self.dates)

    def future_rows(self, count: int, exog: Any) -> Floats:
        # The outcomes come as NaN. As ones, they stand for the flags, which must all be on.
        flags_and_exog = np.nan_to_num(rows_to_come(self, self.labels, count, exog), nan=1)
        return np.hstack([np.ones((count, len(self.outcomes))), flags_and_exog])

    def arrays(self) -> Arrays:
        return arrays_of(self)


def _unnamed_outcomes(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count))) if count > 1 else ("y",)


def _rows_of(tables: list[Floats]) -> Floats:
    y, *exog = tables
    return np.hstack([with_flags(y), *exog])


def _tables_and_dates(parts: list[Any]) -> tuple[list[Floats], pd.DatetimeIndex | None]:
    """Returns y and any exog as arrays, oldest row first, and their dates."""
    y, *exog = parts
    y, *exog = in_time_order(y, *(align_rows(table, y, "exog") for table in exog))
    tables = [finite_table(y, "y", allow_missing=True), *(finite_table(x, "exog") for x in exog)]
    if len(tables[-1]) != len(tables[0]):
        raise InputError(f"exog has {len(tables[-1]):,} rows, and y has {len(tables[0]):,}")
    return tables, dates_of(y)
