"""Further rows for a regression, in any form that it takes: to predict at, or to update with."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.calendar import in_time_order, require_time_order
from seqpost._data.date_column import date_column
from seqpost._data.frames import aligned, as_pandas, dropped, is_pandas
from seqpost._data.history import require_seen
from seqpost._data.labels import after_the_sample, as_table, by_name, names_of, row_as_table
from seqpost._data.series import row_text
from seqpost._data.timeline import TIME
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.overlap import Unseen, repeats_history, unseen_rows
from seqpost._model.row_identity import RowIdentity
from seqpost._priors.prior import Prior
from seqpost._priors.terms import CORRELATED
from seqpost._readers.regression_table import read_table

from .files import wanted_by_model
from .fitted_frame import FittedFrame, require_unrevised, unseen_in_sequence
from .formula.design_matrix import Rows
from .formula.recipe import from_names
from .multilevel import priors as group_priors
from .multilevel.likelihood import Layout
from .rows import RegressionRows, dates_if_any, matched, regressor_table


class _NewData(NamedTuple):
    """Rows with their outcomes, and the layout that knows their groups."""

    rows: Floats
    dates: pd.DatetimeIndex | None
    layout: Layout | None


def _with_extras(given: Any) -> tuple[Any, Any]:
    """New data, and the mapping of extras with which their tuple may end."""
    if not (isinstance(given, tuple) and len(given) > 1 and isinstance(given[-1], Mapping)):
        return given, {}
    return given[0] if len(given) == 2 else given[:-1], given[-1]


class TakesNewRows(RegressionRows):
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
        values = regressor_table(X, what)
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

    def split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        """What is left of new data, and the offset that came with them."""
        return given, None

    def with_offset(self, rows: Floats, offset: Any) -> Floats:
        return rows

    def _is_frame(self, given: Any) -> bool:
        is_design = isinstance(given, pd.DataFrame) and "Intercept" in given and not self.formula
        return isinstance(given, pd.DataFrame) and "recipe" in self.options and not is_design

    def without_gaps(self, data: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
        """If the sample's incomplete rows were dropped, so are these. Rows with lags must wait."""
        if self.options.get("missing") != "drop" or self.reader.has_lags:
            return data, ()
        gaps = data[list(self.column_roles(list(data.columns)))].isna().any(axis=1).to_numpy()
        return data[~gaps], dropped(gaps)

    def _new_data(self, X: Any, y: Any, offset: Any, extras: Any) -> _NewData:
        X, y, offset = matched(as_table(X, "X"), y, offset)
        rows = self.with_offset(self._joined(self._same_columns(X, "X"), y), offset)
        self._fill_extras(rows, extras if len(extras) or not is_pandas(X) else X, True)
        layout = self.layout
        layout = layout.place(rows, extras, True) if layout and layout.blocks else layout
        return _NewData(rows, None if self.dates is None else dates_if_any(X, y), layout)

    def _unseen(self, new: _NewData, order: np.ndarray, overlap: int | None) -> Unseen:
        """`order` is that of time, unless the rows have dates of their own."""
        dates = new.dates
        if dates is not None:
            order = np.argsort(dates, kind="stable")
            require_time_order(dates := dates[order])
        unseen = unseen_rows(self.history(), new.rows[order], dates, overlap)
        return unseen._replace(rows=order[unseen.rows])

    def _with(self, new: _NewData, unseen: Unseen) -> "TakesNewRows":
        dates = None if new.dates is None else new.dates[unseen.rows]
        longer = self.appended(new.rows[unseen.rows], dates)
        assert isinstance(longer, TakesNewRows)
        longer.warnings = self.warnings + unseen.warnings
        longer.frame, longer.row_identity = None, None
        if (layout := new.layout) and layout.blocks:
            longer.set_layout(layout)
            terms = [term for term in self.prior.terms if term.family != CORRELATED]
            if not layout.is_integrated:
                terms += map(group_priors.effect_term, layout.blocks)
            longer.prior = Prior(terms)
        return longer

    def read_file(self, path: Any) -> Any:
        if not self.options.get("recipe", {}).get("text"):
            raise InputError("a regression with no formula is updated with (X, y), not a file")
        return read_table(path, wanted_by_model(self), **self.options.get("reading", {}))

    def extended(self, new: Any, overlap: int | None = None) -> Compiled:
        new, extras = _with_extras(new)
        new, offset = self._frame(new, "new data"), None
        if not (self._is_frame(new) and self.options["recipe"]["offset"]):
            new, offset = self.split_offset(new, "new data")
        if self._is_frame(new := self._frame(new, "new data")):
            return self._extended_by_frame(new, offset, overlap)
        if "history" in self.options or self.has_groups:
            raise InputError("a formula with lags or groups is updated with a DataFrame")
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        data = self._new_data(new[0], new[1], offset, extras)
        return self._with(data, self._unseen(data, np.arange(len(data.rows)), overlap))

    def _extended_by_frame(self, frame: pd.DataFrame, offset: Any, overlap: int | None) -> Compiled:
        if np.shape(offset) == (len(frame),) and not is_pandas(offset):
            offset = pd.Series(np.asarray(offset), frame.index)  # So that it follows its rows.
        known = self.options.get("date_column", {})
        if self.dates is not None and (column := date_column(frame, **known)):
            if is_pandas(offset):
                offset = aligned(offset, frame, "offset").set_axis(column.dates)
            frame = column.as_index(frame)
        frame, warnings = self.without_gaps(frame)
        continues, is_all_new = True, False
        if history := self.options.get("history"):
            frame = in_time_order(frame)[0]
            marked = self.reader.marked(frame)
            tail = pd.DataFrame({name: v for name, v in history.items() if name != "$depth"})
            if TIME in history and TIME in marked:
                require_unrevised(self.frame.frame if self.frame else tail, marked, self.reader)
            elif self.frame and self.dates is None:
                unseen = unseen_in_sequence(self.frame.frame, marked, self.reader, overlap)
                if not unseen.rows.size:
                    return self
                frame, warnings, is_all_new = frame.iloc[unseen.rows], unseen.warnings, True
            else:
                continues = not self._repeats_sample(frame, offset, len(tail))
        found = self._from_frame(frame, continues, True)
        if history:
            found, gaps = self._complete(found, is_all_new)
            warnings += gaps
        data = self._frame_data(frame, found, offset)
        if is_all_new:
            unseen = Unseen(found.order)
        elif self.dates is None and found.is_new is not None:
            # A panel's rows have no dates of their own, so the times say which were seen.
            if overlap is not None:
                raise InputError("overlap is for data with no dates, and this fit's have them")
            require_seen(self.rows, data.rows[~found.is_new])
            unseen = Unseen(found.order[found.is_new[found.order]])
        else:
            unseen = self._unseen(data, found.order, overlap)
        longer = self._with(data, unseen._replace(warnings=warnings + unseen.warnings))
        if history and longer.size > self.size:
            longer.options = longer.options | {"history": found.history}
        if self.frame:
            added = FittedFrame.of(self.reader, frame, found.kept[unseen.rows])
            longer.frame = self.frame.followed_by(added, self.reader)
        if self.row_identity:
            rows = longer.rows[self.size :]
            new = RowIdentity.of(frame, found.kept[unseen.rows], rows[:, 0], longer.weights(rows))
            longer.row_identity = self.row_identity.followed_by(new)
        return longer

    def _frame_data(self, frame: pd.DataFrame, found: Rows, offset: Any) -> _NewData:
        extras = frame.iloc[found.kept].assign(**found.extras)
        offset = offset if found.offset is None else found.offset
        return self._new_data(found.X, found.y, offset, extras)

    def _complete(self, found: Rows, is_all_new: bool) -> tuple[Rows, tuple[str, ...]]:
        """Without the rows that a fresh fit would leave out for a gap in a lag or a value."""
        assert found.y is not None
        # A gap that follows the sample is no late start, so only rows that were seen can go.
        is_new = is_all_new if found.is_new is None else found.is_new
        found = found.only(found.once_lags_begin() | is_new)
        if self.options.get("missing") != "drop":
            return found, ()
        parts = [found.X, found.y, found.offset, *found.extras.values()]
        gaps = np.column_stack([pd.isna(part) for part in parts if part is not None]).any(axis=1)
        return found.only(~np.asarray(gaps)), dropped(gaps)

    def _repeats_sample(self, frame: pd.DataFrame, offset: Any, depth: int) -> bool:
        """For a fit that kept no frame: whether undated rows go over the sample again."""
        if len(frame) <= depth:
            return False
        found = self.reader.rows(frame, {}, True)
        found = found._replace(X=found.X.set_axis(self.options["columns"], axis=1))
        rows = self._frame_data(frame, self._complete(found, False)[0], offset).rows
        return repeats_history(self.history(), rows)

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
        rows = self.assembled(given := as_pandas(given), extras, offset, what)
        is_column = is_pandas(given) and len(given) == len(rows)
        index = given.index if is_column else pd.RangeIndex(len(rows))
        return rows[order], index[order]

    def assembled(self, X: Any, extras: Any, offset: Any, what: str) -> Floats:
        """Rows with no outcome, from their design and whatever else was given for each."""
        regressors = self._same_columns(X, what)
        rows = np.pad(regressors, ((0, 0), (self.rows.shape[1] - regressors.shape[1], 0)))
        has_own = isinstance(X, pd.DataFrame) and not len(extras)
        self._fill_extras(rows, X if has_own else extras, False)
        if self.layout and self.layout.blocks:
            self.layout.place(rows, pd.DataFrame(extras), False)
        return self.with_offset(rows, aligned(offset, X, "offset"))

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
        if dates_if_any(places, None) is None:
            return rows
        return np.asarray(rows[after_the_sample(places, self.dates, "exog", False)])
