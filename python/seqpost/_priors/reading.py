"""Reads a user's mapping of distributions into terms, and merges it with a model's defaults."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .batches import BatchElement, batch_shape
from .dist import LKJ, NORMAL_ARRAYS, Dist, is_scipy_family
from .dist_terms import Key, ShapeOf, correlated_term, element_terms, names_for
from .names import array_shapes
from .terms import CORRELATION, COVARIANCE, CUSTOM, DIRICHLET, JOINT, ORDERED, Term, joint_normal


def read_terms(prior: Any) -> list[Term]:
    """Returns the terms of a user's prior, in its order. A lone distribution is named "theta"."""
    if hasattr(prior, "rvs") and hasattr(prior, "logpdf"):
        prior = {"theta": prior}
    if not isinstance(prior, Mapping):
        raise InputError(f"prior must map parameter names to distributions, not {prior!r}")
    # An entry that names another as an argument needs that one's shape, so reading is recursive.
    being_read: list[Key] = []

    @functools.cache
    def terms_of(key: Key) -> list[Term]:
        if key in being_read:
            raise InputError(f"the priors of {' and '.join(map(str, being_read))} form a circle")
        being_read.append(key)
        terms = _read_entry(key, prior[key], shape_of)
        being_read.pop()
        return terms

    def shape_of(name: str) -> tuple[int, ...]:
        if name not in prior:
            return ()
        elements = [element for term in terms_of(name) for element in term.names]
        return array_shapes(elements).get(name, ())

    return [term for key in prior for term in terms_of(key)]


def read_term(key: Key, distribution: Any) -> Term:
    """Returns the term of one entry, where a model has room for only one."""
    terms = _read_entry(key, distribution, lambda name: ())
    if len(terms) > 1:
        raise InputError(f"the prior of {key} has array arguments; give each parameter its own")
    return terms[0]


def labelled_names(prior: Any) -> dict[str, str]:
    """Maps names like b[0] to names like b[age], for each vector that was given labels."""
    names = {}
    if isinstance(prior, Mapping):
        for key, distribution in prior.items():
            if isinstance(distribution, Dist):
                for i, label in enumerate(distribution.labels or ()):
                    names[f"{key}[{i}]"] = f"{key}[{label}]"
    return names


def override_terms(defaults: Sequence[Term], changes: Any) -> list[Term]:
    """Returns the default terms, with a user's in place of those whose parameters they name."""
    names = [name for term in defaults for name in term.names]
    given = read_terms({} if changes is None else changes)
    replaced = {name for term in given for name in term.names}
    unknown = replaced.difference(names)
    if unknown:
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


def expand_kinds(changes: Any, kinds: Mapping[str, Sequence[str]]) -> Any:
    """Expands each key that stands for a kind of parameter, such as "sigma", into all of that kind.

    An entry for one parameter by its own name takes precedence.
    """
    if not isinstance(changes, Mapping):
        return changes
    expanded = {name: changes[kind] for kind in kinds if kind in changes for name in kinds[kind]}
    return expanded | {key: value for key, value in changes.items() if key not in kinds}


def ordered_term(parts: Sequence[Term]) -> Term:
    """Joins scalar terms into one that is restricted to increasing values."""
    names = tuple(part.names[0] for part in parts)
    custom = [part.custom for part in parts] if any(part.custom for part in parts) else None
    return Term(names, ORDERED, {"parts": [part.to_tree() for part in parts]}, custom=custom)


def _read_entry(key: Key, distribution: Any, shape_of: ShapeOf) -> list[Term]:
    """Returns the terms of one entry. An array of independent parameters has one for each."""
    if isinstance(distribution, Term):
        return [distribution]
    names = key if isinstance(key, tuple) else (key,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"a prior's keys are names, or tuples of names, not {key!r}")
    multivariate = _native_multivariate_term(key, distribution)
    if multivariate:
        return [multivariate]

    distribution = _as_dist_if_possible(key, distribution)
    if isinstance(distribution, Dist):
        if distribution.family in NORMAL_ARRAYS:
            return [correlated_term(key, distribution, shape_of)]
        terms = element_terms(key, distribution, shape_of)
        return [ordered_term(terms)] if distribution.ordered else terms
    shape = batch_shape(distribution)
    if shape:
        return [
            Term((name,), CUSTOM, {}, custom=BatchElement(distribution, shape, index))
            for name, index in zip(names_for(key, shape), np.ndindex(shape), strict=True)
        ]
    return [_users_own_term(key, distribution)]


def _native_multivariate_term(key: Key, distribution: Any) -> Term | None:
    """Returns the term of a frozen multivariate distribution, if it is one that the kernels have."""
    kind = type(distribution).__name__  # SciPy does not export these classes.
    if kind == "multivariate_normal_frozen":
        return _normal_term(names_for(key, (distribution.dim,)), distribution)
    if kind == "dirichlet_frozen":
        alpha = np.asarray(distribution.alpha, dtype=float)
        if len(alpha) < 2:
            raise InputError(f"the Dirichlet prior of {key} needs at least two shares")
        return Term(names_for(key, alpha.shape, optional=1), DIRICHLET, {"alpha": alpha.tolist()})
    if kind in ("invwishart_frozen", "wishart_frozen"):
        scale = np.atleast_2d(distribution.scale).astype(float)
        arguments = {
            "df": float(distribution.df),
            "scale": scale.tolist(),
            "inverse": kind == "invwishart_frozen",
        }
        return Term(names_for(key, scale.shape), COVARIANCE, arguments)
    if isinstance(distribution, LKJ):
        names = names_for(key, (distribution.size, distribution.size))
        return Term(names, CORRELATION, {"eta": float(distribution.eta)})
    return None


def _normal_term(names: tuple[str, ...], distribution: Any) -> Term:
    import scipy.linalg

    try:
        factor = np.linalg.cholesky(distribution.cov)
    except np.linalg.LinAlgError:
        raise InputError(f"the prior covariance of {names} is singular") from None
    precision_root = scipy.linalg.solve_triangular(factor, np.eye(len(names)), lower=True)
    return joint_normal(names, distribution.mean, precision_root)


def _as_dist_if_possible(key: Key, distribution: Any) -> Any:
    """Returns one of SciPy's scalar distributions as a `Dist`, and any other object as it is."""
    import scipy.stats

    if isinstance(distribution, scipy.stats.rv_continuous) and distribution.shapes:
        raise InputError(f"the prior of {key} needs its arguments: {distribution.name}(...)")
    family = getattr(distribution, "dist", None)
    # SciPy does not export the base classes of its newer random variables.
    bases = [base.__name__ for base in type(distribution).__mro__]
    is_discrete = isinstance(family or distribution, scipy.stats.rv_discrete)
    if is_discrete or "DiscreteDistribution" in bases:
        raise InputError(f"the prior of {key} is discrete; parameters must be continuous")
    if is_scipy_family(family):
        return Dist(distribution)
    if "ContinuousDistribution" in bases and batch_shape(distribution):
        # Arrays of these two are common, and as a Dist they are evaluated by the kernels.
        if type(distribution) is scipy.stats.Normal:
            return Dist(scipy.stats.norm, distribution.mu, distribution.sigma)
        if type(distribution) is scipy.stats.Uniform:
            return Dist(scipy.stats.uniform, distribution.a, distribution.b - distribution.a)
    return distribution


def _users_own_term(key: Key, distribution: Any) -> Term:
    """Returns the term of any object that can draw and give a density. A trial draw shows its shape."""
    can_draw = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    has_density = hasattr(distribution, "logpdf") or hasattr(distribution, "log_density")
    if not (can_draw and has_density):
        raise InputError(
            f"the prior of {key} must be a frozen scipy.stats distribution or an sp.Dist, or have "
            f"rvs(size, random_state) and logpdf(x); it is {distribution!r}"
        )
    shape: tuple[int, ...] = ()
    if hasattr(distribution, "rvs"):
        trial = np.asarray(distribution.rvs(size=3, random_state=np.random.default_rng(0)))
        if trial.shape[:1] == (3,):
            shape = trial.shape[1:]
    names = names_for(key, shape)
    if not shape:
        return Term(names, CUSTOM, {}, custom=distribution)
    return Term(names, JOINT, {"shape": list(shape)}, custom=distribution)
