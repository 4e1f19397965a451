"""Reads a regression's rows, and further ones later, from arrays, DataFrames and formulas."""

import abc
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import Compiled
from .._priors.prior import Prior
from .._priors.terms import CORRELATED, Term
from .._reading.calendar import dates_of, in_time_order
from .._reading.frames import aligned, as_pandas, is_pandas, without_missing
from .._reading.history import require_seen
from .._reading.labels import after_the_sample, as_table, by_name, names_of, row_as_table
from .._reading.series import finite_column, finite_table, row_text
from .._reading.timeline import TIME
from . import group_priors
from .coefficients import Coefficients, require_few
from .formula import Formula, Rows
from .formula_roles import Role
from .multilevel import Layout
from .recipe import from_names


def _dates(X: Any, y: Any) -> pd.DatetimeIndex | None:
    try:
        return dates_of(y) if dates_of(X) is None else dates_of(X)
    except InputError:  # A regression needs no dates, so doubtful ones are labels like any other.
        return None


def _table(X: Any, what: str) -> Floats:
    """An ordered model may have no regressors at all."""
    return np.empty((len(X), 0)) if getattr(X, "shape", ())[1:] == (0,) else finite_table(X, what)


def _with_extras(given: Any) -> tuple[Any, Any]:
    """New data, and the mapping of extras with which their tuple may end."""
    if not (isinstance(given, tuple) and len(given) > 1 and isinstance(given[-1], Mapping)):
        return given, {}
    return given[0] if len(given) == 2 else given[:-1], given[-1]


def whole_column(given: Any, name: str) -> Floats:
    values = finite_column(given, name)
    if (bad := np.flatnonzero((values < 0) | (values != np.round(values)))).size:
        raise InputError(
            f"{name} is {values[bad[0]]:g} at {row_text(given, int(bad[0]))}; it is a count, so "
            "a whole number, 0 or more"
        )
    return values


class RegressionRows(Compiled):
    """`options` has the `columns` and, from a formula, its `recipe` and the `history` that its lags need.

    With weights or groups it has a `layout`. `extras` names what else was given for each row, such as
    its trials, each with the column of a frame that it came from, if any.
    """

    # Formulas are code, and a frame is the user's, so these are never stored in a file.
    formula: Formula | None = None
    frame: pd.DataFrame | None = None
    always_gives_risk = True
    # What `predict` calls the law's `mean`, and the extras without which a new outcome means nothing.
    centre = "mean"
    needs: tuple[str, ...] = ()

    @property
    def law(self) -> str:
        return self.layout.law if self.layout else self.entry

    @functools.cached_property
    def layout(self) -> Layout | None:
        return Layout.from_tree(self.options["layout"]) if "layout" in self.options else None

    @property
    def has_groups(self) -> bool:
        return bool(self.layout and self.layout.blocks)

    def plain_layout(self) -> Layout:
        head = (
            self.rows.shape[1]
            - len(self.options["columns"])
            - ("weights" in self.options.get("extras", ()))
        )
        return Layout(self.entry, head, len(self.prior.names), [], False, None)

    def set_layout(self, layout: Layout) -> None:
        self.options = self.options | {"layout": layout.to_tree()}
        self.layout = layout
        self.entry = layout.law if layout.law == "logit_multinomial" else layout.entry()

    def regressors(self, rows: Floats) -> Floats:
        return rows[:, rows.shape[1] - len(self.options["columns"]) :]

    def weights(self, rows: Floats | None = None) -> Floats:
        rows = self.rows if rows is None else rows
        return rows[:, self.layout.head] if self.layout else np.ones(len(rows))

    def as_repeated(self, columns: Floats) -> Floats:
        """Rows with the means and covariances that these would have, if repeated by their weights."""
        if "weights" not in self.options.get("extras", ()):
            return columns
        weights = self.rows[:, -len(self.options["columns"]) - 1]
        mean = np.where(
            np.ptp(columns[weights > 0], axis=0),
            np.average(columns, 0, weights),
            columns[weights.argmax()],
        )
        spread = np.sqrt(weights / weights.mean())[:, None] * (columns - mean)
        return np.vstack([mean + spread, mean - spread])

    def fill(self, rows: Floats, name: str, given: Any, has_outcomes: bool) -> None:
        """Puts one of the law's extras in its column."""
        raise NotImplementedError

    def _fill_extras(self, rows: Floats, given: Any, has_outcomes: bool) -> None:
        """From a frame with these rows, or a mapping by the arguments' names."""
        place = (
            self.layout.head if self.layout else rows.shape[1] - len(self.options["columns"]) - 1
        )
        if self.layout or "weights" in self.options.get("extras", ()):
            rows[:, place] = 1
        for name, column in self.options.get("extras", {}).items():
            if (key := column if column in given else name) not in given:
                if name in self.needs and has_outcomes:
                    raise InputError(
                        f"the new data need {name}: a column {column or name!r}, or (X, y, {{{name!r}: ...}})"
                    )
                continue
            if np.size(given[key]) not in (1, len(rows)):
                raise InputError(
                    f"{name} has {np.size(given[key]):,} values, but there are {len(rows):,} rows"
                )
            if name != "weights":
                self.fill(rows, name, given[key], has_outcomes)
                continue
            rows[:, place] = whole_column(given[key], name)
            if has_outcomes and not rows[:, place].any():
                raise InputError("every weight is zero")

    def prepared(
        self, missing: str, X: Any, y: Any, offset: Any = None, **extras: Any
    ) -> list[Any]:
        """The first three, with their rows matched. `read` then takes the `extras`."""
        X, y = as_pandas(X), as_pandas(y)
        if is_pandas(X) and is_pandas(y) and not X.index.equals(y.index):
            if len(X) != len(y):
                raise InputError(f"X has {len(X):,} rows, but y has {len(y):,}")
            X = aligned(X, y, "X")
        offset = aligned(offset, y if is_pandas(y) else X, "offset")
        extras = {name: given for name, given in extras.items() if given is not None}
        for name, given in extras.items():
            if isinstance(given, str) and given not in getattr(X, "columns", ()):
                raise InputError(f"{name} is {given!r}, but there is no such column")
            extras[name] = (
                X[given]
                if isinstance(given, str)
                else aligned(given, y if is_pandas(y) else X, name)
            )
            X = X.drop(columns=given) if isinstance(given, str) else X
        numbers = np.arange(len(y)) if np.ndim(y) else None
        parts, self.warnings = without_missing(missing, X, y, offset, numbers, *extras.values())
        self.kept, self._extras = parts[3], dict(zip(extras, parts[4:], strict=True))
        return parts[:3]

    def has_extra(self, name: str) -> bool:
        """Between `prepared` and `read`."""
        return name in self._extras

    def read(self, X: Any, y: Any) -> Floats:
        """Checks and keeps the data, and returns the regressors by which to scale a prior."""
        require_few(np.shape(X)[1] if getattr(X, "ndim", 1) == 2 else 1, "X has")
        regressors = _table(X, "X")
        if self._extras:
            names = {name: getattr(given, "name", None) for name, given in self._extras.items()}
            self.options["extras"] = {
                k: v if isinstance(v, str) else None for k, v in names.items()
            }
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
        self._fill_extras(self.rows, vars(self).pop("_extras"), True)
        return self.as_repeated(regressors)

    def set_prior(
        self, terms: list[Term], coefficients: Coefficients, scaled: Sequence[Term] = ()
    ) -> None:
        self.prior, defaults = Prior(terms), [*coefficients.defaults(), *scaled]
        self.note_scaling(defaults, set(self.prior.names), self.size)
        if "weights" in self.options.get("extras", ()):
            self.set_layout(self.plain_layout())

    def _joined(self, regressors: Floats, y: Any) -> Floats:
        outcomes = self.outcome_columns(y)
        if len(outcomes) != len(regressors):
            raise InputError(f"X has {len(regressors):,} rows, but y has {len(outcomes):,}")
        layout, has_weights = self.layout, "weights" in self.options.get("extras", ())
        between = layout.width - layout.head if layout else int(has_weights)
        return np.column_stack([outcomes, np.zeros((len(outcomes), between)), regressors])

    @property
    def reader(self) -> Formula:
        return self.formula or Formula.from_tree(self.options["recipe"], self.options["columns"])

    def column_roles(self, columns: Sequence[str]) -> dict[str, Role]:
        """How a formula's fit would use each of these columns of new data."""
        extras = self.options.get("extras", {}).items()
        by_row = [column if column in columns else name for name, column in extras]
        roles = self.reader.roles(columns)
        roles |= {name: "label" for name in self.reader.timeline.unit if roles.get(name) == "clue"}
        return roles | {name: "value" for name in by_row if name in columns}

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
        values = _table(X, what)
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
        X, own = rows.X.to_numpy()[rows.order], self.regressors(self.rows)
        return len(X) < len(own) or np.isclose(X[: len(own)], own).all(axis=1).mean() < 0.9

    def split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        """What is left of new data, and the offset that came with them."""
        return given, None

    def with_offset(self, rows: Floats, offset: Any) -> Floats:
        return rows

    def _is_frame(self, given: Any) -> bool:
        is_design = isinstance(given, pd.DataFrame) and "Intercept" in given and not self.formula
        return isinstance(given, pd.DataFrame) and "recipe" in self.options and not is_design

    def _new_rows(
        self, new: Any
    ) -> tuple[Floats, pd.DatetimeIndex | None, Rows | None, Layout | None]:
        (new, extras), layout = _with_extras(new), self.layout
        new, offset, found = self._frame(new, "new data"), None, None
        if not (self._is_frame(new) and self.options["recipe"]["offset"]):
            new, offset = self.split_offset(new, "new data")
        if self._is_frame(new := self._frame(new, "new data")):
            new = in_time_order(new)[0] if "history" in self.options else new
            found = self._from_frame(new, self._continues(new), True)
            extras = new.iloc[found.kept].assign(**found.extras)
            new, offset = (found.X, found.y), offset if found.offset is None else found.offset
        elif "history" in self.options or self.has_groups:
            raise InputError("a formula with lags or groups is updated with a DataFrame")
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        X, y, offset = type(self)().prepared("raise", as_table(new[0], "X"), new[1], offset)
        rows = self.with_offset(self._joined(self._same_columns(X, "X"), y), offset)
        self._fill_extras(rows, extras if len(extras) or not is_pandas(X) else X, True)
        layout = layout.place(rows, extras, True) if layout and layout.blocks else layout
        dates, order = _dates(X, y), np.arange(len(rows))
        if self.dates is not None and dates is not None:
            return rows[order := np.argsort(dates, kind="stable")], dates[order], found, layout
        if found is None or found.is_new is None:
            return rows[order if found is None else found.order], None, found, layout
        # A panel's rows have no dates of their own, so the times say which were seen.
        require_seen(self.rows, rows[~found.is_new])
        return (
            np.vstack([self.rows, rows[found.order][found.is_new[found.order]]]),
            None,
            found,
            layout,
        )

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return self._new_rows(new)[:2]

    def extended(self, new: Any) -> Compiled:
        rows, dates, found, layout = self._new_rows(new)
        longer = self.followed_by(rows, dates)
        assert isinstance(longer, RegressionRows)
        longer.frame = None
        if found and "history" in self.options and longer.size > self.size:
            longer.options = self.options | {"history": found.history}
        if layout and layout.blocks:
            longer.set_layout(layout)
            terms = [term for term in self.prior.terms if term.family != CORRELATED]
            longer.prior = Prior(
                terms
                if layout.is_integrated
                else terms + list(map(group_priors.effect_term, layout.blocks))
            )
        return longer

    def gap_warnings(self, first: int) -> tuple[str, ...]:
        """Rows that stand alone lose nothing by a gap, and those with lags are left out after one."""
        return ()

    def rows_for(
        self, given: Any, what: str, continues: bool = True, is_future: bool = False
    ) -> tuple[Floats, pd.Index]:
        """Rows with no outcome, from regressors in any form that the model takes."""
        given, extras = _with_extras(given)
        given, offset, order = self._frame(given, what), None, slice(None)
        if not (self._is_frame(given) and self.options["recipe"]["offset"]):
            given, offset = self.split_offset(given, what)
        if self._is_frame(given := self._frame(given, what)):
            found, size = self._from_frame(given, continues, False), len(given)
            extras = given.iloc[found.kept].assign(**found.extras)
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
        self._fill_extras(
            rows, extras if len(extras) or not isinstance(given, pd.DataFrame) else given, False
        )
        if self.layout and self.layout.blocks:
            self.layout.place(rows, pd.DataFrame(extras), False)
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

    @abc.abstractmethod
    def outcome_columns(self, y: Any) -> Floats:
        """What comes before the regressors in each row."""


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"
