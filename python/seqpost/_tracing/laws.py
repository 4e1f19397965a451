"""SciPy's distributions on traced arrays, and a multivariate normal that both kinds of array suit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammainc, gammaln, log_ndtr, ndtr, stdtr, xlog1py, xlogy

from .arrays import Traced, each
from .nodes import PARTICLE, RANDOM, Node, Untraceable, as_number

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Dice:
    """Draws of this shape, as calls of the kernel's generator."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __call__(self, kind: str, *arguments: Any) -> Any:
        def one(_: Any, *given: Any) -> Node:
            return Node(f"random.{kind}", tuple(map(as_number, given)), RANDOM | PARTICLE)

        return each(one, np.zeros(self._shape), *arguments)


@dataclasses.dataclass(frozen=True)
class _Standard:
    """With loc 0 and scale 1. Each function takes the shape arguments last."""

    log_density: Callable[..., Any]
    draw: Callable[..., Any]
    cdf: Callable[..., Any] | None = None
    lower: float = -math.inf
    upper: float = math.inf


def _student(z: Any, df: Any) -> Any:
    constant = gammaln(0.5 * (df + 1)) - gammaln(0.5 * df) - 0.5 * np.log(math.pi * df)
    return constant - 0.5 * (df + 1) * np.log1p(z * z / df)


def _beta_draw(dice: Dice, a: Any, b: Any) -> Any:
    first = dice("gamma", a)
    return first / (first + dice("gamma", b))


def _exponential(dice: Dice) -> Any:
    return -np.log(dice("uniform"))


_CONTINUOUS = {
    "norm": _Standard(lambda z: -0.5 * z * z - _HALF_LOG_2PI, lambda dice: dice("normal"), ndtr),
    "t": _Standard(_student, lambda dice, df: dice("student_t", df), lambda z, df: stdtr(df, z)),
    "cauchy": _Standard(
        lambda z: -math.log(math.pi) - np.log1p(z * z),
        lambda dice: dice("student_t", 1.0),
        lambda z: 0.5 + np.arctan(z) / math.pi,
    ),
    "laplace": _Standard(
        lambda z: -math.log(2) - abs(z),
        lambda dice: _exponential(dice) - _exponential(dice),
        lambda z: 0.5 - 0.5 * np.sign(z) * np.expm1(-abs(z)),
    ),
    "logistic": _Standard(
        lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        lambda dice: np.log(_exponential(dice) / _exponential(dice)),
        expit,
    ),
    "gumbel_r": _Standard(
        lambda z: -z - np.exp(-z),
        lambda dice: -np.log(_exponential(dice)),
        lambda z: np.exp(-np.exp(-z)),
    ),
    "uniform": _Standard(lambda z: 0 * z, lambda dice: dice("uniform"), lambda z: z, 0, 1),
    "expon": _Standard(lambda z: -z, _exponential, lambda z: -np.expm1(-z), 0),
    "halfnorm": _Standard(
        lambda z: math.log(2) - 0.5 * z * z - _HALF_LOG_2PI,
        lambda dice: abs(dice("normal")),
        lambda z: 1 - 2 * ndtr(-z),
        0,
    ),
    "lognorm": _Standard(
        lambda z, s: -0.5 * (np.log(z) / s) ** 2 - np.log(z) - np.log(s) - _HALF_LOG_2PI,
        lambda dice, s: np.exp(s * dice("normal")),
        lambda z, s: ndtr(np.log(z) / s),
        0,
    ),
    "gamma": _Standard(
        lambda z, a: xlogy(a - 1, z) - z - gammaln(a),
        lambda dice, a: dice("gamma", a),
        lambda z, a: gammainc(a, z),
        0,
    ),
    "invgamma": _Standard(
        lambda z, a: -(a + 1) * np.log(z) - 1 / z - gammaln(a),
        lambda dice, a: 1 / dice("gamma", a),
        lambda z, a: 1 - gammainc(a, 1 / z),
        0,
    ),
    "weibull_min": _Standard(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c,
        lambda dice, c: _exponential(dice) ** (1 / c),
        lambda z, c: -np.expm1(-(z**c)),
        0,
    ),
    "beta": _Standard(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b), _beta_draw, None, 0, 1
    ),
}


def _choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


_DISCRETE = {
    "poisson": _Standard(
        lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1),
        lambda dice, mu: dice("poisson", mu),
        None,
        0,
    ),
    "bernoulli": _Standard(
        lambda k, p: np.log(np.where(k == 1, p, 1 - p)),
        lambda dice, p: dice("uniform") < p,
        None,
        0,
        1,
    ),
    "binom": _Standard(
        lambda k, n, p: np.where(
            k <= n, _choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p), -math.inf
        ),
        lambda dice, n, p: dice("binomial", n, p),
        None,
        0,
    ),
    "nbinom": _Standard(
        lambda k, n, p: _choose(k + n - 1, k) + n * np.log(p) + xlog1py(k, -p),
        lambda dice, n, p: dice("poisson", dice("gamma", n) * (1 - p) / p),
        None,
        0,
    ),
}


class Law:
    """Stands in for a frozen SciPy distribution."""

    def __init__(self, family: Any, /, *args: Any, **named: Any) -> None:
        self._name = name = getattr(family, "name", type(family).__name__)
        if name not in _CONTINUOUS | _DISCRETE:
            raise Untraceable(f"it uses stats.{name}")
        self._standard = (_CONTINUOUS | _DISCRETE)[name]
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, args, strict=False)) | named
        *self._shapes, self._loc, self._scale = arguments = [Traced(given[key]) for key in keys]
        self.shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        self.has_cdf = self._standard.cdf is not None

    def _limited(self, z: Any, inside: Any, below: float, above: float) -> Any:
        if math.isfinite(self._standard.lower):
            inside = np.where(z < self._standard.lower, below, inside)
        if math.isfinite(self._standard.upper):
            inside = np.where(z > self._standard.upper, above, inside)
        return inside

    def logpdf(self, x: Any) -> Any:
        gap, scale = x - self._loc, self._scale
        if self._name == "norm":  # A scale that is a variance's root then needs no root.
            return -0.5 * (gap * gap / (scale * scale)) - (np.log(scale) + _HALF_LOG_2PI)
        density = self._standard.log_density(z := gap / scale, *self._shapes) - np.log(scale)
        # SciPy gives NaN for arguments that are not positive, or for a chance above one.
        for shape in self._shapes:
            density = np.where(shape < 0, math.nan, density)
        if self._name in ("bernoulli", "binom", "nbinom"):
            density = np.where(self._shapes[-1] > 1, math.nan, density)
        return self._limited(z, density, -math.inf, -math.inf)

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    logpmf, pmf = logpdf, pdf

    def cdf(self, x: Any) -> Any:
        if self._standard.cdf is None:
            raise Untraceable(f"it uses the distribution function of stats.{self._name}")
        z = (x - self._loc) / self._scale
        return self._limited(z, self._standard.cdf(z, *self._shapes), 0.0, 1.0)

    def _is_symmetric(self) -> bool:
        return self._name in ("norm", "t", "cauchy", "laplace", "logistic")

    def sf(self, x: Any) -> Any:
        return self.cdf(2 * self._loc - x) if self._is_symmetric() else 1 - self.cdf(x)

    def logcdf(self, x: Any) -> Any:
        z = (x - self._loc) / self._scale
        return log_ndtr(z) if self._name == "norm" else np.log(self.cdf(x))

    def logsf(self, x: Any) -> Any:
        if self._name in ("expon", "weibull_min"):
            return -(np.maximum((x - self._loc) / self._scale, 0) ** [*self._shapes, 1][0])
        return self.logcdf(2 * self._loc - x) if self._is_symmetric() else np.log(self.sf(x))

    def draw(self) -> Any:
        return self._loc + self._scale * self._standard.draw(Dice(self.shape), *self._shapes)


class Family:
    """Stands in for one of SciPy's, such as stats.norm."""

    def __init__(self, family: Any) -> None:
        self._family = family

    def __call__(self, *args: Any, **named: Any) -> Law:
        return Law(self._family, *args, **named)

    def __getattr__(self, method: str) -> Any:
        if not hasattr(Law, method):
            raise Untraceable(f"it calls a distribution's {method}")
        return lambda x, *args, **named: getattr(self(*args, **named), method)(x)


class MultivariateNormal:
    """For a step to return. Unlike SciPy's, each particle has its own `mean` (n, k) and `cov` (n, k, k)."""

    __module__ = "seqpost"

    def __init__(self, mean: Any, cov: Any) -> None:
        # Column by column, so that one particle's singular matrix gives NaN and not an error.
        cov, columns = cov if isinstance(cov, Traced) else np.asarray(cov, float), list[Any]()
        side = cov.shape[-1]
        for j in range(side):
            column = cov[..., j] - sum(known * known[..., j, None] for known in columns)
            pivot = np.sqrt(column[..., j, None])
            columns.append(
                np.where(np.arange(side) == j, pivot, column * (np.arange(side) > j) / pivot)
            )
        self._root = np.stack(columns, axis=-1)
        self._mean = mean + np.zeros(side)
        self.shape = np.broadcast_shapes(self._mean.shape, self._root.shape[:-1])

    def logpdf(self, x: Any) -> Any:
        rest, total = x - self._mean, 0.0
        for j in range(self.shape[-1]):
            z = rest[..., j] / self._root[..., j, j]
            rest = rest - self._root[..., j] * z[..., None]
            total = total + z * z
        constant = np.log(np.diagonal(self._root, 0, -2, -1)).sum(axis=-1)
        return -0.5 * total - (constant + self.shape[-1] * _HALF_LOG_2PI)

    def from_noise(self, noise: Any) -> Any:
        """The draw that these standard normals make."""
        return self._mean + (self._root * noise[..., None, :]).sum(axis=-1)
