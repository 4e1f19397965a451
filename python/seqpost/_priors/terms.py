"""One factor of a prior, read from a SciPy distribution or the like."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .._ground.errors import InputError
from .._ground.types import Floats

NORMAL = "multivariate_normal"
DIRICHLET = "dirichlet"
CUSTOM = "custom"

# The default priors' families, on their standard scale. Knowing these here spares a run with a
# default prior the second and the 50 MB that importing scipy.stats takes.
_SUPPORTS = {
    "norm": (-math.inf, math.inf),
    "lognorm": (0, math.inf),
    "gamma": (0, math.inf),
    "beta": (0, 1),
}


@dataclasses.dataclass(frozen=True)
class Term:
    """A distribution over `names`. All but a custom one are plain data, so they can be stored.

    `family` is a SciPy name. A multivariate normal has a `mean` and a lower-triangular `whitener`
    W, with precision W'W divided by the parameter `variance`, if one is named.
    """

    names: tuple[str, ...]
    family: str
    arguments: dict[str, Any]
    variance: str | None = None
    custom: Any = None

    @property
    def size(self) -> int:
        """How many coordinates it has on the sampler's scale."""
        return len(self.arguments["alpha"]) - 1 if self.family == DIRICHLET else len(self.names)

    @property
    def is_scalar(self) -> bool:
        return self.family not in (NORMAL, DIRICHLET)

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        if self.family == CUSTOM:
            stated = getattr(self.custom, "support", (-math.inf, math.inf))
            lower, upper = stated() if callable(stated) else stated
        else:
            lower, upper = self._named_support()
        if not lower < upper:
            raise InputError(
                f"the prior of {self.names[0]} has invalid arguments: {self.arguments}"
            )
        return float(lower), float(upper)

    def _named_support(self) -> tuple[float, float]:
        given = self.arguments
        positive = all(0 < value < math.inf for name, value in given.items() if name != "loc")
        if self.family == "truncnorm" and given["scale"] > 0:
            ends = given["a"], given["b"]
        elif self.family in _SUPPORTS and positive:
            ends = _SUPPORTS[self.family]
        else:
            return tuple(self._scipy().support(**given))
        return given["loc"] + given["scale"] * ends[0], given["loc"] + given["scale"] * ends[1]

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        given = self.arguments
        if self.family == "norm":
            values = rng.normal(given["loc"], given["scale"], size)
        elif self.family == "truncnorm":
            values = given["loc"] + given["scale"] * _truncated_normal(
                given["a"], given["b"], size, rng
            )
            values = values.clip(*self.support)
        elif self.family != CUSTOM:
            values = self._scipy().rvs(size=size, random_state=rng, **self.arguments)
        elif hasattr(self.custom, "rvs"):
            values = self.custom.rvs(size=size, random_state=rng)
        else:
            values = self.custom.sample(size, rng=rng)
        return self._checked(values, size, "draws")

    def log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.family != CUSTOM:
                return self._scipy().logpdf(x, **self.arguments)
            method = getattr(self.custom, "logpdf", None) or self.custom.log_density
            return self._checked(method(x), len(x), "log densities")

    def _scipy(self) -> Any:
        import scipy.stats

        family = getattr(scipy.stats, self.family, None)
        if not isinstance(family, scipy.stats.rv_continuous):
            raise InputError(f"SciPy has no continuous distribution named {self.family!r}")
        return family

    def _checked(self, values: Any, size: int, what: str) -> Floats:
        if np.shape(values) != (size,):
            raise InputError(
                f"the prior of {self.names[0]} gave {what} of shape {np.shape(values)}, "
                f"not ({size},)"
            )
        return np.asarray(values, dtype=float)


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


def read_term(key: str | tuple[str, ...], distribution: Any) -> Term:
    """The term for one entry of a user's prior."""
    if isinstance(distribution, Term):
        return distribution
    names = key if isinstance(key, tuple) else (key,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"a prior's keys are names, or tuples of names, not {key!r}")
    kind = type(distribution).__name__
    if kind == "multivariate_normal_frozen":
        return _read_normal(_spread(key, distribution.dim, 0), distribution)
    if kind == "dirichlet_frozen":
        alpha = np.asarray(distribution.alpha, dtype=float)
        if len(alpha) < 2:
            raise InputError(f"the Dirichlet prior of {key} needs at least two shares")
        return Term(_spread(key, len(alpha), 1), DIRICHLET, {"alpha": alpha.tolist()})
    if len(names) > 1:
        raise InputError(f"a joint prior for {key} must be a multivariate_normal or a dirichlet")
    return _read_scalar(names[0], distribution)


def _spread(key: str | tuple[str, ...], size: int, optional: int) -> tuple[str, ...]:
    if isinstance(key, str):
        return tuple(f"{key}[{i}]" for i in range(size))
    if not size - optional <= len(key) <= size:
        raise InputError(f"the prior of {key} has {size} dimensions, not {len(key)}")
    return key


def _read_normal(names: tuple[str, ...], distribution: Any) -> Term:
    import scipy.linalg

    try:
        factor = np.linalg.cholesky(distribution.cov)
    except np.linalg.LinAlgError:
        raise InputError(f"the prior covariance of {names} is singular") from None
    root = scipy.linalg.solve_triangular(factor, np.eye(len(names)), lower=True)
    return joint_normal(names, distribution.mean, root)


def _read_scalar(name: str, distribution: Any) -> Term:
    import scipy.stats

    family: Any = getattr(distribution, "dist", None)
    if isinstance(distribution, scipy.stats.rv_continuous) and distribution.shapes:
        raise InputError(f"the prior of {name} needs its arguments: {distribution.name}(...)")
    if isinstance(family or distribution, scipy.stats.rv_discrete):
        raise InputError(f"the prior of {name} is discrete; parameters must be continuous")
    # A user's own subclass of rv_continuous cannot be rebuilt from its name.
    known = getattr(scipy.stats, str(getattr(family, "name", "")), None)
    if family and isinstance(known, scipy.stats.rv_continuous) and type(family) is type(known):
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(keys, distribution.args, strict=False))
        given |= distribution.kwds
        if any(np.ndim(value) for value in given.values()):
            raise InputError(
                f"the prior of {name} has array arguments; give each parameter its own"
            )
        if not np.isfinite([given["loc"], given["scale"]]).all():
            raise InputError(f"the prior of {name} must be proper, with a finite loc and scale")
        return Term((name,), family.name, {key: float(given[key]) for key in keys})
    draws = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    if not (draws and (hasattr(distribution, "logpdf") or hasattr(distribution, "log_density"))):
        raise InputError(
            f"the prior of {name} must be a frozen scipy.stats distribution, or have "
            f"rvs(size, random_state) and logpdf(x); it is {distribution!r}"
        )
    return Term((name,), CUSTOM, {}, custom=distribution)
