"""SciPy's distributions on traced arrays, and a multivariate normal that both kinds of array suit."""

import copy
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

from . import linear
from .arrays import Traced, each, one_by_one
from .nodes import PARTICLE, RANDOM, Node, Untraceable, apply, as_number

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Dice:
    """Draws of this shape, as calls of the kernel's generator."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __call__(self, kind: str, *arguments: Any) -> Any:
        def one(_: Any, *given: Any) -> Node:
            return Node(f"random.{kind}", tuple(map(as_number, given)), RANDOM | PARTICLE)

        return one_by_one(one, np.zeros(self._shape), *arguments)


@dataclasses.dataclass(frozen=True)
class _Standard:
    """With loc 0 and scale 1. Each function takes the shape arguments last.

    A law with a `cdf` and no `sf` is symmetric. The logs are given where they reach further into a
    tail than the functions themselves can.
    """

    log_density: Callable[..., Any]
    draw: Callable[..., Any]
    cdf: Callable[..., Any] | None = None
    lower: float = -math.inf
    upper: float = math.inf
    sf: Callable[..., Any] | None = None
    logcdf: Callable[..., Any] | None = None
    logsf: Callable[..., Any] | None = None
    allows: Callable[..., Any] = lambda *shapes: functools.reduce(
        np.logical_and, (shape > 0 for shape in shapes), True
    )


def gammaln(x: Any) -> Any:
    """For x > 0, which a law's own checks see to."""
    return each(functools.partial(apply, "lgamma"), x)


def _rising(x: Any, a: Any) -> Any:
    """gammaln(x + a) - gammaln(x), without the cancellation where x is large."""
    if not (isinstance(x, Traced) or isinstance(a, Traced)):
        return special.gammaln(a) - special.betaln(x, a)
    return each(functools.partial(apply, "lgamma_ratio"), x, a)


def _student(z: Any, df: Any) -> Any:
    constant = _rising(0.5 * df, 0.5) - 0.5 * np.log(math.pi * df)
    return constant - 0.5 * (df + 1) * np.log1p(z * z / df)


def _beta_draw(dice: Dice, a: Any, b: Any) -> Any:
    first = dice("gamma", a)
    return first / (first + dice("gamma", b))


def _exponential(dice: Dice) -> Any:
    return -np.log(dice("uniform"))


def _cauchy_cdf(z: Any) -> Any:
    return np.where(z < -1, np.arctan(-1 / z) / math.pi, 0.5 + np.arctan(z) / math.pi)


_CONTINUOUS = {
    "norm": _Standard(
        lambda z: -0.5 * z * z - _HALF_LOG_2PI, lambda dice: dice("normal"), ndtr, logcdf=log_ndtr
    ),
    "t": _Standard(_student, lambda dice, df: dice("student_t", df), lambda z, df: stdtr(df, z)),
    "cauchy": _Standard(
        lambda z: -math.log(math.pi) - np.log1p(z * z),
        lambda dice: dice("student_t", 1.0),
        _cauchy_cdf,
    ),
    "laplace": _Standard(
        lambda z: -math.log(2) - abs(z),
        lambda dice: _exponential(dice) - _exponential(dice),
        lambda z: np.where(z < 0, 0.5 * np.exp(-abs(z)), 1 - 0.5 * np.exp(-abs(z))),
        logcdf=lambda z: np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-z))),
    ),
    "logistic": _Standard(
        lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))),
        lambda dice: np.log(_exponential(dice) / _exponential(dice)),
        expit,
        logcdf=log_expit,
    ),
    "gumbel_r": _Standard(
        lambda z: -z - np.exp(-z),
        lambda dice: -np.log(_exponential(dice)),
        lambda z: np.exp(-np.exp(-z)),
        sf=lambda z: -np.expm1(-np.exp(-z)),
        logcdf=lambda z: -np.exp(-z),
    ),
    "uniform": _Standard(
        lambda z: 0 * z, lambda dice: dice("uniform"), lambda z: z, 0, 1, lambda z: 1 - z
    ),
    "expon": _Standard(
        lambda z: -z,
        _exponential,
        lambda z: -np.expm1(-z),
        0,
        sf=lambda z: np.exp(-z),
        logsf=lambda z: -z,
    ),
    "halfnorm": _Standard(
        lambda z: math.log(2) - 0.5 * z * z - _HALF_LOG_2PI,
        lambda dice: abs(dice("normal")),
        lambda z: erf(z * math.sqrt(0.5)),
        0,
        sf=lambda z: 2 * ndtr(-z),
        logsf=lambda z: math.log(2) + log_ndtr(-z),
    ),
    "lognorm": _Standard(
        lambda z, s: np.where(
            z == 0, -math.inf, -0.5 * (np.log(z) / s) ** 2 - np.log(z) - np.log(s) - _HALF_LOG_2PI
        ),
        lambda dice, s: np.exp(s * dice("normal")),
        lambda z, s: ndtr(np.log(z) / s),
        0,
        sf=lambda z, s: ndtr(-np.log(z) / s),
        logcdf=lambda z, s: log_ndtr(np.log(z) / s),
        logsf=lambda z, s: log_ndtr(-np.log(z) / s),
    ),
    "gamma": _Standard(
        lambda z, a: xlogy(a - 1, z) - z - gammaln(a),
        lambda dice, a: dice("gamma", a),
        lambda z, a: gammainc(a, z),
        0,
        sf=lambda z, a: gammaincc(a, z),
    ),
    "invgamma": _Standard(
        lambda z, a: np.where(z == 0, -math.inf, -(a + 1) * np.log(z) - 1 / z - gammaln(a)),
        lambda dice, a: 1 / dice("gamma", a),
        lambda z, a: gammaincc(a, 1 / z),
        0,
        sf=lambda z, a: gammainc(a, 1 / z),
    ),
    "weibull_min": _Standard(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - abs(z) ** c,
        lambda dice, c: _exponential(dice) ** (1 / c),
        lambda z, c: -np.expm1(-(abs(z) ** c)),
        0,
        sf=lambda z, c: np.exp(-(abs(z) ** c)),
        logsf=lambda z, c: -(abs(z) ** c),
    ),
    "beta": _Standard(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - gammaln(a) + _rising(b, a),
        _beta_draw,
        None,
        0,
        1,
    ),
}


def _is_chance(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def _binomial(k: Any, n: Any, p: Any) -> Any:
    choose = _rising(n - k + 1, k) - gammaln(k + 1)
    return np.where(k <= n, choose + xlogy(k, p) + xlog1py(n - k, -p), -math.inf)


_DISCRETE = {
    "poisson": _Standard(
        lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1),
        lambda dice, mu: dice("poisson", mu),
        lower=0,
        allows=lambda mu: mu >= 0,
    ),
    "bernoulli": _Standard(
        lambda k, p: np.log(np.where(k == 1, p, 1 - p)),
        lambda dice, p: dice("uniform") < p,
        lower=0,
        upper=1,
        allows=_is_chance,
    ),
    "binom": _Standard(
        _binomial,
        lambda dice, n, p: dice("binomial", n, p),
        lower=0,
        allows=lambda n, p: (n >= 0) & (np.floor(n) == n) & _is_chance(p),
    ),
    "nbinom": _Standard(
        lambda k, n, p: _rising(n, k) - gammaln(k + 1) + n * np.log(p) + xlog1py(k, -p),
        lambda dice, n, p: dice("poisson", dice("gamma", n) * (1 - p) / p),
        lower=0,
        allows=lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
}


def _squared(scale: Any) -> Any:
    """A scale that is a variance's root then needs no root."""
    return scale.args[0] if isinstance(scale, Node) and scale.op == "sqrt" else scale * scale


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
        self.has_cdf, self.is_discrete = self._standard.cdf is not None, name in _DISCRETE

    def _limited(self, z: Any, inside: Any, below: float, above: float) -> Any:
        if math.isfinite(self._standard.lower):
            inside = np.where(z < self._standard.lower, below, inside)
        if math.isfinite(self._standard.upper):
            inside = np.where(z > self._standard.upper, above, inside)
        allowed = np.logical_and(self._scale > 0, self._standard.allows(*self._shapes))
        return np.where(allowed, inside, math.nan)

    def logpdf(self, x: Any) -> Any:
        gap, scale = Traced(x) - self._loc, self._scale
        if self._name == "norm":  # Its log is NaN for a bad scale, so the square needs no check.
            return -0.5 * (gap * gap / each(_squared, scale)) - (np.log(scale) + _HALF_LOG_2PI)
        density = self._standard.log_density(z := gap / scale, *self._shapes) - np.log(scale)
        if self._name in _DISCRETE:
            density = np.where(np.floor(z) < z, -math.inf, density)
        return self._limited(z, density, -math.inf, -math.inf)

    def pdf(self, x: Any) -> Any:
        return np.exp(self.logpdf(x))

    logpmf, pmf = logpdf, pdf

    def _tail(self, x: Any, is_upper: bool, is_log: bool) -> Any:
        law, z = self._standard, (Traced(x) - self._loc) / self._scale
        if law.cdf is None:
            raise Untraceable(f"it uses the distribution function of stats.{self._name}")
        if is_upper and law.sf is None:
            z, is_upper = -z, False
        plain, log = (law.sf, law.logsf) if is_upper else (law.cdf, law.logcdf)
        found = (is_log and log) or plain
        assert found
        value = found(z, *self._shapes)
        ends = (-math.inf, 0.0) if is_log else (0.0, 1.0)
        value = np.log(value) if is_log and not log else value
        return self._limited(z, value, ends[is_upper], ends[not is_upper])

    cdf = functools.partialmethod(_tail, is_upper=False, is_log=False)
    sf = functools.partialmethod(_tail, is_upper=True, is_log=False)
    logcdf = functools.partialmethod(_tail, is_upper=False, is_log=True)
    logsf = functools.partialmethod(_tail, is_upper=True, is_log=True)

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


def _by_columns(cov: Any) -> Any:
    """The Cholesky factor. One particle's singular matrix gives NaN, and not an error."""
    side, columns = cov.shape[-1], list[Any]()
    for j in range(side):
        column = cov[..., j] - sum(known * known[..., j, None] for known in columns)
        pivot = np.sqrt(column[..., j, None])
        below = np.where(np.arange(side) > j, column / pivot, 0.0)
        columns.append(np.where(np.arange(side) == j, pivot, below))
    return np.stack(columns, axis=-1)


def _root_of(cov: Any) -> Any:
    return linear.cholesky(cov) if linear.is_large(cov) else _by_columns(cov)


class MultivariateNormal:
    """For a step to return. Unlike SciPy's, each particle has its own `mean` (n, k) and `cov` (n, k, k)."""

    __module__ = "seqpost"

    def __init__(self, mean: Any, cov: Any) -> None:
        cov = cov if isinstance(cov, Traced) else np.asarray(cov, float)
        # The count is of the values that the law is of, which `marginal` may lower.
        self._cov, self._root, self._count = cov, _root_of(cov), cov.shape[-1]
        self._mean = mean + np.zeros(cov.shape[-1])
        self.shape = np.broadcast_shapes(self._mean.shape, self._root.shape[:-1])

    def _distance(self, x: Any) -> Any:
        """Mahalanobis's, squared."""
        rest, total = x - self._mean, 0.0
        if linear.is_large(self._root):
            z = linear.solve_triangular(self._root, rest[..., None], lower=True)[..., 0]
            return (z * z).sum(axis=-1)
        for j in range(self.shape[-1]):
            z = rest[..., j] / self._root[..., j, j]
            rest = rest - self._root[..., j] * z[..., None]
            total = total + z * z
        return total

    def _log_volume(self) -> Any:
        """NaN unless each pivot stands well clear of its variance's rounding, in either precision."""
        pivots, variances = (np.diagonal(matrix, 0, -2, -1) for matrix in (self._root, self._cov))
        is_clear = variances + 1e-3 * pivots * pivots > variances
        return np.log(np.where(is_clear, pivots, math.nan)).sum(axis=-1)

    def logpdf(self, x: Any) -> Any:
        return -0.5 * self._distance(x) - (self._log_volume() + self._count * _HALF_LOG_2PI)

    def pit(self, x: Any) -> Any:
        """The chance of a point further from the mean, in Mahalanobis's distance."""
        return gammaincc(0.5 * self._count, 0.5 * self._distance(x))

    def from_noise(self, noise: Any, gamma: Callable[[Any], Any] | None = None) -> Any:
        """The draw that these standard normals make. `gamma` draws variates of a given shape."""
        return self._mean + (self._root @ noise[..., None])[..., 0]


class MultivariateT(MultivariateNormal):
    """Student's, with `df` (n,). Its covariance is `shape` times df / (df - 2), as in SciPy."""

    __module__ = "seqpost"

    def __init__(self, mean: Any, shape: Any, df: Any) -> None:
        super().__init__(mean, shape)
        self._df = np.where(df > 0, df, math.nan) + 0.0
        self.shape = np.broadcast_shapes(self.shape, (*np.shape(self._df), 1))

    def logpdf(self, x: Any) -> Any:
        half, df = 0.5 * self._count, self._df
        constant = _rising(0.5 * df, half) - half * np.log(math.pi * df)
        return constant - self._log_volume() - (0.5 * df + half) * np.log1p(self._distance(x) / df)

    def pit(self, x: Any) -> Any:
        """An incomplete beta function, by a recurrence from one or two dimensions."""
        distance, df, count = self._distance(x), self._df, self._count
        share, power = distance / (df + distance), np.exp(-0.5 * df * np.log1p(distance / df))

        def climbed(first: int, tail: Any, term: Any) -> Any:
            for done in range(first, self.shape[-1] - 1, 2):
                tail = np.where(done < count, tail + term, tail)
                term = term * share * (df + done) / (done + 2)
            return tail

        def odd() -> Any:
            term = power * np.sqrt(share * 4 / math.pi) * np.exp(_rising(0.5 * df, 0.5))
            return climbed(1, 2 * stdtr(df, -np.sqrt(distance)), term)

        even = climbed(2, power, 0.5 * df * power * share)
        if isinstance(count, int):
            return odd() if count % 2 else even
        return np.where(2 * np.floor(count / 2) < count, odd(), even)

    def from_noise(self, noise: Any, gamma: Callable[[Any], Any] | None = None) -> Any:
        assert gamma
        return super().from_noise(
            noise * np.sqrt(0.5 * self._df / gamma(0.5 * self._df))[..., None]
        )


def marginal(law: MultivariateNormal, is_seen: Traced, x: Traced) -> MultivariateNormal:
    """The law of the values that are seen, for the density and the PIT of x.

    Each of the others becomes independent, with unit variance and its mean at x, so it adds nothing.
    """
    part, is_pair = copy.copy(law), np.logical_and(is_seen[:, None], is_seen)
    part._cov = np.where(is_pair, law._cov, np.eye(law.shape[-1]))
    part._root = _root_of(part._cov)
    part._mean, part._count = np.where(is_seen, law._mean, x), np.where(is_seen, 1.0, 0.0).sum()
    return part
