"""The default prior of the paper's EGARCH, and how it is adapted to other returns.

Durham and Geweke (2013) state their prior, in Table 1, for daily returns as fractions. It is
converted for daily percentages, and scaled to the data for returns that are not daily.
"""

import math

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats
from seqpost._model.scaling import SCALING_ROWS, mean_scale, typical_size
from seqpost._model.series import indexed_names
from seqpost._priors.terms import Term, scalar

# The mean and standard deviation of each kind of parameter's normal prior.
Normals = dict[str, tuple[float, float]]

TABLE_1: Normals = {
    "theta1": (0.0, 1.0),
    "theta2": (math.log(0.01), 1.0),
    "theta3": (math.atanh(0.95), 1.0),
    "theta4": (math.log(0.1), 1.0),
    "theta5": (0.0, 0.2),
    "theta6": (0.0, 1.0),
    "theta7": (0.0, 1.0),
    "theta8": (0.0, 1.0),
}
# The kinds that each factor has. The first, its persistence, is what the factors are ordered by.
FACTOR_KINDS = ("theta3", "theta4", "theta5")
# The kinds that each component has. The first, its scale, is what the components are ordered by.
COMPONENT_KINDS = ("theta8", "theta6", "theta7")

# The paper cuts off a component's log scale below, which keeps the likelihood bounded.
_THETA8_RANGE = (-3.0, math.inf)
# Where many returns are tied, this range keeps the components' widths within a factor of 12.
_THETA8_RANGE_WITH_TIES = (-1.25, 1.25)

# The smallest typical size of daily returns, as fractions.
_CALMEST = 0.001
# The largest, for a series whose dates show it to be daily.
_WILDEST = 0.06
# The largest for a series without dates, since larger returns may well be monthly.
_WILDEST_UNDATED = 0.025
# Above this size, a series without dates gets a note that it was taken to be daily.
_DOUBTFUL_UNDATED = 0.015
# Returns that are not daily are taken to be percentages above this size.
_SMALLEST_PERCENTAGES = 0.2
# Fewer returns than this may be calm or wild by chance, so they are taken to be daily.
_FEWEST_TO_JUDGE = 10
_MICROSECONDS_A_DAY = 86400e6


def names_by_kind(factors: int, components: int) -> dict[str, list[str]]:
    """Returns the names of the parameters of each kind, in the kernel's order."""
    names = {"theta1": ["theta1"], "theta2": ["theta2"]}
    names |= {kind: indexed_names(kind, factors) for kind in sorted(FACTOR_KINDS)}
    names |= {kind: indexed_names(kind, components) for kind in sorted(COMPONENT_KINDS)}
    return names


def daily_unit(values: Floats, dates: pd.DatetimeIndex | None) -> float | None:
    """Returns 1 for daily fractions, 100 for daily percentages, and None if they are not daily.

    Daily returns in another power of 100 give that power.
    """
    size = typical_size(values)
    unit = 100.0 ** math.floor(math.log(size / _CALMEST, 100))
    if len(values) < _FEWEST_TO_JUDGE:
        return max(unit, 1.0)
    if dates is None:
        return unit if size / unit < _WILDEST_UNDATED else None
    days_apart = np.median(np.diff(dates.asi8[:SCALING_ROWS])) / _MICROSECONDS_A_DAY
    is_daily = 0.5 < days_apart < 4.5
    return unit if is_daily and size / unit < _WILDEST else None


def unit_of_losses(values: Floats, unit: float | None) -> float:
    """Returns the number that stands for a return of 100%, given what `daily_unit` returned."""
    if unit is not None:
        return max(unit, 1.0)
    return 100.0 if typical_size(values) > _SMALLEST_PERCENTAGES else 1.0


def adapted_table(values: Floats, unit: float | None) -> Normals:
    """Returns Table 1 with the mean and the volatility in the units of these returns."""
    if unit is None:
        mean_sd, volatility = 1000 * mean_scale(values), typical_size(values)
    else:
        mean_sd, volatility = unit, 0.01 * unit
    return TABLE_1 | {"theta1": (0.0, mean_sd), "theta2": (math.log(volatility), 1.0)}


def default_terms(names: dict[str, list[str]], table: Normals, has_ties: bool) -> list[Term]:
    """Returns the prior of each parameter that `names_by_kind` lists."""
    low, high = _THETA8_RANGE_WITH_TIES if has_ties else _THETA8_RANGE
    terms = []
    for kind, of_kind in names.items():
        for name in of_kind:
            if kind == "theta8":
                terms.append(scalar(name, "truncnorm", *table[kind], a=low, b=high))
            else:
                terms.append(scalar(name, "norm", *table[kind]))
    return terms


def notes_on_units(values: Floats, unit: float | None, has_dates: bool) -> list[str]:
    """Returns what the summary says of how the returns were read.

    Without dates, volatile days look like calm months, and the two have different priors.
    """
    if unit is None:
        if has_dates:
            return []
        return [
            "The series has no dates, and is too volatile to be taken for daily returns. If it is "
            "daily, give it its dates or pass adapt_prior=False, for the paper's prior."
        ]
    notes = []
    if unit != 1:
        units = "percentages" if unit == 100 else f"{unit:g} times fractions"
        notes.append(f"The returns were taken for {units}, and the paper's prior was converted.")
    if not has_dates and typical_size(values) / unit > _DOUBTFUL_UNDATED:
        notes.append(
            "The series has no dates, and its size is that of daily returns, so it has the paper's "
            "prior. If it is weekly or monthly, give it its dates, and the prior is scaled to it."
        )
    return notes
