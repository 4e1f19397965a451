"""The GARCH family.

models/garch.cu has the four commonest members, and models/volatility.cu has any other.
"""

import copy
import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import Annotated, Any, cast

import numpy as np

from seqpost._ground.errors import InputError, number_between, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasNarrowPrior, HasResiduals
from seqpost._model.compiled import CompiledModel
from seqpost._model.series import SingleSeries
from seqpost._model.sources import BuiltIn, Source, Variants
from seqpost._model.stored_fields import Stored
from seqpost._model.ties import tie_warnings, ties_are_from_ticks
from seqpost._priors.prior import Prior
from seqpost._priors.reading import override_terms
from seqpost._priors.terms import scalar
from seqpost._readers.suspects import scale_warnings, suspect_warnings
from seqpost._results.abilities import Presented

from .command_line import GarchSpec
from .garch_form import ERRORS, RECURSIONS, Form, StoredForm
from .garch_prior import POSITIVE_GAMMA, default_terms, require_valid

_BASIC_SOURCE = BuiltIn("garch")
_GENERAL_SOURCE = Variants("volatility")
# The arch package's backcast is a weighted mean of so many first squared residuals,
_BACKCAST_ROWS = 75
# with weights that fall by this factor from each row to the next.
_BACKCAST_DECAY = 0.94
# Any distribution function but the normal's is costly, so the PIT uses so many particles a group.
_CDF_PARTICLES = 128


class _Start(enum.IntEnum):
    """How the recursion starts. The kernels read the number as their first constant."""

    UNCONDITIONAL = 0
    SAMPLE = 1
    GIVEN = 2
    BACKCAST = 3


_NAMED_STARTS = {
    "unconditional": _Start.UNCONDITIONAL,
    "sample": _Start.SAMPLE,
    "backcast": _Start.BACKCAST,
}


class _Garch(SingleSeries, HasResiduals, HasNarrowPrior, Presented):
    """The inner model of `GARCH`. A row holds y, the mean's regressors and the variance's."""

    functions = ("log_volatility", "persistence")
    precision = "mixed"
    is_return = True

    stored_form: Annotated[StoredForm, Stored("form")]

    @property
    def form(self) -> Form:
        return Form(**self.stored_form)

    @property
    def source(self) -> Source:  # type: ignore[override]
        return _GENERAL_SOURCE if self.entry.startswith(_GENERAL_SOURCE.stem) else _BASIC_SOURCE

    def title(self) -> str:
        return self.form.title

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return {"volatility": Bands(self._volatility(theta))}

    def _volatility(self, theta: Floats) -> Floats:
        """Returns each observation's conditional standard deviation, as (size, draws)."""
        volatility = np.exp(self.function_paths(theta)[0])
        names = self.form.variance_coefficient_names
        if not names:
            return np.asarray(volatility)
        # The kernel's figure is made before the date's own regressors are seen, so it takes them
        # to stay as they were. This adds the effect of their change.
        p = self.natural(theta)
        regressor_changes = np.diff(self.rows[:, -len(names) :], axis=0, prepend=0)
        effect = regressor_changes @ [p[name] for name in names]
        if self.form.variance == "egarch":
            return np.asarray(volatility * np.exp(effect / 2))
        power = p.get("delta", 2)
        return np.asarray((volatility**power + effect) ** (1 / power))

    def _lags_of_y(self) -> list[Floats]:
        """Returns y at each lag of the autoregression, which starts from the presample."""
        order = self.form.ar
        y = np.append([row[0] for row in self.presample_rows], self.rows[:, 0])
        return [y[order - lag : -lag] for lag in range(1, order + 1)]

    def residuals(self, theta: Floats) -> Floats:
        form, p = self.form, self.natural(theta)
        volatility = self._volatility(theta)
        errors = self.rows[:, :1] - p["mu"] - p.get("lambda", 0) * volatility
        for column, name in enumerate(form.exog, start=1):
            errors -= self.rows[:, [column]] * p[name]
        for lag, lagged_y in enumerate(self._lags_of_y(), start=1):
            errors -= p[f"ar_{lag}"] * lagged_y[:, None]
        if form.ma:
            for t in range(self.size):
                lags = range(1, min(form.ma, t) + 1)
                errors[t] -= sum(p[f"ma_{lag}"] * errors[t - lag] for lag in lags)
        return np.asarray(errors / volatility)

    def for_optimizing(self) -> "_Garch":
        """Lets GJR's gamma be negative, as the likelihood does and the default prior does not."""
        signed_gamma = scalar("gamma", "norm", 0.1, 0.15)
        wider = copy.copy(self)
        wider.prior = Prior(
            signed_gamma if term == POSITIVE_GAMMA else term for term in self.prior.terms
        )
        return wider

    def _least_squares_residuals(self) -> Floats:
        """Returns what a constant, the lags of y and the mean's regressors leave of y."""
        y, lags = self.rows[:, 0], self._lags_of_y()
        if not lags and not self.form.exog:
            return np.asarray(y - y.mean())
        x = np.column_stack([np.ones(len(y)), *lags, self.rows[:, 1 : 1 + len(self.form.exog)]])
        return np.asarray(y - x @ np.linalg.lstsq(x, y, rcond=None)[0])

    def start_constants(self, initial_variance: str | float) -> tuple[float, ...]:
        """Returns the constants that start the recursion, as the model's kernel lists them."""
        if isinstance(initial_variance, str):
            start = _NAMED_STARTS[one_of("initial_variance", initial_variance, _NAMED_STARTS)]
            variance = 1.0
        else:
            start = _Start.GIVEN
            variance = number_between("initial_variance", initial_variance, 0, math.inf)

        y = self.rows[:, 0]
        if self.source is _BASIC_SOURCE:
            if start is _Start.SAMPLE:
                return start.value, float(y.var()), float(y.mean())
            return (start.value, variance) if start is _Start.GIVEN else (start.value,)

        residuals, mean = self._least_squares_residuals(), 0.0
        if start is _Start.SAMPLE:
            variance, mean = float(residuals.var()), float(y.mean())
        elif start is _Start.BACKCAST:
            first = residuals[:_BACKCAST_ROWS]
            variance = float(np.average(first**2, weights=_BACKCAST_DECAY ** np.arange(len(first))))
        latest_first = [row[0] for row in reversed(self.presample_rows)]
        constants = (start.value, variance, mean, *latest_first)
        if start is _Start.SAMPLE and self.form.variance == "aparch":
            # The mean of the residuals' powers depends on delta and gamma, so the kernel takes it.
            return *constants, *residuals.tolist()
        return constants


class GARCH(CompiledModel):
    """The GARCH family, for returns whose volatility comes in clusters.

    By default it is GARCH(1,1) with a constant mean and normal errors. With e = y - mu, the next
    variance is omega + (alpha + gamma [e < 0]) e^2 + beta times this one.

    Args:
        y: the returns. A Series keeps its dates.
        errors: "normal", "t", Hansen's "skew_t" or "ged". Each has unit variance.
        asymmetric: whether to include gamma, which makes it the GJR model. APARCH and EGARCH
            always have it.
        prior: changes to the prior, by name. The default takes its scale from the first rows.
        initial_variance: the first observation's variance, as a number or a rule. "unconditional"
            is omega / max(1 - persistence, 0.01). "sample" sets the squared residual and the
            variance before the sample to the mean squared residual. "backcast" is the arch
            package's rule. Those two look ahead.
        order: (p, q), the number of lags of the shock and of the variance.
        ar: the number of lags of y in the mean. The likelihood is conditional on that many first
            observations.
        ma: the number of lagged errors in the mean.
        exog: regressors in the mean.
        in_mean: whether to add lambda times the volatility to the mean.
        variance: the recursion, which is "garch", "aparch" or Nelson's "egarch".
        variance_exog: regressors in the recursion. Only "egarch" lets them be negative.
        missing: "raise" refuses a row with a missing value. "drop" leaves such rows out, and the
            fit says how many.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.GARCH(sp.datasets.sp500(), "t", asymmetric=True)
        >>> model.parameter_names
        ('mu', 'omega', 'alpha', 'gamma', 'beta', 'nu')
    """

    __module__ = "seqpost"
    _kind = _Garch
    command_line = GarchSpec()

    def __init__(
        self,
        y: Any,
        errors: str = "normal",
        *,
        asymmetric: bool = False,
        prior: Mapping[Any, Any] | None = None,
        initial_variance: str | float = "unconditional",
        order: tuple[int, int] = (1, 1),
        ar: int = 0,
        ma: int = 0,
        exog: Any = None,
        in_mean: bool = False,
        variance: str = "garch",
        variance_exog: Any = None,
        missing: str = "raise",
    ) -> None:
        if not (isinstance(order, tuple | list) and len(order) == 2):
            raise InputError(f"order must be a pair (p, q), not {order!r}")
        form = Form(
            variance=one_of("variance", variance, RECURSIONS),
            p=whole_number("order's p", order[0], 1, 12),
            q=whole_number("order's q", order[1], 0, 12),
            asymmetric=bool(asymmetric) or variance != "garch",
            errors=one_of("errors", errors, ERRORS),
            ar=whole_number("ar", ar, 0, 24),
            ma=whole_number("ma", ma, 0, 12),
            in_mean=bool(in_mean),
        )
        model = self._inner = _Garch()
        # The full name depends on the regressors, so errors in reading them use this one.
        model.name = "GARCH"
        in_the_mean, in_the_variance = model.read(
            y, missing, exog=exog, variance_exog=variance_exog
        )
        form = dataclasses.replace(form, exog=in_the_mean, variance_exog=in_the_variance)
        model.name = form.name
        model.stored_form = cast(StoredForm, dataclasses.asdict(form))

        start_rule = initial_variance if isinstance(initial_variance, str) else None
        if form.is_basic and start_rule != "backcast":
            model.entry = form.name
        else:
            model.entry = _GENERAL_SOURCE.entry(*form.template_arguments)
        values = model.known_values()
        model.split_off_presample(form.ar)
        model.constants = model.start_constants(initial_variance)
        if start_rule in ("sample", "backcast"):
            model.add_note(
                f"initial_variance={start_rule!r} takes the first variance from later rows, "
                "so the first scores look ahead."
            )

        defaults = default_terms(form, model.rows)
        scaled = ["mu", "omega", *form.exog, *form.variance_coefficient_names]
        model.set_prior(Prior(override_terms(defaults, prior)), defaults, scaled)
        require_valid(form, model.prior, model.rows)

        model.warnings += scale_warnings(values, math.inf)
        model.warnings += suspect_warnings(model.rows[:, 0], model.dates)
        if errors != "normal":
            model.cdf_particles = _CDF_PARTICLES
            if not ties_are_from_ticks(values):
                consequence = "They sharpen the errors' peak, and so lower nu."
                model.warnings += tie_warnings(values, consequence)
