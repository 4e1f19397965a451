"""A one-parameter prior on the sampler's scale: its transform, native form and draws."""

import dataclasses
import math
import sys
from collections.abc import Callable

import numpy as np
from scipy.special import betaln, expit, log_ndtr

from seqpost._core import Family, Transform
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import Factor, Known, Program
from .terms import LINKED, Term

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


class ScalarPrior(Factor):
    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        self.name = term.names[0]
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
        native = self._on_natural_scale()
        if not native and transformed and not term.bounds:
            native = self._on_log_scale()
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

    def compile(self, program: Program) -> None:
        form, given = self.form, self.term.arguments
        program.add(
            form.family,
            self.name,
            size=1,
            transform=self.transform,
            loc=given.get("loc", 0.0),
            scale=given.get("scale", 1.0),
            shapes=(form.a, form.b),
            log_constant=form.log_constant,
            bounds=self.interior,
        )

    def host_log_density(self, known: Known) -> Floats | float:
        return self.term.log_density(known[self.name]) if self.on_host else 0.0

    def log_jacobian(self, theta: Floats, known: Known) -> Floats | float:
        if self.transform == Transform.between:
            return self._log_width - np.abs(theta[0]) - 2 * np.log1p(np.exp(-np.abs(theta[0])))
        return 0.0 if self.transform == Transform.none else theta[0]

    @property
    def are_bounded(self) -> np.ndarray:
        return np.array([self.transform != Transform.none])

    def unconstrain(self, known: Known) -> Floats:
        return self.to_theta(known[self.name])[None]

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        return self._draw(size, rng)[None]

    def to_natural(self, theta: Floats) -> Floats:
        if self.transform == Transform.between:
            return self.lower + (self.upper - self.lower) * expit(theta)
        with np.errstate(over="ignore"):
            ends = {Transform.above: self.lower, Transform.below: self.upper}
            sign = 1 if self.transform == Transform.above else -1
            return ends[self.transform] + sign * np.exp(theta) if self.transform in ends else theta

    def to_theta(self, x: Floats) -> Floats:
        if self.transform == Transform.none:
            return x
        with np.errstate(divide="ignore", invalid="ignore"):
            up, down = np.log(x - self.lower), np.log(self.upper - x)
            return {Transform.above: up, Transform.below: down, Transform.between: up - down}[
                self.transform
            ]

    def _draw(self, size: int, rng: np.random.Generator) -> Floats:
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
        return self.to_theta(np.clip(x, *self.interior))

    def _on_natural_scale(self) -> NativeForm | None:
        name, given = self.term.family, self.term.arguments
        shift = self._log_width - math.log(given.get("scale", 1.0))
        shift += math.log(2) * name.startswith("half")
        if self.term.bounds and name != LINKED:
            shift -= self.term.log_mass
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
