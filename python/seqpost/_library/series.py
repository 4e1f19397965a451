"""What the time-series models share: regressors, rows before the sample, and the data's scale."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import Compiled
from .._priors.prior import Prior
from .._priors.terms import Term, scalar
from .._reading.calendar import dates_of, in_time_order, require_time_order, runs_backwards
from .._reading.frames import aligned, as_pandas, without_missing
from .._reading.labels import after_the_sample, as_table, by_name
from .._reading.series import finite_column, finite_table, reading_options
from .._reading.steps import gap_warnings

# The prior is scaled by the start of the sample, so that a longer one has the same.
_SCALED_BY = 250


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
        self.prior, held = prior, len(self.options.get("held", []))
        self.note_scaling(defaults, scaled, min(_SCALED_BY - held, self.size))
        self.note_scaling(defaults, whole, self.size)

    def known_values(self) -> Floats:
        observed = self.observed()
        assert observed is not None
        return observed[~np.isnan(observed)]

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
        rows, dates = self._rows(y, tables)
        held = np.array(self.options.get("held", [])).reshape(-1, rows.shape[1])
        if dates is None and len(rows) > len(held) and np.allclose(rows[: len(held)], held):
            rows = rows[len(held) :] if len(rows) >= len(held) + self.size else rows
        return rows, dates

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


def typical_size(values: Floats) -> float:
    """A standard deviation that one bad value barely moves, to the nearest power of root two."""
    early = values[:_SCALED_BY] if np.ptp(values[:_SCALED_BY]) else values
    gaps = np.abs(early - np.median(early))
    size = (
        1.2533 * float(np.minimum(gaps, 8 * np.median(gaps[gaps > 0])).mean()) if gaps.any() else 1
    )
    return float(2 ** (round(2 * math.log2(size)) / 2))


def typical_level(values: Floats) -> float:
    size = typical_size(values)
    return size * round(float(np.median(values[:_SCALED_BY])) / size)


def are_daily_fractions(values: Floats, dates: pd.DatetimeIndex | None) -> bool:
    size = typical_size(values)
    if dates is None or len(dates) < 3:
        return len(values) < 10 or 0.0005 < size < 0.025
    days = np.median(np.diff(dates.asi8[:_SCALED_BY])) / 86400e6
    return bool(days < 4.5 and (0.0002 if days > 0.5 else 0.002) < size < 0.12)


def reading_note(values: Floats, dates: pd.DatetimeIndex | None, is_daily: bool) -> list[str]:
    """Without dates, volatile days look like calm months. The two have different priors."""
    if dates is not None or len(values) < 10 or not 0.015 < typical_size(values) < 0.12:
        return []
    if is_daily:
        return [
            "The series has no dates, and its size is that of daily returns, so it has their fixed "
            "prior. If it is weekly or monthly, give it its dates, and the prior is scaled to it."
        ]
    return [
        "The series has no dates, and is too volatile to be taken for daily returns. If it is daily, "
        "give it its dates or pass adapt_prior=False, for the fixed prior of daily returns."
    ]


def slope_terms(names: list[str], x: Floats, size: float) -> tuple[list[Term], float]:
    """A normal prior for each coefficient, and how far they can move the intercept."""
    sds = []
    for name, column in zip(names, x.T, strict=True):
        if not np.ptp(column):
            raise InputError(
                f"the regressor {name!r} is constant, and the model has its own intercept"
            )
        sds.append(2.5 * size / float(column.std()))
    terms = [scalar(name, "norm", scale=sd) for name, sd in zip(names, sds, strict=True)]
    return terms, float(np.linalg.norm(sds * x.mean(axis=0)))


def lag_names(kind: str, count: int) -> list[str]:
    return [f"{kind}_{i + 1}" for i in range(count)]
