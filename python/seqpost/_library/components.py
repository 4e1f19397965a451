"""The registration of models/components.cu."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, CloudRow
from .._ground.errors import InputError, whole_number
from .._ground.types import Floats
from .._models.compiled import CompiledModel, Variants
from .._models.definition import Bands
from .._native.hardware import cpu
from .._priors.prior import Prior
from .._priors.reading import overridden
from .._priors.terms import scalar
from .._reading.calendar import require_time_order
from .._reading.series import finite_table
from .._reading.steps import Step, absent_text, business_days, step_of
from .kalman import Layout, autoregression, diffuse_start, smoothed
from .series import Series, lag_names, slope_terms, typical_level, typical_size

_MOST_VALUES = 2 * 10**7


class _Components(Series):
    source: Variants = Variants("components")
    has_missing_values = True

    @property
    def layout(self) -> Layout:
        return Layout(*self.options["layout"])

    def own_columns(self, y: Any) -> Floats:
        values = finite_table(y, "y", allow_missing=True)
        if values.shape[1] != 1:
            raise InputError(f"y must be one column, but it has {values.shape[1]}")
        return np.hstack([np.nan_to_num(values), ~np.isnan(values)])

    def filled(
        self, rows: Floats, dates: pd.DatetimeIndex | None, after: pd.DatetimeIndex | None = None
    ) -> tuple[Floats, pd.DatetimeIndex | None]:
        """With a missing value at each absent period, from the last date `after` which they come."""
        if dates is None or not self.options.get("step"):
            return rows, dates
        require_time_order(dates)
        known = dates if after is None or after[-1] >= dates[0] else after[-1:].append(dates)
        whole = dates.append(absent := Step(*self.options["step"]).absent(known))
        order = np.argsort(whole)
        return np.pad(rows, ((0, len(absent)), (0, 0)))[order], whole[order]

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return self.filled(*super().read_new(new), self.dates)

    def observed(self) -> Floats:
        return np.where(self.rows[:, 1:2], self.rows[:, :1], np.nan)

    def _partials(self, p: Mapping[str, Floats]) -> list[Floats]:
        return [p[name] for name in _partial_names(self.layout.ar)]

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        lags = autoregression(self._partials(natural))
        return natural | dict(zip(lag_names("ar", len(lags)), lags, strict=True))

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        layout, side = self.layout, self.layout.size
        theta = theta[:, : max(_MOST_VALUES // (self.size * side**2), 16)]
        p, (engine, likelihood) = self.natural(theta), self.at(theta, cpu(1), "double")
        path = np.empty((self.size, theta.shape[1], self.states()))
        for t in range(self.size):
            likelihood.advance(t, t + 1)
            path[t] = engine.read(Array.current, len(theta) + len(CloudRow), self.states())[:, 0].T
        filtered = path[..., :side], path[..., side:].reshape(*path.shape[:2], side, side)
        y = self.observed() - p.get("mu", 0)
        for j, name in enumerate(next(iter(self.options["regressors"]), [])):
            y = y - self.rows[:, [2 + j]] * p[name]
        passes = {"": filtered, "_smoothed": smoothed(layout, p, self._partials(p), y, *filtered)}
        return {
            name + kind: Bands(mean[..., i], np.sqrt(covariance[..., i, i].clip(0)))
            for kind, (mean, covariance) in passes.items()
            for name, i in layout.places.items()
        }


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
        seasonal: the period of a seasonal whose sum over a period is noise, up to 24.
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
        model = self._definition = _Components()
        period = 0 if seasonal is None else whole_number("seasonal", seasonal, 2, 24)
        layout = Layout(bool(level), bool(trend), period, whole_number("ar", ar, 0, 8))
        if not layout.size or (trend and not level):
            raise InputError(
                "the model needs a level, a seasonal or ar terms, and a trend needs a level"
            )
        lengths = {"seasonal": period, "ar": ar}
        model.name = "_".join(["uc", *(f"{name}{lengths.get(name, '')}" for name in layout.places)])
        (columns,) = model.read(y, "raise", exog=exog)
        model.options["layout"], values = list(layout), model.known_values()
        model.entry = model.source.entry(*layout, len(columns))
        size = typical_size(np.diff(values) if level and len(values) > 2 else values)
        slopes, reach = slope_terms(columns, model.rows[:, 2:], max(size, float(values.std())))
        shares = {"irregular": 2.0, "level": 1.0, "trend": 0.25, "seasonal": 0.5, "ar": 1.0}
        defaults = [
            scalar(f"sigma_{name}", "halfnorm", scale=size * shares[name])
            for name in ("irregular", *layout.places)
        ]
        defaults += [scalar(name, "uniform", -1.0, 2.0) for name in _partial_names(layout.ar)]
        mean = scalar("mu", "norm", typical_level(values), math.hypot(4 * size, reach))
        defaults += [*[mean] * (not level), *slopes]
        scaled = [t.names[0] for t in defaults if t.family != "uniform"]
        whole = [*columns, "mu"] if columns else []
        model.set_prior(defaults, Prior(overridden(defaults, prior)), scaled, whole)
        # A holiday matters only to a seasonal of the week.
        step = step_of(model.dates) or (business_days(model.dates) if period in (5, 10) else None)
        model.options["step"] = step and list(step)
        if step and model.dates is not None and len(absent := step.absent(model.dates)):
            model.warnings += (f"{absent_text(absent)} Each is taken as a missing value.",)
            model.set_data(*model.filled(model.rows, model.dates))
        diffuse = diffuse_start(layout, model.rows[:, 1])
        model.constants = tuple(np.hstack([model.hold(len(diffuse)), diffuse]).ravel().tolist())
