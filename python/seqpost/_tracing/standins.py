"""A copy of a user's function in which NumPy and SciPy take traced arrays.

Ufuncs and most of NumPy ask the array itself what to do. The rest, such as np.zeros and stats.norm,
are replaced in the copy's own globals, so nothing that other code sees is changed.
"""

import contextlib
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from . import products  # noqa: F401  It gives arrays.py the functions of long arrays.
from .arrays import Traced, filled, is_symbolic
from .laws import Family, Law
from .linear import LINEAR, solve_triangular

_LIBRARIES = ("numpy", "scipy", "math")
_FOREIGN = {*_LIBRARIES, *sys.stdlib_module_names, "pandas", "seqpost"}


def _log_sum_exp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    top: Any = np.max(terms := Traced(a), axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    found = top + np.log(np.sum(b * np.exp(terms - top), axis, keepdims=True))
    return found if keepdims else np.squeeze(found, axis)


def _array(given: Any, dtype: Any = None, **options: Any) -> Any:
    if is_symbolic(given):
        return Traced(given).astype(dtype or float)
    found = np.array(given, dtype, **options)
    return Traced(found) if found.dtype.kind == "f" else found


class _Builtin:
    """`int` or `float`, which may still be given as a dtype."""

    def __init__(self, kind: type) -> None:
        self._kind, self.dtype = kind, np.dtype(kind)

    def __call__(self, x: Any) -> Any:
        return x.astype(self._kind) if is_symbolic(x) else self._kind(x)


def _replacements() -> dict[Any, Callable[..., Any]]:
    import scipy.linalg

    of_math = {"fabs": np.abs, "pow": np.power, "lgamma": scipy.special.gammaln, "atan": np.arctan}
    of_math |= {
        name: getattr(np, name)
        for name in ["log", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "tanh"]
    }
    return {
        np.array: _array,
        np.asarray: _array,
        np.zeros: lambda shape, dtype=None: filled(shape, 0.0),
        np.empty: lambda shape, dtype=None: filled(shape, 0.0),
        np.ones: lambda shape, dtype=None: filled(shape, 1.0),
        np.full: filled,
        np.eye: lambda *args, **named: Traced(np.eye(*args, **named)),
        scipy.special.logsumexp: _log_sum_exp,
        scipy.special.log_softmax: lambda x, axis=None: x - _log_sum_exp(x, axis, keepdims=True),
        scipy.special.softmax: lambda x, axis=None: np.exp(
            x - _log_sum_exp(x, axis, keepdims=True)
        ),
        scipy.linalg.solve_triangular: solve_triangular,
        scipy.linalg.solve: LINEAR["solve"],
        **{getattr(math, name): function for name, function in of_math.items()},
    }


class _Module:
    def __init__(self, module: types.ModuleType, swap: Callable[[Any], Any]) -> None:
        self._module, self._swap = module, swap

    def __getattr__(self, name: str) -> Any:
        return self._swap(getattr(self._module, name))


class _QuickFamily:
    """SciPy builds a new class, with its manual, for each frozen distribution."""

    def __init__(self, family: Any) -> None:
        self._family = family

    def __getattr__(self, name: str) -> Any:
        return getattr(self._family, name)

    def __call__(self, *args: Any, **kwds: Any) -> Any:
        return _QuickLaw(self._family, args, kwds)


class _QuickLaw:
    def __init__(self, dist: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> None:
        self.dist, self.args, self.kwds = dist, args, kwds

    def __getattr__(self, name: str) -> Any:
        if name.removeprefix("log") not in ("pdf", "pmf", "cdf", "sf"):
            return getattr(self.dist(*self.args, **self.kwds), name)
        return lambda x: getattr(self.dist, name)(x, *self.args, **self.kwds)


class Swapper:
    """Without `traced`, the copy still runs on NumPy, and only spares SciPy the cost of freezing."""

    def __init__(self, traced: bool = True) -> None:
        self._traced, known = traced, _replacements() if traced else {}
        self._known = {id(real): standin for real, standin in known.items()}

    def __call__(self, value: Any) -> Any:
        import scipy.stats

        if id(value) in self._known:
            return self._known[id(value)]
        if isinstance(value, types.ModuleType):
            is_opaque = value.__name__.split(".")[0] in _FOREIGN.difference(_LIBRARIES)
            return value if is_opaque else _Module(value, self)
        if isinstance(value, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
            return Family(value) if self._traced else _QuickFamily(value)
        if self._traced and type(value).__name__ in ("rv_continuous_frozen", "rv_discrete_frozen"):
            return Law(value.dist, *value.args, **value.kwds)
        if self._traced and isinstance(value, np.ndarray) and value.dtype.kind == "f":
            return Traced(value)  # So that a value from the row can index it.
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *value.args, **value.keywords)
        if isinstance(value, types.MethodType):
            owner = self(value.__self__)
            if owner is not value.__self__:
                return getattr(owner, value.__name__)
            return types.MethodType(self(value.__func__), owner)
        is_own = isinstance(value, types.FunctionType)
        if is_own and str(value.__module__).split(".")[0] not in _FOREIGN:
            return self._copy(value)
        return value

    def _copy(self, function: types.FunctionType) -> types.FunctionType:
        scope = {"int": _Builtin(int), "float": _Builtin(float)} if self._traced else {}
        scope |= function.__globals__
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        self._known[id(function)] = copy
        for name in _names(function.__code__) & function.__globals__.keys():
            scope[name] = self(scope[name])
        for cell, own in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It is empty until its variable is assigned.
                cell.cell_contents = self(own.cell_contents)
        return copy


def _names(code: types.CodeType) -> set[str]:
    inner = (
        _names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    )
    return set(code.co_names).union(*inner)
