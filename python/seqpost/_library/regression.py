"""What the regression models share: reading regressors from arrays, DataFrames and formulas."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import Compiled, CompiledModel
from .._priors.prior import Prior
from .._priors.terms import NORMAL, Term
from .._reading.calendar import dates_of, in_time_order
from .._reading.frames import aligned, as_pandas, dropped, is_pandas, without_missing
from .._reading.history import require_seen
from .._reading.labels import after_the_sample, as_table, by_name, names_of, row_as_table
from .._reading.series import finite_table, row_text
from .._reading.timeline import TIME
from .coefficients import Coefficients, require_few
from .formula import Formula, Rows
from .recipe import from_names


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
        require_few(np.shape(X)[1] if getattr(X, "ndim", 1) == 2 else 1, "X has")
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

    def set_prior(
        self, terms: list[Term], coefficients: Coefficients, scaled: Sequence[Term] = ()
    ) -> None:
        self.prior, defaults = Prior(terms), [*coefficients.defaults(), *scaled]
        self.note_scaling(defaults, set(self.prior.names), self.size)

    def _joined(self, regressors: Floats, y: Any) -> Floats:
        outcomes = self.outcome_columns(y)
        if len(outcomes) != len(regressors):
            raise InputError(f"X has {len(regressors):,} rows, but y has {len(outcomes):,}")
        return np.column_stack([outcomes, regressors])

    @property
    def reader(self) -> Formula:
        return self.formula or Formula.from_tree(self.options["recipe"], self.options["columns"])

    def _names(self) -> list[str] | None:
        """Of the columns, where the data gave them any."""
        columns = self.options["columns"]
        return None if columns == [f"x{j}" for j in range(len(columns))] else columns

    def _same_columns(self, X: Any, what: str) -> Floats:
        columns = self.options["columns"]
        X = row_as_table(as_table(X, what), columns)
        if isinstance(X, pd.DataFrame) and names_of(X):
            X = X.rename(columns=lambda c: c if isinstance(c, str) else f"x{c}")
            if set(columns) <= set(X.columns):
                X = by_name(X[columns], columns, what)
            elif "recipe" in self.options:
                X = self.reader.rows(X, {}, False).X
            elif "Intercept" in columns:
                X = from_names(columns, X)
            else:
                X = by_name(X, self._names(), what)
        elif len(columns) == 1:
            X = by_name(X, self._names(), what)
        values = finite_table(X, what)
        if values.shape[1] != len(columns):
            raise InputError(f"{what} has {values.shape[1]} columns, not {len(columns)}")
        return values

    def _frame(self, given: Any, what: str) -> Any:
        """A mapping or one row as a frame."""
        given = as_table(given, what)
        if isinstance(given, pd.Series) and "recipe" in self.options:
            given = row_as_table(given, self.reader.variables(given.index))
            given = given.to_frame() if isinstance(given, pd.Series) and names_of(given) else given
        return as_pandas(given, dated=False)

    def _from_frame(self, data: pd.DataFrame, continues: bool, outcome: bool) -> Rows:
        history = self.options.get("history", {})
        is_timed = TIME in history and TIME in self.reader.timeline.marked(data)
        rows = self.reader.rows(data, history if continues or is_timed else {}, outcome)
        return rows._replace(X=rows.X.set_axis(self.options["columns"], axis=1))

    def _continues(self, data: pd.DataFrame) -> bool:
        """Whether a frame starts where the sample ends, and does not repeat it."""
        if self.dates is not None and (dates := dates_of(data)) is not None:
            return bool(dates.min() > self.dates[-1])
        if "history" not in self.options or len(data) <= self.size:
            return True
        rows = self.reader.rows(data, {}, False)
        X, own = rows.X.to_numpy()[rows.order], self.rows[:, -len(self.options["columns"]) :]
        return len(X) < len(own) or np.isclose(X[: len(own)], own).all(axis=1).mean() < 0.9

    def split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        """What is left of new data, and the offset that came with them."""
        return given, None

    def with_offset(self, rows: Floats, offset: Any) -> Floats:
        return rows

    def _is_frame(self, given: Any) -> bool:
        is_design = isinstance(given, pd.DataFrame) and "Intercept" in given and not self.formula
        return isinstance(given, pd.DataFrame) and "recipe" in self.options and not is_design

    def _new_rows(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None, Rows | None]:
        new, offset, found = self._frame(new, "new data"), None, None
        if not (self._is_frame(new) and self.options["recipe"]["offset"]):
            new, offset = self.split_offset(new, "new data")
        if self._is_frame(new := self._frame(new, "new data")):
            new = in_time_order(new)[0] if "history" in self.options else new
            found = self._from_frame(new, self._continues(new), True)
            new, offset = (found.X, found.y), offset if found.offset is None else found.offset
        elif "history" in self.options:
            raise InputError("a formula with lags is updated with a DataFrame")
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        X, y, offset = type(self)().prepared("raise", as_table(new[0], "X"), new[1], offset)
        rows = self.with_offset(self._joined(self._same_columns(X, "X"), y), offset)
        dates, order = _dates(X, y), np.arange(len(rows))
        if self.dates is not None and dates is not None:
            return rows[order := np.argsort(dates, kind="stable")], dates[order], found
        if found is None or found.is_new is None:
            return rows[order if found is None else found.order], None, found
        # A panel's rows have no dates of their own, so the times say which were seen.
        require_seen(self.rows, rows[~found.is_new])
        return np.vstack([self.rows, rows[found.order][found.is_new[found.order]]]), None, found

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return self._new_rows(new)[:2]

    def extended(self, new: Any) -> Compiled:
        rows, dates, found = self._new_rows(new)
        longer = self.followed_by(rows, dates)
        assert isinstance(longer, Regression)
        longer.frame = None
        if found and "history" in self.options and longer.size > self.size:
            longer.options = self.options | {"history": found.history}
        return longer

    def gap_warnings(self, first: int) -> tuple[str, ...]:
        """Rows that stand alone lose nothing by a gap, and those with lags are left out after one."""
        return ()

    def rows_for(
        self, given: Any, what: str, continues: bool = True, is_future: bool = False
    ) -> tuple[Floats, pd.Index]:
        """Rows with no outcome, from regressors in any form that the model takes."""
        given, offset, order = self._frame(given, what), None, slice(None)
        if not (self._is_frame(given) and self.options["recipe"]["offset"]):
            given, offset = self.split_offset(given, what)
        if self._is_frame(given := self._frame(given, what)):
            found, size = self._from_frame(given, continues, False), len(given)
            given, offset = found.X, offset if found.offset is None else found.offset
            if is_future and found.is_new is not None and not found.is_new.all():
                row = row_text(given, int(found.is_new.argmin()))
                raise InputError(f"{what} has a row dated inside the sample, at {row}")
            is_short = is_future and len(given) < size
            if "history" in self.options and (is_short or given.isna().any(axis=None)):
                raise InputError(
                    f"{what} lacks a value or a period, or a lag reaches past the data. To forecast "
                    "further than the shortest lag, use a model with ar=, such as sp.GARCH"
                )
            order = found.order if is_future else order  # type: ignore[assignment]
        regressors = self._same_columns(given := as_pandas(given), what)
        rows = np.pad(regressors, ((0, 0), (self.rows.shape[1] - regressors.shape[1], 0)))
        is_column = is_pandas(given) and len(given) == len(rows)
        index = given.index if is_column else pd.RangeIndex(len(rows))
        return self.with_offset(rows, aligned(offset, given, "offset"))[order], index[order]

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is None and "history" in self.options:
            exog = pd.DataFrame(index=range(count))
        if exog is None:
            raise InputError(f"{self.name} needs exog: a row of regressors for each step ahead")
        rows, index = self.rows_for(exog, "exog", is_future=True)
        if len(rows) != count:
            raise InputError(f"exog has {len(rows)} rows, but the horizon is {count}")
        table = as_pandas(exog[0] if isinstance(exog, tuple) else exog)
        is_dated = "history" not in self.options and isinstance(table, pd.DataFrame)
        places = pd.Series(range(count), table.index if is_dated else index)
        if _dates(places, None) is None:
            return rows
        return np.asarray(rows[after_the_sample(places, self.dates, "exog", False)])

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


class RegressionModel(CompiledModel):
    _definition: Regression
    _takes_offset: ClassVar[bool] = False

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region)" and a DataFrame.

        There is an intercept unless the formula has "- 1". `lag(y)` and `lag(x, 2)` follow the
        dates and use up the first rows; `lag(y, by="firm")` stays within a panel's unit. A model of
        counts takes `offset(log(n))`. A formula is Python code, so use only one that you trust.
        """
        data = as_pandas(data, dated=False)
        parsed, notes = Formula.read(formula, data), tuple[str, ...]()
        for name, form in {"offset": "{}", "exposure": "np.log({})"}.items():
            if isinstance(options.get(name), str) and cls._takes_offset:
                column = options.pop(name)
                term = form.format(column if column.isidentifier() else f"`{column}`")
                parsed.offset = " + ".join(filter(None, [parsed.offset, term]))
        if parsed.offset and not cls._takes_offset:
            raise InputError(f"{cls.__name__} takes no offset; only the models of counts do")
        if parsed.offset and any(options.get(name) is not None for name in ("offset", "exposure")):
            raise InputError("give the offset either in the formula or as an argument")
        for name in ("offset", "exposure"):  # As a Series, it follows the rows that are kept.
            if np.shape(given := options.get(name, ())) == (len(data),) and not is_pandas(given):
                options[name] = pd.Series(np.asarray(given), data.index)
        if options.get("missing") == "drop" and not parsed.has_lags:
            notes = dropped(gaps := data[parsed.variables(data)].isna().any(axis=1).to_numpy())
            data = data[~gaps]
        rows, warnings = parsed.learn(data)
        assert rows.y is not None
        # A series that starts late has no first values to lag.
        is_known = rows.X.filter(like="lag(").notna().all(axis=1).to_numpy()[rows.order]
        order = rows.order[is_known.argmax() :]
        if rows.offset is not None:
            options["offset"] = rows.offset.iloc[order]
        model = cls(rows.X.iloc[order], rows.y.iloc[order], **options)  # type: ignore[call-arg]
        found = model._definition
        found.formula, found.frame = parsed, data
        found.warnings = (*notes, *warnings, *found.warnings)
        found.options["recipe"] = parsed.to_tree()
        found.options["origin"] |= {k: data.attrs[k] for k in ("file", "notes") if k in data.attrs}
        found.options["reading"] = data.attrs.get("reading", {})
        if rows.history["$depth"]:
            found.options["history"] = rows.history
        return model


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"
