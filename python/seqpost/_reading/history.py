"""Finds where new data leave off from the data that a fit has seen."""

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .calendar import date_text

# Vendors rescale adjusted prices after each dividend, which moves old returns by a rounding error.
# A change below this share of the series' standard deviation is not a revision.
_ROUNDING = 1e-3


def unseen_rows(
    old: Floats, old_dates: pd.DatetimeIndex | None, new: Floats, dates: pd.DatetimeIndex | None
) -> tuple[int, tuple[str, ...]]:
    """The index of the first new row, and any warnings."""
    tolerance = _ROUNDING * old.std(axis=0)
    if old_dates is None:
        if len(new) < len(old):
            return 0, ()
        same = (np.abs(new[: len(old)] - old) <= tolerance).all(axis=1)
        if same.mean() > 0.9 and not same.all():
            raise InputError(_revised(f"observation {same.argmin() + 1} has changed"))
        return len(old) * bool(same.all()), ()
    if dates is None:
        raise InputError(
            "the fit's data have dates, so the new data need them: pass a dated Series"
        )

    start = int(dates.searchsorted(old_dates[0]))
    stop = int(dates.searchsorted(old_dates[-1], side="right"))
    if start == stop:
        return stop, _gap_warning(old_dates, dates[stop:])
    shared = old_dates >= dates[0]
    if stop == len(dates):  # A file that ends early leaves the later dates unsaid, not revised.
        shared &= old_dates <= dates[-1]
    if len(odd := old_dates[shared].symmetric_difference(dates[start:stop])):
        side = "old" if odd[0] in old_dates else "new"
        raise InputError(_revised(f"{date_text(odd[0])} is only in the {side} data"))
    if (changed := np.argwhere(np.abs(new[start:stop] - old[shared]) > tolerance)).size:
        row, column = changed[0]
        was, now = old[shared][row, column], new[start + row, column]
        raise InputError(
            _revised(f"{date_text(dates[start + row])} was {was:.6g}, and is {now:.6g}")
        )
    return stop, ()


def require_seen(old: Floats, rows: Floats) -> None:
    """Each of these rows is one of the old, in any order."""
    scale = _ROUNDING * old.std(axis=0) + 1e-300
    weights = np.cos(np.arange(old.shape[1])) / np.where(np.ptp(old, axis=0) > 0, scale, np.inf)
    known, found = np.sort(old @ weights), rows @ weights
    nearest = known.searchsorted(found).clip(1, len(known) - 1)
    if (np.minimum(abs(known[nearest] - found), abs(known[nearest - 1] - found)) > 0.01).any():
        raise InputError(_revised("a row of an old date is not as it was"))


def _revised(how: str) -> str:
    return f"history has been revised: {how}. Fit the revised data afresh"


def _gap_warning(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> tuple[str, ...]:
    if len(old) < 2 or not len(new) or new[0] - old[-1] <= (old[1:] - old[:-1]).max():
        return ()
    return (
        f"The data jump from {date_text(old[-1])} to {date_text(new[0])}, a longer gap than any "
        "before. Check that no observations are missing.",
    )
