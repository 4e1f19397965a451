"""What the time-series models share: regressors, and rows before the sample."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order, runs_backwards
from seqpost._data.frames import aligned, as_pandas, without_missing
from seqpost._data.labels import after_the_sample, as_table, by_name
from seqpost._data.series import finite_column, finite_table, reading_options
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

from .compiled import Compiled
from .scaling import scaling_rows


class Series(Compiled):
    """A row is `own_columns` of y, and then the regressors. The first `held` rows are given."""

    has_missing_values = False

    def own_columns(self, y: Any) -> Floats:
        return finite_column(y, "y")[:, None]

    def read(self, y: Any, missing: str, **given: Any) -> list[list[str]]:
        """Keeps the data, and returns the names of each table's columns."""
        y = whole = as_pandas(y)
        parts, self.warnings = without_missing(
            missing, y, *(aligned(as_table(t, n), y, n) for n, t in given.items())
        )
        y, tables = parts[0], dict(zip(given, parts[1:], strict=True))
        if runs_backwards(dates_of(y)):
            self.warnings += (
                "The series ran newest first, so it was reversed. If it is the differences of prices "
                "in that order, its signs are wrong: sort the prices first.",
            )
        names = [
            [] if table is None else _regressor_names(table, what) for what, table in tables.items()
        ]
        self.options = reading_options(y) | {"regressors": [each for each in names if each]}
        self.set_data(*self._rows(y, [table for table in tables.values() if table is not None]))
        require_time_order(self.dates)
        if not self.has_missing_values:
            self.warnings += gap_warnings(dates_of(in_time_order(whole)[0]))
        values = self.known_values()
        if not values.size or np.ptp(values) == 0:
            raise InputError(
                f"y is constant (every value is {values[:1].sum():g}), so it has no volatility to model"
            )
        return names

    def set_prior(self, defaults: list[Term], prior: Prior, scaled: Any, whole: Any = ()) -> None:
        """The defaults of the `scaled` names came from the first rows, and of the `whole` from all."""
        self.prior = prior
        known = np.flatnonzero(~np.isnan(self._series()))
        last = known[scaling_rows(self.known_values())][-1]
        self.note_scaling(defaults, scaled, int(last) + 1)
        self.note_scaling(defaults, whole, self.size)

    def _series(self) -> Floats:
        observed = self.observed()
        assert observed is not None
        return observed[:, 0]

    def known_values(self) -> Floats:
        return self._series()[~np.isnan(self._series())]

    def first_values(self) -> Floats:
        """Those that may scale the default prior."""
        return self.known_values()[scaling_rows(self.known_values())]

    def hold(self, count: int) -> Floats:
        """Takes the first rows out of the sample: the likelihood is conditional on them."""
        if self.size <= count:
            raise InputError(f"y has {self.size} observations, and this model starts from {count}")
        held = self.rows[:count]
        self.set_data(self.rows[count:], None if self.dates is None else self.dates[count:])
        self.options["held"] = held.tolist()
        return held

    def _rows(self, y: Any, tables: list[Any]) -> tuple[Floats, pd.DatetimeIndex | None]:
        y = as_pandas(y)
        y, *tables = in_time_order(y, *(aligned(t, y, "exog") for t in self._by_name(tables)))
        parts = [self.own_columns(y), *self._regressors(tables, len(np.atleast_1d(y)))]
        return np.hstack(parts), dates_of(y)

    def _by_name(self, tables: list[Any]) -> list[Any]:
        wanted = self.options.get("regressors", [])
        if len(tables) != len(wanted):
            listed = "; ".join(", ".join(names) for names in wanted)
            raise InputError(
                f"{self.name} needs exog for {listed}" if wanted else f"{self.name} takes no exog"
            )
        found = []
        for table, names in zip(tables, wanted, strict=True):
            given = list(table) if isinstance(table, dict | pd.DataFrame) else []
            is_named = names != _numbered(len(names)) or set(names) <= set(given)
            found.append(by_name(table, names if is_named else None, "exog"))
        return found

    def _regressors(self, tables: list[Any], size: int) -> list[Floats]:
        found = []
        for table, names in zip(tables, self.options.get("regressors", []), strict=True):
            found.append(finite_table(table, "exog"))
            if found[-1].shape != (size, len(names)):
                raise InputError(f"exog has shape {found[-1].shape}, not {(size, len(names))}")
        return found

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        y, *tables = new if isinstance(new, tuple) and self.options.get("regressors") else (new,)
        return self._rows(y, tables)

    def future_rows(self, count: int, exog: Any) -> Floats:
        tables = [] if exog is None else list(exog) if isinstance(exog, tuple) else [exog]
        tables = [after_the_sample(t, self.dates, "exog", True) for t in self._by_name(tables)]
        regressors = self._regressors(tables, count)
        return np.hstack([self.own_columns(np.zeros(count)), *regressors])


def _regressor_names(table: Any, what: str) -> list[str]:
    if isinstance(table, pd.Series) and isinstance(table.name, str):
        return [table.name]
    if isinstance(table, pd.DataFrame) and all(isinstance(c, str) for c in table.columns):
        return list(table.columns)
    return _numbered(finite_table(table, what).shape[1])


def _numbered(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]


def lag_names(kind: str, count: int) -> list[str]:
    return [f"{kind}_{i + 1}" for i in range(count)]
