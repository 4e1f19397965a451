"""The registration of models/garch.cu and, for all that it lacks, of models/volatility.cu."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, number_between, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasNarrowPrior, HasResiduals
from seqpost._model.compiled import BuiltIn, CompiledModel, Source, Variants
from seqpost._model.series import Series
from seqpost._model.ties import are_from_ticks, tie_warnings
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import scalar
from seqpost._readers.suspects import scale_warnings, suspect_warnings

from .garch_prior import ERRORS, RECURSIONS, Form, default_terms, require_valid

_PLAIN, _GENERAL = BuiltIn("garch"), Variants("volatility")
_STARTS = {"unconditional": 0, "sample": 1, "backcast": 3}


class _Garch(Series, HasResiduals, HasNarrowPrior):
    functions = ("log_volatility", "persistence")
    precision = "mixed"
    is_return = True

    @property
    def source(self) -> Source:  # type: ignore[override]
        return _GENERAL if self.entry.startswith(_GENERAL.stem) else _PLAIN

    @property
    def form(self) -> Form:
        return Form(**self.options.get("form", {}))

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        sd, form, p = np.exp(self.function_paths(theta)[0]), self.form, self.natural(theta)
        if names := form.variance_names:
            # The kernel's figure is made before the date's own regressors are seen.
            change = np.diff(self.rows[:, -len(names) :], axis=0, prepend=0) @ [p[n] for n in names]
            power = p.get("delta", 2)
            is_log = form.variance == "egarch"
            sd = sd * np.exp(change / 2) if is_log else (sd**power + change) ** (1 / power)
        return {"volatility": Bands(sd)}

    def residuals(self, theta: Floats) -> Floats:
        sd, form, p = self.hidden_states(theta)["volatility"].values, self.form, self.natural(theta)
        y = np.append([row[0] for row in self.options.get("held", [])], self.rows[:, 0])[:, None]
        errors = y[form.ar :] - p["mu"] - p.get("lambda", 0) * sd
        for j, name in enumerate(form.exog):
            errors -= self.rows[:, [1 + j]] * p[name]
        for i in range(1, form.ar + 1):
            errors -= p[f"ar_{i}"] * y[form.ar - i : -i]
        for t in range(self.size if form.ma else 0):
            errors[t] -= sum(p[f"ma_{i}"] * errors[t - i] for i in range(1, min(form.ma, t) + 1))
        return np.asarray(errors / sd)

    def for_optimizing(self) -> "_Garch":
        """The default prior keeps GJR's gamma positive, which the likelihood does not need."""
        wider, usual = copy.copy(self), scalar("gamma", "beta", a=1.0, b=6.0)
        signed = scalar("gamma", "norm", 0.1, 0.15)
        wider.prior = Prior(signed if term == usual else term for term in self.prior.terms)
        return wider

    def constants_for(self, start: str | float, held: Floats) -> tuple[float, ...]:
        form, y = self.form, self.rows[:, 0]
        whole = np.append(held[:, 0], y)
        lags = [whole[form.ar - i : -i] for i in range(1, form.ar + 1)]
        residuals = y - y.mean()
        if lags or form.exog:
            x = np.column_stack([np.ones(len(y)), *lags, self.rows[:, 1 : 1 + len(form.exog)]])
            residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
        if isinstance(start, str):
            how, weights = (
                _STARTS[one_of("initial_variance", start, _STARTS)],
                0.94 ** np.arange(min(75, len(y))),
            )
            recent = np.average(residuals[:75] ** 2, weights=weights)
            variance = {0: 1.0, 1: float(residuals.var()), 3: float(recent)}[how]
        else:
            how, variance = 2, number_between("initial_variance", start, 0, math.inf)
        if self.source is _PLAIN:
            return {0: (0,), 1: (1, float(y.var()), float(y.mean())), 2: (2, variance)}[how]
        every = residuals.tolist() if how == 1 and form.variance == "aparch" else []
        return how, variance, float(y.mean()) * (how == 1), *held[::-1, 0].tolist(), *every


class GARCH(CompiledModel):
    """The GARCH family. By default it is GARCH(1,1) with a constant mean and normal errors.

    The variance then follows omega + (alpha + gamma [e < 0]) e^2 + beta variance, where e = y - mu.

    Args:
        y: the returns; a Series' dates are kept.
        errors: "normal", "t", Hansen's "skew_t" or "ged", each with unit variance.
        asymmetric: include gamma, which makes it the GJR model. APARCH and EGARCH always have it.
        prior: changes to the prior, by name. The default takes its scale from the first rows.
        initial_variance: the first observation's variance. "unconditional" is
            omega / max(1 - persistence, 0.01). "sample" sets the squared residual and the variance
            before the sample to the mean squared residual, so it looks ahead, as does the arch
            package's "backcast". Or a number.
        order: (p, q), the lags of the shock and of the variance.
        ar, ma: the mean's lags. The likelihood is conditional on the first `ar` observations.
        exog: regressors in the mean.
        in_mean: add lambda times the volatility to the mean.
        variance: the recursion: "garch", "aparch" or Nelson's "egarch".
        variance_exog: regressors in the recursion, which only "egarch" lets be negative.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.
    """

    __module__ = "seqpost"

    _kind = _Garch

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
        model = self._inner = _Garch()
        model.name = "GARCH"
        form = Form(
            one_of("variance", variance, RECURSIONS),
            whole_number("order's p", order[0], 1, 12),
            whole_number("order's q", order[1], 0, 12),
            bool(asymmetric) or variance != "garch",
            one_of("errors", errors, ERRORS),
            whole_number("ar", ar, 0, 24),
            whole_number("ma", ma, 0, 12),
            bool(in_mean),
            *model.read(y, missing, exog=exog, variance_exog=variance_exog),
        )
        model.name, model.options["form"] = form.name, dataclasses.asdict(form)
        is_plain = form == Form(asymmetric=form.asymmetric, errors=errors) and errors in ERRORS[:2]
        is_plain &= not isinstance(initial_variance, str) or initial_variance != "backcast"
        model.entry = form.name if is_plain else _GENERAL.entry(*form.arguments)
        values = model.known_values()
        model.constants = model.constants_for(initial_variance, model.hold(form.ar))
        defaults = default_terms(form, model.rows)
        scaled = ["mu", "omega", *form.exog, *form.variance_names]
        model.set_prior(defaults, Prior(overridden(defaults, prior)), scaled)
        if initial_variance in ("sample", "backcast"):
            model.options["notes"] = [
                f"initial_variance={initial_variance!r} takes the first variance from later rows, "
                "so the first scores look ahead."
            ]
        require_valid(form, model.prior, model.rows)
        if errors != "normal":
            model.cdf_particles = 128
        model.warnings += scale_warnings(values, math.inf)
        model.warnings += suspect_warnings(model.rows[:, 0], model.dates)
        if errors != "normal" and not are_from_ticks(values):
            model.warnings += tie_warnings(
                values, "They sharpen the errors' peak, and so lower nu."
            )
