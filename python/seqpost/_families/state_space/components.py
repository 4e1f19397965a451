"""The registration of models/components.cu."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.series import finite_table
from seqpost._data.steps import business_days, step_of
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands
from seqpost._model.compiled import CompiledModel, Variants
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.scaling import location_term, slope_terms, typical_level, typical_size
from seqpost._model.series import Series, lag_names
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import scalar

from . import smoother
from .component_layout import Layout, autoregression, diffuse_start

_LONGEST_PERIOD = 60
# The prior median of each SD, as a share of the size of y's first changes.
_SHARES = {"irregular": 1.0, "level": 0.5, "trend": 0.125, "seasonal": 0.25, "ar": 0.5}


class SeriesWithGaps(Incomplete, Series):
    has_missing_values = True

    def own_columns(self, y: Any) -> Floats:
        values = finite_table(y, "y", allow_missing=True)
        if values.shape[1] != 1:
            raise InputError(f"y must be one column, but it has {values.shape[1]}")
        return with_flags(values)

    def resolve_precision(self, precision: str | None) -> str:
        """The Kalman filter's variances are differences, which need every digit."""
        super().resolve_precision(precision)
        return "double"

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return self.filled(*super().read_new(new), self.dates)


class _Components(SeriesWithGaps):
    source: Variants = Variants("components")

    @property
    def layout(self) -> Layout:
        return Layout(*self.options["layout"])

    def _partials(self, p: Mapping[str, Floats]) -> list[Floats]:
        return [p[name] for name in _partial_names(self.layout.ar)]

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        lags = autoregression(self._partials(natural))
        return natural | dict(zip(lag_names("ar", len(lags)), lags, strict=True))

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        recorded = smoother.Recorded(f"{self.entry}_1", self.layout.size)
        return smoother.moments(self, recorded, theta).bands(self.layout.places)


def _partial_names(count: int) -> list[str]:
    return lag_names("ar" if count == 1 else "partial", count)


class UnobservedComponents(CompiledModel):
    """y = level + seasonal + an autoregression + x b + irregular, by the Kalman filter.

    The level, trend and seasonal start diffuse. So the likelihood, and log ML, are conditional on the
    first observations that pin them down: one, two with a trend, and a period's worth with a seasonal.

    Args:
        y: the series, in which NaN or an absent period is a missing value; its dates are kept.
        level: a random walk. Without it there is a constant, mu.
        trend: a random walk in the level's slope.
        seasonal: the period of a seasonal whose sum over a period is noise, up to 60.
        ar: the order of a stationary autoregressive component. From order 2, its prior is on the
            partial autocorrelations.
        exog: regressors.
        prior: changes to the prior, by name.
    """

    __module__ = "seqpost"

    _kind = _Components

    def __init__(
        self,
        y: Any,
        level: bool = True,
        trend: bool = False,
        seasonal: int | None = None,
        *,
        ar: int = 0,
        exog: Any = None,
        prior: Mapping[Any, Any] | None = None,
    ) -> None:
        model = self._inner = _Components()
        period = 0 if seasonal is None else whole_number("seasonal", seasonal, 2, _LONGEST_PERIOD)
        layout = Layout(bool(level), bool(trend), period, whole_number("ar", ar, 0, 8))
        if not layout.size or (trend and not level):
            raise InputError(
                "the model needs a level, a seasonal or ar terms, and a trend needs a level"
            )
        lengths = {"seasonal": period, "ar": ar}
        model.name = "_".join(["uc", *(f"{name}{lengths.get(name, '')}" for name in layout.places)])
        (columns,) = model.read(y, "raise", exog=exog)
        model.options["layout"], values = list(layout), model.first_values()
        model.entry = model.source.entry(*layout, len(columns))
        size = typical_size(np.diff(values) if level and len(values) > 2 else values)
        slopes, reach = slope_terms(columns, model.rows[:, 2:], max(size, float(values.std())))
        # The first rows may be much calmer than the rest, so these have heavy tails.
        defaults = [
            scalar(f"sigma_{name}", "halfcauchy", scale=size * _SHARES[name])
            for name in ("irregular", *layout.places)
        ]
        defaults += [scalar(name, "uniform", -1.0, 2.0) for name in _partial_names(layout.ar)]
        if not level:
            defaults.append(location_term("mu", typical_level(values), math.hypot(4 * size, reach)))
        defaults += slopes
        # A holiday matters only to a seasonal of the week.
        step = step_of(model.dates) or (business_days(model.dates) if period in (5, 10) else None)
        model.fill_gaps(step)
        diffuse = diffuse_start(layout, model.rows[:, 1])
        model.constants = tuple(np.hstack([model.hold(len(diffuse)), diffuse]).ravel().tolist())
        scaled = [term.names[0] for term in defaults if term.family != "uniform"]
        model.set_prior(defaults, Prior(overridden(defaults, prior)), scaled)
