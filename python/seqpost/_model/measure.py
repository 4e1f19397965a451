"""Describes what a likelihood is a density of. Only models that agree on it have a Bayes factor."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats

from .row_identity import RowIdentity


@dataclasses.dataclass(frozen=True, eq=False)
class Measure:
    """The data that a likelihood explains, and the way in which it counts them.

    A model derives this from what it holds, so a file need not store it.
    """

    # The values that the likelihood explains, as (rows, series), with NaN for a missing one.
    # Rows on which it only conditions, such as the first lags, are left out.
    outcomes: Floats
    # True if each outcome is given a probability, and False if a density. None where only the
    # user's code knows.
    is_discrete: bool | None = None
    # If the outcomes are codes for categories, each code's label.
    categories: tuple[str, ...] = ()
    # For each row: -1 if the outcome is only known to be at most its value, 1 if at least, 2 if
    # it lies between its value and `upper`, and otherwise 0. A censored row is given a probability,
    # though the others have a density.
    censoring: np.ndarray | None = None
    # For each row, the end of the interval in which its outcome lies, or 0 if it has none.
    upper: Floats | None = None
    # For each row, the value that its outcome had to pass to be in the sample, or 0.
    entry: Floats | None = None
    # How many times each row was seen.
    weights: Floats | None = None
    # For each row, the number of trials whose successes the outcome counts.
    trials: Floats | None = None
    # The regressors by name, but only where the rows have no order. They identify a row that has
    # another place in another model's data.
    regressors: Mapping[str, Floats] | None = None
    # Which rows of its frame a regression used, where that is known.
    identity: RowIdentity | None = None
    # How many first states have a flat prior, whose density is an arbitrary constant.
    diffuse_states: int = 0
    # The sum of log F_inf over the diffuse steps, which changes with those states' units. None
    # if it is unknown, or depends on the parameters.
    diffuse_log_volume: float | None = None
    # Whether the sample's means were subtracted, and then taken as known.
    is_prefiltered: bool = False
    # False where the user declared outcomes that are more or fewer than the likelihood's densities.
    is_covered: bool = True
    # Where the predictive record is by group and not by row: the row at which each group's
    # density is given, indexed by the groups' labels.
    groups: pd.Series | None = None
