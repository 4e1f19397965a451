"""Drops the returns of intraday prices that span a night or a weekend, when the market was closed."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._ground.text import counted

# The choices for `overnight=`.
OVERNIGHT = ("drop", "keep")
# Prices are intraday if a quarter of them come within this time of the one before.
_LONGEST_BAR = pd.Timedelta(hours=12)
# A break for lunch is shorter than this. Nights are found by length, since stamps may be in any zone.
_SHORTEST_NIGHT = pd.Timedelta(hours=3)


def without_nights(returns: Any, start: pd.Timestamp) -> Any:
    """Returns a dated series or frame without its overnight returns, and with a note of them.

    `start` is the time of the price before the first return. Daily data are returned unchanged.
    """
    spans = pd.Series(returns.index.insert(0, start)).diff().iloc[1:]
    bar = spans.quantile(0.25, interpolation="lower")
    is_night = np.asarray((spans > 2 * bar) & (spans >= _SHORTEST_NIGHT))
    if bar >= _LONGEST_BAR or not is_night.any():
        return returns
    note = (
        f"Dropped {counted(int(is_night.sum()), 'overnight return')}, first to "
        f"{date_text(returns.index[is_night.argmax()])}, since a night is no bar like the others; "
        "overnight='keep' keeps them."
    )
    within_sessions = returns[~is_night]
    within_sessions.attrs = returns.attrs | {"notes": [*returns.attrs["notes"], note]}
    return within_sessions
