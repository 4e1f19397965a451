"""Works out which row of a frame comes before which, as a formula's lag() must know."""

import dataclasses
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .row_times import RowTimes, find_row_times, is_whole, with_index
from .steps import Step, step_of, usual_gap

# The column in which `Timeline.marked` puts each row's time: microseconds, or a count.
TIME = "$time"
# A column of such a name may tell apart the rows of one year, but it is no panel's unit.
_TIME_PART_NAME = re.compile(
    r"(?i)month|quarter|qtr|week|day|hour|minute|season|time|period|date|^q$|^m$"
)
_UNIT_NAME = re.compile(r"(?i)(^|_)(id|firm|unit|country|state|subject|person|entity)$")
# A frame is searched for a panel's unit only if more than this share of its times are repeats.
_REPEATS_IN_A_PANEL = 0.3
_HOW_TO_NAME_UNIT = 'as in lag(y, by="{}")'


@dataclasses.dataclass(frozen=True)
class Timeline:
    """How a frame's rows follow each other. It holds only plain data, since a fit stores it."""

    # The kind of the rows' times, as in `RowTimes`. With None, the order of the rows serves.
    kind: str | None = None
    # The unit and size of one period. With None, a lag is the unit's previous row in time.
    step: tuple[Any, ...] | None = None
    # The columns that name a panel's unit. A single series has none.
    unit: list[str] = dataclasses.field(default_factory=list)
    dayfirst: bool | None = None

    @classmethod
    def of(
        cls, data: pd.DataFrame, unit: list[str], used: Collection[str]
    ) -> tuple["Timeline", list[str]]:
        """Returns the frame's timeline, and any warnings.

        Args:
            data: The frame.
            unit: The columns that the user named as a panel's unit, which may be none.
            used: The columns that the formula computes with, which cannot be a unit's id.
        """
        frame = cls(unit=unit).marked(data)
        times = find_row_times(data)
        if times and not _pairs_are_unique(_unit_codes(frame, unit), times.values):
            if unit and times.is_certain:
                raise InputError(
                    f"{times.source} repeats within one {' and '.join(unit)}, so lag() has no order"
                )
            inferred = None if unit else _infer_unit(frame, times, used)
            if inferred:
                unit = inferred
            else:
                times = None
        if times:
            step = _find_step(times, _unit_codes(frame, unit))
            if step or times.is_certain:
                return cls(times.kind, step, unit, times.dayfirst), []

        if unit:
            return cls(unit=unit), []
        if data.index.nlevels > 1:
            raise InputError(
                "the index has several levels, and lag() cannot tell which is the time. Name a "
                f"panel's unit, {_HOW_TO_NAME_UNIT.format(data.index.names[0] or 'level_0')}"
            )
        likely_unit = _find_column_in_blocks(frame)
        if not likely_unit:
            return cls(), []
        return cls(), [
            f"lag() takes the rows in their order, across the values of {likely_unit}. If those are "
            f"the units of a panel, say so, {_HOW_TO_NAME_UNIT.format(likely_unit)}."
        ]

    def marked(self, data: pd.DataFrame) -> pd.DataFrame:
        """Returns the frame with its index as columns, and with TIME if it has times of this kind."""
        frame = with_index(data)
        for name in self.unit:
            if name not in frame or frame[name].hasnans:
                raise InputError(f"lag() stays within each {name!r}, so every row needs one")
        times = find_row_times(data, self.dayfirst) if self.kind else None
        if times and times.kind == self.kind:
            return frame.assign(**{TIME: times.values})
        return frame

    def units(self, frame: pd.DataFrame) -> np.ndarray:
        """Returns a number for each row's unit."""
        return _unit_codes(frame, self.unit)

    def earlier(self, frame: pd.DataFrame, steps: int) -> np.ndarray:
        """Returns, for each row of a marked frame, the row that is so many steps before it, or -1."""
        units = self.units(frame)
        if TIME in frame and self.step:
            periods = _period_numbers(frame[TIME].to_numpy(np.int64), self.step)
        else:
            order = frame[TIME] if TIME in frame else pd.Series(range(len(frame)))
            periods = order.groupby(units).rank(method="first").to_numpy(np.int64)
        rows = pd.MultiIndex.from_arrays([units, periods])
        if not rows.is_unique:
            raise InputError("two rows are of the same period, so lag() has no order")
        return np.asarray(rows.get_indexer(pd.MultiIndex.from_arrays([units, periods - steps])))


def _unit_codes(frame: pd.DataFrame, unit: list[str]) -> np.ndarray:
    """Numbers the units in the order in which they first appear."""
    if not unit:
        return np.zeros(len(frame), int)
    # Labels are compared as text, so that 7 from a saved fit matches 7.0 from a table.
    labels = frame[unit].astype(str).replace(r"\.0$", "", regex=True)
    return np.asarray(labels.groupby(unit, sort=False).ngroup())


def _pairs_are_unique(units: np.ndarray, times: np.ndarray) -> bool:
    return bool(pd.MultiIndex.from_arrays([units, times]).is_unique)


def _infer_unit(frame: pd.DataFrame, times: RowTimes, used: Collection[str]) -> list[str] | None:
    """Returns the one column that tells apart the rows of each time.

    The result is None if there is no such column and the order of the rows can serve instead.
    """
    # Columns that group the rows alike, such as a firm's name and its id, count as one.
    name_by_grouping: dict[bytes, str] = {}
    if pd.Series(times.values).duplicated().mean() > _REPEATS_IN_A_PANEL:
        for name, column in frame.items():
            is_label = column.dtype.kind not in "iufM" or (is_whole(column) and name not in used)
            if not is_label or _TIME_PART_NAME.search(str(name)):
                continue
            codes = pd.factorize(column)[0]
            if column.nunique() <= len(frame) / 2 and _pairs_are_unique(codes, times.values):
                name_by_grouping.setdefault(codes.tobytes(), name)
    candidates = list(name_by_grouping.values())
    if len(candidates) == 1:
        return candidates
    is_in_time_order = (np.diff(times.values) >= 0).all()
    if not candidates and (not times.is_certain or is_in_time_order):
        return None
    example = candidates[0] if candidates else "firm"
    raise InputError(
        f"{times.source} repeats, as in a panel, and lag() cannot tell which rows are one unit's. "
        f"Name the column, {_HOW_TO_NAME_UNIT.format(example)}"
    )


def _find_column_in_blocks(frame: pd.DataFrame) -> str | None:
    """Returns a column whose labels each fill one stretch of rows, as a panel's units do."""
    for name, column in frame.items():
        if column.dtype.kind not in "iufbM" or _UNIT_NAME.search(str(name)):
            codes = pd.factorize(column)[0]
            if 0 < codes.max() < len(frame) / 3 and (np.diff(codes) >= 0).all():
                return str(name)
    return None


def _period_numbers(times: np.ndarray, step: tuple[Any, ...]) -> np.ndarray:
    """Numbers the periods in which these times fall, so that neighbours differ by one."""
    unit, size = step
    if unit == "count":
        return np.asarray(times // size)
    return Step(unit, size).places(pd.DatetimeIndex(times.astype("M8[us]")))


def _find_step(times: RowTimes, units: np.ndarray) -> tuple[Any, ...] | None:
    """Returns the unit and size of one period, if the times are regular within each unit."""
    distinct = np.unique(times.values)
    step: tuple[Any, ...] | None
    if times.kind == "date":
        step = step_of(pd.DatetimeIndex(distinct.astype("M8[us]")))
    else:
        gap = usual_gap(distinct)
        step = ("count", gap) if gap else None
    if step is None:
        return None
    # Units that are each seen on days of their own may between them fill a calendar.
    order = np.lexsort((times.values, units))
    gaps = np.diff(_period_numbers(times.values, step)[order])
    gaps_within_units = gaps[np.diff(units[order]) == 0]
    return tuple(step) if gaps_within_units.size and np.median(gaps_within_units) == 1 else None
