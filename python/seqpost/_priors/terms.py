"""One factor of a prior, as plain data."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

NORMAL = "multivariate_normal"
DIRICHLET = "dirichlet"
CUSTOM = "custom"
# A user's own distribution over several parameters.
JOINT = "joint"
# A family, named in `of`, some of whose arguments are other parameters.
LINKED = "linked"
# The scalar terms in `parts`, restricted to increasing values.
ORDERED = "ordered"
CORRELATION, COVARIANCE = "correlation", "covariance"
# A normal array, whose mean and covariances may be other parameters.
CORRELATED = "correlated"
_OF_SEVERAL = (CORRELATED, NORMAL, DIRICHLET, JOINT, ORDERED, CORRELATION, COVARIANCE)

# The default priors' families, on their standard scale. Knowing these here spares a run with a
# default prior the second and the 50 MB that importing scipy.stats takes.
_SUPPORTS = {
    "norm": (-math.inf, math.inf),
    "lognorm": (0, math.inf),
    "gamma": (0, math.inf),
    "beta": (0, 1),
}
# SciPy lists 0 as an end of these, but their shape arguments move it.
_MOVING_ENDS = ("kappa4", "genextreme", "tukeylambda")


@dataclasses.dataclass(frozen=True)
class Term:
    """A distribution over `names`. All but a custom one are plain data, so they can be stored.

    `family` is a SciPy name. A multivariate normal has a `mean` and a lower-triangular `whitener`
    W, with precision W'W divided by the parameter `variance`, if one is named. A scalar
    one is truncated to its `bounds`.
    """

    names: tuple[str, ...]
    family: str
    arguments: dict[str, Any]
    variance: str | None = None
    custom: Any = None
    bounds: tuple[float, float] | None = None

    def to_tree(self) -> list[Any]:
        bounds = [list(self.bounds)] if self.bounds else []
        return [list(self.names), self.family, self.arguments, self.variance, *bounds]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> "Term":
        names, family, arguments, variance, *bounds = tree
        return cls(tuple(names), family, arguments, variance, None, *map(tuple, bounds))

    @property
    def is_scalar(self) -> bool:
        return self.family not in _OF_SEVERAL

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        if self.family == CUSTOM:
            stated = getattr(self.custom, "support", (-math.inf, math.inf))
            lower, upper = stated() if callable(stated) else stated
        elif self.family == LINKED:
            lower, upper = self._widest_support()
        else:
            lower, upper = self._named_support()
        if not lower < upper:
            raise InputError(
                f"the prior of {self.names[0]} has invalid arguments: {self.arguments}"
            )
        if self.bounds:
            lower, upper = max(lower, self.bounds[0]), min(upper, self.bounds[1])
            if not lower < upper:
                raise InputError(f"the prior of {self.names[0]} has no mass within its bounds")
        return float(lower), float(upper)

    def _widest_support(self) -> tuple[float, float]:
        """Whatever values the parameters that it depends on take."""
        given, family = self.arguments["given"], scipy_family(self.arguments["of"])
        loc, scale, ends = given["loc"], given["scale"], [-math.inf, math.inf]
        for side, end in enumerate((family.a, family.b)):
            if isinstance(loc, float) and end == 0 and family.name not in _MOVING_ENDS:
                ends[side] = loc
            elif isinstance(loc, float) and isinstance(scale, float):
                ends[side] = loc + scale * end
        return ends[0], ends[1]

    @functools.cached_property
    def log_mass(self) -> float:
        """Of the family within the bounds."""
        if not self.bounds:
            return 0.0
        found = float(log_mass_between(scipy_family(self.family), self.arguments, *self.support))
        if not math.isfinite(found):
            raise InputError(f"the prior of {self.names[0]} has no mass within its bounds")
        return found

    def _named_support(self) -> tuple[float, float]:
        given = self.arguments
        positive = all(0 < value < math.inf for name, value in given.items() if name != "loc")
        if self.family == "truncnorm" and given["scale"] > 0:
            ends = given["a"], given["b"]
        elif self.family in _SUPPORTS and positive:
            ends = _SUPPORTS[self.family]
        else:
            return tuple(scipy_family(self.family).support(**given))
        return given["loc"] + given["scale"] * ends[0], given["loc"] + given["scale"] * ends[1]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        given = self.arguments
        if self.bounds:
            values = draw_between(scipy_family(self.family), given, *self.support, size, rng)
        elif self.family == "norm":
            values = rng.normal(given["loc"], given["scale"], size)
        elif self.family == "truncnorm":
            values = given["loc"] + given["scale"] * _truncated_normal(
                given["a"], given["b"], size, rng
            )
            values = values.clip(*self.support)
        elif self.family != CUSTOM:
            values = scipy_family(self.family).rvs(size=size, random_state=rng, **self.arguments)
        elif hasattr(self.custom, "rvs"):
            values = self.custom.rvs(size=size, random_state=rng)
        else:
            values = self.custom.sample(size, rng=rng)
        return self._checked(values, size, "draws")

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.family != CUSTOM:
                return scipy_family(self.family).logpdf(x, **self.arguments) - self.log_mass
            method = getattr(self.custom, "logpdf", None) or self.custom.log_density
            return self._checked(method(x), len(x), "log densities")

    def _checked(self, values: Any, size: int, what: str) -> Floats:
        if np.shape(values) != (size,):
            raise InputError(
                f"the prior of {self.names[0]} gave {what} of shape {np.shape(values)}, "
                f"not ({size},)"
            )
        return np.asarray(values, dtype=float)


def scipy_family(name: str) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"SciPy has no continuous distribution named {name!r}")
    return family


def log_mass_between(family: Any, given: dict[str, Any], lower: float, upper: float) -> Floats:
    """From the nearer tail, where the digits are."""
    with np.errstate(all="ignore"):
        below = family.logcdf(upper, **given), family.logcdf(lower, **given)
        above = family.logsf(lower, **given), family.logsf(upper, **given)
        whole, part = np.where(below[0] < above[0], below, above)
        return np.asarray(whole + np.log(-np.expm1(part - whole)))


def draw_between(
    family: Any,
    given: dict[str, Any],
    lower: float,
    upper: float,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    u = rng.uniform(2**-53, 1, size)
    with np.errstate(all="ignore"):
        top, bottom = family.cdf(upper, **given), family.sf(lower, **given)
        from_below = family.ppf(u * top + (1 - u) * family.cdf(lower, **given), **given)
        from_above = family.isf(u * bottom + (1 - u) * family.sf(upper, **given), **given)
    return np.where(top < bottom, from_below, from_above).clip(lower, upper)


def _truncated_normal(low: float, high: float, size: int, rng: np.random.Generator) -> Floats:
    """By inversion, in logs and in the lower tail, where the digits are."""
    if low > 0:
        return -_truncated_normal(-high, -low, size, rng)
    u = rng.uniform(2**-53, 1, size)
    return ndtri_exp(np.logaddexp(log_ndtr(low) + np.log1p(-u), log_ndtr(high) + np.log(u)))


def scalar(name: str, family: str, loc: float = 0.0, scale: float = 1.0, **shapes: float) -> Term:
    return Term((name,), family, {**shapes, "loc": loc, "scale": scale})


def joint_normal(
    names: tuple[str, ...], mean: Any, root: np.ndarray, variance: str | None = None
) -> Term:
    """The normal whose precision is root' root. QR keeps the digits that forming it would lose."""
    upper = np.linalg.qr(root[:, ::-1]).R
    whitener = (np.sign(np.diag(upper))[:, None] * upper)[::-1, ::-1]
    centre = np.broadcast_to(np.asarray(mean, dtype=float), len(names))
    return Term(names, NORMAL, {"mean": centre.tolist(), "whitener": whitener.tolist()}, variance)
