"""The step of a regular index, and the periods that are absent from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .calendar import date_text

_DAY = 86_400_000_000


class Step(NamedTuple):
    """So many months, weeks, business days or microseconds."""

    unit: str
    size: int

    def places(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Numbers the periods, so that neighbours differ by one."""
        days = dates.as_unit("us").asi8 // _DAY
        match self.unit:
            case "month":
                counts = np.asarray(12 * dates.year + dates.month - 1, np.int64)
            case "week":
                counts = (days + 3) // 7
            case "business day":
                counts = np.busday_count(np.datetime64(0, "D"), days.astype("M8[D]"))
            case _:
                counts = dates.as_unit("us").asi8
        return np.asarray(counts // self.size)

    def absent(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """The periods that lie between these increasing dates."""
        gaps, is_end = np.diff(self.places(dates)), dates.is_month_end.all()
        offset = {
            "month": lambda n: pd.offsets.MonthEnd(n) if is_end else pd.DateOffset(months=n),
            "week": lambda n: pd.Timedelta(weeks=n),
            "business day": pd.offsets.BDay,
            "microsecond": lambda n: pd.Timedelta(microseconds=n),
        }[self.unit]
        found = [
            dates[i] + offset(k * self.size)
            for i in np.flatnonzero(gaps > 1)
            for k in range(1, gaps[i])
        ]
        return pd.DatetimeIndex(found, name="date").as_unit("us")


def usual_gap(counts: np.ndarray) -> int | None:
    """That of increasing whole numbers, if at least half have it and the others are multiples."""
    if len(counts) < 3:
        return None
    least = int((gaps := np.diff(counts)).min())
    return least if least > 0 and not (gaps % least).any() and np.median(gaps) == least else None


def step_of(dates: pd.DatetimeIndex | None) -> Step | None:
    """None for irregular dates, and for trading days or hours, which have gaps by nature."""
    if dates is None or len(dates) < 3 or not dates.is_monotonic_increasing:
        return None
    days, found = np.median(np.diff(dates.as_unit("us").asi8)) / _DAY, []
    for unit, shortest in {"month": 28, "week": 7, "microsecond": 0}.items():
        if days >= shortest and (size := usual_gap(Step(unit, 1).places(dates))):
            found.append(Step(unit, size))
    if not found:
        return None
    step = min(found, key=lambda step: np.ptp(step.places(dates)))
    if step.unit != "microsecond" or step.size > _DAY:
        return step
    weekdays = min(np.ptp(dates.as_unit("us").asi8 // _DAY) + 1, 7) if step.size < _DAY else 7
    is_full = len(dates) > 0.75 * (np.ptp(step.places(dates)) + 1)
    return step if is_full and dates.day_of_week.nunique() == weekdays else None


def business_days(dates: pd.DatetimeIndex | None) -> Step | None:
    step = Step("business day", 1)
    if dates is None or (dates.day_of_week > 4).any():
        return None
    return step if usual_gap(step.places(dates)) == 1 else None


def absent_text(absent: pd.DatetimeIndex) -> str:
    count = "1 period is" if len(absent) == 1 else f"{len(absent):,} periods are"
    return f"{count} absent from the dates, first {date_text(absent[0])}."


def gap_warnings(dates: pd.DatetimeIndex | None, first: int = 0) -> tuple[str, ...]:
    """For a model that has no missing values, from observation `first` on."""
    if (
        dates is None
        or not (step := step_of(dates))
        or not len(absent := step.absent(dates[first:]))
    ):
        return ()
    return (
        f"{absent_text(absent)} This model has no missing values, so it takes the observations "
        "on either side of a gap as neighbours.",
    )
