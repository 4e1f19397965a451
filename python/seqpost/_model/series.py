"""The base of the built-in models of one time series, with its regressors and first rows."""

from collections.abc import Collection, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order, runs_backwards
from seqpost._data.frames import align_rows, as_pandas, without_missing
from seqpost._data.labels import as_table, order_future_rows, select_model_columns
from seqpost._data.series import finite_column, finite_table
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term
from seqpost._readers.suspects import suspect_warnings

from .compiled import Compiled
from .scaling import scaling_rows
from .stored_fields import Stored

_REVERSED = (
    "The series ran newest first, so it was reversed. If it is the differences of prices "
    "in that order, its signs are wrong: sort the prices first."
)


class SingleSeries(Compiled):
    """A model of one series. A row holds the `outcome_columns` of y, and then the regressors."""

    # The names of the columns of each table of regressors that the model was given.
    regressor_names: Annotated[Sequence[list[str]], Stored("regressors")] = ()
    # Whether the likelihood allows for missing values, so that a gap in the dates needs no warning.
    allows_missing_values = False

    def outcome_columns(self, y: Any) -> Floats:
        """Returns the first columns of the rows, which hold y."""
        return finite_column(y, "y")[:, None]

    def read(self, y: Any, missing: str, **regressors: Any) -> list[list[str]]:
        """Checks and keeps the data.

        Args:
            y: the series.
            missing: "raise" or "drop", for a row with a missing value.
            regressors: each table of regressors, or None, by the name of the user's argument.

        Returns:
            The names of each table's columns, with an empty list for a table that is None.
        """
        as_given = as_pandas(y)
        tables = [
            align_rows(as_table(table, argument), as_given, argument)
            for argument, table in regressors.items()
        ]
        (y, *tables), self.warnings = without_missing(missing, as_given, *tables)
        if runs_backwards(dates_of(y)):
            self.warnings += (_REVERSED,)
        names = [
            _column_names(table, argument)
            for argument, table in zip(regressors, tables, strict=True)
        ]
        self.note_origin(y)
        self.regressor_names = [columns for columns in names if columns]
        self.set_data(*self._rows_and_dates(y, [table for table in tables if table is not None]))
        require_time_order(self.dates)
        if not self.allows_missing_values:
            # Dropped rows have their own warning, so these are the gaps in the dates as given.
            self.warnings += gap_warnings(dates_of(in_time_order(as_given)[0]))
        values = self.known_values()
        if not values.size or np.ptp(values) == 0:
            raise InputError(
                f"y is constant (every value is {values[:1].sum():g}), so it has no volatility to model"
            )
        return names

    def set_prior(
        self,
        prior: Prior,
        defaults: list[Term],
        from_first_rows: Collection[str],
        from_all_rows: Collection[str] = (),
    ) -> None:
        """Sets the prior, and records which of its default terms have seen the data.

        Args:
            prior: the defaults, with the user's changes.
            defaults: the terms before those changes.
            from_first_rows: the parameters whose defaults were scaled to the first rows.
            from_all_rows: the parameters whose defaults depend on the whole sample.
        """
        self.prior = prior
        self.note_scaling(defaults, from_first_rows, self.rows_seen_in_scaling())
        self.note_scaling(defaults, from_all_rows, self.size)

    def _series(self) -> Floats:
        observed = self.observed()
        assert observed is not None
        return observed[:, 0]

    def known_values(self) -> Floats:
        """Returns the values of y that are not missing."""
        series = self._series()
        return series[~np.isnan(series)]

    def first_values(self) -> Floats:
        """Returns the values of y that may scale the default prior."""
        values = self.known_values()
        return values[scaling_rows(values)]

    def rows_seen_in_scaling(self) -> int:
        """Returns the number of rows up to the last of the `first_values`, missing ones included."""
        known_rows = np.flatnonzero(~np.isnan(self._series()))
        return int(known_rows[scaling_rows(self.known_values())][-1]) + 1

    def split_off_presample(self, count: int) -> Floats:
        """Takes the first rows out of the sample and returns them. The likelihood conditions on them."""
        if self.size <= count:
            raise InputError(f"y has {self.size} observations, and this model starts from {count}")
        presample = self.rows[:count]
        self.set_data(self.rows[count:], None if self.dates is None else self.dates[count:])
        self.presample_rows = presample.tolist()
        return presample

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        if isinstance(new, tuple) and self.regressor_names:
            y, *tables = new
            return self._rows_and_dates(y, tables)
        return self._rows_and_dates(new, [])

    def followed_by(
        self, rows: Floats, dates: pd.DatetimeIndex | None, overlap: int | None = None
    ) -> Compiled:
        longer = super().followed_by(rows, dates, overlap)
        if self.is_return:
            suspects = suspect_warnings(longer.rows[:, 0], longer.dates)
            longer.warnings = tuple(dict.fromkeys(longer.warnings + suspects))
        return longer

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is None:
            tables = []
        elif isinstance(exog, tuple):
            tables = list(exog)
        else:
            tables = [exog]
        tables = [
            order_future_rows(table, self.dates, "exog", True)
            for table in self._matched_by_name(tables)
        ]
        regressors = self._regressor_arrays(tables, count)
        return np.hstack([self.outcome_columns(np.zeros(count)), *regressors])

    def _rows_and_dates(self, y: Any, tables: list[Any]) -> tuple[Floats, pd.DatetimeIndex | None]:
        """Puts y and its regressors side by side, oldest first."""
        y = as_pandas(y)
        tables = [align_rows(table, y, "exog") for table in self._matched_by_name(tables)]
        y, *tables = in_time_order(y, *tables)
        outcomes = self.outcome_columns(y)
        regressors = self._regressor_arrays(tables, len(np.atleast_1d(y)))
        return np.hstack([outcomes, *regressors]), dates_of(y)

    def _matched_by_name(self, tables: list[Any]) -> list[Any]:
        """Returns the tables with their columns in the model's order."""
        if len(tables) != len(self.regressor_names):
            if not self.regressor_names:
                raise InputError(f"{self.name} takes no exog")
            listed = "; ".join(", ".join(names) for names in self.regressor_names)
            raise InputError(f"{self.name} needs exog for {listed}")
        matched = []
        for table, names in zip(tables, self.regressor_names, strict=True):
            columns = list(table) if isinstance(table, dict | pd.DataFrame) else []
            # Names that seqpost made up are binding only if the table uses them too.
            is_named = names != _numbered_names(len(names)) or set(names) <= set(columns)
            matched.append(select_model_columns(table, names if is_named else None, "exog"))
        return matched

    def _regressor_arrays(self, tables: list[Any], size: int) -> list[Floats]:
        """Returns the tables as arrays, which must be finite and have `size` rows."""
        arrays = []
        for table, names in zip(tables, self.regressor_names, strict=True):
            array = finite_table(table, "exog")
            if array.shape != (size, len(names)):
                raise InputError(f"exog has shape {array.shape}, not {(size, len(names))}")
            arrays.append(array)
        return arrays


def _column_names(table: Any, argument: str) -> list[str]:
    """Returns a table's own names for its columns or, if it has none, x0, x1 and so on."""
    if table is None:
        return []
    if isinstance(table, pd.Series) and isinstance(table.name, str):
        return [table.name]
    if isinstance(table, pd.DataFrame) and all(isinstance(name, str) for name in table.columns):
        return list(table.columns)
    return _numbered_names(finite_table(table, argument).shape[1])


def _numbered_names(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]


def indexed_names(stem: str, count: int) -> list[str]:
    """Returns the names of a parameter at each lag or in each regime: stem_1, stem_2 and so on."""
    return [f"{stem}_{i + 1}" for i in range(count)]
