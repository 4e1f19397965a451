"""What the regression models share: reading regressors from arrays, DataFrames and formulas."""

import abc
import json
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import Compiled, CompiledModel
from .._priors.terms import NORMAL
from .._reading.calendar import dates_of, in_time_order
from .._reading.frames import aligned, as_pandas, dropped, is_pandas, without_missing
from .._reading.series import finite_table
from .formula import Formula
from .recipe import Recipe


def _dates(X: Any, y: Any) -> pd.DatetimeIndex | None:
    try:
        return dates_of(y) if dates_of(X) is None else dates_of(X)
    except InputError:  # A regression needs no dates, so doubtful ones are labels like any other.
        return None


class Regression(Compiled):
    """`options` has the `columns` and, from a formula, its `recipe` and the `history` that its lags need."""

    # Formulas are code, and a frame is the user's, so these are never stored in a file.
    formula: Formula | None = None
    frame: pd.DataFrame | None = None
    always_gives_risk = True

    def is_ordered(self) -> bool:
        return self.dates is not None or "history" in self.options

    def has_one_peak(self) -> bool:
        """A log-concave likelihood under a normal prior has, and so has the conjugate model."""
        terms = self.prior.terms
        if self.entry == "linear_normal":
            return terms[0].variance is not None and terms[-1].family == "invgamma"
        concave = self.entry.startswith(("logit", "poisson"))
        return concave and all(term.family in ("norm", NORMAL) for term in terms)

    def prepared(self, missing: str, X: Any, y: Any, offset: Any = None) -> list[Any]:
        X, y = as_pandas(X), as_pandas(y)
        if is_pandas(X) and is_pandas(y) and not X.index.equals(y.index):
            if len(X) != len(y):
                raise InputError(f"X has {len(X):,} rows, but y has {len(y):,}")
            X = aligned(X, y, "X")
        offset = aligned(offset, y if is_pandas(y) else X, "offset")
        parts, self.warnings = without_missing(missing, X, y, offset)
        return parts

    def read(self, X: Any, y: Any) -> Floats:
        """Checks and keeps the data, and returns the regressors."""
        regressors = finite_table(X, "X")
        if isinstance(X, pd.DataFrame):
            columns = [c if isinstance(c, str) else f"x{c}" for c in X.columns]
        else:
            columns = [f"x{j}" for j in range(regressors.shape[1])]
        self.options |= {
            "columns": columns,
            "origin": {"column": getattr(y, "name", None) and str(y.name)},
        }
        dates = _dates(X, y)
        ordered = dates is not None and dates.is_unique and dates.is_monotonic_increasing
        self.set_data(self._joined(regressors, y), dates if ordered else None)
        return regressors

    def _joined(self, regressors: Floats, y: Any) -> Floats:
        outcomes = self.outcome_columns(y)
        if len(outcomes) != len(regressors):
            raise InputError(f"X has {len(regressors):,} rows, but y has {len(outcomes):,}")
        return np.column_stack([outcomes, regressors])

    @property
    def reader(self) -> Formula | Recipe:
        return self.formula or Recipe(self.options["columns"], self.options.get("recipe", {}))

    def _same_columns(self, X: Any, what: str) -> Floats:
        columns = self.options["columns"]
        if isinstance(X, pd.DataFrame) and all(isinstance(c, str) for c in X.columns):
            if set(columns) <= set(X.columns):
                X = X[columns]
            elif "recipe" in self.options or "Intercept" in columns:
                X = self.reader.regressors(X)
            elif columns != [f"x{j}" for j in range(len(columns))]:
                raise InputError(f"{what} needs the columns {', '.join(columns)}")
        values = finite_table(X, what)
        if values.shape[1] != len(columns):
            raise InputError(f"{what} has {values.shape[1]} columns, not {len(columns)}")
        return values

    def _after_history(self, data: pd.DataFrame, continues: bool) -> tuple[pd.DataFrame, pd.Index]:
        """The frame with the rows that its lags need, and the labels of those that have them."""
        history = pd.DataFrame(self.options.get("history", {}))
        if history.empty or not continues:
            return data, data.index[len(history) :]
        return pd.concat([history, data], ignore_index=True), data.index

    def from_frame(
        self, data: pd.DataFrame, continues: bool, outcome: bool
    ) -> tuple[Any, Any, Any]:
        """X, y and the offset, where the formula has one."""
        whole, index = self._after_history(data, continues)
        recipe, kept = self.options["recipe"], slice(len(whole) - len(index), None)
        X = self.reader.regressors(whole).iloc[kept].set_axis(index)
        y, offset = (
            pd.Series(np.asarray(self.reader.column(text, whole))[kept], index, name=text)
            if text
            else None
            for text in (outcome and recipe["outcome"], recipe["offset"])
        )
        return X, y, offset

    def _continues(self, data: pd.DataFrame) -> bool:
        """Whether a frame starts where the sample ends, and does not repeat it."""
        if self.dates is not None and (dates := dates_of(data)) is not None:
            return bool(dates[0] > self.dates[-1])
        history = pd.DataFrame(self.options.get("history", {}))
        repeated = data.iloc[self.size : self.size + len(history)].reindex(columns=history.columns)
        numbers = history.select_dtypes("number").columns
        return len(repeated) < len(history) or not np.allclose(repeated[numbers], history[numbers])

    def split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        """What is left of new data, and the offset that came with them."""
        return given, None

    def with_offset(self, rows: Floats, offset: Any) -> Floats:
        return rows

    def _is_frame(self, given: Any) -> bool:
        is_design = isinstance(given, pd.DataFrame) and "Intercept" in given and not self.formula
        return isinstance(given, pd.DataFrame) and "recipe" in self.options and not is_design

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        new = as_pandas(new, dated=False)
        offset = None
        if not (self._is_frame(new) and self.options["recipe"]["offset"]):
            new, offset = self.split_offset(new, "new data")
        if self._is_frame(new := as_pandas(new, dated=False)):
            new = in_time_order(new)[0] if "history" in self.options else new
            X, y, own = self.from_frame(new, self._continues(new), True)
            new, offset = (X, y), offset if own is None else own
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        X, y, offset = type(self)().prepared("raise", *new, offset)
        return self.with_offset(self._joined(self._same_columns(X, "X"), y), offset), _dates(X, y)

    def extended(self, new: Any) -> Compiled:
        longer = super().extended(new)
        assert isinstance(longer, Regression)
        longer.frame = None
        if "history" in self.options and longer.size > self.size:
            if not self._is_frame(new := as_pandas(new, dated=False)):
                raise InputError("a formula with lags is updated with a DataFrame")
            history = pd.DataFrame(self.options["history"])
            latest = pd.concat([history, in_time_order(new)[0][history.columns]])
            longer.options = self.options | {"history": _last_rows(latest, len(history))}
        return longer

    def rows_for(self, given: Any, what: str, continues: bool = True) -> tuple[Floats, pd.Index]:
        """Rows with no outcome, from regressors in any form that the model takes."""
        given, offset = as_pandas(given, dated=False), None
        if not (self._is_frame(given) and self.options["recipe"]["offset"]):
            given, offset = self.split_offset(given, what)
        if self._is_frame(given := as_pandas(given, dated=False)):
            given, _, own = self.from_frame(given, continues, False)
            offset = offset if own is None else own
            if "history" in self.options and given.isna().any(axis=None):
                raise InputError(
                    f"{what} lacks a value, or a lag reaches past the data. To forecast further than "
                    "the shortest lag, use a model with ar=, such as sp.GARCH"
                )
        regressors = self._same_columns(given := as_pandas(given), what)
        rows = np.pad(regressors, ((0, 0), (self.rows.shape[1] - regressors.shape[1], 0)))
        index = given.index if is_pandas(given) else pd.RangeIndex(len(rows))
        return self.with_offset(rows, aligned(offset, given, "offset")), index

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is None and "history" in self.options:
            exog = pd.DataFrame(index=range(count))
        if exog is None:
            raise InputError(f"{self.name} needs exog: a row of regressors for each step ahead")
        rows = self.rows_for(exog, "exog")[0]
        if len(rows) != count:
            raise InputError(f"exog has {len(rows)} rows, but the horizon is {count}")
        return rows

    def indices(self, p: Mapping[str, Floats], rows: Floats) -> Floats:
        """x b for each equation: (equations, rows, draws)."""
        width = len(self.options["columns"])
        count = width * (len(self.options.get("outcomes", "01")) - 1)
        coefficients = np.array([p[name] for name in self.prior.names[:count]])
        return np.asarray(rows[:, -width:] @ coefficients.reshape(-1, width, coefficients.shape[1]))

    @abc.abstractmethod
    def expected(self, p: Mapping[str, Floats], rows: Floats) -> Floats:
        """The outcome's mean, or each class's probability: (1 or classes, rows, draws)."""

    @abc.abstractmethod
    def outcome_columns(self, y: Any) -> Floats:
        """What comes before the regressors in each row."""


def _last_rows(data: pd.DataFrame, count: int) -> dict[str, list[Any]]:
    last = data.iloc[len(data) - count :].to_dict("list")
    return dict(json.loads(json.dumps(last, default=str)))


class RegressionModel(CompiledModel):
    _definition: Regression
    _takes_offset: ClassVar[bool] = False

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region)" and a DataFrame.

        There is an intercept unless the formula has "- 1". `lag(y)` and `lag(x, 2)` use up the first
        rows, and a model of counts takes `offset(log(n))`. A formula is Python code, so use only
        one that you trust.
        """
        data = as_pandas(data, dated=False)
        parsed, notes = Formula(formula, data), tuple[str, ...]()
        for name, form in {"offset": "{}", "exposure": "np.log({})"}.items():
            if isinstance(options.get(name), str) and cls._takes_offset:
                column = options.pop(name)
                term = form.format(column if column.isidentifier() else f"`{column}`")
                parsed.offset = " + ".join(filter(None, [parsed.offset, term]))
        if parsed.offset and not cls._takes_offset:
            raise InputError(f"{cls.__name__} takes no offset; only the models of counts do")
        if parsed.offset and any(options.get(name) is not None for name in ("offset", "exposure")):
            raise InputError("give the offset either in the formula or as an argument")
        whole = data = in_time_order(data)[0] if parsed.has_lags else data
        for name in ("offset", "exposure"):  # As a Series, it follows the rows that are kept.
            if np.shape(given := options.get(name, ())) == (len(data),) and not is_pandas(given):
                options[name] = pd.Series(np.asarray(given), data.index)
        if options.get("missing") == "drop" and not parsed.has_lags:
            notes = dropped(gaps := data[parsed.variables(data)].isna().any(axis=1).to_numpy())
            data = data[~gaps]
        y, X = parsed.column(parsed.outcome, data), parsed.regressors(data)
        held = int(X.filter(like="lag(").notna().all(axis=1).to_numpy().argmax())
        if parsed.offset:
            options["offset"] = parsed.column(parsed.offset, data).iloc[held:]
        model = cls(X.iloc[held:], y.iloc[held:], **options)  # type: ignore[call-arg]
        found = model._definition
        found.formula, found.frame, found.warnings = parsed, data, notes + found.warnings
        found.options["recipe"] = parsed.to_tree()
        found.options["origin"] |= {k: data.attrs[k] for k in ("file", "notes") if k in data.attrs}
        if held:
            found.options["history"] = _last_rows(whole[parsed.variables(whole)], held)
        return model


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"
