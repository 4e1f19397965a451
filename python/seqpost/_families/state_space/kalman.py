"""What the models share whose likelihood is the Kalman filter of csrc/include/seqpost/kalman.h."""

from typing import Any

import pandas as pd

from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.series import SingleSeries

# Each thread holds a whole covariance matrix of the state, which limits its size.
MOST_STATES = 80


class KalmanFiltered(Incomplete):
    """A model that runs a Kalman filter, and so allows missing values."""

    def resolve_precision(self, precision: str | None) -> str:
        """Always returns "double": the filter's variances are differences, and need every digit."""
        # This refuses a precision that does not exist.
        super().resolve_precision(precision)
        return "double"


class KalmanSeries(KalmanFiltered, SingleSeries):
    """A built-in model of one series. A row holds y, whether it was observed, and the regressors."""

    allows_missing_values = True

    @property
    def regressors(self) -> Floats:
        return self.rows[:, 2:]

    @property
    def is_observed(self) -> Floats:
        return self.rows[:, 1]

    def outcome_columns(self, y: Any) -> Floats:
        values = finite_table(y, "y", allow_missing=True)
        if values.shape[1] != 1:
            raise InputError(f"y must be one column, but it has {values.shape[1]}")
        return with_flags(values)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return self.with_absent_periods(*super().read_new(new), after=self.dates)
