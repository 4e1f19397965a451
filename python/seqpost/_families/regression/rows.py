"""Reads a regression's sample from arrays or DataFrames."""

import abc
import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of
from seqpost._data.frames import aligned, as_pandas, is_pandas, rows_of, without_missing
from seqpost._data.series import finite_column, finite_table, row_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Tree
from seqpost._model.compiled import Compiled
from seqpost._model.row_identity import RowIdentity, constant_columns
from seqpost._model.stored_fields import Stored

from .coefficients import require_few
from .fitted_frame import FittedFrame
from .formula.design_matrix import Formula
from .formula.roles import Role
from .multilevel.likelihood import Layout
from .multilevel.terms import Block


@dataclasses.dataclass(frozen=True)
class InPeriods:
    """A design whose formula has settled the order of its rows. Those of one period have none."""

    X: pd.DataFrame
    periods: np.ndarray


def dates_if_any(X: Any, y: Any) -> pd.DatetimeIndex | None:
    try:
        return dates_of(y) if dates_of(X) is None else dates_of(X)
    except InputError:  # A regression needs no dates, so doubtful ones are labels like any other.
        return None


def regressor_table(X: Any, what: str) -> Floats:
    """An ordered model may have no regressors at all."""
    return np.empty((len(X), 0)) if getattr(X, "shape", ())[1:] == (0,) else finite_table(X, what)


def matched(X: Any, y: Any, offset: Any) -> tuple[Any, Any, Any]:
    """With their rows in one order, where they have indexes."""
    X, y = as_pandas(X), as_pandas(y)
    if is_pandas(X) and is_pandas(y) and not X.index.equals(y.index):
        if len(X) != len(y):
            raise InputError(f"X has {len(X):,} rows, but y has {len(y):,}")
        X = aligned(X, y, "X")
    return X, y, aligned(offset, y if is_pandas(y) else X, "offset")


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

    # A formula may run its user's code, so a file keeps only its recipe.
    formula: Formula | None = None
    frame: FittedFrame | None = None
    row_identity: RowIdentity | None = None
    columns: Annotated[list[str], Stored("columns")]
    recipe: Annotated[Tree | None, Stored("recipe")] = None
    outcome_labels: Annotated[Sequence[str], Stored("outcomes")] = ()
    # What `predict` calls the law's `mean`, and the extras without which a new outcome means nothing.
    centre = "mean"
    predicted_name = "mean"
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

    @property
    def blocks(self) -> list[Block]:
        return self.layout.blocks if self.layout else []

    def group_factors(self) -> list[str]:
        return list(dict.fromkeys(block.factor for block in self.blocks))

    def class_labels(self) -> list[Any]:
        if all(text.lstrip("-").isdecimal() for text in self.outcome_labels):
            return [int(text) for text in self.outcome_labels]
        return list(self.outcome_labels)

    def coefficient_names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def with_one_trial(self, rows: Floats) -> Floats:
        return rows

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

    def given_weights(self) -> Floats:
        """Of the sample's rows, even before there is a layout."""
        if self.layout or "weights" not in self.options.get("extras", ()):
            return self.weights()
        return self.rows[:, -len(self.options["columns"]) - 1]

    def outcome_counts(self, rows: Floats) -> Floats:
        """How many outcomes each row stands for, in an average over them."""
        return self.weights(rows)

    def as_repeated(self, columns: Floats) -> Floats:
        """Rows with the means and covariances that these would have, if repeated by their weights."""
        if "weights" not in self.options.get("extras", ()):
            return columns
        weights = self.given_weights()[: len(columns)]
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
        """The first three, matched and sorted by any dates. `read` then takes the `extras`."""
        X, periods = (X.X, X.periods) if isinstance(X, InPeriods) else (X, None)
        X, y, offset = matched(X, y, offset)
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
        self._given = X, y
        parts, self.warnings = without_missing(missing, X, y, offset, numbers, *extras.values())
        dates = dates_if_any(*parts[:2])
        if periods is None and dates is not None and dates.is_unique and not dates.hasnans:
            order = np.argsort(dates)
            parts = [
                rows_of(part, order) if np.shape(part)[:1] == order.shape else part
                for part in parts
            ]
        self.periods = None if periods is None else periods[parts[3]]
        self.kept, self._extras = parts[3], dict(zip(extras, parts[4:], strict=True))
        return parts[:3]

    def has_extra(self, name: str) -> bool:
        """Between `prepared` and `read`."""
        return name in self._extras

    def read(self, X: Any, y: Any) -> Floats:
        """Checks and keeps the data, and returns the regressors."""
        require_few(np.shape(X)[1] if getattr(X, "ndim", 1) == 2 else 1, "X has")
        regressors = regressor_table(X, "X")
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
        dates = dates_if_any(X, y)
        is_dated = dates is not None and dates.is_unique and dates.is_monotonic_increasing
        self.set_data(self._joined(regressors, y), dates if is_dated else None)
        self._fill_extras(self.rows, vars(self).pop("_extras"), True)
        self.identify_rows(_named_columns(*vars(self).pop("_given")), self.kept)
        return regressors

    def identify_rows(
        self, frame: pd.DataFrame, places: np.ndarray, outcomes: Collection[str] = ()
    ) -> None:
        """Records that its rows are at these places. The `outcomes`' columns are no evidence."""
        ignored = {*outcomes, *constant_columns(frame)}
        self.row_identity = RowIdentity.of(
            frame, places, self.rows[:, 0], self.given_weights(), ignored
        )

    def to_tree(self) -> Tree:
        parts = {"frame": self.frame, "row_identity": self.row_identity}
        return super().to_tree() | {name: part.to_tree() for name, part in parts.items() if part}

    @classmethod
    def from_tree(cls, tree: Tree, dates: pd.DatetimeIndex | None) -> Compiled:
        model = super().from_tree(tree, dates)
        assert isinstance(model, RegressionRows)
        model.frame = FittedFrame.from_tree(tree["frame"]) if "frame" in tree else None
        model.row_identity = RowIdentity(**tree["row_identity"]) if "row_identity" in tree else None
        return model

    def fitted_frame(self) -> FittedFrame | None:
        """A fit from an older file, or one that was updated with a design, has only its design."""
        blocks = self.layout.blocks if self.layout else []
        columns, slopes = self.options["columns"], {name for b in blocks for name in b.columns}
        if self.frame or slopes - {"Intercept", *columns}:
            return self.frame
        return FittedFrame.from_design(self.reader, columns, self.regressors(self.rows))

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

    @abc.abstractmethod
    def outcome_columns(self, y: Any) -> Floats:
        """What comes before the regressors in each row."""


def _named_columns(X: Any, y: Any) -> pd.DataFrame:
    """A column that has only a number may be another variable in another model."""
    if isinstance(X, pd.DataFrame):
        return X.loc[:, [isinstance(name, str) for name in X.columns]]
    labelled = next(filter(is_pandas, (y, X)), None)
    return pd.DataFrame(index=range(len(y)) if labelled is None else labelled.index)


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"
