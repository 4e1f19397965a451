"""A model's whole prior: its terms in the order of the parameters."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from .. import _core
from .._ground.errors import InputError
from .._ground.types import Floats, Tree
from .scalar import NativeForm, ScalarPrior, log_gamma_draws
from .terms import CUSTOM, DIRICHLET, NORMAL, Term, read_term

# Sets of blocks of parameter names. The blocks in a set may trade places in the likelihood.
Exchangeable = Sequence[Sequence[Sequence[str]]]


def read_terms(prior: Any) -> list[Term]:
    if not isinstance(prior, Mapping):
        raise InputError(f"prior must map parameter names to distributions, not {prior!r}")
    return [read_term(key, distribution) for key, distribution in prior.items()]


def overridden(defaults: Sequence[Term], changes: Any) -> list[Term]:
    """The default terms, with a user's in place of those that they name."""
    names = [name for term in defaults for name in term.names]
    given = read_terms({} if changes is None else changes)
    replaced = {name for term in given for name in term.names}
    if unknown := replaced.difference(names):
        raise InputError(
            f"the prior names {', '.join(sorted(unknown))}, but the parameters are {', '.join(names)}"
        )
    kept = [term for term in defaults if not replaced.issuperset(term.names)]
    terms = sorted(kept + given, key=lambda term: names.index(term.names[0]))
    if [name for term in terms for name in term.names] != names:
        raise InputError(
            "each parameter needs exactly one prior, and a joint prior's parameters must be "
            f"neighbours in this order: {', '.join(names)}"
        )
    return terms


class Prior:
    """With `transformed`, a bounded parameter is sampled on the whole line."""

    def __init__(self, terms: Iterable[Term], transformed: bool = True) -> None:
        self.terms = tuple(terms)
        self.transformed = transformed
        self.names = tuple(name for term in self.terms for name in term.names)
        if not self.names:
            raise InputError("the prior is empty; a model needs at least one parameter")
        if repeated := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"more than one parameter is named {', '.join(sorted(repeated))}")
        self.theta_names = tuple(name for term in self.terms for name in term.names[: term.size])
        self.dims = len(self.theta_names)
        self._scalars = {t.names[0]: ScalarPrior(t, transformed) for t in self.terms if t.is_scalar}
        self.on_host = any(scalar.on_host for scalar in self._scalars.values())
        # A normal that is conditional on a variance comes after it.
        self._in_order = sorted(self.terms, key=lambda term: term.variance is not None)

    def _rows(self, term: Term) -> slice:
        first = self.theta_names.index(term.names[0])
        return slice(first, first + term.size)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws on the sampler's scale, (dims, size)."""
        theta = np.empty((self.dims, size))
        for term in self._in_order:
            if term.family == NORMAL:
                import scipy.linalg

                noise = rng.standard_normal((term.size, size))
                noise = scipy.linalg.solve_triangular(term.arguments["whitener"], noise, lower=True)
                if term.variance:
                    log_variance = theta[self.theta_names.index(term.variance)]
                    noise *= np.exp(0.5 * np.minimum(log_variance, 690))
                values = np.array(term.arguments["mean"])[:, None] + noise
            elif term.family == DIRICHLET:
                logs = np.array([log_gamma_draws(a, size, rng) for a in term.arguments["alpha"]])
                values = logs[:-1] - logs[-1]
            else:
                values = self._scalars[term.names[0]].draw(size, rng)
            theta[self._rows(term)] = values
        return theta

    def unconstrain(self, natural: Floats) -> Floats:
        """From rows of natural parameters to the sampler's scale."""
        theta = np.empty((self.dims, natural.shape[1]))
        for term in self.terms:
            first = self.names.index(term.names[0])
            values = natural[first : first + term.size]
            if term.family == DIRICHLET:
                with np.errstate(divide="ignore", invalid="ignore"):
                    values = np.log(values) - np.log1p(-values.sum(axis=0))
            elif term.is_scalar:
                values = self._scalars[term.names[0]].unconstrain(values)
            if np.isnan(values).any():
                raise InputError(f"{', '.join(term.names)} is NaN or outside the prior's support")
            theta[self._rows(term)] = values
        return theta

    def host_log_density(self, natural: Floats) -> Floats:
        """The part of the log prior that the kernels cannot evaluate."""
        total = np.zeros(natural.shape[1:])
        for name, scalar in self._scalars.items():
            if scalar.on_host:
                values = natural[self.names.index(name)]
                density = scalar.term.log_density(values.ravel()).reshape(values.shape)
                total += np.where(density < np.inf, density, -np.inf)
        return total

    def native(self) -> tuple[list[Any], list[float]]:
        """The terms and the table of numbers that the kernels read."""
        terms, table = [], list[float]()
        for term in self._in_order:
            start, transform, bounds = len(table), _core.Transform.none, (0.0, 0.0)
            if term.family == NORMAL:
                whitener = np.array(term.arguments["whitener"])
                table += [*term.arguments["mean"], *whitener[np.tril_indices(term.size)]]
                constant = np.log(np.diag(whitener)).sum() - term.size / 2 * math.log(2 * math.pi)
                form = NativeForm(_core.Family.multivariate_normal, constant)
            elif term.family == DIRICHLET:
                alpha = term.arguments["alpha"]
                table += alpha
                form = NativeForm(
                    _core.Family.dirichlet, gammaln(sum(alpha)) - gammaln(alpha).sum()
                )
                bounds = (float(np.finfo(float).tiny), math.nextafter(1, 0))
            else:
                scalar = self._scalars[term.names[0]]
                form, transform, bounds = scalar.form, scalar.transform, scalar.interior
            terms.append(
                _core.PriorTerm(
                    form.family,
                    transform,
                    self._rows(term).start,
                    self.names.index(term.names[0]),
                    term.size,
                    len(term.names),
                    start,
                    -1,
                    self.names.index(term.variance) if term.variance else -1,
                    term.arguments.get("loc", 0.0),
                    term.arguments.get("scale", 1.0),
                    form.a,
                    form.b,
                    form.log_constant,
                    *bounds,
                )
            )
        return terms, table

    def symmetries(self, declared: Exchangeable) -> list[np.ndarray]:
        """Theta's rows, (blocks, block size), for each set whose blocks have identical priors."""
        found = []
        for blocks in declared:
            if not all(name in self._scalars for block in blocks for name in block):
                continue
            unnamed = [
                [dataclasses.replace(self._scalars[name].term, names=()) for name in block]
                for block in blocks
            ]
            if len(blocks) > 1 and all(terms == unnamed[0] for terms in unnamed):
                found.append(np.array([[self.theta_names.index(n) for n in b] for b in blocks]))
        return found

    @property
    def is_storable(self) -> bool:
        return all(term.family != CUSTOM for term in self.terms)

    def to_tree(self) -> Tree:
        terms = [[list(t.names), t.family, t.arguments, t.variance] for t in self.terms]
        return {"terms": terms, "transformed": self.transformed}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Prior":
        return cls(
            (Term(tuple(names), *rest) for names, *rest in tree["terms"]), tree["transformed"]
        )
