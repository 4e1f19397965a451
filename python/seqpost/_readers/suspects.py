"""Returns that are more likely faults of the data than moves of the market."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, dates_of, in_time_order
from seqpost._data.frames import as_pandas, is_pandas
from seqpost._data.series import finite_column
from seqpost._ground.types import Floats

_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 1000])
_REPAIR = "sp.repair_returns(y), read_returns(repair=True) or --repair"


class Suspect(NamedTuple):
    """`shift` is what the fault added to the return at `place`. A bad price takes it off the next."""

    place: int
    shift: float
    is_price: bool
    cause: str


def _usual_size(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return 1.48 * float(np.median(sizes)) if sizes.size else 0.0


@np.errstate(all="ignore")
def suspects(values: Floats) -> list[Suspect]:
    usual, found = _usual_size(values), list[Suspect]()
    unit = 100 if usual > 0.25 else 1  # Percentages.
    for place in np.flatnonzero(np.abs(values) > max(0.6 * unit, 10 * usual)).tolist():
        if len(values) < 10 or (found and found[-1].is_price and found[-1].place == place - 1):
            continue
        move, following = values[place] / unit, values[place + 1 : place + 2].sum() / unit
        ratio = int(_RATIOS[np.abs(np.log(_RATIOS) - abs(move)).argmin()])
        is_round = abs(math.log(ratio) - abs(move)) < 0.03 + min(4 * usual / unit, 0.1)
        shift = unit * math.copysign(math.log(ratio), move)
        if abs(move + following) < 0.2 * abs(move):
            times = ratio if is_round else round(math.exp(min(abs(move), 50)), 1)
            cause = f"one price about {times:,} times too {'high' if move > 0 else 'low'}"
            found.append(
                Suspect(place, shift if is_round else unit * (move - following) / 2, True, cause)
            )
        elif is_round:
            cause = f"{ratio}:1 split" if move < 0 else f"1:{ratio} reverse split"
            cause = "a change of units" if ratio >= 100 else f"an unadjusted {cause}"
            found.append(Suspect(place, shift, False, cause))
    return found


def _when(place: int, dates: pd.DatetimeIndex | None) -> str:
    return f"at observation {place + 1:,}" if dates is None else f"on {date_text(dates[place])}"


def repeats_its_last_day(dates: pd.DatetimeIndex | None) -> bool:
    """As a daily download does whose last row is a live price."""
    if dates is None or len(dates) < 4:
        return False
    days = dates.normalize()
    return bool(days[-1] == days[-2] and days[:-1].is_unique)


def suspect_warnings(values: Floats, dates: pd.DatetimeIndex | None) -> tuple[str, ...]:
    found = suspects(values)
    said = [
        f"The return {_when(place, dates)} is {values[place]:.2f}, which looks like {cause}. If it is, "
        f"adjust it with {_REPAIR}."
        for place, _, _, cause in found[:5]
    ]
    said += [f"{len(found) - 5} more returns look like such faults."] * (len(found) > 5)
    if dates is not None and repeats_its_last_day(dates):
        said.append(f"The last row repeats {dates[-1].date()}, perhaps with a live price; drop it.")
    return tuple(said)


def repair_returns(y: Any) -> Any:
    """A copy of these log returns without the unadjusted splits and bad prices that a fit warns of.

    A real move of the same size cannot be told from a split, so read the warning first. For a
    Series, `attrs["notes"]` says what was changed.
    """
    (y,) = in_time_order(as_pandas(y))
    values, dates, notes = finite_column(y, "y"), dates_of(y), []
    for place, shift, is_price, cause in suspects(values):
        values[place] -= shift
        values[place + 1 : place + 1 + is_price] += shift
        notes.append(f"Adjusted for {cause} {_when(place, dates)}.")
    if not is_pandas(y):
        return values
    repaired = pd.Series(values, y.index, name=getattr(y, "name", None))
    repaired.attrs = y.attrs | {"notes": [*y.attrs.get("notes", []), *notes]}
    return repaired


def scale_warnings(values: Floats, typical: float) -> tuple[str, ...]:
    """Warns of a series that is far from the size of return that the prior expects.

    The fit keeps the warning, but it is also given at once: such a fit can take very long.
    """
    if len(values) > 10 and values.min() > 0 and values.mean() > 2 * np.diff(values).std():
        advice = (
            "The series looks like prices, not returns: every value is positive. Pass "
            "np.log(prices).diff().dropna(), or read the file with sp.read_returns."
        )
    elif (size := _usual_size(values)) > 20 * typical:
        advice = (
            f"The returns look like percentages: their size is about {size:.2g}, and the prior "
            f"expects about {typical:.2g}. Divide them by 100, or change the prior."
        )
    else:
        return ()
    warnings.warn(advice, stacklevel=3)
    return (advice,)
