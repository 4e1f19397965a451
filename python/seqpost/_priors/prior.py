"""A model's whole prior: its terms in the order of the parameters."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from seqpost import _core
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Tree
from seqpost._native.devices import open_engine
from seqpost._native.hardware import cpu

from . import audit
from . import terms as kinds
from .correlated import Correlated
from .factor import AS_DRAWN, Factor, Program
from .linked import Ordered, scalar_factor
from .matrices import Matrix
from .names import Parameters, array_shapes, require_few
from .scalar import ScalarPrior
from .terms import Term
from .vectors import Dirichlet, Joint, Normal

# Sets of blocks of parameter names. The blocks in a set may trade places in the likelihood.
Exchangeable = Sequence[Sequence[Sequence[str]]]
_MOST_DIFFERENCES = 2000


def _factor(term: Term, transformed: bool, earlier: tuple[str, ...]) -> Factor:
    match term.family:
        case kinds.NORMAL:
            return Normal(term)
        case kinds.DIRICHLET:
            return Dirichlet(term)
        case kinds.JOINT:
            return Joint(term, transformed)
        case kinds.CORRELATED:
            return Correlated(term)
        case kinds.ORDERED:
            return Ordered(term, transformed, earlier)
        case kinds.CORRELATION | kinds.COVARIANCE:
            return Matrix(term)
    return scalar_factor(term, transformed, earlier)


class Prior:
    """With `transformed`, a bounded parameter is sampled on the whole line."""

    def __init__(self, terms: Iterable[Term], transformed: bool = True) -> None:
        self.terms = tuple(terms)
        self.transformed = transformed
        self.names = tuple(name for term in self.terms for name in term.names)
        if not self.names:
            raise InputError("the prior is empty; a model needs at least one parameter")
        require_few("the prior", (len(self.names),))
        if repeated := [name for name, n in collections.Counter(self.names).items() if n > 1]:
            raise InputError(f"more than one parameter is named {', '.join(sorted(repeated))}")
        self.shapes = array_shapes(self.names)
        self._factors = [_factor(term, transformed, self._before(term)) for term in self.terms]
        self.theta_names = tuple(name for factor in self._factors for name in factor.theta_names)
        self.dims = len(self.theta_names)
        self._theta_rows = {name: row for row, name in enumerate(self.theta_names)}
        self.on_host = any(factor.on_host for factor in self._factors)
        self.parents = {name for factor in self._factors for name in factor.parents}
        # The rows of theta whose prior has parameters of its own, as a group effect's has.
        self.effects = {
            name
            for factor in self._factors
            if factor.parents and not factor.term.variance
            for name in factor.theta_names
        }
        if unknown := self.parents.difference(self.names):
            raise InputError(
                f"the prior refers to {', '.join(sorted(unknown))}, but the parameters are "
                f"{', '.join(self.names)}"
            )
        self._generations = self._by_generation()

    def _before(self, term: Term) -> tuple[str, ...]:
        """The parameters of the entries before its own, which a function may depend on."""
        if not term.custom:
            return ()
        return self.names[: self.names.index(term.names[0]) - term.arguments.get("place", 0)]

    def _by_generation(self) -> list[list[Factor]]:
        """Each factor comes after its parents."""
        generations, done, left = [], set[str](), self._factors
        while left:
            if not (ready := [factor for factor in left if done.issuperset(factor.parents)]):
                names = ", ".join(factor.term.names[0] for factor in left)
                raise InputError(f"the priors of {names} form a circle")
            generations.append(ready)
            done.update(name for factor in ready for name in factor.term.names)
            left = [factor for factor in left if factor.term.names[0] not in done]
        return generations

    def _rows(self, factor: Factor) -> slice:
        first = self._theta_rows[factor.theta_names[0]]
        return slice(first, first + len(factor.theta_names))

    def named(self, natural: Iterable[Any]) -> Parameters:
        return Parameters(zip(self.names, natural, strict=True), self.shapes)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws on the sampler's scale, (dims, size)."""
        theta = np.zeros((self.dims, size))

        def so_far() -> Parameters:
            found = self.named(self.constrain(theta)[0])
            found.update({AS_DRAWN + name: theta[row] for name, row in self._theta_rows.items()})
            return found

        for generation in self._generations:
            known = functools.cache(so_far)
            for factor in generation:
                theta[self._rows(factor)] = factor.draw(size, rng, known)
        return theta

    def constrain(self, theta: Floats) -> tuple[Floats, Floats]:
        """The rows of natural parameters, and the kernels' part of the log prior."""
        shape = _core.Shape(1, 0, theta.shape[1], self.dims, len(self.names), 0, 0, False)
        engine, current = open_engine(cpu(1), shape, 0), _core.Array.current
        engine.set_prior(*self.native, [])
        engine.write(current, 0, theta[:, None])
        engine.constrain(current, True)
        natural = engine.read(_core.Array.natural, 0, len(self.names))[:, 0]
        return natural, engine.read(current, self.dims + _core.CloudRow.log_prior, 1)[0, 0]

    def log_density(self, theta: Floats, of_natural: bool) -> Floats:
        """Of theta, or of the natural parameters there."""
        natural, total = self.constrain(theta)
        total, known = total + self.host_log_density(natural), self.named(natural)
        with np.errstate(all="ignore"):
            for factor in self._factors if of_natural else ():
                total -= factor.log_jacobian(theta[self._rows(factor)], known)
        return np.where(total < np.inf, total, -np.inf)

    def unconstrain(self, natural: Floats) -> Floats:
        """From rows of natural parameters to the sampler's scale."""
        theta, known = np.empty((self.dims, natural.shape[1])), self.named(natural)
        for factor in self._factors:
            with np.errstate(all="ignore"):
                theta[self._rows(factor)] = values = factor.unconstrain(known)
            if np.isnan(values).any():
                names = ", ".join(factor.term.names)
                raise InputError(f"{names} is NaN or outside the prior's support")
        return theta

    def host_log_density(self, natural: Floats) -> Floats:
        """The part of the log prior that the kernels cannot evaluate."""
        known = self.named(natural.reshape(len(natural), -1))
        total = np.zeros(natural[0].size)
        for factor in self._factors:
            if factor.on_host:
                with np.errstate(all="ignore"):
                    density = factor.host_log_density(known)
                total += np.where(density < np.inf, density, -np.inf)
        return total.reshape(natural.shape[1:])

    @property
    def has_gradient(self) -> bool:
        """The host's part is found by differences, which take two evaluations for each parameter read."""
        return (
            sum(len(f.reads) for f in self._factors if f.on_host and not f.has_own_slopes)
            <= _MOST_DIFFERENCES
        )

    def host_slopes(self, natural: Floats) -> Floats:
        """The gradient of `host_log_density` in the natural parameters."""
        flat, rows = (
            natural.reshape(len(natural), -1),
            {name: i for i, name in enumerate(self.names)},
        )
        known, slopes = self.named(flat), np.zeros(flat.shape)
        with np.errstate(all="ignore"):
            for factor in self._factors:
                for name, slope in factor.host_slopes(known).items() if factor.on_host else ():
                    slopes[rows[name]] += slope
        return slopes.reshape(natural.shape)

    @functools.cached_property
    def fault(self) -> str | None:
        """Why log ML would be wrong under this prior. The native families need no test."""
        terms = [f for f in self._factors if f.on_host and not f.is_tested]
        # An array's elements are alike enough for its two ends to speak for it.
        arrays = itertools.groupby(terms, lambda factor: factor.term.names[0].partition("[")[0])
        groups = [list(group) for _, group in arrays]
        ends = list(dict.fromkeys(f for group in groups for f in (group[0], group[-1])))
        theta = self.draw(audit.DRAWS, np.random.default_rng(0)) if ends else np.empty(0)
        for factor in ends:
            rows, term = self._rows(factor), factor.term
            density = functools.partial(self._own_log_density, factor, theta)
            if fault := audit.find_fault(theta[rows], density, factor.are_bounded):
                family = term.arguments.get("of", term.family)
                advice = ". For an angle, use stats.vonmises_line" * (family == "vonmises")
                return (
                    f"the prior of {term.names[0]} ({family}) is no proper distribution, so log ML "
                    f"would be wrong: {fault}{advice}"
                )
        return None

    def _own_log_density(self, factor: Factor, theta: Floats, values: Floats) -> Floats:
        theta = theta.copy()
        theta[self._rows(factor)] = values
        return factor.own_log_density(values, self.named(self.constrain(theta)[0]))

    @functools.cached_property
    def native(self) -> tuple[list[Any], Floats]:
        """The terms and the table of numbers that the kernels read."""
        program = Program({name: row for row, name in enumerate(self.names)}, self._theta_rows)
        for generation in self._generations:
            for factor in generation:
                factor.compile(program)
        return program.terms, np.array(program.table, float)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    def symmetries(self, declared: Exchangeable) -> list[np.ndarray]:
        """Theta's rows, (blocks, block size), for each set whose blocks have identical priors."""
        lone = {
            factor.name: dataclasses.replace(factor.term, names=())
            for factor in self._factors
            if type(factor) is ScalarPrior and factor.name not in self.parents
        }
        found = []
        for blocks in declared:
            if len(blocks) > 1 and all(name in lone for block in blocks for name in block):
                unnamed = [[lone[name] for name in block] for block in blocks]
                if all(terms == unnamed[0] for terms in unnamed):
                    found.append(np.array([[self._theta_rows[n] for n in b] for b in blocks]))
        return found

    @property
    def is_storable(self) -> bool:
        return all(term.custom is None for term in self.terms)

    def to_tree(self) -> Tree:
        return {"terms": [term.to_tree() for term in self.terms], "transformed": self.transformed}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Prior":
        return cls(map(Term.from_tree, tree["terms"]), tree["transformed"])
