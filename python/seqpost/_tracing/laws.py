"""What a traced function gets in place of SciPy's distributions.

`Family` stands in for the likes of `stats.norm`, and `Law` for `stats.norm(loc, scale)`.
"""

import functools
import math
from typing import Any

import numpy as np

from .arrays import Traced, elementwise
from .distributions import CONTINUOUS, DISCRETE, HALF_LOG_2PI, TracedRandom
from .nodes import Node, Untraceable

_STANDARD_FORMS = CONTINUOUS | DISCRETE


def _square(scale: Any) -> Any:
    """Squares a scale. If that is the root of a variance, the kernel then never takes the root."""
    return scale.args[0] if isinstance(scale, Node) and scale.op == "sqrt" else scale * scale


class Law:
    """Stands in for a frozen SciPy distribution, and has the same methods for densities and tails."""

    def __init__(self, family: Any, /, *args: Any, **keywords: Any) -> None:
        self._name = getattr(family, "name", type(family).__name__)
        if self._name not in _STANDARD_FORMS:
            raise Untraceable(f"it uses stats.{self._name}")
        self._standard = _STANDARD_FORMS[self._name]
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, args, strict=False)) | keywords
        arguments = [Traced(given[key]) for key in keys]
        *self._shapes, self._loc, self._scale = arguments
        self.shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        self.has_cdf = self._standard.cdf is not None
        self.is_discrete = self._name in DISCRETE

    def _restrict(self, z: Any, values: Any, below: float, above: float) -> Any:
        """Puts `below` and `above` outside the support, and NaN where an argument is invalid."""
        if math.isfinite(self._standard.lower):
            values = np.where(z < self._standard.lower, below, values)
        if math.isfinite(self._standard.upper):
            values = np.where(z > self._standard.upper, above, values)
        is_valid = np.logical_and(self._scale > 0, self._standard.allows(*self._shapes))
        return np.where(is_valid, values, math.nan)

    def logpdf(self, x: Any) -> Any:
        gap, scale = Traced(x) - self._loc, self._scale
        if self._name == "norm":
            # The log of an invalid scale is NaN already, so this common case needs no checks.
            variance = elementwise(_square, scale)
            return -0.5 * (gap * gap / variance) - (np.log(scale) + HALF_LOG_2PI)
        z = gap / scale
        log_density = self._standard.log_density(z, *self._shapes) - np.log(scale)
        if self.is_discrete:
            log_density = np.where(np.floor(z) < z, -math.inf, log_density)
        return self._restrict(z, log_density, -math.inf, -math.inf)

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    logpmf = logpdf
    pmf = pdf

    def _tail(self, x: Any, is_upper: bool, is_log: bool) -> Any:
        """Returns the probability below x, or above it, or the log of either."""
        standard = self._standard
        if standard.cdf is None:
            raise Untraceable(f"it uses the distribution function of stats.{self._name}")
        z = (Traced(x) - self._loc) / self._scale
        far_below, far_above = (-math.inf, 0.0) if is_log else (0.0, 1.0)
        if is_upper and standard.sf is not None:
            tail, log_tail = standard.sf, standard.logsf
            far_below, far_above = far_above, far_below
        else:
            tail, log_tail = standard.cdf, standard.logcdf
            if is_upper:  # The distribution is symmetric.
                z = -z
        if not is_log:
            values = tail(z, *self._shapes)
        elif log_tail is not None:
            values = log_tail(z, *self._shapes)
        else:
            values = np.log(tail(z, *self._shapes))
        return self._restrict(z, values, far_below, far_above)

    cdf = functools.partialmethod(_tail, is_upper=False, is_log=False)
    sf = functools.partialmethod(_tail, is_upper=True, is_log=False)
    logcdf = functools.partialmethod(_tail, is_upper=False, is_log=True)
    logsf = functools.partialmethod(_tail, is_upper=True, is_log=True)

    def draw(self) -> Any:
        """Returns the expressions of one random draw."""
        standard_draw = self._standard.draw(TracedRandom(self.shape), *self._shapes)
        return self._loc + self._scale * standard_draw


class Family:
    """Stands in for one of SciPy's families, such as `stats.norm`."""

    def __init__(self, family: Any) -> None:
        self._family = family

    def __call__(self, *args: Any, **keywords: Any) -> Law:
        return Law(self._family, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        """Turns `stats.norm.logpdf(x, loc)` into `stats.norm(loc).logpdf(x)`, and so on."""
        if not hasattr(Law, name):
            raise Untraceable(f"it calls a distribution's {name}")
        return lambda x, *args, **keywords: getattr(self(*args, **keywords), name)(x)
