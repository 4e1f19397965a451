"""The prior of one parameter with fixed arguments: its transform, its kernel's form and its draws."""

import dataclasses
import math
import sys

import numpy as np
from scipy.special import betaln, expit

from seqpost._core import Family, Transform
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import DrawnSoFar, Factor, Natural, Program
from .terms import LINKED, Term
from .truncation import log_normal_mass

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Each of these families is a gamma variate once raised to this power, or to its argument `c`.
_GAMMA_POWERS = {"gamma": 1.0, "expon": 1.0, "invgamma": -1.0, "gengamma": 1.0, "weibull_min": 1.0}


@dataclasses.dataclass(frozen=True)
class NativeForm:
    """A density as csrc/core/prior.h has it: a family, its constant and up to two arguments."""

    family: Family
    log_constant: float
    a: float = 0.0
    b: float = 0.0


def log_gamma_draws(shape: float, size: int, rng: np.random.Generator) -> Floats:
    """Draws the logs of gamma variates. For a small shape, the variates themselves would underflow."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape


def _transform_for(lower: float, upper: float) -> Transform:
    """Returns the map from the whole line onto this interval."""
    if math.isfinite(lower) and math.isfinite(upper):
        return Transform.between
    if math.isfinite(lower):
        return Transform.above
    return Transform.below if math.isfinite(upper) else Transform.none


class ScalarPrior(Factor):
    """One parameter's prior. With `transformed`, a bounded parameter is sampled as a log or a logit."""

    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        self.name = term.names[0]
        self.lower, self.upper = term.support
        self.transform = _transform_for(self.lower, self.upper) if transformed else Transform.none
        # The kernel's Jacobian leaves out the interval's width, so that goes into the constant.
        is_between = self.transform == Transform.between
        self._log_width = math.log(self.upper - self.lower) if is_between else 0.0
        form = self._form_on_samplers_scale() if transformed and not term.bounds else None
        form = form or self._form_on_natural_scale()
        self.on_host = form is None
        # For a density that is left to the host, the kernel still adds the Jacobian.
        self.form = form or NativeForm(Family.flat, self._log_width)

    def _form_on_natural_scale(self) -> NativeForm | None:
        """Returns the form of a family whose density the kernel evaluates at the natural value."""
        family, given = self.term.family, self.term.arguments
        constant = self._log_width - math.log(given.get("scale", 1.0))
        if family.startswith("half"):
            constant += math.log(2)
        if self.term.bounds and family != LINKED:
            constant -= self.term.log_mass

        if family in ("norm", "halfnorm"):
            return NativeForm(Family.normal, constant - _LOG_SQRT_2PI)
        if family == "truncnorm":
            log_mass = log_normal_mass(given["a"], given["b"])
            return NativeForm(Family.normal, constant - _LOG_SQRT_2PI - log_mass)
        dof = given.get("df", 1.0)
        if family in ("t", "cauchy", "halfcauchy") and math.isfinite(dof):
            constant = constant - betaln(dof / 2, 0.5) - math.log(dof) / 2
            return NativeForm(Family.student_t, constant, dof)
        if family == "laplace":
            return NativeForm(Family.laplace, constant - math.log(2))
        if family == "uniform":
            return NativeForm(Family.flat, constant)
        if family == "beta":
            a, b = given["a"], given["b"]
            return NativeForm(Family.beta_at_value, constant - betaln(a, b), a, b)
        if family in _GAMMA_POWERS:
            a, power = given.get("a", 1.0), given.get("c", _GAMMA_POWERS[family])
            constant += math.log(abs(power)) - math.lgamma(a)
            return NativeForm(Family.generalised_gamma, constant, a, power)
        return None

    def _form_on_samplers_scale(self) -> NativeForm | None:
        """Returns the form of a family whose density the kernel evaluates at the log or the logit.

        That stays accurate where the natural value has rounded onto its bound.
        """
        family, given = self.term.family, self.term.arguments
        log_scale = math.log(given.get("scale", 1.0))
        a = given.get("a", 1.0)
        if family == "lognorm":
            s = given["s"]
            return NativeForm(Family.lognormal, -_LOG_SQRT_2PI - math.log(s), s, log_scale)
        if family in ("gamma", "expon"):
            return NativeForm(Family.gamma, -math.lgamma(a) - a * log_scale, a, log_scale)
        if family == "invgamma":
            return NativeForm(Family.inverse_gamma, a * log_scale - math.lgamma(a), a, log_scale)
        if family == "beta":
            return NativeForm(Family.beta, -betaln(a, given["b"]), a, given["b"])
        return None

    @property
    def interior(self) -> tuple[float, float]:
        """The least and the greatest normal doubles that are strictly inside the support."""
        tiny = sys.float_info.min
        return (
            max(math.nextafter(self.lower, math.inf), self.lower + tiny),
            min(math.nextafter(self.upper, -math.inf), self.upper - tiny),
        )

    def to_natural(self, theta: Floats) -> Floats:
        """Maps values from the sampler's scale to the natural one."""
        if self.transform == Transform.none:
            return theta
        if self.transform == Transform.between:
            return self.lower + (self.upper - self.lower) * expit(theta)
        with np.errstate(over="ignore"):
            distance = np.exp(theta)
            is_above = self.transform == Transform.above
            return self.lower + distance if is_above else self.upper - distance

    def to_theta(self, x: Floats) -> Floats:
        """Maps values from the natural scale to the sampler's."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.transform == Transform.above:
                return np.log(x - self.lower)
            if self.transform == Transform.below:
                return np.log(self.upper - x)
            if self.transform == Transform.between:
                return np.log(x - self.lower) - np.log(self.upper - x)
        return x

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        return self._draw_theta(size, rng)[None]

    def _draw_theta(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws directly on the sampler's scale where possible, so that nothing underflows."""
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
            raise InputError(f"the prior of {self.name} drew NaN, or outside its support")
        return self.to_theta(np.clip(x, *self.interior))

    def unconstrain(self, natural: Natural) -> Floats:
        return self.to_theta(natural[self.name])[None]

    def compile(self, program: Program) -> None:
        program.add(
            self.form.family,
            self.name,
            size=1,
            transform=self.transform,
            loc=self.term.arguments.get("loc", 0.0),
            scale=self.term.arguments.get("scale", 1.0),
            shapes=(self.form.a, self.form.b),
            log_constant=self.form.log_constant,
            bounds=self.interior,
        )

    def host_log_density(self, natural: Natural) -> Floats | float:
        return self.term.log_density(natural[self.name]) if self.on_host else 0.0

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats | float:
        if self.transform == Transform.between:
            return self._log_width - np.abs(theta[0]) - 2 * np.log1p(np.exp(-np.abs(theta[0])))
        return 0.0 if self.transform == Transform.none else theta[0]

    @property
    def are_bounded(self) -> np.ndarray:
        return np.array([self.transform != Transform.none])
