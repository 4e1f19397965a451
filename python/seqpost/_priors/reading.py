"""From a user's mapping of distributions to terms."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .batches import BatchElement, batch_shape
from .dist import LKJ, NORMAL_ARRAYS, Dist
from .names import array_shapes, element_names, require_few
from .terms import (
    CORRELATED,
    CORRELATION,
    COVARIANCE,
    CUSTOM,
    DIRICHLET,
    JOINT,
    LINKED,
    ORDERED,
    Term,
    joint_normal,
)

Key = str | tuple[str, ...]
ShapeOf = Callable[[str], tuple[int, ...]]


def read_terms(prior: Any) -> list[Term]:
    if hasattr(prior, "rvs") and hasattr(prior, "logpdf"):
        prior = {"theta": prior}
    if not isinstance(prior, Mapping):
        raise InputError(f"prior must map parameter names to distributions, not {prior!r}")
    under_way: list[Key] = []

    @functools.cache
    def terms_of(key: Key) -> list[Term]:
        if key in under_way:
            raise InputError(f"the priors of {' and '.join(map(str, under_way))} form a circle")
        under_way.append(key)
        found = _read(key, prior[key], shape_of)
        under_way.pop()
        return found

    def shape_of(name: str) -> tuple[int, ...]:
        names = [n for term in terms_of(name) for n in term.names] if name in prior else []
        return array_shapes(names).get(name, ())

    return [term for key in prior for term in terms_of(key)]


def labelled_names(prior: Any) -> dict[str, str]:
    """From b[0] to b[age], for each vector that was given labels."""
    return {
        f"{key}[{i}]": f"{key}[{label}]"
        for key, law in (prior.items() if isinstance(prior, Mapping) else ())
        for i, label in enumerate((isinstance(law, Dist) and law.labels) or ())
    }


def read_term(key: Key, distribution: Any) -> Term:
    """For a distribution that must be one factor."""
    terms = _read(key, distribution, lambda name: ())
    if len(terms) > 1:
        raise InputError(f"the prior of {key} has array arguments; give each parameter its own")
    return terms[0]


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


def by_kind(changes: Any, kinds: Mapping[str, Sequence[str]]) -> Any:
    """Lets one key, such as "sigma", stand for all the parameters of its kind."""
    if not isinstance(changes, Mapping):
        return changes
    whole = {name: changes[kind] for kind in kinds if kind in changes for name in kinds[kind]}
    return whole | {key: value for key, value in changes.items() if key not in kinds}


def in_order(parts: Sequence[Term]) -> Term:
    names = tuple(part.names[0] for part in parts)
    custom = [part.custom for part in parts] if any(part.custom for part in parts) else None
    return Term(names, ORDERED, {"parts": [part.to_tree() for part in parts]}, custom=custom)


def _read(key: Key, distribution: Any, shape_of: ShapeOf) -> list[Term]:
    if isinstance(distribution, Term):
        return [distribution]
    names = key if isinstance(key, tuple) else (key,)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"a prior's keys are names, or tuples of names, not {key!r}")
    kind = type(distribution).__name__
    if kind == "multivariate_normal_frozen":
        return [_normal(_spread(key, (distribution.dim,)), distribution)]
    if kind == "dirichlet_frozen":
        alpha = np.asarray(distribution.alpha, dtype=float)
        if len(alpha) < 2:
            raise InputError(f"the Dirichlet prior of {key} needs at least two shares")
        return [Term(_spread(key, alpha.shape, 1), DIRICHLET, {"alpha": alpha.tolist()})]
    if isinstance(distribution, LKJ):
        side = distribution.size
        return [Term(_spread(key, (side, side)), CORRELATION, {"eta": float(distribution.eta)})]
    if kind in ("invwishart_frozen", "wishart_frozen"):
        scale = np.atleast_2d(distribution.scale).astype(float)
        given = {"df": float(distribution.df), "scale": scale.tolist(), "inverse": kind[0] == "i"}
        return [Term(_spread(key, scale.shape), COVARIANCE, given)]
    distribution = _as_dist(key, distribution)
    if isinstance(distribution, Dist) and distribution.family in NORMAL_ARRAYS:
        return [_correlated(key, distribution, shape_of)]
    if isinstance(distribution, Dist):
        return _elements(key, distribution, shape_of)
    if shape := batch_shape(distribution):
        return [
            Term((name,), CUSTOM, {}, custom=BatchElement(distribution, shape, place))
            for name, place in zip(_spread(key, shape), np.ndindex(shape), strict=True)
        ]
    return [_own(key, distribution)]


def _spread(key: Key, shape: tuple[int, ...], optional: int = 0) -> tuple[str, ...]:
    if isinstance(key, str):
        return element_names(key, shape)
    if not math.prod(shape) - optional <= len(key) <= math.prod(shape):
        raise InputError(
            f"{key} needs a joint prior of {len(key)} dimensions, not one of {math.prod(shape)}"
        )
    return key


def _normal(names: tuple[str, ...], distribution: Any) -> Term:
    import scipy.linalg

    try:
        factor = np.linalg.cholesky(distribution.cov)
    except np.linalg.LinAlgError:
        raise InputError(f"the prior covariance of {names} is singular") from None
    root = scipy.linalg.solve_triangular(factor, np.eye(len(names)), lower=True)
    return joint_normal(names, distribution.mean, root)


def _as_dist(key: Key, distribution: Any) -> Any:
    import scipy.stats

    family: Any = getattr(distribution, "dist", None)
    if isinstance(distribution, scipy.stats.rv_continuous) and distribution.shapes:
        raise InputError(f"the prior of {key} needs its arguments: {distribution.name}(...)")
    bases = [
        kind.__name__ for kind in type(distribution).__mro__
    ]  # SciPy does not export this one.
    if (
        isinstance(family or distribution, scipy.stats.rv_discrete)
        or "DiscreteDistribution" in bases
    ):
        raise InputError(f"the prior of {key} is discrete; parameters must be continuous")
    # A user's own subclass of rv_continuous cannot be rebuilt from its name.
    known = getattr(scipy.stats, str(getattr(family, "name", "")), None)
    if family and isinstance(known, scipy.stats.rv_continuous) and type(family) is type(known):
        return Dist(distribution)
    if "ContinuousDistribution" in bases and batch_shape(distribution):
        # These two are common, and as a Dist they are evaluated natively.
        if type(distribution) is scipy.stats.Normal:
            return Dist(scipy.stats.norm, distribution.mu, distribution.sigma)
        if type(distribution) is scipy.stats.Uniform:
            return Dist(scipy.stats.uniform, distribution.a, distribution.b - distribution.a)
    return distribution


def _as_array(shape_of: ShapeOf, value: Any) -> np.ndarray:
    if isinstance(value, str):
        return np.array(element_names(value, shape_of(value)), object).reshape(shape_of(value))
    return np.array(value if callable(value) else np.asarray(value, object), object)


def _entries(key: Key, array: np.ndarray) -> list[Any]:
    try:
        found = [entry if isinstance(entry, str) else float(entry) for entry in array.flat]
    except TypeError:
        found = [math.nan]
    if not all(isinstance(entry, str) or math.isfinite(entry) for entry in found):
        raise InputError(
            f"the arguments of the prior of {key} must be finite numbers or parameters' names"
        )
    return found


def _correlated(key: Key, dist: Dist, shape_of: ShapeOf) -> Term:
    """A multivariate normal with more axes is a stack of independent vectors."""
    if dist.ordered or (dist.lower, dist.upper) != (-math.inf, math.inf):
        raise InputError(
            f"the prior of {key} is multivariate, so it cannot be ordered or truncated"
        )
    given = {k: _as_array(shape_of, v) for k, v in dist.arguments.items() if v is not None}
    squares = {"rows": given.get("rowcov"), "columns": given.get("colcov", given.get("cov"))}
    for square in squares.values():
        if square is None:
            continue
        if square.ndim != 2 or len(square) != square.shape[1]:
            raise InputError(
                f"a covariance of {key} must be a square matrix or its name, not {square.shape}"
            )
        if not isinstance((entries := _entries(key, square))[0], str):
            matrix = np.reshape(entries, square.shape)
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise InputError(f"a covariance of {key} is not symmetric and positive definite")
    rows, columns = (1 if square is None else len(square) for square in squares.values())
    least = (rows, columns) if dist.family == "matrix_normal" else (columns,)
    parts = {"mean": given.get("mean", np.zeros(())), "scale": given["scale"]}
    try:
        shape = dist.shape or np.broadcast_shapes(least, *(part.shape for part in parts.values()))
        require_few(key, shape)
        np.broadcast_to(np.empty(least), shape)
        arguments = {k: _entries(key, np.broadcast_to(part, shape)) for k, part in parts.items()}
        flat = [math.prod(shape[:-1]), shape[-1]]
        if any(s is not None and len(s) != n for s, n in zip(squares.values(), flat, strict=True)):
            raise ValueError
    except InputError:
        raise
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in given.items())
        raise InputError(
            f"the prior of {key} has arguments of other shapes than its own: {shapes}"
        ) from None
    named = {k: None if square is None else _entries(key, square) for k, square in squares.items()}
    return Term(_spread(key, shape), CORRELATED, {"shape": flat, **arguments, **named})


def _elements(key: Key, dist: Dist, shape_of: ShapeOf) -> list[Term]:
    as_array = functools.partial(_as_array, shape_of)
    given = dist.arguments | {"lower": dist.lower, "upper": dist.upper}
    try:
        arrays = {name: as_array(value) for name, value in given.items()}
        shape = dist.shape
        if shape is None:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        require_few(key, shape)
        columns = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    except InputError:
        raise
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(as_array(v))}" for name, v in given.items())
        raise InputError(
            f"the prior of {key} has arguments of other shapes than its own: {shapes}"
        ) from None
    terms = []
    for place, name in enumerate(_spread(key, shape)):
        values = {argument: column[place] for argument, column in columns.items()}
        terms.append(_element(name, dist.family, values, shape, place))
    if dist.ordered and (len(shape) != 1 or len(terms) < 2):
        raise InputError(f"{key} is ordered, so it must be a vector of two or more")
    return [in_order(terms)] if dist.ordered else terms


def _element(
    name: str, family: str, given: dict[str, Any], shape: tuple[int, ...], place: int
) -> Term:
    functions = {key: value for key, value in given.items() if callable(value)}
    try:
        bounds = float(given.pop("lower")), float(given.pop("upper"))
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be numbers") from None
    try:
        given = {
            key: None if key in functions else v if isinstance(v, str) else float(v)
            for key, v in given.items()
        }
    except TypeError:
        raise InputError(
            f"the prior of {name} has an argument that is no number: {given}"
        ) from None
    if any(isinstance(v := given[key], float) and not math.isfinite(v) for key in ("loc", "scale")):
        raise InputError(f"the prior of {name} must be proper, with a finite loc and scale")
    term = Term((name,), family, given, bounds=None if bounds == (-math.inf, math.inf) else bounds)
    if all(isinstance(value, float) for value in given.values()):
        return term
    arguments = {"of": family, "given": given, "shape": list(shape), "place": place}
    return dataclasses.replace(term, family=LINKED, arguments=arguments, custom=functions or None)


def _own(key: Key, distribution: Any) -> Term:
    draws = hasattr(distribution, "rvs") or hasattr(distribution, "sample")
    if not (draws and (hasattr(distribution, "logpdf") or hasattr(distribution, "log_density"))):
        raise InputError(
            f"the prior of {key} must be a frozen scipy.stats distribution or an sp.Dist, or have "
            f"rvs(size, random_state) and logpdf(x); it is {distribution!r}"
        )
    shape: tuple[int, ...] = ()
    if hasattr(distribution, "rvs"):
        trial = np.asarray(distribution.rvs(size=3, random_state=np.random.default_rng(0)))
        shape = trial.shape[1:] if len(np.atleast_1d(trial)) == 3 else ()
    names = _spread(key, shape)
    if not shape:
        return Term(names, CUSTOM, {}, custom=distribution)
    return Term(names, JOINT, {"shape": list(shape)}, custom=distribution)
