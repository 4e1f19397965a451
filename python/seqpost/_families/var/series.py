"""Holds a VAR's series and regressors, and reads further ones."""

from typing import Annotated, Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._data.labels import select_model_columns
from seqpost._data.series import aligned_tables
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.several_series import SeveralSeries
from seqpost._model.stored_fields import Stored

from .prior import (
    ar1_residuals,
)
from .system import System

# A burst is suggested where two series move by this many robust SDs at once.
_BURST_SDS = 10
# This many times the median absolute value estimates a normal distribution's SD.
_SD_PER_MEDIAN = 1.4826


class VARSeries(SeveralSeries):
    """The complete rows of a VAR, with the parts of its prior that are not estimated.

    A row holds the series and then any exogenous regressors. `presample_rows` are the first lags.
    """

    is_return = False

    # An exogenous regressor that came without a name has "".
    exog_names: Annotated[list[str], Stored("exog")]
    # The first row of a burst of volatility, counting from the sample's first.
    burst_row: Annotated[int | None, Stored("burst")]
    # `System` describes the next three.
    own_lag_means: Annotated[list[float], Stored("means")]
    psi: Annotated[list[float], Stored("psi")]
    fixed_precisions: Annotated[list[float], Stored("others")]

    @property
    def system(self) -> System:
        """The data and the prior's fixed parts, laid out as one regression."""
        return System(
            names=self.series_names,
            first_lags=np.array(self.presample_rows),
            rows=self.rows,
            own_lag_means=self.own_lag_means,
            psi=self.psi,
            fixed_precisions=self.fixed_precisions,
            calm_size=len(self.calm_series),
        )

    @property
    def calm_series(self) -> Floats:
        """The series in the sample, up to any burst."""
        return self.rows[: self.burst_row, : len(self.outcomes)]

    def outcome_names(self) -> tuple[str, ...]:
        return self.outcomes

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        """Reads `(Y, exog)`, or one table in which the regressors can be found by name."""
        if isinstance(new, tuple):
            series, exog = new
        elif all(self.exog_names):
            series = exog = new
        else:
            raise InputError(f"the data of {self.name} are (Y, exog)")
        parts = {"the new data": self.series_of(series)}
        if self.exog_names:
            parts["exog"] = select_model_columns(exog, self.exog_names, "exog")
        tables, dates = aligned_tables(parts, first_has_gaps=True)
        return np.hstack(tables), dates

    def burst_warnings(self) -> tuple[str, ...]:
        """Suggests a burst at the first date at which two series make an extreme move together."""
        residuals = ar1_residuals(self.calm_series)
        # The second term keeps the SD positive for a series that seldom moves.
        robust_sds = _SD_PER_MEDIAN * np.median(abs(residuals), axis=0) + 0.05 * residuals.std(0)
        is_extreme = abs(residuals) / robust_sds > _BURST_SDS
        joint_moves = np.flatnonzero(is_extreme.sum(axis=1) >= 2)
        if not joint_moves.size:
            return ()
        names = np.array(self.outcomes)[is_extreme[joint_moves[0]]]
        row = int(joint_moves[0]) + 1  # The sample's first row has no residual.
        when = str(row + len(self.presample_rows))
        if self.dates is not None:
            when = repr(date_text(self.dates[row]))
        return (
            f"{', '.join(names)} move by over {_BURST_SDS} of their usual SDs at once, which can "
            f"wreck a VAR. Try burst={when}.",
        )
