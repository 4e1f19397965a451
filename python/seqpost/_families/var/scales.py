"""Scales a VAR's prior to its sample, so that an updated model is the same as one that is built anew."""

import copy
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.hindsight import HasHindsight
from seqpost._model.scaling import regressor_spread
from seqpost._model.stored_fields import Stored
from seqpost._priors.prior import Prior

from .prior import (
    ar1_variances,
    fixed_precisions,
    psi_prior,
    rows_needed_for_scales,
)
from .series import VARSeries


class ScaledToSample(VARSeries, HasHindsight):
    """A VAR whose prior takes its scales from the whole sample or, for scores, from the first rows."""

    # Whether the prior's scales come from the whole sample, and so move as that grows.
    has_hindsight: Annotated[bool, Stored("has_hindsight")] = False

    def appended(self, rows: Floats, dates: pd.DatetimeIndex | None) -> Compiled:
        longer = super().appended(rows, dates)
        assert isinstance(longer, ScaledToSample)
        longer.adapt_to_sample()
        longer.warnings = tuple(dict.fromkeys(longer.warnings + longer.burst_warnings()))
        return longer

    def through(self, size: int) -> Self:
        shorter = copy.copy(self)
        shorter.set_data(self.rows[:size], None if self.dates is None else self.dates[:size])
        shorter.adapt_to_sample()
        return shorter

    def for_scores(self) -> "ScaledToSample | None":
        """Returns the model with its prior scaled to the first rows, or None if it already is."""
        if not self.has_hindsight:
            return None
        spreads = np.array([regressor_spread(x) for x in self.rows[:, len(self.outcomes) :].T])
        # A regressor that moves only in the first lags has no spread in the sample.
        exog_variances = np.where(spreads > 0, spreads**2, self._exog_variances())
        early = copy.copy(self)
        early.set_scales(ar1_variances(self.calm_series[: self.scaled_rows()]), exog_variances)
        early.has_hindsight = False
        return early

    def adapt_to_sample(self) -> None:
        """Sets all that depends on the rows."""
        if self.has_hindsight:
            self.set_scales(ar1_variances(self.calm_series), self._exog_variances())
            self.scaled_prior = {
                "names": ["the coefficients and the covariance"],
                "rows": rows_needed_for_scales(self.calm_series),
            }

    def _exog_variances(self) -> Floats:
        all_rows = np.vstack([self.presample_rows, self.rows])
        return np.asarray(all_rows[:, len(self.outcomes) :].var(axis=0))

    def set_scales(self, psi: Floats, exog_variances: Floats) -> None:
        """Sets the prior's scales. An estimated psi's prior moves too, unless the user gave it."""
        terms = list(self.prior.terms)
        for name, old_psi, new_psi in zip(self.outcomes, self.psi, psi.tolist(), strict=True):
            default = psi_prior(name, old_psi)
            if default in terms:
                terms[terms.index(default)] = psi_prior(name, new_psi)
        self.prior = Prior(terms)
        self.psi = psi.tolist()
        self.fixed_precisions = fixed_precisions(exog_variances)

        # The kernel does not read `constants`, but a design recognises its model by them.
        burst_row = -1 if self.burst_row is None else self.burst_row
        parts: Any = psi, self.own_lag_means, self.presample_rows, burst_row
        self.constants = tuple(np.concatenate(parts, axis=None).tolist())

    def notes(self) -> list[str]:
        if not self.has_hindsight:
            return super().notes()
        return [
            "The prior was scaled to the data. Predictive scores are of a prior that was scaled to "
            f"the first {self.scaled_rows():,} observations, so they do not add up to log ML."
        ]
