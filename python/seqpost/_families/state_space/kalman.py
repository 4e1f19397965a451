"""What the models share whose likelihood is the Kalman filter of csrc/include/seqpost/kalman.h."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands
from seqpost._model.compiled import Compiled
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.series import SingleSeries
from seqpost._results.abilities import ForecastsConditionally
from seqpost._results.conditioning import LinearSystem

from . import smoother
from .conditional import kalman_system

# Each thread holds a whole covariance matrix of the state, which limits its size.
MOST_STATES = 80


class KalmanFiltered(Incomplete, ForecastsConditionally):
    """A model that runs a Kalman filter, and so allows missing values."""

    # The filter's variances are differences, and need every digit.
    is_double_only = True

    @abc.abstractmethod
    def state_positions(self) -> Mapping[str, int]:
        """Returns where each state that has a name is in the filter's state."""

    @abc.abstractmethod
    def recording(self) -> tuple[Compiled, smoother.Recorded]:
        """Returns the model to run, and the entry of its source that records the filter's work."""

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return smoother.moments(*self.recording(), theta).bands(self.state_positions())

    def forecast_positions(self) -> Mapping[str, int]:
        """Returns the states' positions by the names that they have in a forecast or a scenario."""
        return self.state_positions()

    def unobserved_variables(self) -> Sequence[str]:
        return list(self.forecast_positions())

    def linear_system(
        self,
        theta: Floats,
        first: int,
        rows: Floats,
        names: Sequence[str],
        drivers: Sequence[str],
        rng: np.random.Generator,
    ) -> LinearSystem:
        return kalman_system(
            *self.recording(), self.forecast_positions(), theta, first, rows, names
        )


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
