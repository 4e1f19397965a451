"""The prior of a vector that is restricted to increasing values."""

import dataclasses
import math

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import DrawnSoFar, Factor, Natural, Program
from .linked import Shifted, SlopedNormal, scalar_factor
from .scalar import ScalarPrior
from .terms import Term, scipy_family

# Elements with different priors are drawn by rejection, which needs at least this share in order.
_LEAST_CHANCE = 1e-4
# Rejection tries at most this many vectors at once, which bounds its memory.
_LARGEST_BATCH = 1 << 20


class Ordered(Factor):
    """The product of its elements' priors where they increase, divided by the chance that they do."""

    def __init__(self, term: Term, transformed: bool, earlier: tuple[str, ...]) -> None:
        super().__init__(term)
        customs = term.custom or [None] * len(term.names)
        terms = [
            dataclasses.replace(Term.from_tree(tree), custom=custom)
            for tree, custom in zip(term.arguments["parts"], customs, strict=True)
        ]
        self._parts = [scalar_factor(part, transformed, earlier) for part in terms]
        self.on_host = any(part.on_host for part in self._parts)
        # The audit needs the whole density, so it can run only if the host has every element's.
        self.is_tested = not all(part.on_host for part in self._parts)
        self.parents = tuple(dict.fromkeys(name for part in self._parts for name in part.parents))
        # Shifted elements all share one loc and scale, so their standardised values have their order.
        scalars = [part.standard if isinstance(part, Shifted) else part for part in self._parts]
        self._scalars = [part for part in scalars if isinstance(part, ScalarPrior | SlopedNormal)]

        # An element's place in its array is no part of its distribution.
        laws = [
            (one.family, one.bounds, {k: v for k, v in one.arguments.items() if k != "place"})
            for one in terms
        ]
        self._are_alike = all(law == laws[0] for law in laws) and not term.custom
        self._log_chance = self._find_log_chance(terms)

    @property
    def is_effect(self) -> bool:
        return any(part.is_effect for part in self._parts)

    def _find_log_chance(self, terms: list[Term]) -> float:
        """Returns the log of the chance that independent draws of the elements are in order."""
        if self._are_alike:  # Every permutation is as likely as any other.
            return -math.lgamma(len(terms) + 1)
        if self.parents or self.term.custom:
            raise InputError(
                f"{self.term.names[0]} is ordered and depends on other parameters, so all its elements "
                "need the same prior"
            )
        chance = _chance_in_order(terms)
        if chance < _LEAST_CHANCE:
            raise InputError(
                f"draws of {', '.join(self.term.names)} are in order with probability {chance:.1g}; "
                "give them the same prior, or priors that increase"
            )
        return math.log(chance)

    def _draw_unordered(
        self, size: int, rng: np.random.Generator, drawn: DrawnSoFar
    ) -> tuple[Floats, Floats]:
        """Returns independent draws of theta, and the values by which to order them."""
        theta = np.concatenate([part.draw(size, rng, drawn) for part in self._parts])
        values = [part.to_natural(row) for part, row in zip(self._scalars, theta, strict=True)]
        return theta, np.array(values)

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        if self._are_alike:
            theta, values = self._draw_unordered(size, rng, drawn)
            return np.take_along_axis(theta, values.argsort(axis=0), axis=0)
        batch = min(int(2 * size * math.exp(-self._log_chance)), _LARGEST_BATCH)
        accepted = np.empty((len(self._parts), 0))
        while accepted.shape[1] < size:
            theta, values = self._draw_unordered(batch, rng, drawn)
            accepted = np.hstack([accepted, theta[:, _are_increasing(values)]])
        return accepted[:, :size]

    def unconstrain(self, natural: Natural) -> Floats:
        return np.concatenate([part.unconstrain(natural) for part in self._parts])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        names = self.term.names
        program.add(Family.ordered, names[0], outputs=len(names), log_constant=-self._log_chance)

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats | float:
        pairs = zip(self._parts, theta, strict=True)
        return sum(part.log_jacobian(row[None], natural) for part, row in pairs)

    def host_log_density(self, natural: Natural) -> Floats | float:
        return sum(part.host_log_density(natural) for part in self._parts)

    def theta_log_density(self, theta: Floats, natural: Natural) -> Floats:
        pairs = zip(self._parts, theta, strict=True)
        unordered = sum(part.theta_log_density(row[None], natural) for part, row in pairs)
        values = np.array([natural[name] for name in self.term.names])
        return np.where(_are_increasing(values), unordered - self._log_chance, -np.inf)

    @property
    def are_bounded(self) -> np.ndarray:
        return np.concatenate([part.are_bounded for part in self._parts])


def _are_increasing(values: Floats) -> np.ndarray:
    """Says of each column whether it never decreases."""
    return np.asarray((np.diff(values, axis=0) >= 0).all(axis=0))


def _chance_in_order(terms: list[Term]) -> float:
    """Integrates by the trapezoid rule, on a grid that holds 20,000 quantiles of each term."""
    tail = np.geomspace(1e-12, 1e-2, 5000)
    shares = np.concatenate([tail, np.linspace(0.01, 0.99, 10_000), 1 - tail])
    laws = [(scipy_family(term.family)(**term.arguments), term.support) for term in terms]
    grid = np.unique([law.ppf(np.interp(shares, (0, 1), law.cdf(ends))) for law, ends in laws])
    # At each point: the chance that the elements so far are in order, and all lie below that point.
    in_order_below = np.ones(len(grid) + 2)
    for law, ends in laws:
        masses = np.diff(law.cdf(np.clip([-np.inf, *grid, np.inf], *ends)))
        by_interval = masses / masses.sum() * (in_order_below[1:] + in_order_below[:-1]) / 2
        in_order_below = np.cumsum([0, *by_interval])
    return float(in_order_below[-1])
