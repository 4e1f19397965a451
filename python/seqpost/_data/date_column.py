"""Finds a frame's one column of dates, which serves a regression as its index."""

import contextlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .calendar import dates_of
from .row_times import DATE_NAME, as_dates, with_index
from .timeline import Timeline


class DateColumn(NamedTuple):
    """A column's name and its dates."""

    name: Hashable
    dates: pd.DatetimeIndex
    # How its text was read, where the spelling left the order of day and month open.
    dayfirst: bool | None

    @property
    def is_distinct(self) -> bool:
        """Whether no date occurs twice."""
        return bool(self.dates.dropna().is_unique)

    @property
    def is_regular(self) -> bool:
        """Whether the dates follow a calendar, as those of births or interviews do not."""
        frame = pd.DataFrame(index=self.dates.dropna().unique())
        timeline, _ = Timeline.of(frame, [], ())
        return timeline.step is not None

    def as_index(self, data: pd.DataFrame) -> pd.DataFrame:
        """Returns the frame indexed by these dates.

        The column stays, and a named index becomes another, since a formula may use either.
        """
        frame = with_index(data).set_axis(self.dates.rename(None))
        frame.attrs = data.attrs | {"dayfirst": self.dayfirst}
        return frame


def date_column(
    data: pd.DataFrame, known: str | None = None, dayfirst: bool | None = None
) -> DateColumn | None:
    """Returns the frame's one column of dates.

    The result is None if there is no such column, if there are several, or if the index has dates
    or levels of its own. `known` and `dayfirst` are what an earlier frame of the same data showed.
    """
    with contextlib.suppress(InputError):  # Doubtful dates are labels like any other.
        if data.index.nlevels > 1 or dates_of(data) is not None:
            return None
    chosen = data.attrs.get("date_column", known)
    dayfirst = data.attrs.get("dayfirst", dayfirst)
    candidates = []
    for name, column in data.items():
        if name == chosen or (chosen not in data and _may_hold_dates(column)):
            with contextlib.suppress(InputError):
                dates, own_dayfirst = _read_known_dates(column, dayfirst)
                if dates is not None:
                    candidates.append(DateColumn(name, dates, own_dayfirst))
    return candidates[0] if len(candidates) == 1 else None


def _may_hold_dates(column: pd.Series) -> bool:
    """Returns whether a column is worth reading as dates.

    Numbers such as 20240131 may be ids, so only their column's name makes them dates.
    """
    if column.dtype.kind == "M" or DATE_NAME.search(str(column.name)):
        return True
    top = column[:50].dropna().astype(str)
    return column.dtype.kind in "OT" and not pd.to_numeric(top, errors="coerce").notna().any()


def _read_known_dates(
    column: pd.Series, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex | None, bool | None]:
    """Reads as `as_dates` does, but gives NaT for a gap, since missing="drop" may yet remove it."""
    is_known = column.notna().to_numpy()
    if not is_known.any():
        return None, dayfirst
    dates, dayfirst = as_dates(column[is_known].reset_index(drop=True), dayfirst)
    if dates is None:
        return None, dayfirst
    places = np.where(is_known, np.cumsum(is_known) - 1, -1)
    return dates.take(places, fill_value=pd.NaT), dayfirst
