"""Priors that depend on other parameters, and vectors that are kept in order."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import Factor, Known, Program
from .scalar import ScalarPrior
from .terms import LINKED, Term, draw_between, log_mass_between, scipy_family

# The prior of an ordered vector is drawn by rejection, which needs at least this share in order.
_LEAST_IN_ORDER = 1e-4


def scalar_factor(term: Term, transformed: bool, earlier: tuple[str, ...]) -> Factor:
    if term.family != LINKED:
        return ScalarPrior(term, transformed)
    if "slopes" in term.arguments:
        return Sloped(term, transformed, earlier)
    given = term.arguments["given"]
    fixed_shape = all(isinstance(v, float) for k, v in given.items() if k not in ("loc", "scale"))
    if fixed_shape and not term.custom and not term.bounds:
        return Shifted(term, transformed)
    return Conditional(term, transformed, earlier)


class Shifted(Factor):
    """loc + scale z. The sampler works on z, so a small scale makes no funnel."""

    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        given = term.arguments["given"]
        self._loc, self._scale, self._name = given["loc"], given["scale"], term.names[0]
        standard = Term(term.names, term.arguments["of"], given | {"loc": 0.0, "scale": 1.0})
        self.standard = ScalarPrior(standard, transformed)
        self.on_host = self.standard.on_host
        self.parents = tuple(v for v in (self._loc, self._scale) if isinstance(v, str))

    def _standardised(self, known: Known) -> Known:
        loc, scale = (known[v] if isinstance(v, str) else v for v in (self._loc, self._scale))
        return {self._name: (known[self._name] - loc) / scale}

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        return self.standard.draw(size, rng, known)

    def unconstrain(self, known: Known) -> Floats:
        return self.standard.unconstrain(self._standardised(known))

    def compile(self, program: Program) -> None:
        self.standard.compile(program)
        program.add(Family.shifted, self._name, loc=self._loc, scale=self._scale)

    def log_jacobian(self, theta: Floats, known: Known) -> Floats | float:
        scale = known[self._scale] if isinstance(self._scale, str) else self._scale
        return np.log(scale) + self.standard.log_jacobian(theta, known)

    def host_log_density(self, known: Known) -> Floats | float:
        return self.standard.host_log_density(self._standardised(known)) if self.on_host else 0.0

    def own_log_density(self, theta: Floats, known: Known) -> Floats:
        return self.standard.own_log_density(
            theta, {self._name: self.standard.to_natural(theta[0])}
        )

    @property
    def are_bounded(self) -> np.ndarray:
        return self.standard.are_bounded


class Conditional(ScalarPrior):
    """Any other dependence. SciPy evaluates it, given its parents."""

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term, transformed)
        named = tuple(v for v in term.arguments["given"].values() if isinstance(v, str))
        self.parents = named + (earlier if term.custom else ())
        self._family = scipy_family(term.arguments["of"])

    def _given(self, known: Known) -> dict[str, Any]:
        arguments = self.term.arguments
        given = {k: known[v] if isinstance(v, str) else v for k, v in arguments["given"].items()}
        size = len(known[self.name])
        for key, function in (self.term.custom or {}).items():
            try:
                values = np.asarray(function(known), dtype=float)
                values = values.reshape(size, -1) if values.shape == (size,) else values
                values = values.reshape(size, -1) if values.ndim > 2 else values
                whole = np.broadcast_to(values, (size, math.prod(arguments["shape"])))
            except Exception as error:
                raise InputError(
                    f"the function for the {key} of {self.name} raised {type(error).__name__}: {error}"
                ) from error
            given[key] = whole[:, arguments["place"]]
        return given

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        x = draw_between(self._family, self._given(known()), self.lower, self.upper, size, rng)
        if np.isnan(x).any():
            raise InputError(f"the prior of {self.name} gets invalid arguments from its parents")
        return self.to_theta(x.clip(*self.interior))[None]

    def host_log_density(self, known: Known) -> Floats:
        given = self._given(known)
        density = self._family.logpdf(known[self.name], **given)
        if self.term.bounds:
            density = density - log_mass_between(self._family, given, self.lower, self.upper)
        return np.asarray(density)


class Sloped(Conditional):
    """A normal whose mean, or a log-normal whose log median, is linear in other parameters.

    The `slopes` are by name. Unlike a function of the parameters, they can be stored.
    """

    is_tested = True

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term, transformed, earlier)
        self.parents = tuple(term.arguments["slopes"])

    def _given(self, known: Known) -> dict[str, Any]:
        given, slopes = self.term.arguments["given"], self.term.arguments["slopes"]
        shift = sum(slope * known[name] for name, slope in slopes.items())
        if self.term.arguments["of"] == "lognorm":
            return {**given, "scale": given["scale"] * np.exp(shift)}
        return {**given, "loc": given["loc"] + shift}


def sloped(term: Term, slopes: dict[str, float]) -> Term:
    """This normal or log-normal term, with its centre moved as `Sloped` describes."""
    return Term(term.names, LINKED, {"of": term.family, "given": term.arguments, "slopes": slopes})


class Ordered(Factor):
    """The product of its parts where they increase, divided by the chance that they do."""

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term)
        customs = term.custom or [None] * len(term.names)
        terms = [
            dataclasses.replace(Term.from_tree(tree), custom=custom)
            for tree, custom in zip(term.arguments["parts"], customs, strict=True)
        ]
        self._parts = [scalar_factor(part, transformed, earlier) for part in terms]
        self.on_host = any(part.on_host for part in self._parts)
        self.is_tested = not all(part.on_host for part in self._parts)
        self.parents = tuple(name for part in self._parts for name in part.parents)
        scalars = [part.standard if isinstance(part, Shifted) else part for part in self._parts]
        self._scalars = [part for part in scalars if isinstance(part, ScalarPrior)]
        laws = [(t.family, t.arguments.get("given", t.arguments), t.bounds) for t in terms]
        self._alike = all(law == laws[0] for law in laws) and not term.custom
        if self._alike:
            self._log_chance = -math.lgamma(len(terms) + 1)
        elif self.parents or term.custom:
            raise InputError(
                f"{term.names[0]} is ordered and depends on other parameters, so all its elements "
                "need the same prior"
            )
        elif (chance := _chance_in_order(terms)) < _LEAST_IN_ORDER:
            raise InputError(
                f"draws of {', '.join(term.names)} are in order with probability {chance:.1g}; give "
                "them the same prior, or priors that increase"
            )
        else:
            self._log_chance = math.log(chance)

    def _unordered(
        self, size: int, rng: np.random.Generator, known: Callable[[], Known]
    ) -> tuple[Floats, Floats]:
        theta = np.concatenate([part.draw(size, rng, known) for part in self._parts])
        return theta, np.array([s.to_natural(z) for s, z in zip(self._scalars, theta, strict=True)])

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        if self._alike:
            theta, values = self._unordered(size, rng, known)
            return np.take_along_axis(theta, values.argsort(axis=0), axis=0)
        kept, batch = np.empty((len(self._parts), 0)), 2 * size * math.exp(-self._log_chance)
        while kept.shape[1] < size:
            theta, values = self._unordered(min(int(batch), 1 << 20), rng, known)
            kept = np.hstack([kept, theta[:, (np.diff(values, axis=0) >= 0).all(axis=0)]])
        return kept[:, :size]

    def unconstrain(self, known: Known) -> Floats:
        return np.concatenate([part.unconstrain(known) for part in self._parts])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        names = self.term.names
        program.add(Family.ordered, names[0], outputs=len(names), log_constant=-self._log_chance)

    def log_jacobian(self, theta: Floats, known: Known) -> Floats | float:
        return sum(p.log_jacobian(z[None], known) for p, z in zip(self._parts, theta, strict=True))

    def host_log_density(self, known: Known) -> Floats | float:
        return sum(part.host_log_density(known) for part in self._parts)

    def own_log_density(self, theta: Floats, known: Known) -> Floats:
        total = sum(
            p.own_log_density(z[None], known) for p, z in zip(self._parts, theta, strict=True)
        )
        in_order = (np.diff([known[name] for name in self.term.names], axis=0) >= 0).all(axis=0)
        return np.where(in_order, total - self._log_chance, -np.inf)

    @property
    def are_bounded(self) -> np.ndarray:
        return np.concatenate([part.are_bounded for part in self._parts])


def _chance_in_order(terms: list[Term]) -> float:
    """By the trapezoid rule, on a grid that holds 20,000 quantiles of each."""
    tail = np.geomspace(1e-12, 1e-2, 5000)
    shares = np.concatenate([tail, np.linspace(0.01, 0.99, 10_000), 1 - tail])
    laws = [(scipy_family(term.family)(**term.arguments), term.support) for term in terms]
    grid = np.unique([law.ppf(np.interp(shares, (0, 1), law.cdf(ends))) for law, ends in laws])
    below = np.ones(len(grid) + 2)
    for law, ends in laws:
        masses = np.diff(law.cdf(np.clip([-np.inf, *grid, np.inf], *ends)))
        below = np.cumsum([0, *(masses / masses.sum() * (below[1:] + below[:-1]) / 2)])
    return float(below[-1])
