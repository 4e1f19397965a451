"""The formulas of the SciPy distributions that can be traced, each with loc 0 and scale 1."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import (
    erf,
    expit,
    gammainc,
    gammaincc,
    log_expit,
    log_ndtr,
    ndtr,
    stdtr,
    xlog1py,
    xlogy,
)

from .arrays import Traced, elementwise, elementwise_unrolled
from .nodes import PARTICLE, RANDOM, Node, as_number, operation

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class TracedRandom:
    """Makes arrays of one shape whose items are calls of the kernel's random number generator."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __call__(self, kind: str, *arguments: Any) -> Any:
        """Returns independent draws by the method of `sp::Random` that `kind` names."""

        def draw(_: Any, *scalars: Any) -> Node:
            return Node(f"random.{kind}", tuple(map(as_number, scalars)), RANDOM | PARTICLE)

        # The zeros only give the result its shape.
        return elementwise_unrolled(draw, np.zeros(self._shape), *arguments)


def _are_all_positive(*shapes: Any) -> Any:
    return functools.reduce(np.logical_and, (shape > 0 for shape in shapes), True)


@dataclasses.dataclass(frozen=True)
class StandardForm:
    """One distribution's formulas. Each takes SciPy's shape arguments last.

    `draw` takes a `TracedRandom` first, and the others take the standardised value. A distribution
    with a `cdf` and no `sf` is symmetric. `logcdf` and `logsf` are given only where they reach
    further into a tail than the logs of `cdf` and `sf` would.
    """

    log_density: Callable[..., Any]
    draw: Callable[..., Any]
    cdf: Callable[..., Any] | None = None
    # The ends of the support.
    lower: float = -math.inf
    upper: float = math.inf
    sf: Callable[..., Any] | None = None
    logcdf: Callable[..., Any] | None = None
    logsf: Callable[..., Any] | None = None
    # Says whether the shape arguments are valid.
    allows: Callable[..., Any] = _are_all_positive


def _lgamma(x: Any) -> Any:
    """Returns gammaln(x) for x > 0. A distribution's own checks deal with any other x."""
    return elementwise(operation("lgamma"), x)


def lgamma_ratio(x: Any, a: Any) -> Any:
    """Returns gammaln(x + a) - gammaln(x), without the cancellation that has where x is large."""
    if isinstance(x, Traced) or isinstance(a, Traced):
        return elementwise(operation("lgamma_ratio"), x, a)
    return special.gammaln(a) - special.betaln(x, a)


def _student_log_density(z: Any, df: Any) -> Any:
    constant = lgamma_ratio(0.5 * df, 0.5) - 0.5 * np.log(math.pi * df)
    return constant - 0.5 * (df + 1) * np.log1p(z * z / df)


def _draw_beta(random: TracedRandom, a: Any, b: Any) -> Any:
    first = random("gamma", a)
    return first / (first + random("gamma", b))


def _draw_exponential(random: TracedRandom) -> Any:
    return -np.log(random("uniform"))


def _cauchy_cdf(z: Any) -> Any:
    """Returns the distribution function. In the lower tail, 1/2 + arctan(z) / pi would cancel."""
    return np.where(z < -1, np.arctan(-1 / z) / math.pi, 0.5 + np.arctan(z) / math.pi)


# The keys of these two tables are the names in scipy.stats.
CONTINUOUS = {
    "norm": StandardForm(
        lambda z: -0.5 * z * z - HALF_LOG_2PI,
        lambda random: random("normal"),
        ndtr,
        logcdf=log_ndtr,
    ),
    "t": StandardForm(
        _student_log_density, lambda random, df: random("student_t", df), lambda z, df: stdtr(df, z)
    ),
    "cauchy": StandardForm(
        lambda z: -math.log(math.pi) - np.log1p(z * z),
        lambda random: random("student_t", 1.0),
        _cauchy_cdf,
    ),
    "laplace": StandardForm(
        lambda z: -math.log(2) - abs(z),
        lambda random: _draw_exponential(random) - _draw_exponential(random),
        lambda z: np.where(z < 0, 0.5 * np.exp(-abs(z)), 1 - 0.5 * np.exp(-abs(z))),
        logcdf=lambda z: np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-z))),
    ),
    "logistic": StandardForm(
        lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        lambda random: np.log(_draw_exponential(random) / _draw_exponential(random)),
        expit,
        logcdf=log_expit,
    ),
    "gumbel_r": StandardForm(
        lambda z: -z - np.exp(-z),
        lambda random: -np.log(_draw_exponential(random)),
        lambda z: np.exp(-np.exp(-z)),
        sf=lambda z: -np.expm1(-np.exp(-z)),
        logcdf=lambda z: -np.exp(-z),
    ),
    "uniform": StandardForm(
        lambda z: 0 * z,
        lambda random: random("uniform"),
        lambda z: z,
        lower=0,
        upper=1,
        sf=lambda z: 1 - z,
    ),
    "expon": StandardForm(
        lambda z: -z,
        _draw_exponential,
        lambda z: -np.expm1(-z),
        lower=0,
        sf=lambda z: np.exp(-z),
        logsf=lambda z: -z,
    ),
    "halfnorm": StandardForm(
        lambda z: math.log(2) - 0.5 * z * z - HALF_LOG_2PI,
        lambda random: abs(random("normal")),
        lambda z: erf(z * math.sqrt(0.5)),
        lower=0,
        sf=lambda z: 2 * ndtr(-z),
        logsf=lambda z: math.log(2) + log_ndtr(-z),
    ),
    "lognorm": StandardForm(
        lambda z, s: np.where(
            z == 0, -math.inf, -0.5 * (np.log(z) / s) ** 2 - np.log(z) - np.log(s) - HALF_LOG_2PI
        ),
        lambda random, s: np.exp(s * random("normal")),
        lambda z, s: ndtr(np.log(z) / s),
        lower=0,
        sf=lambda z, s: ndtr(-np.log(z) / s),
        logcdf=lambda z, s: log_ndtr(np.log(z) / s),
        logsf=lambda z, s: log_ndtr(-np.log(z) / s),
    ),
    "gamma": StandardForm(
        lambda z, a: xlogy(a - 1, z) - z - _lgamma(a),
        lambda random, a: random("gamma", a),
        lambda z, a: gammainc(a, z),
        lower=0,
        sf=lambda z, a: gammaincc(a, z),
    ),
    "invgamma": StandardForm(
        lambda z, a: np.where(z == 0, -math.inf, -(a + 1) * np.log(z) - 1 / z - _lgamma(a)),
        lambda random, a: 1 / random("gamma", a),
        lambda z, a: gammaincc(a, 1 / z),
        lower=0,
        sf=lambda z, a: gammainc(a, 1 / z),
    ),
    "weibull_min": StandardForm(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - abs(z) ** c,
        lambda random, c: _draw_exponential(random) ** (1 / c),
        lambda z, c: -np.expm1(-(abs(z) ** c)),
        lower=0,
        sf=lambda z, c: np.exp(-(abs(z) ** c)),
        logsf=lambda z, c: -(abs(z) ** c),
    ),
    "beta": StandardForm(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - _lgamma(a) + lgamma_ratio(b, a),
        _draw_beta,
        lower=0,
        upper=1,
    ),
}


def _is_probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _binomial_log_mass(k: Any, n: Any, p: Any) -> Any:
    log_choose = lgamma_ratio(n - k + 1, k) - _lgamma(k + 1)
    return np.where(k <= n, log_choose + xlogy(k, p) + xlog1py(n - k, -p), -math.inf)


DISCRETE = {
    "poisson": StandardForm(
        lambda k, mu: xlogy(k, mu) - mu - _lgamma(k + 1),
        lambda random, mu: random("poisson", mu),
        lower=0,
        allows=lambda mu: mu >= 0,
    ),
    "bernoulli": StandardForm(
        lambda k, p: np.log(np.where(k == 1, p, 1 - p)),
        lambda random, p: random("uniform") < p,
        lower=0,
        upper=1,
        allows=_is_probability,
    ),
    "binom": StandardForm(
        _binomial_log_mass,
        lambda random, n, p: random("binomial", n, p),
        lower=0,
        allows=lambda n, p: (n >= 0) & (np.floor(n) == n) & _is_probability(p),
    ),
    "nbinom": StandardForm(
        lambda k, n, p: lgamma_ratio(n, k) - _lgamma(k + 1) + n * np.log(p) + xlog1py(k, -p),
        lambda random, n, p: random("poisson", random("gamma", n) * (1 - p) / p),
        lower=0,
        allows=lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
}
