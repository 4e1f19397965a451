"""A one-parameter prior on the sampler's scale: its transform, native form and draws."""

import dataclasses
import math
import sys

import numpy as np
from scipy.special import betaln, log_ndtr

from .._core import Family, Transform
from .._ground.errors import InputError
from .._ground.types import Floats
from .terms import Term

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@dataclasses.dataclass(frozen=True)
class NativeForm:
    """The numbers that csrc/core/prior.h reads."""

    family: Family
    log_constant: float
    a: float = 0.0
    b: float = 0.0


def log_gamma_draws(shape: float, size: int, rng: np.random.Generator) -> Floats:
    """Logs of gamma variates. For a small shape the variates themselves underflow."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


class ScalarPrior:
    def __init__(self, term: Term, transformed: bool) -> None:
        self.term = term
        self.lower, self.upper = term.support
        bounds = (math.isfinite(self.lower), math.isfinite(self.upper))
        self.transform = {
            (True, True): Transform.between,
            (True, False): Transform.above,
            (False, True): Transform.below,
        }.get(bounds if transformed else (False, False), Transform.none)
        # The kernel's Jacobian leaves out the interval's width.
        between = self.transform == Transform.between
        self._log_width = math.log(self.upper - self.lower) if between else 0.0
        native = self._on_natural_scale() or (self._on_log_scale() if transformed else None)
        self.on_host = native is None
        self.form = native or NativeForm(Family.flat, self._log_width)

    @property
    def interior(self) -> tuple[float, float]:
        """The least and greatest normal doubles strictly inside the support."""
        tiny = sys.float_info.min
        return (
            max(math.nextafter(self.lower, math.inf), self.lower + tiny),
            min(math.nextafter(self.upper, -math.inf), self.upper - tiny),
        )

    def unconstrain(self, x: Floats) -> Floats:
        if self.transform == Transform.none:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            up, down = np.log(x - self.lower), np.log(self.upper - x)
            return {Transform.above: up, Transform.below: down, Transform.between: up - down}[
                self.transform
            ]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        form = self.form
        if form.family == Family.lognormal:
            return form.b + form.a * rng.standard_normal(size)
        if form.family == Family.gamma:
            return form.b + log_gamma_draws(form.a, size, rng)
        if form.family == Family.inverse_gamma:
            return form.b - log_gamma_draws(form.a, size, rng)
        if form.family == Family.beta:
            return log_gamma_draws(form.a, size, rng) - log_gamma_draws(form.b, size, rng)
        x = self.term.draw(size, rng)
        if not ((x >= self.lower) & (x <= self.upper)).all():
            raise InputError(f"the prior of {self.term.names[0]} drew NaN, or outside its support")
        return self.unconstrain(np.clip(x, *self.interior))

    def _on_natural_scale(self) -> NativeForm | None:
        name, given = self.term.family, self.term.arguments
        shift = self._log_width - math.log(given.get("scale", 1.0))
        shift += math.log(2) * name.startswith("half")
        if name in ("norm", "halfnorm"):
            return NativeForm(Family.normal, shift - _LOG_SQRT_2PI)
        if name == "truncnorm":
            log_mass = _log_normal_mass(given["a"], given["b"])
            return NativeForm(Family.normal, shift - _LOG_SQRT_2PI - log_mass)
        if name in ("t", "cauchy", "halfcauchy") and math.isfinite(dof := given.get("df", 1.0)):
            return NativeForm(
                Family.student_t, shift - betaln(dof / 2, 0.5) - math.log(dof) / 2, dof
            )
        if name == "laplace":
            return NativeForm(Family.laplace, shift - math.log(2))
        return NativeForm(Family.flat, shift) if name == "uniform" else None

    def _on_log_scale(self) -> NativeForm | None:
        name, given = self.term.family, self.term.arguments
        log_scale = math.log(given.get("scale", 1.0))
        a = given.get("a", 1.0)
        if name == "lognorm":
            s = given["s"]
            return NativeForm(Family.lognormal, -_LOG_SQRT_2PI - math.log(s), s, log_scale)
        if name in ("gamma", "expon"):
            return NativeForm(Family.gamma, -math.lgamma(a) - a * log_scale, a, log_scale)
        if name == "invgamma":
            return NativeForm(Family.inverse_gamma, a * log_scale - math.lgamma(a), a, log_scale)
        if name == "beta":
            return NativeForm(Family.beta, -betaln(a, given["b"]), a, given["b"])
        return None


def _log_normal_mass(low: float, high: float) -> float:
    if low > 0:  # The lower tail is where the digits are.
        low, high = -high, -low
    return float(log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high))))
