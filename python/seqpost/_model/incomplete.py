"""The base of the models whose series may have missing values."""

from typing import Annotated

import numpy as np
import pandas as pd

from seqpost._data.calendar import require_time_order
from seqpost._data.steps import Step, absent_text, period_of
from seqpost._ground.types import Floats

from .compiled import Compiled
from .stored_fields import Stored


def with_flags(values: Floats) -> Floats:
    """Returns the values with zero for NaN, and beside them a flag for each that was observed."""
    return np.hstack([np.nan_to_num(values), ~np.isnan(values)])


class Incomplete(Compiled):
    """A model of series with gaps. A row holds the values, their flags, and any regressors."""

    # The unit and size of the `Step` between dates, or None if absent periods are not filled in.
    date_step: Annotated[list[str | int] | None, Stored("step")] = None

    def observed(self) -> Floats:
        values, flags = np.split(self.rows[:, : 2 * len(self.outcomes)], 2, axis=1)
        return np.where(flags, values, np.nan)

    def fill_gaps(self, step: Step | None) -> None:
        """Makes each absent period a missing value, both now and in the data of later updates."""
        self.date_step = None if step is None else [step.unit, step.size]
        if step is None or self.dates is None:
            return
        absent = step.absent(self.dates)
        if len(absent):
            which = absent_text(absent, period_of(self.dates))
            self.warnings += (f"{which} Each is taken as a missing value.",)
            self.set_data(*self.with_absent_periods(self.rows, self.dates))

    def with_absent_periods(
        self, rows: Floats, dates: pd.DatetimeIndex | None, after: pd.DatetimeIndex | None = None
    ) -> tuple[Floats, pd.DatetimeIndex | None]:
        """Returns the rows and their dates, with a missing value at each absent period.

        In an update, `after` holds the sample's dates, and any gap since its end is filled too.
        """
        if dates is None or not self.date_step:
            return rows, dates
        require_time_order(dates)
        known = dates
        if after is not None and after[-1] < dates[0]:
            known = after[-1:].append(dates)
        unit, size = self.date_step
        absent = Step(str(unit), int(size)).absent(known)
        all_dates = dates.append(absent)
        # A row of zeros has every flag off.
        all_rows = np.pad(rows, ((0, len(absent)), (0, 0)))
        order = np.argsort(all_dates)
        return all_rows[order], all_dates[order]
