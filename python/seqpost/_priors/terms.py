"""`Term`, which describes one factor of a prior as plain data."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .truncation import draw_between, draw_truncated_normal, log_mass_between

# A term's family is the name of a scalar distribution in scipy.stats, or else one of these. The
# comments list the term's arguments.

# A user's own scalar distribution, which is the term's `custom`.
CUSTOM = "custom"
# A user's own distribution of several parameters, which have this `shape`.
JOINT = "joint"
# The scalar family named in `of`, with the arguments in `given`. Each of those is a number, another
# parameter's name, or None where `custom` holds a function for it. The parameter is at `place` in an
# array of this `shape`.
LINKED = "linked"
# The scalar terms in `parts`, restricted to increasing values.
ORDERED = "ordered"
# A joint normal with a `mean` and a lower-triangular `whitener` W. Its precision is W'W, divided by
# the parameter that the term's `variance` names, if it names one.
NORMAL = "multivariate_normal"
# A joint normal whose covariance is multiplied by a random factor. See scale_mixture.py.
SCALE_MIXTURE = "scale_mixture"
# A normal array whose mean and covariances may be other parameters. See correlated.py.
CORRELATED = "correlated"
# Shares that sum to one, with concentrations `alpha`.
DIRICHLET = "dirichlet"
# A correlation matrix with the LKJ prior of this `eta`.
CORRELATION = "correlation"
# A Wishart matrix, or with `inverse` an inverse Wishart one, of this `df` and `scale`.
COVARIANCE = "covariance"

_MULTIVARIATE = (
    JOINT,
    ORDERED,
    NORMAL,
    SCALE_MIXTURE,
    CORRELATED,
    DIRICHLET,
    CORRELATION,
    COVARIANCE,
)

# The supports of the default priors' families, with loc 0 and scale 1. Knowing them here spares a
# run with a default prior the second and the 50 MB that importing scipy.stats takes.
_SUPPORTS = {
    "norm": (-math.inf, math.inf),
    "lognorm": (0, math.inf),
    "gamma": (0, math.inf),
    "beta": (0, 1),
}
# SciPy lists 0 as an end of these families' supports, but their shape arguments move it.
_MOVING_ENDS = ("kappa4", "genextreme", "tukeylambda")


@dataclasses.dataclass(frozen=True)
class Term:
    """The distribution of the parameters in `names`. It can be stored unless it has a `custom` part.

    The support, the draws and the density below are those of a scalar term.
    """

    names: tuple[str, ...]
    family: str
    arguments: dict[str, Any]
    variance: str | None = None
    # Any object or functions of the user's.
    custom: Any = None
    # The interval that a scalar term is truncated to.
    bounds: tuple[float, float] | None = None

    def to_tree(self) -> list[Any]:
        """Returns the term as plain lists and dictionaries, without its `custom` part."""
        tree: list[Any] = [list(self.names), self.family, self.arguments, self.variance]
        if self.bounds:
            tree.append(list(self.bounds))
        return tree

    @classmethod
    def from_tree(cls, tree: list[Any]) -> "Term":
        """Restores a term from what `to_tree` gave."""
        names, family, arguments, variance, *rest = tree
        bounds = tuple(rest[0]) if rest else None
        return cls(tuple(names), family, arguments, variance, bounds=bounds)

    @property
    def is_scalar(self) -> bool:
        """Whether it is a distribution of one parameter."""
        return self.family not in _MULTIVARIATE

    @property
    def plain_family(self) -> str:
        """Its family, but for any slopes that move its centre with other parameters."""
        return str(self.arguments["of"]) if "slopes" in self.arguments else self.family

    @property
    def slot(self) -> tuple[tuple[str, ...], str]:
        """Its parameters and its plain family, which a default keeps when it is scaled anew."""
        return self.names, self.plain_family

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that the parameter can take."""
        if self.family == CUSTOM:
            lower, upper = stated_support(self.custom)
        elif self.family == LINKED:
            lower, upper = self._widest_support()
        else:
            lower, upper = self._family_support()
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
        """Returns an interval that holds a linked term's support, whatever its parents' values."""
        family = scipy_family(self.arguments["of"])
        loc, scale = self.arguments["given"]["loc"], self.arguments["given"]["scale"]
        ends = [-math.inf, math.inf]
        if isinstance(loc, float):
            for side, standard_end in enumerate((family.a, family.b)):
                if standard_end == 0 and family.name not in _MOVING_ENDS:
                    ends[side] = loc
                elif isinstance(scale, float):
                    ends[side] = loc + scale * standard_end
        return ends[0], ends[1]

    def _family_support(self) -> tuple[float, float]:
        """Returns the support before truncation. SciPy gives NaN if the arguments are invalid."""
        given = self.arguments
        are_valid = all(0 < value < math.inf for name, value in given.items() if name != "loc")
        if self.family == "truncnorm" and given["scale"] > 0:
            lower, upper = given["a"], given["b"]
        elif self.family in _SUPPORTS and are_valid:
            lower, upper = _SUPPORTS[self.family]
        else:
            return tuple(scipy_family(self.family).support(**given))
        return given["loc"] + given["scale"] * lower, given["loc"] + given["scale"] * upper

    @functools.cached_property
    def log_mass(self) -> float:
        """The log of the probability that the family gives to the interval within the bounds."""
        if not self.bounds:
            return 0.0
        log_mass = float(log_mass_between(scipy_family(self.family), self.arguments, *self.support))
        if not math.isfinite(log_mass):
            raise InputError(f"the prior of {self.names[0]} has no mass within its bounds")
        return log_mass

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws values on the natural scale."""
        given = self.arguments
        if self.bounds:
            values = draw_between(scipy_family(self.family), given, *self.support, size, rng)
        elif self.family == "norm":
            values = rng.normal(given["loc"], given["scale"], size)
        elif self.family == "truncnorm":
            standard = draw_truncated_normal(given["a"], given["b"], size, rng)
            values = (given["loc"] + given["scale"] * standard).clip(*self.support)
        elif self.family != CUSTOM:
            values = scipy_family(self.family).rvs(size=size, random_state=rng, **given)
        elif hasattr(self.custom, "rvs"):
            values = self.custom.rvs(size=size, random_state=rng)
        else:
            values = self.custom.sample(size, rng=rng)
        return self._require_vector(values, size, "draws")

    def log_density(self, x: Floats) -> Floats:
        """Evaluates the log density on the natural scale, at points within the support."""
        with np.errstate(all="ignore"):
            if self.family != CUSTOM:
                return scipy_family(self.family).logpdf(x, **self.arguments) - self.log_mass
            return self._require_vector(custom_log_density(self.custom, x), len(x), "log densities")

    def _require_vector(self, values: Any, size: int, what: str) -> Floats:
        if np.shape(values) != (size,):
            raise InputError(
                f"the prior of {self.names[0]} gave {what} of shape {np.shape(values)}, "
                f"not ({size},)"
            )
        return np.asarray(values, dtype=float)


def stated_support(distribution: Any) -> Any:
    """Returns the `support` of a user's distribution, which may be a pair, a method or absent."""
    support = getattr(distribution, "support", (-math.inf, math.inf))
    return support() if callable(support) else support


def custom_log_density(distribution: Any, x: Floats) -> Any:
    """Calls a user's distribution, whose method may be `logpdf` or `log_density`."""
    evaluate = getattr(distribution, "logpdf", None) or distribution.log_density
    return evaluate(x)


def scipy_family(name: str) -> Any:
    """Returns the continuous scalar family of this name in scipy.stats."""
    import scipy.stats

    family = getattr(scipy.stats, name, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"SciPy has no continuous distribution named {name!r}")
    return family


def scalar(name: str, family: str, loc: float = 0.0, scale: float = 1.0, **shapes: float) -> Term:
    """Returns the term of one parameter, from the name and the arguments of a SciPy family."""
    return Term((name,), family, {**shapes, "loc": loc, "scale": scale})


def joint_normal(
    names: tuple[str, ...], mean: Any, root: np.ndarray, variance: str | None = None
) -> Term:
    """Returns the term of a normal whose precision is root' root.

    The triangular whitener comes from a QR decomposition of `root`, which keeps the digits that
    forming the precision would lose. Reversing the columns makes it lower, not upper, triangular.
    """
    upper = np.linalg.qr(root[:, ::-1]).R
    whitener = (np.sign(np.diag(upper))[:, None] * upper)[::-1, ::-1]
    means = np.broadcast_to(np.asarray(mean, dtype=float), len(names))
    return Term(names, NORMAL, {"mean": means.tolist(), "whitener": whitener.tolist()}, variance)
