"""The registration of models/garch.cu."""

import math
from collections.abc import Mapping
from typing import Any

from .._ground.errors import InputError, number_between, one_of
from .._models.compiled import BuiltIn, Compiled, CompiledModel
from .._priors.prior import Prior
from .._priors.reading import overridden, read_terms
from .._priors.terms import scalar
from .._reading.series import reading_options, return_series, scale_warnings


class _Garch(Compiled):
    source = BuiltIn("garch")
    functions = ("log_volatility", "persistence")
    precision = "mixed"


class GARCH(CompiledModel):
    """GARCH(1,1) with a constant mean, for log returns as fractions.

    The variance follows omega + (alpha + gamma [e < 0]) e^2 + beta variance, where e = y - mu.

    Args:
        y: the returns; a Series' dates are kept.
        errors: "normal", or "t" for Student-t with nu degrees of freedom and unit variance.
        asymmetric: include gamma, which makes it the GJR model.
        prior: changes to the prior of mu, omega, alpha, gamma, beta and nu.
        initial_variance: the first observation's variance. "unconditional" is
            omega / max(1 - persistence, 0.01). "sample" sets the squared residual and the variance
            before the sample to the mean squared residual, so it looks ahead. Or a number.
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
    ) -> None:
        model = self._definition = _Garch()
        one_of("errors", errors, ("normal", "t"))
        model.name = model.entry = f"{'gjr' if asymmetric else 'garch'}_{errors}"
        model.options = reading_options(y)
        values, dates = return_series(y)
        model.set_data(values, dates)
        if not isinstance(initial_variance, str):
            model.constants = (2, number_between("initial_variance", initial_variance, 0, math.inf))
        elif one_of("initial_variance", initial_variance, ("unconditional", "sample")) == "sample":
            model.constants = (1, float(values.var()), float(values.mean()))
        else:
            model.constants = (0,)

        defaults = [
            scalar("mu", "norm", scale=0.001),
            scalar("omega", "lognorm", scale=2e-6, s=2.0),
            scalar("alpha", "beta", a=1.0, b=6.0),
            *([scalar("gamma", "beta", a=1.0, b=6.0)] if asymmetric else []),
            scalar("beta", "beta", a=6.0, b=1.5),
            *([scalar("nu", "gamma", loc=2.0, scale=5.0, a=2.0)] if errors == "t" else []),
        ]
        model.prior = Prior(overridden(defaults, prior))
        for term in model.prior.terms:
            least = {"omega": 0, "alpha": 0, "beta": 0, "nu": 2}.get(term.names[0], -math.inf)
            if term.is_scalar and term.support[0] < least:
                raise InputError(f"the prior of {term.names[0]} must keep it above {least}")
        if errors == "t":
            model.cdf_particles = 128
        rescaled = any("omega" in term.names for term in read_terms(prior or {}))
        model.warnings = scale_warnings(values, math.inf if rescaled else 0.01)
