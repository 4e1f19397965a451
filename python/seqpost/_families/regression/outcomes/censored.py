"""The registrations of models/tobit.cu and models/survival.cu."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqpost._data.series import finite_column, row_text
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.measure import Measure
from seqpost._priors.terms import Term, scalar
from seqpost._results.abilities import HasSurvival
from seqpost._results.display.style import MakeFigure
from seqpost._sampler.run.inner_fit import InnerFit

from ..analysis import plots
from ..analysis.survival import survival_curves
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..inner import InnerRegression
from ..model import RegressionModel
from ..rows import outcome_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAWS = ("weibull", "lognormal", "loglogistic", "exponential")
_LOG_TIME = 1
EVENT = 2
# The relative error of a few operations in single precision.
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
# A value is never moved to a limit by more than this share of the values' typical distance from it.
_NEGLIGIBLE = 1e-3
# A pile has at least so many rows, and so many times those of any value inside the range.
_LEAST_PILE = 5
_PILE_RATIO = 4


def _set_prior(model: InnerRegression, prior: Any, unscaled: Sequence[Term] = ()) -> None:
    defaults = model.defaults()
    others = [*defaults.others, *unscaled]
    terms = defaults.coefficients.terms(prior, others)
    if others and terms[-1].is_scalar and terms[-1].support[0] < 0:
        raise InputError("the prior of sigma must be on the positive numbers")
    model.set_prior(prior, terms, defaults)


def _are_at(limit: float, values: Floats, sample: Floats) -> np.ndarray:
    """Which values are the limit, but for rounding.

    A column that was ever stored in single precision keeps that rounding through any arithmetic,
    whatever its type is now.
    """
    gaps = np.abs(np.unique(sample) - limit)
    typical_gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0
    tolerance = min(_SINGLE_ROUNDING * max(abs(limit), typical_gap), _NEGLIGIBLE * typical_gap)
    are_at = np.abs(values - limit) <= tolerance
    if (sample != sample.round()).any():  # Whole numbers fit in any type, and so show none.
        inside = sample[sample != limit]
        with np.errstate(over="ignore"):
            for narrow in (np.float16, np.float32):
                if (inside.astype(narrow) == inside).all():
                    are_at |= values == float(narrow(limit))
    return np.asarray(are_at)


def _require_pile_at_limit(y: Floats, limits: tuple[float, float], name: str) -> None:
    """A pile of values just inside a limit that no row has is censoring, under a wrong limit."""
    values, counts = np.unique(y, return_counts=True)
    for side, end, limit in zip(("lower", "upper"), (0, -1), limits, strict=True):
        is_pile = counts[end] >= max(_LEAST_PILE, _PILE_RATIO * counts[1:-1].max(initial=0))
        if is_pile and math.isfinite(limit) and values[end] != limit:
            raise InputError(
                f"{name} is never at its {side} limit, {limit:.12g}, but {counts[end]:,} rows pile up "
                f"at {values[end]:.12g}. If they are censored, give {side}={values[end]:.12g}; if "
                f"not, give {side}={'-' if side == 'lower' else ''}np.inf"
            )


class _Tobit(InnerRegression):
    is_return = False
    is_scaled_by_outcome = True

    def measure(self) -> Measure:
        y, (lower, upper) = self.rows[:, 0], self.constants
        return dataclasses.replace(
            super().measure(), censoring=(y >= upper).astype(int) - (y <= lower)
        )

    def outcome_columns(self, y: Any) -> Floats:
        values, (lower, upper) = finite_column(y, outcome_name(y)), self.constants
        # New rows may be too few to show a scale, so they take the sample's.
        sample = self.rows[:, 0] if hasattr(self, "rows") else values
        for limit in filter(math.isfinite, self.constants):
            values = np.where(_are_at(limit, values, sample), limit, values)
        if (bad := np.flatnonzero((values < lower) | (values > upper))).size:
            raise InputError(
                f"{outcome_name(y)} is {values[bad[0]]:.12g} at {row_text(y, int(bad[0]))}, beyond "
                f"the limits {lower:.12g} and {upper:.12g}"
            )
        return values

    def defaults(self) -> Defaults:
        outcomes = self.first_rows(self.rows[:, :1])
        size = float(np.sqrt(np.mean(outcomes**2))) or 1.0
        spread = float(outcomes.std()) or size
        # Censoring hides some of the spread, so these are wider than a linear regression's.
        coefficients = self.coefficients(slope_sd=5 * spread, intercept_sd=5 * size)
        return Defaults(coefficients, [scalar("sigma", "lognorm", scale=spread, s=1.5)])

    def effect_unit(self) -> float:
        return 2 * float(self.as_repeated(self.rows[:, :1]).std())


class Tobit(RegressionModel):
    """y = X b + sigma e for a normal e, but seen as `lower` or `upper` wherever it passes them.

    Give one limit or both; with neither, `lower` is 0. A prior may also hold "sigma". The other
    arguments are as for `LinearRegression`.
    """

    __module__ = "seqpost"
    _kind = _Tobit
    command_line = RegressionSpec(
        {"tobit": "Censored regression, with --formula, as in tobit:lower=0,upper=1."},
        ("lower=", "upper="),
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        lower: float | None = None,
        upper: float | None = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Tobit()
        model.name = model.entry = "tobit"
        lower = (0.0 if upper is None else -math.inf) if lower is None else lower
        try:
            limits = float(lower), math.inf if upper is None else float(upper)
        except (TypeError, ValueError):
            limits = math.nan, math.nan
        if not limits[0] < limits[1]:
            raise InputError(
                f"lower and upper must be numbers in that order, not {lower!r} and {upper!r}"
            )
        model.options, model.constants = {}, limits
        X, y, _ = model.prepared(missing, X, y, weights=weights)
        model.read(X, y)
        if np.isin(seen := model.rows[:, 0], limits).all():
            raise InputError(f"{outcome_name(y)} is at a limit in every row; use sp.Probit")
        _require_pile_at_limit(seen[model.given_weights() > 0], limits, outcome_name(y))
        _set_prior(model, prior)


class Lifetimes(InnerRegression, HasSurvival):
    is_return = False
    centre = "median"
    predicted_name = "median"
    needs = ("event",)

    def survival(
        self, fit: InnerFit, data: Any, times: Any, level: float, groups: str
    ) -> pd.DataFrame:
        return survival_curves(self, fit, data, times, level, groups)

    def draw_survival(self, table: pd.DataFrame, make: MakeFigure) -> "Figure":
        return plots.draw_survival_curves(table, make)

    def draw_predictive_check(self, fit: InnerFit, make: MakeFigure) -> "Figure":
        return plots.draw_survival_check(self, fit, make)

    def measure(self) -> Measure:
        return dataclasses.replace(
            super().measure(), censoring=(self.rows[:, EVENT] == 0).astype(int)
        )

    def outcome_columns(self, y: Any) -> Floats:
        times = finite_column(y, outcome_name(y))
        if (bad := np.flatnonzero(times <= 0)).size:
            raise InputError(
                f"{outcome_name(y)} is {times[bad[0]]:g} at {row_text(y, int(bad[0]))}; a "
                "survival time is positive"
            )
        return np.column_stack([times, np.log(times), np.ones_like(times)])

    def defaults(self) -> Defaults:
        """A change of the time's units shifts its log, so the prior is centred where the logs are."""
        centre = float(self.first_rows(self.rows[:, [_LOG_TIME]]).mean())
        return Defaults(self.coefficients(centre=centre))

    def fill(self, rows: Floats, name: str, given: Any, has_outcomes: bool) -> None:
        events = finite_column(given, name)
        if (bad := np.flatnonzero((events != 0) & (events != 1))).size:
            raise InputError(
                f"event is {events[bad[0]]:g} at {row_text(given, int(bad[0]))}; it is 1 where "
                "the event was seen, and 0 where the time was censored"
            )
        rows[:, EVENT] = events


class Survival(RegressionModel):
    """log time = X b + sigma e, with right censoring. So a positive coefficient lengthens life.

    Args:
        y: the times.
        prior: as for `Logit`. A mapping may also hold "sigma", which the exponential fixes at 1.
        event: 1 where the event was seen, and 0 where the time was censored. By default all were seen.
        law: of the time: "weibull", "lognormal", "loglogistic" or "exponential".
    """

    __module__ = "seqpost"
    _kind = Lifetimes
    command_line = RegressionSpec(
        {
            "weibull": "Weibull survival times, with --formula, as in weibull:event=COLUMN.",
            "lognormal": "Log-normal survival times, with --formula, as in lognormal:event=COLUMN.",
            "loglogistic": "Log-logistic survival times, with --formula, as in loglogistic:event=COLUMN.",
            "exponential": "Exponential survival times, with --formula, as in exponential:event=COLUMN.",
        },
        ("event=",),
        name_is_law=True,
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        event: Any = None,
        law: str = "weibull",
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = Lifetimes()
        model.name = model.entry = one_of("law", law, LAWS)
        model.options = {}
        X, y, _ = model.prepared(missing, X, y, event=event, weights=weights)
        model.read(X, y)
        if not model.rows[:, EVENT].any():
            raise InputError("every time is censored, so the data say only that lives are long")
        others = [] if law == "exponential" else [scalar("sigma", "lognorm", s=1.0)]
        _set_prior(model, prior, others)
