"""Copies a user's function so that its calls to NumPy and SciPy accept traced arrays.

Ufuncs and most of NumPy's functions ask an array itself what to do, and need no help. The rest,
such as `np.zeros` and `stats.norm`, are replaced by stand-ins in the copy's own globals and
closure. Nothing that other code can see is changed.
"""

import contextlib
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Traced, full, is_symbolic
from .laws import Family, Law
from .linear import solve, solve_triangular

# Some members of these packages have stand-ins.
_PACKAGES_WITH_STANDINS = {"numpy", "scipy", "math"}
# No function of these packages is copied. Any other is taken to be the user's own.
_LIBRARIES = {*_PACKAGES_WITH_STANDINS, *sys.stdlib_module_names, "pandas", "seqpost"}


def _logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    terms = Traced(a)
    largest: Any = np.max(terms, axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    total = largest + np.log(np.sum(b * np.exp(terms - largest), axis, keepdims=True))
    return total if keepdims else np.squeeze(total, axis)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - _logsumexp(x, axis, keepdims=True)


def _array(values: Any, dtype: Any = None, **options: Any) -> Any:
    """Stands in for `np.array`. Floats become a traced array, so that expressions can be stored."""
    if is_symbolic(values):
        return Traced(values).astype(dtype or float)
    array = np.array(values, dtype, **options)
    return Traced(array) if array.dtype.kind == "f" else array


class _NumberType:
    """Stands in for `int` or `float`, both as a conversion and as a dtype."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self.dtype = np.dtype(kind)

    def __call__(self, x: Any) -> Any:
        return x.astype(self._kind) if is_symbolic(x) else self._kind(x)


def _standins_by_function() -> dict[Any, Callable[..., Any]]:
    """Returns the stand-in for each function that cannot hand itself over to a traced array."""
    import scipy.linalg

    return {
        np.array: _array,
        np.asarray: _array,
        np.zeros: lambda shape, dtype=None: full(shape, 0.0),
        np.empty: lambda shape, dtype=None: full(shape, 0.0),
        np.ones: lambda shape, dtype=None: full(shape, 1.0),
        np.full: full,
        np.eye: lambda *args, **keywords: Traced(np.eye(*args, **keywords)),
        scipy.special.logsumexp: _logsumexp,
        scipy.special.log_softmax: _log_softmax,
        scipy.special.softmax: lambda x, axis=None: np.exp(_log_softmax(x, axis)),
        scipy.linalg.solve_triangular: solve_triangular,
        scipy.linalg.solve: solve,
        math.fabs: np.abs,
        math.pow: np.power,
        math.sqrt: np.sqrt,
        math.exp: np.exp,
        math.expm1: np.expm1,
        math.log: np.log,
        math.log1p: np.log1p,
        math.lgamma: scipy.special.gammaln,
        math.sin: np.sin,
        math.cos: np.cos,
        math.atan: np.arctan,
        math.tanh: np.tanh,
    }


class _SwappedModule:
    """Stands in for a module, and swaps each member when it is looked up."""

    def __init__(self, module: types.ModuleType, swap: Callable[[Any], Any]) -> None:
        self._module = module
        self._swap = swap

    def __getattr__(self, name: str) -> Any:
        return self._swap(getattr(self._module, name))


class _QuickFamily:
    """A SciPy family that is cheap to freeze. SciPy's own builds a new docstring each time."""

    def __init__(self, family: Any) -> None:
        self._family = family

    def __getattr__(self, name: str) -> Any:
        return getattr(self._family, name)

    def __call__(self, *args: Any, **kwds: Any) -> Any:
        return _QuickLaw(self._family, args, kwds)


class _QuickLaw:
    """A frozen distribution that passes its arguments to the family for densities and tails."""

    def __init__(self, dist: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> None:
        self.dist = dist
        self.args = args
        self.kwds = kwds

    def __getattr__(self, name: str) -> Any:
        if name.removeprefix("log") not in ("pdf", "pmf", "cdf", "sf"):
            return getattr(self.dist(*self.args, **self.kwds), name)
        return lambda x: getattr(self.dist, name)(x, *self.args, **self.kwds)


def _package_of(module_name: object) -> str:
    return str(module_name).partition(".")[0]


class Swapper:
    """Called on a user's function, it returns a copy in which stand-ins are swapped in.

    The functions that the copy calls are copied in the same way. With `traced=False` the copy still
    runs on numbers, and only avoids the cost of freezing SciPy's distributions.
    """

    def __init__(self, traced: bool = True) -> None:
        self._traced = traced
        standins = _standins_by_function() if traced else {}
        # The keys are ids, since a function may refer to objects that cannot be hashed.
        self._standins = {id(real): standin for real, standin in standins.items()}

    def __call__(self, value: Any) -> Any:
        """Returns what stands in for this object, which may be the object itself."""
        import scipy.stats

        if id(value) in self._standins:
            return self._standins[id(value)]
        if isinstance(value, types.ModuleType):
            is_left_alone = _package_of(value.__name__) in _LIBRARIES - _PACKAGES_WITH_STANDINS
            return value if is_left_alone else _SwappedModule(value, self)
        if isinstance(value, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            return Family(value) if self._traced else _QuickFamily(value)
        if self._traced and type(value).__name__ in ("rv_continuous_frozen", "rv_discrete_frozen"):
            return Law(value.dist, *value.args, **value.kwds)
        if self._traced and isinstance(value, np.ndarray) and value.dtype.kind == "f":
            return Traced(value)  # A value from the row can then index it.
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *value.args, **value.keywords)
        if isinstance(value, types.MethodType):
            owner = self(value.__self__)
            if owner is not value.__self__:
                return getattr(owner, value.__name__)
            return types.MethodType(self(value.__func__), owner)
        if (
            isinstance(value, types.FunctionType)
            and _package_of(value.__module__) not in _LIBRARIES
        ):
            return self._copy(value)
        return value

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        """Returns a function with the same code, whose globals and closure hold stand-ins."""
        scope = {"int": _NumberType(int), "float": _NumberType(float)} if self._traced else {}
        scope |= function.__globals__
        closure = function.__closure__ or ()
        cells = tuple(types.CellType() for _ in closure)
        copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        # The copy is recorded before it is filled in, since the function may refer to itself.
        self._standins[id(function)] = copy
        for name in _names_used(function.__code__) & function.__globals__.keys():
            scope[name] = self(scope[name])
        for cell, original in zip(cells, closure, strict=True):
            with contextlib.suppress(ValueError):  # A cell is empty until its variable is assigned.
                cell.cell_contents = self(original.cell_contents)
        return copy


def _names_used(code: types.CodeType) -> set[str]:
    """Returns the global and attribute names in this code and in the functions nested in it."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used(constant)
    return names
