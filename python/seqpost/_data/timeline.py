"""Which row of a frame comes before which: its time, its step and a panel's unit."""

import contextlib
import dataclasses
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .calendar import dates_of
from .dates import is_date, read_dates
from .steps import Step, step_of, usual_gap

# The column in which `Timeline.marked` puts each row's time: microseconds, or a count.
TIME = "$time"
DATE_NAME = re.compile(r"date|datum|fecha|time|period|month|quarter", re.IGNORECASE)
# Columns that count time, if they are regular. Only a year is believed whatever it holds.
_COUNTERS = ("t", "time", "period", "wave", "date")
_PARTS = re.compile(r"(?i)month|quarter|qtr|week|day|hour|minute|season|time|period|date|^q$|^m$")
_UNIT_NAME = re.compile(r"(?i)(^|_)(id|firm|unit|country|state|subject|person|entity)$")
_BY = 'as in lag(y, by="{}")'


class _Times(NamedTuple):
    values: np.ndarray
    kind: str
    source: str
    is_certain: bool = True
    dayfirst: bool | None = None


def with_index(data: pd.DataFrame) -> pd.DataFrame:
    """Numbered from 0, with the levels of a named or nested index as further columns."""
    frame, index = data.reset_index(drop=True), data.index
    for level, name in enumerate(index.names):
        name = f"level_{level}" if name is None and index.nlevels > 1 else name
        if name is not None and name not in frame:
            frame[name] = index.get_level_values(level)
    return frame


def _is_whole(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool((column % 1 == 0).all())


def as_dates(
    column: pd.Series, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex | None, bool | None]:
    """And whether the day came first, where the spelling left that open."""
    if pd.api.types.infer_dtype(column) != "string":
        return dates_of(
            pd.Series(0, pd.Index(column.astype(int) if _is_whole(column) else column))
        ), dayfirst
    cells = column.astype("string[pyarrow]").fillna("").str.strip()
    if not is_date(cells[:50]).all() or not is_date(cells).all():
        return None, dayfirst
    dates, notes = read_dates(cells, np.arange(len(cells)) + 1, dayfirst)
    order = [note for note in notes if note.endswith("first.")]
    return dates.as_unit("us"), "day" in order[0] if order else dayfirst


def _times(data: pd.DataFrame, dayfirst: bool | None = None) -> _Times | None:
    dayfirst = data.attrs.get("dayfirst", dayfirst)
    frame, dates, chosen = with_index(data), None, data.attrs.get("date_column")
    with contextlib.suppress(InputError):  # Doubtful ones are labels like any other.
        dates = None if chosen else dates_of(data)
    source = str(data.index.name or "the index")
    levels = [name for name in frame if name not in data or name in data.index.names]
    ranked = sorted(frame, key=lambda name: (name not in levels, not DATE_NAME.search(str(name))))
    for name in [chosen] if chosen else ranked:
        column = frame[name]
        is_text = column.dtype.kind in "OT" and not isinstance(column.dtype, pd.PeriodDtype)
        may_be = is_text or column.dtype.kind in "MO" or DATE_NAME.search(str(name))
        if dates is None and may_be and (column.nunique() > 1 or len(column) < 3):
            (dates, dayfirst), source = as_dates(column, dayfirst), str(name)
    if dates is not None:
        if dates.hasnans:
            raise InputError(
                f"lag() follows {source}, which has no date at position {dates.isna().argmax()}"
            )
        return _Times(dates.asi8, "date", source, True, dayfirst)
    whole = {str(name).lower(): name for name in frame if _is_whole(frame[name])}
    if (year := whole.get("year")) and chosen in (None, year):
        for part, count in {"month": 12, "quarter": 4, "qtr": 4}.items():
            if part in whole and frame[whole[part]].between(1, count).all():
                values = count * frame[year].to_numpy(np.int64) + frame[whole[part]].to_numpy(
                    np.int64
                )
                return _Times(values, part, f"{year} and {whole[part]}")
        return _Times(frame[year].to_numpy(np.int64), "count", year)
    nested = [name for name in levels if data.index.nlevels > 1 and name in whole.values()]
    named = [whole[word] for word in _COUNTERS if word in whole]
    for name in [chosen] if chosen in whole.values() else [*named, *nested[-1:]]:
        return _Times(frame[name].to_numpy(np.int64), "count", str(name), name in [chosen, *nested])
    return None


def _codes(frame: pd.DataFrame, unit: list[str]) -> np.ndarray:
    if not unit:
        return np.zeros(len(frame), int)
    # As text, so that 7 from a saved file is 7.0 from a table.
    labels = frame[unit].astype(str).replace(r"\.0$", "", regex=True)
    return np.asarray(labels.groupby(unit, sort=False).ngroup())


def _unit_for(frame: pd.DataFrame, times: _Times, used: Collection[str]) -> list[str] | None:
    """The one column that tells apart the rows of a time. None if the rows' order must serve."""
    found: dict[bytes, str] = {}
    if pd.Series(times.values).duplicated().mean() > 0.3:
        for name, column in frame.items():
            is_label = column.dtype.kind not in "iufM" or (_is_whole(column) and name not in used)
            if is_label and not _PARTS.search(str(name)) and column.nunique() <= len(frame) / 2:
                codes = pd.factorize(column)[0]
                if pd.MultiIndex.from_arrays([codes, times.values]).is_unique:
                    found.setdefault(codes.tobytes(), name)
    if len(found) == 1:
        return list(found.values())
    if not found and (not times.is_certain or (np.diff(times.values) >= 0).all()):
        return None
    raise InputError(
        f"{times.source} repeats, as in a panel, and lag() cannot tell which rows are one unit's. "
        f"Name the column, {_BY.format(next(iter(found.values()), 'firm'))}"
    )


def _in_blocks(frame: pd.DataFrame) -> str | None:
    """A column of labels that each fill one stretch of rows, as a panel's units do."""
    for name, column in frame.items():
        if column.dtype.kind not in "iufbM" or _UNIT_NAME.search(str(name)):
            codes = pd.factorize(column)[0]
            if 0 < codes.max() < len(frame) / 3 and (np.diff(codes) >= 0).all():
                return str(name)
    return None


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Plain data. With no `kind` of time, the rows' order serves; with no `step`, the times' does."""

    kind: str | None = None
    step: tuple[Any, ...] | None = None
    unit: list[str] = dataclasses.field(default_factory=list)
    dayfirst: bool | None = None

    @classmethod
    def of(
        cls, data: pd.DataFrame, unit: list[str], used: Collection[str]
    ) -> tuple["Timeline", list[str]]:
        """With warnings. `unit` may be empty, and `used` are the columns that a formula computes with."""
        frame, times = cls(unit=unit).marked(data), _times(data)
        if times and not pd.MultiIndex.from_arrays([_codes(frame, unit), times.values]).is_unique:
            if unit and times.is_certain:
                raise InputError(
                    f"{times.source} repeats within one {' and '.join(unit)}, so lag() has no order"
                )
            found = None if unit else _unit_for(frame, times, used)
            times, unit = (times, found) if found else (None, unit)
        step = times and _step(times, _codes(frame, unit))
        if times and (step or times.is_certain):
            return cls(times.kind, step, unit, times.dayfirst), []
        name = None if unit or data.index.nlevels > 1 else _in_blocks(frame)
        if not unit and data.index.nlevels > 1:
            raise InputError(
                "the index has several levels, and lag() cannot tell which is the time. Name a "
                f"panel's unit, {_BY.format(data.index.names[0] or 'level_0')}"
            )
        warning = (
            f"lag() takes the rows in their order, across the values of {name}. If those are the "
            f"units of a panel, say so, {_BY.format(name)}."
        )
        return cls(unit=unit), [warning] * bool(name)

    def marked(self, data: pd.DataFrame) -> pd.DataFrame:
        """With its index as columns, and with TIME if it has times of the sample's kind."""
        frame = with_index(data)
        for name in self.unit:
            if name not in frame or frame[name].hasnans:
                raise InputError(f"lag() stays within each {name!r}, so every row needs one")
        times = _times(data, self.dayfirst) if self.kind else None
        return frame.assign(**{TIME: times.values}) if times and times.kind == self.kind else frame

    def units(self, frame: pd.DataFrame) -> np.ndarray:
        return _codes(frame, self.unit)

    def earlier(self, frame: pd.DataFrame, steps: int) -> np.ndarray:
        """For each row of a marked frame, the row that is so many steps before it, or -1."""
        units = self.units(frame)
        if TIME in frame and self.step:
            places = _places(frame[TIME].to_numpy(np.int64), self.step)
        else:
            order = frame[TIME] if TIME in frame else pd.Series(range(len(frame)))
            places = order.groupby(units).rank(method="first").to_numpy(np.int64)
        if not (known := pd.MultiIndex.from_arrays([units, places])).is_unique:
            raise InputError("two rows are of the same period, so lag() has no order")
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays([units, places - steps])))


def _places(times: np.ndarray, step: tuple[Any, ...]) -> np.ndarray:
    if step[0] == "count":
        return np.asarray(times // step[1])
    return Step(*step).places(pd.DatetimeIndex(times.astype("M8[us]")))


def _step(times: _Times, units: np.ndarray) -> tuple[Any, ...] | None:
    distinct, step = np.unique(times.values), tuple[Any, ...]()
    if times.kind == "date":
        step = tuple(step_of(pd.DatetimeIndex(distinct.astype("M8[us]"))) or ())
    elif gap := usual_gap(distinct):
        step = "count", gap
    if not step:
        return None
    # Units that are each seen on days of their own may between them fill a calendar.
    order = np.lexsort((times.values, units))
    gaps = np.diff(_places(times.values, step)[order])[np.diff(units[order]) == 0]
    return step if gaps.size and np.median(gaps) == 1 else None
