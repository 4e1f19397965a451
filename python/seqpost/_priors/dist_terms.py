"""Turns a `Dist` into terms, by broadcasting its arguments to the shape of its parameter.

An argument is first made an array of objects. Each entry of that is a number, the name of one scalar
parameter, or a function.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .dist import Dist
from .names import element_names, require_within_limit
from .terms import CORRELATED, LINKED, Term

# A key of a user's prior: the name of a scalar or an array, or the names of a joint prior's scalars.
Key = str | tuple[str, ...]
# Gives the shape of the parameter of this name.
ShapeOf = Callable[[str], tuple[int, ...]]


def names_for(key: Key, shape: tuple[int, ...], optional: int = 0) -> tuple[str, ...]:
    """Returns the scalar names for a distribution of this shape. A tuple may omit the `optional` last."""
    if isinstance(key, str):
        return element_names(key, shape)
    size = math.prod(shape)
    if not size - optional <= len(key) <= size:
        raise InputError(f"{key} needs a joint prior of {len(key)} dimensions, not one of {size}")
    return key


def _as_objects(argument: Any, shape_of: ShapeOf) -> np.ndarray:
    """Returns an argument as an array of objects. An array's name gives its elements' names."""
    if isinstance(argument, str):
        shape = shape_of(argument)
        return np.array(element_names(argument, shape), object).reshape(shape)
    return np.array(argument, object)


def _mismatched_shapes(key: Key, arrays: dict[str, np.ndarray]) -> InputError:
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    return InputError(f"the prior of {key} has arguments of other shapes than its own: {shapes}")


# Scalar families.


def element_terms(key: Key, dist: Dist, shape_of: ShapeOf) -> list[Term]:
    """Returns a term for each element of a parameter whose family is a scalar one."""
    arguments = dist.arguments | {"lower": dist.lower, "upper": dist.upper}
    arrays = {name: _as_objects(argument, shape_of) for name, argument in arguments.items()}
    try:
        shape = dist.shape
        if shape is None:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        require_within_limit(key, shape)
        by_element = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    except InputError:
        raise
    except ValueError:
        raise _mismatched_shapes(key, arrays) from None
    terms = []
    for place, name in enumerate(names_for(key, shape)):
        its_arguments = {argument: entries[place] for argument, entries in by_element.items()}
        terms.append(_element_term(name, dist.family, its_arguments, shape, place))
    if dist.ordered and (len(shape) != 1 or len(terms) < 2):
        raise InputError(f"{key} is ordered, so it must be a vector of two or more")
    return terms


def _element_term(
    name: str, family: str, arguments: dict[str, Any], shape: tuple[int, ...], place: int
) -> Term:
    """Returns one element's term. It is a linked one unless all its arguments are numbers."""
    try:
        lower, upper = float(arguments.pop("lower")), float(arguments.pop("upper"))
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be numbers") from None
    bounds = None if (lower, upper) == (-math.inf, math.inf) else (lower, upper)

    functions = {key: value for key, value in arguments.items() if callable(value)}
    given: dict[str, float | str | None] = {}
    try:
        for key, value in arguments.items():
            if key in functions:
                given[key] = None
            else:
                given[key] = value if isinstance(value, str) else float(value)
    except TypeError:
        raise InputError(
            f"the prior of {name} has an argument that is no number: {arguments}"
        ) from None
    for value in (given["loc"], given["scale"]):
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"the prior of {name} must be proper, with a finite loc and scale")

    if all(isinstance(value, float) for value in given.values()):
        return Term((name,), family, given, bounds=bounds)
    linked = {"of": family, "given": given, "shape": list(shape), "place": place}
    return Term((name,), LINKED, linked, custom=functions or None, bounds=bounds)


# The multivariate normal and the matrix normal.


def _numbers_or_names(key: Key, array: np.ndarray) -> list[Any]:
    """Lists an argument's entries, none of which may be a function."""
    message = f"the arguments of the prior of {key} must be finite numbers or parameters' names"
    try:
        entries = [entry if isinstance(entry, str) else float(entry) for entry in array.flat]
    except TypeError:
        raise InputError(message) from None
    if not all(isinstance(entry, str) or math.isfinite(entry) for entry in entries):
        raise InputError(message)
    return entries


def _covariance_entries(key: Key, covariance: np.ndarray | None) -> list[Any] | None:
    """Checks a covariance and lists its entries. None stands for the identity."""
    if covariance is None:
        return None
    if covariance.ndim != 2 or len(covariance) != covariance.shape[1]:
        raise InputError(
            f"a covariance of {key} must be a square matrix or its name, not {covariance.shape}"
        )
    entries = _numbers_or_names(key, covariance)
    if not isinstance(entries[0], str):
        matrix = np.reshape(entries, covariance.shape)
        if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(f"a covariance of {key} is not symmetric and positive definite")
    return entries


def correlated_term(key: Key, dist: Dist, shape_of: ShapeOf) -> Term:
    """Returns the term of a normal array, which is held as a matrix.

    A multivariate normal with further leading axes is a stack of independent vectors, which are the
    rows of that matrix.
    """
    if dist.ordered or (dist.lower, dist.upper) != (-math.inf, math.inf):
        raise InputError(
            f"the prior of {key} is multivariate, so it cannot be ordered or truncated"
        )
    arrays = {
        name: _as_objects(argument, shape_of)
        for name, argument in dist.arguments.items()
        if argument is not None
    }
    row_cov, column_cov = arrays.get("rowcov"), arrays.get("colcov", arrays.get("cov"))
    covariances = {
        "rows": _covariance_entries(key, row_cov),
        "columns": _covariance_entries(key, column_cov),
    }
    rows = 1 if row_cov is None else len(row_cov)
    columns = 1 if column_cov is None else len(column_cov)
    least_shape = (rows, columns) if dist.family == "matrix_normal" else (columns,)
    mean, scale = arrays.get("mean", np.zeros(())), arrays["scale"]

    try:
        shape = dist.shape or np.broadcast_shapes(least_shape, mean.shape, scale.shape)
        require_within_limit(key, shape)
        np.broadcast_to(np.empty(least_shape), shape)
        means = _numbers_or_names(key, np.broadcast_to(mean, shape))
        scales = _numbers_or_names(key, np.broadcast_to(scale, shape))
    except InputError:
        raise
    except ValueError:
        raise _mismatched_shapes(key, arrays) from None
    as_matrix = [math.prod(shape[:-1]), shape[-1]]
    for covariance, side in zip((row_cov, column_cov), as_matrix, strict=True):
        if covariance is not None and len(covariance) != side:
            raise _mismatched_shapes(key, arrays)
    arguments = {"shape": as_matrix, "mean": means, "scale": scales, **covariances}
    return Term(names_for(key, shape), CORRELATED, arguments)
