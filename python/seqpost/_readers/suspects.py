"""Finds and repairs returns that are more likely faults of the data than moves of the market."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, dates_of, in_time_order
from seqpost._data.frames import as_pandas, is_pandas
from seqpost._data.series import finite_column
from seqpost._ground.types import Floats

# The ratios of common splits, and of changes of units such as pence for pounds.
_ROUND_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
# A suspect log return is at least this large, which is a little less than that of a 2:1 split.
_SMALLEST_SUSPECT = 0.6
# In a shorter series nothing is suspect, since its usual size is unknown.
_FEWEST_RETURNS = 10
# Returns whose usual size is above this are taken to be percentages.
_LARGEST_FRACTION = 0.25
# Further suspects are only counted.
_MOST_NAMED = 5
_HOW_TO_REPAIR = "sp.repair_returns(y), read_returns(repair=True) or --repair"


class Suspect(NamedTuple):
    """A return that looks like a fault."""

    place: int
    # What the fault added to the return.
    shift: float
    # Whether it is one bad price, which also takes the shift off the next return.
    is_bad_price: bool
    cause: str


def _usual_size(values: Floats) -> float:
    """Estimates the SD robustly, from the median size of the returns that are not zero."""
    sizes = np.abs(values[values != 0])
    return 1.48 * float(np.median(sizes)) if sizes.size else 0.0


@np.errstate(all="ignore")
def find_suspects(values: Floats) -> list[Suspect]:
    """Returns the log returns that look like an unadjusted split, or like one bad price."""
    if len(values) < _FEWEST_RETURNS:
        return []
    usual = _usual_size(values)
    unit = 100 if usual > _LARGEST_FRACTION else 1
    is_large = np.abs(values) > max(_SMALLEST_SUSPECT * unit, 10 * usual)
    suspects: list[Suspect] = []
    for place in np.flatnonzero(is_large).tolist():
        if suspects and suspects[-1].is_bad_price and suspects[-1].place == place - 1:
            continue  # This is only the way back from the bad price.
        suspect = _diagnose(values, place, usual, unit)
        if suspect:
            suspects.append(suspect)
    return suspects


def _diagnose(values: Floats, place: int, usual: float, unit: int) -> Suspect | None:
    """Returns the fault that would explain one large return, if any. `unit` is 100 for percent."""
    move = values[place] / unit
    next_move = values[place + 1 : place + 2].sum() / unit
    ratio = int(_ROUND_RATIOS[np.abs(np.log(_ROUND_RATIOS) - abs(move)).argmin()])
    # The day's real return comes on top of the fault, so the ratio is only nearly round.
    is_round = abs(math.log(ratio) - abs(move)) < 0.03 + min(4 * usual / unit, 0.1)
    round_shift = unit * math.copysign(math.log(ratio), move)

    is_reversed = abs(move + next_move) < 0.2 * abs(move)
    if is_reversed:
        times = ratio if is_round else round(math.exp(min(abs(move), 50)), 1)
        shift = round_shift if is_round else unit * (move - next_move) / 2
        cause = f"one price about {times:,} times too {'high' if move > 0 else 'low'}"
        return Suspect(place, shift, True, cause)
    if not is_round:
        return None
    if ratio >= 100:
        cause = "a change of units"
    elif move < 0:
        cause = f"an unadjusted {ratio}:1 split"
    else:
        cause = f"an unadjusted 1:{ratio} reverse split"
    return Suspect(place, round_shift, False, cause)


def _describe_place(place: int, dates: pd.DatetimeIndex | None) -> str:
    return f"at observation {place + 1:,}" if dates is None else f"on {date_text(dates[place])}"


def repeats_its_last_day(dates: pd.DatetimeIndex | None) -> bool:
    """Returns whether only the last day occurs twice, as when a download ends with a live price."""
    if dates is None or len(dates) < 4:
        return False
    days = dates.normalize()
    return bool(days[-1] == days[-2] and days[:-1].is_unique)


def suspect_warnings(values: Floats, dates: pd.DatetimeIndex | None) -> tuple[str, ...]:
    """Returns a warning for each of the first few suspects, and for a live price at the end."""
    suspects = find_suspects(values)
    sentences = [
        f"The return {_describe_place(place, dates)} is {values[place]:.2f}, which looks like "
        f"{cause}. If it is, adjust it with {_HOW_TO_REPAIR}."
        for place, _, _, cause in suspects[:_MOST_NAMED]
    ]
    if len(suspects) > _MOST_NAMED:
        sentences.append(f"{len(suspects) - _MOST_NAMED} more returns look like such faults.")
    if dates is not None and repeats_its_last_day(dates):
        sentences.append(
            f"The last row repeats {dates[-1].date()}, perhaps with a live price; drop it."
        )
    return tuple(sentences)


def repair_returns(y: Any) -> Any:
    """Removes from log returns the unadjusted splits and bad prices that a fit warns of.

    A real move of the same size cannot be told from a split, so read the warning first.

    Args:
        y: Log returns, as a series or an array.

    Returns:
        A repaired copy, oldest first. For a Series, `attrs["notes"]` says what was changed.

    Examples:
        >>> import seqpost as sp
        >>> returns = sp.datasets.sp500().iloc[:100].copy()
        >>> returns["1990-03-01"] -= 0.693  # The price halves, as in a split.
        >>> sp.repair_returns(returns).attrs["notes"]
        ['Adjusted for an unadjusted 2:1 split on 1990-03-01.']
    """
    (y,) = in_time_order(as_pandas(y))
    values, dates = finite_column(y, "y"), dates_of(y)
    notes = []
    for place, shift, is_bad_price, cause in find_suspects(values):
        values[place] -= shift
        if is_bad_price:
            values[place + 1] += shift
        notes.append(f"Adjusted for {cause} {_describe_place(place, dates)}.")
    if not is_pandas(y):
        return values
    repaired = pd.Series(values, y.index, name=getattr(y, "name", None))
    repaired.attrs = y.attrs | {"notes": [*y.attrs.get("notes", []), *notes]}
    return repaired


def scale_warnings(values: Floats, typical: float) -> tuple[str, ...]:
    """Warns of a series that is far from the `typical` size of return that the prior expects.

    The fit keeps the warning, but it is also given at once, since such a fit can take very long.
    """
    size = _usual_size(values)
    if len(values) > 10 and values.min() > 0 and values.mean() > 2 * np.diff(values).std():
        advice = (
            "The series looks like prices, not returns: every value is positive. Pass "
            "np.log(prices).diff().dropna(), or read the file with sp.read_returns."
        )
    elif size > 20 * typical:
        advice = (
            f"The returns look like percentages: their size is about {size:.2g}, and the prior "
            f"expects about {typical:.2g}. Divide them by 100, or change the prior."
        )
    else:
        return ()
    warnings.warn(advice, stacklevel=3)
    return (advice,)
