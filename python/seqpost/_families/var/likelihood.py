"""Connects a vector autoregression to its kernel, models/var.cu."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.sources import Variants
from seqpost._native.hardware import require_memory

from .scales import ScaledToSample
from .system import Hyperparameters

# The kernel is given a triangular factor of the data after every so many rows. This is its kSpacing.
_FACTOR_SPACING = 8
# Each particle holds all of a burst's rows, since its own hyperparameters weigh them.
_MOST_BURST_ROWS = 400
# Room for those rows is rounded up to a multiple of this, so that an update seldom compiles anew.
_BURST_ROOM = 64


class VARLikelihood(ScaledToSample):
    """The likelihood of a VAR's hyperparameters, with its coefficients and covariance integrated out."""

    source = Variants("var")
    cdf_particles = 128
    is_double_only = True

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        super().set_data(rows, dates)
        self._forget_kernel_constants()

    def adapt_to_sample(self) -> None:
        super().adapt_to_sample()
        self.entry = self._kernel_variant()

    def set_scales(self, psi: Floats, exog_variances: Floats) -> None:
        super().set_scales(psi, exog_variances)
        self._forget_kernel_constants()

    def _kernel_variant(self) -> str:
        """Returns the name of the kernel for these sizes, after checking that they can be held."""
        system = self.system
        burst_size = self.size - system.calm_size
        if burst_size > _MOST_BURST_ROWS:
            raise InputError(
                f"a burst may be followed by up to {_MOST_BURST_ROWS} rows, not {burst_size:,}"
            )
        # The triangular factors take 8 bytes a value, and are copied twice on their way.
        factor_values = system.width**2 * (self.size // _FACTOR_SPACING + 2)
        require_memory(
            24 * factor_values, f"a VAR of {self.size:,} rows and {system.width} columns"
        )
        dummy_rows = system.series_count + 1
        weighted_rows = dummy_rows + math.ceil(burst_size / _BURST_ROOM) * _BURST_ROOM
        return self.source.entry(system.series_count, system.width, weighted_rows)

    def kernel_data(self) -> tuple[Floats, Floats]:
        """The kernel finds the data among its constants, so each of its rows is just a number."""
        return np.arange(self.size, dtype=float)[:, None], self._kernel_constants

    @functools.cached_property
    def _kernel_constants(self) -> Floats:
        """The constants, in the order that the comment at the top of models/var.cu gives."""
        system, names = self.system, self.prior.names
        estimates_psi = f"psi[{self.outcomes[0]}]" in names
        parts: Any = (
            [system.lags, "mu" in names, "delta" in names, estimates_psi],
            [system.calm_size, self.size],
            system.precisions(),
            self.psi,
            system.dummy_rows(),
            system.data(),
            system.triangular_factors(_FACTOR_SPACING),
        )
        return np.asarray(np.concatenate(parts, axis=None))

    def _forget_kernel_constants(self) -> None:
        vars(self).pop("_kernel_constants", None)

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        """The usual budget, divided by the cost of a row. One factorisation serves all the rows."""
        cost_of_sample = max(self.system.width**3 / 4, 20 * self.size)
        return int(Compiled.most_evaluations * self.size / cost_of_sample)

    def is_ordered(self) -> bool:
        """The whole sample costs no more than one row, so the record waits until it is asked for."""
        return False

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its few hyperparameters need none"

    def has_fixed_past(self) -> bool:
        """An update is a new fit, which costs no more than carrying the old one on."""
        return False

    def hyperparameters(
        self, natural: Floats, rng: np.random.Generator, rows_seen: int, end: int
    ) -> Hyperparameters:
        """Returns the parameters by name, with all that fixes the volatility up to row `end`."""
        return self.prior.named(natural)
