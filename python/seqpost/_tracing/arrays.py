"""An array of expressions that NumPy's functions take for one of numbers.

The particles are a real axis of length one, so shapes and broadcasting are NumPy's own.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .nodes import Node, Untraceable, apply, as_mask, as_number, lookup, select


def _of(op: str) -> Callable[..., Any]:
    return functools.partial(apply, op)


def _times_log(x: Any, logarithm: Any) -> Any:
    return select(apply("==", x, 0), 0.0, x * logarithm)


def _size(x: Any) -> Any:
    return apply("abs", x)


def _modulo(a: Any, b: Any) -> Any:
    return a - b * apply("floor", Node("/", (as_number(a), as_number(b))))


_SAME = "exp exp2 expm1 log log1p sqrt tanh floor sin cos arctan"
_RENAMED = (
    "add:+ subtract:- multiply:* divide:/ less:< less_equal:<= greater:> greater_equal:>= equal:== "
    "not_equal:!= logical_and:& bitwise_and:& logical_or:| bitwise_or:| logical_not:! invert:! "
    "negative:negative absolute:abs fabs:abs maximum:max minimum:min fmax:max fmin:min power:pow "
    "float_power:pow logaddexp:log_sum_exp expit:logistic gammaln:lgamma loggamma:lgamma "
    "ndtr:normal_cdf log_ndtr:log_normal_cdf"
)
# By the names of NumPy's and SciPy's ufuncs.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _of(name) for name in _SAME.split()},
    **{pair.split(":")[0]: _of(pair.split(":")[1]) for pair in _RENAMED.split()},
    "positive": lambda x: x,
    "square": lambda x: apply("*", x, x),
    "reciprocal": lambda x: apply("/", 1, x),
    "log2": lambda x: apply("log", x) * (1 / math.log(2)),
    "log10": lambda x: apply("log", x) * (1 / math.log(10)),
    "ceil": lambda x: -apply("floor", -x),
    "remainder": _modulo,
    "sign": lambda x: apply("-", apply(">", x, 0), apply("<", x, 0)),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": lambda x: 0.5 * (apply("expm1", x) - apply("expm1", -x)),
    "cosh": lambda x: 0.5 * (apply("exp", x) + apply("exp", -x)),
    "arctanh": lambda x: 0.5 * (apply("log1p", x) - apply("log1p", -x)),
    "arcsinh": lambda x: UFUNCS["sign"](x) * apply("log", _size(x) + apply("sqrt", 1 + x * x)),
    "isnan": lambda x: apply("!=", x, x),
    "isfinite": lambda x: apply("<", _size(x), math.inf),
    "logit": lambda x: apply("log", x) - apply("log1p", -x),
    "log_expit": lambda x: -apply("log_sum_exp", -x, 0),
    "gamma": lambda x: apply("exp", apply("lgamma", x)),
    "betaln": lambda a, b: apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b),
    "xlogy": lambda x, y: _times_log(x, apply("log", y)),
    "xlog1py": lambda x, y: _times_log(x, apply("log1p", y)),
    "erf": lambda x: 1 - 2 * apply("normal_cdf", -math.sqrt(2) * x),
    "erfc": lambda x: 2 * apply("normal_cdf", -math.sqrt(2) * x),
    "stdtr": lambda dof, x: apply("student_t_cdf", x, dof),
    "gammainc": lambda shape, x: apply("gamma_cdf", x, shape),
}
# These only rearrange, add and multiply, which NumPy can do with any objects.
_BY_NUMPY = frozenset(
    [
        "append",
        "array_split",
        "atleast_1d",
        "atleast_2d",
        "block",
        "broadcast_arrays",
        "broadcast_to",
        "column_stack",
        "concatenate",
        "copy",
        "cumprod",
        "cumsum",
        "delete",
        "diag",
        "diagonal",
        "diff",
        "dot",
        "dstack",
        "einsum",
        "expand_dims",
        "flip",
        "hstack",
        "inner",
        "insert",
        "kron",
        "matrix_transpose",
        "moveaxis",
        "outer",
        "polyval",
        "prod",
        "ravel",
        "repeat",
        "reshape",
        "roll",
        "split",
        "squeeze",
        "stack",
        "sum",
        "swapaxes",
        "tensordot",
        "tile",
        "trace",
        "transpose",
        "tril",
        "triu",
        "vstack",
    ]
)
_METHODS = _BY_NUMPY | {"all", "any", "clip", "max", "mean", "min", "take"}
# Further functions, by name. linear.py adds to them.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


def items_of(value: Any) -> Any:
    """Plain arrays of expressions, wherever there were traced ones."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(items_of, value))
    return value.items if isinstance(value, Traced) else value


def as_items(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple):
        return np.stack([as_items(part) for part in value]) if value else np.empty(0, object)
    return np.asarray(items_of(value), dtype=object)


def each(function: Callable[..., Any], *arrays: Any) -> "Traced":
    with np.errstate(all="ignore"):
        return Traced(np.frompyfunc(function, len(arrays), 1)(*map(as_items, arrays)))


def is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Traced) and any(isinstance(item, Node) for item in value.items.flat)


def concrete(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(concrete, value))
    return np.asarray(value) if isinstance(value, Traced) else value


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    dtype = np.dtype(float)

    def __init__(self, items: Any, columns: tuple[str, ...] = ()) -> None:
        self.items, self._columns = as_items(items), columns

    shape = property(lambda self: self.items.shape)
    ndim = property(lambda self: self.items.ndim)
    size = property(lambda self: self.items.size)
    T = property(lambda self: Traced(self.items.T))
    mT = property(lambda self: Traced(self.items.swapaxes(-1, -2)))

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator["Traced"]:
        return map(Traced, self.items)

    def __bool__(self) -> bool:
        return bool(self.items.item())

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if is_symbolic(self):
            raise Untraceable("it hands a parameter or the data to code that needs plain numbers")
        return np.array(self.items.tolist(), dtype)

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __getitem__(self, key: Any) -> "Traced":
        if isinstance(key, str):
            key = self._columns.index(key)
        parts = key if isinstance(key, tuple) else (key,)
        if not (moving := [i for i, part in enumerate(parts) if is_symbolic(part)]):
            return Traced(self.items[concrete(key)])
        place, options = moving[0], list[Traced]()
        index = parts[place]
        if index.ndim or any(part is None or part is Ellipsis for part in parts[place + 1 :]):
            raise Untraceable("it indexes by an array that depends on the parameters or the data")
        before = [part for part in parts[:place] if part is not None]
        from_end = any(part is Ellipsis for part in before)
        for i in range(self.shape[place - len(parts) if from_end else len(before)]):
            options.append(self[(*parts[:place], i, *parts[place + 1 :])])
        table = np.stack([option.items for option in options], axis=-1)
        found = [lookup(list(row), index.items.item()) for row in table.reshape(-1, len(options))]
        return Traced(np.array(found, object).reshape(table.shape[:-1]))

    def __setitem__(self, key: Any, value: Any) -> None:
        items = as_items(value)
        self.items[concrete(key)] = items if items.ndim else items.item()

    def astype(self, kind: Any, **options: Any) -> "Traced":
        """Whole numbers are floats too, so only truth changes a value."""
        if np.dtype(kind).kind in "iu":
            return each(lambda x: UFUNCS["sign"](x) * apply("floor", _size(x)), self)
        return each(as_mask if np.dtype(kind).kind == "b" else as_number, self)

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.items.reshape(*shape))

    def transpose(self, *axes: Any) -> "Traced":
        return Traced(self.items.transpose(*axes))

    def flatten(self) -> "Traced":
        return Traced(self.items.flatten())

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"an array's {name} cannot be traced")
        return functools.partial(getattr(np, name), self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name, out = ufunc.__name__, options.pop("out", (None,))[0]
        if not is_symbolic(inputs):
            found = Traced(getattr(ufunc, method)(*concrete(inputs), **options))
        elif name == "matmul":
            found = Traced(np.matmul(*map(as_items, inputs)))
        elif name in UFUNCS and method == "reduce":
            found = reduced(
                UFUNCS[name], inputs[0], options.get("axis", 0), options.get("keepdims")
            )
        elif name in UFUNCS and method == "__call__" and not options:
            found = each(UFUNCS[name], *inputs)
        else:
            raise Untraceable(f"it calls {name}")
        if isinstance(out, Traced):
            out[...] = found
            return out
        return found

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("shape", "ndim", "size"):
            return function(*items_of(args), **options)
        if name in FUNCTIONS:
            return FUNCTIONS[name](*args, **options)
        if name in _BY_NUMPY:
            found = function(*items_of(args), **{k: items_of(v) for k, v in options.items()})
        elif is_symbolic([*args, *options.values()]):
            raise Untraceable(f"it calls np.{name}")
        else:
            found = function(*concrete(args), **{k: concrete(v) for k, v in options.items()})
        return list(map(Traced, found)) if isinstance(found, list | tuple) else Traced(found)


def reduced(
    join: Callable[[Any, Any], Any], array: Any, axis: Any, keepdims: Any = False
) -> Traced:
    items = as_items(array)
    axes = tuple(range(items.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    for one in axes:
        items = np.frompyfunc(join, 2, 1).reduce(items, axis=one, keepdims=True)
    return Traced(items if keepdims else items.squeeze(axes))


def _reduction(op: str) -> Callable[..., Traced]:
    return lambda a, axis=None, *, keepdims=False: reduced(_of(op), a, axis, keepdims)


def filled(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    return Traced(np.broadcast_to(as_items(fill_value), shape).copy())


def _like(value: float) -> Callable[..., Traced]:
    return lambda a, dtype=None, shape=None: filled(a.shape if shape is None else shape, value)


def _mean(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = reduced(_of("+"), a, axis, keepdims)
    return total * (total.size / a.size)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for op, bounds in {"max": (a_min, min), "min": (a_max, max)}.items():
        for bound in bounds:
            a = a if bound is None else each(_of(op), a, bound)
    return a


FUNCTIONS |= {
    "where": lambda condition, yes, no: each(select, condition, yes, no),
    "clip": _clip,
    "mean": _mean,
    "take": lambda a, index, axis=0: Traced(a)[(*[slice(None)] * (axis % np.ndim(a)), index)],
    **{name: _reduction(name[-3:]) for name in ("max", "amax", "min", "amin")},
    "all": _reduction("&"),
    "any": _reduction("|"),
    "zeros_like": _like(0.0),
    "empty_like": _like(0.0),
    "ones_like": _like(1.0),
    "full_like": lambda a, fill_value, dtype=None: filled(a.shape, fill_value),
}
