"""Leaves rows out of a user's own model, for cross-validation."""

import copy

import pandas as pd

from seqpost._data.calendar import dates_of
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy
from seqpost._model.inner import InnerModel
from seqpost._model.users_data import OfUsersData
from seqpost._results.loo.ability import LeavesOut

# The warning for a model whose code seqpost cannot read. The blank is the name of that code.
DOUBT_OF_INDEPENDENCE = (
    "Leaving rows out is right only if {} reads no other row's outcome, which cannot be "
    "checked. If it does, the model is a time series, so use fit.log_score."
)
DATED = "its rows have dates (if their order means nothing, give it the data without them)"


def are_distinct_dates(index: pd.Index | None) -> bool:
    """Returns whether each row has a date of its own, as in a time series but not in a panel."""
    if index is None or not index.is_unique:
        return False
    try:
        return dates_of(pd.Series(0, index)) is not None
    except InputError:  # Doubtful dates are labels like any other.
        return False


def why_in_time(model: InnerModel, has_state: bool) -> str:
    """Returns what makes a user's model a time series, or else ""."""
    if has_state:
        return "it carries a state from row to row"
    if model.dates is not None:
        return DATED
    return ""


class UsersKernel(OfUsersData, LeavesOut):
    """A user's compiled model. Without a state, each row's density depends on that row alone."""

    def why_in_time(self) -> str:
        return why_in_time(self, isinstance(self, Noisy) or self.states() > 0)

    def without(self, taken: Floats) -> InnerModel:
        smaller = copy.copy(self)
        smaller.set_data(self.rows[taken == 0], None)
        return smaller
