"""Models of series with gaps. A row is the values, whether each was observed, and any regressors."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order
from seqpost._data.frames import aligned, as_pandas, column_names
from seqpost._data.labels import by_name
from seqpost._data.series import finite_table, reading_options
from seqpost._data.steps import Step, absent_text, step_of
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .compiled import Compiled, labels_of
from .inner import Arrays
from .parameters import arrays_of
from .rows import rows_to_come


def with_flags(values: Floats) -> Floats:
    return np.hstack([np.nan_to_num(values), ~np.isnan(values)])


class Incomplete(Compiled):
    def observed(self) -> Floats:
        values, flags = np.split(self.rows[:, : 2 * len(self.outcomes)], 2, axis=1)
        return np.where(flags, values, np.nan)

    def fill_gaps(self, step: Step | None) -> None:
        """Makes each absent period a missing value, here and in later data."""
        self.options["step"] = step and list(step)
        if step and self.dates is not None and len(absent := step.absent(self.dates)):
            self.warnings += (f"{absent_text(absent)} Each is taken as a missing value.",)
            self.set_data(*self.filled(self.rows, self.dates))

    def filled(
        self, rows: Floats, dates: pd.DatetimeIndex | None, after: pd.DatetimeIndex | None = None
    ) -> tuple[Floats, pd.DatetimeIndex | None]:
        """With a missing value at each absent period, from the last date `after` which they come."""
        if dates is None or not self.options.get("step"):
            return rows, dates
        require_time_order(dates)
        known = dates if after is None or after[-1] >= dates[0] else after[-1:].append(dates)
        whole = dates.append(absent := Step(*self.options["step"]).absent(known))
        order = np.argsort(whole)
        return np.pad(rows, ((0, len(absent)), (0, 0)))[order], whole[order]


class OfUsersSeries(Incomplete):
    """`labels` name the columns of y, and of any exog."""

    labels: list[list[str]]

    def read(self, y: Any, exog: Any) -> None:
        parts = [as_pandas(part) for part in (y, exog)[: 1 + (exog is not None)]]
        tables, dates = _tables(parts)
        require_time_order(dates)
        count = tables[0].shape[1]
        self.labels, self.options = labels_of(parts, tables), reading_options(parts[0])
        self.outcomes = column_names(parts[0]) or (
            tuple(map(str, range(count))) if count > 1 else ("y",)
        )
        if (is_empty := np.isnan(tables[0]).all(axis=0)).any():
            raise InputError(f"{self.outcomes[is_empty.argmax()]} has no values")
        self.set_data(np.hstack([with_flags(tables[0]), *tables[1:]]), dates)
        # An absent period has no regressors, so it cannot be made up where there are any.
        self.fill_gaps(step_of(dates) if exog is None else None)
        self.warnings += () if exog is None else self.gap_warnings(0)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        parts = new if isinstance(new, tuple) else (new,)
        if len(parts) != len(self.labels):
            raise InputError(
                f"the data of {self.name} are {'(y, exog)' if self.labels[1:] else 'y alone'}"
            )
        tables, dates = _tables(
            [by_name(*given) for given in zip(parts, self.labels, ("y", "exog"), strict=False)]
        )
        return self.filled(np.hstack([with_flags(tables[0]), *tables[1:]]), dates, self.dates)

    def future_rows(self, count: int, exog: Any) -> Floats:
        rows = rows_to_come(self, self.labels, count, exog)
        return np.hstack([np.ones((count, len(self.outcomes))), np.nan_to_num(rows, nan=1)])

    def arrays(self) -> Arrays:
        return arrays_of(self)


def _tables(parts: list[Any]) -> tuple[list[Floats], pd.DatetimeIndex | None]:
    y, *exog = in_time_order(parts[0], *(aligned(part, parts[0], "exog") for part in parts[1:]))
    tables = [finite_table(y, "y", allow_missing=True), *(finite_table(x, "exog") for x in exog)]
    if len(tables[-1]) != len(tables[0]):
        raise InputError(f"exog has {len(tables[-1]):,} rows, and y has {len(tables[0]):,}")
    return tables, dates_of(y)
