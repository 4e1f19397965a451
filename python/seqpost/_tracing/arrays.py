"""An array of expressions that NumPy's functions take for one of numbers.

The particles are a real axis of length one, so shapes and broadcasting are NumPy's own.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import blocks
from .functions import UFUNCS, maximum, minimum
from .nodes import Node, Untraceable, apply, as_mask, as_number, select


def _of(op: str) -> Callable[..., Any]:
    return functools.partial(apply, op)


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
# Further functions, by name. linear.py adds to them, and products.py has those for long arrays.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
LONG_FUNCTIONS: dict[str, Callable[..., Any]] = {}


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
    items = list(map(as_items, arrays))
    size = math.prod(np.broadcast_shapes(*(part.shape for part in items)))
    if blocks.is_long(size) and is_symbolic(list(map(Traced, items))):
        return Traced(blocks.mapped(function, items))
    return one_by_one(function, *items)


def one_by_one(function: Callable[..., Any], *arrays: Any) -> "Traced":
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
        found = [blocks.lookup(row, index.items.item()) for row in table.reshape(-1, len(options))]
        return Traced(np.array(found, object).reshape(table.shape[:-1]))

    def __setitem__(self, key: Any, value: Any) -> None:
        items = as_items(value)
        self.items[concrete(key)] = items if items.ndim else items.item()

    def astype(self, kind: Any, **options: Any) -> "Traced":
        """Whole numbers are floats too, so only truth changes a value."""
        if np.dtype(kind).kind in "iu":
            return each(lambda x: UFUNCS["sign"](x) * apply("floor", apply("abs", x)), self)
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
        elif name == "matmul" and _has_long(inputs):
            found = LONG_FUNCTIONS[name](*inputs)
        elif name == "matmul":
            found = Traced(np.matmul(*map(as_items, inputs)))
        elif name in UFUNCS and method == "reduce":
            join = None if name == "add" else UFUNCS[name]
            found = reduced(join, inputs[0], options.get("axis", 0), options.get("keepdims"))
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
        if name in LONG_FUNCTIONS and _has_long(args):
            return LONG_FUNCTIONS[name](*args, **options)
        if name in _BY_NUMPY:
            found = function(*items_of(args), **{k: items_of(v) for k, v in options.items()})
        elif is_symbolic([*args, *options.values()]):
            raise Untraceable(f"it calls np.{name}")
        else:
            found = function(*concrete(args), **{k: concrete(v) for k, v in options.items()})
        return list(map(Traced, found)) if isinstance(found, list | tuple) else Traced(found)


def _has_long(given: Any) -> bool:
    sizes = [np.size(items_of(part)) for part in given if isinstance(part, Traced | np.ndarray)]
    return blocks.is_long(max(sizes, default=0)) and is_symbolic(given)


def reduced(
    join: Callable[[Any, Any], Any] | None, array: Any, axis: Any, keepdims: Any = False
) -> Traced:
    """With no `join` it is a sum, which counts truth values."""
    items = as_items(array)
    axes = tuple(range(items.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    is_long = _has_long([Traced(items)])
    if is_long and join is None:
        shape = tuple(
            1 if {i, i - items.ndim} & set(axes) else n for i, n in enumerate(items.shape)
        )
        places = np.broadcast_to(blocks.in_order(shape), items.shape)
        items = blocks.summed(blocks.operand(items, items.shape), places, shape)
    for one in axes:
        # Folding in half again and again takes a few loops, however long the axis.
        while is_long and join and (count := items.shape[one]) > 1:
            first, second, odd = np.split(items, [count // 2, count // 2 * 2], one)
            items = np.concatenate([each(join, first, second).items, odd], one)
        items = np.frompyfunc(join or _of("+"), 2, 1).reduce(items, axis=one, keepdims=True)
    return Traced(items if keepdims else items.squeeze(axes))


def _reduction(join: Callable[[Any, Any], Any], first: Any = lambda x: x) -> Callable[..., Traced]:
    return lambda a, axis=None, *, keepdims=False: reduced(join, each(first, a), axis, keepdims)


def filled(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    return Traced(np.broadcast_to(as_items(fill_value), shape).copy())


def _like(value: float) -> Callable[..., Traced]:
    return lambda a, dtype=None, shape=None: filled(a.shape if shape is None else shape, value)


def _mean(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = reduced(None, a, axis, keepdims)
    return total * (total.size / a.size)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for op, bounds in {maximum: (a_min, min), minimum: (a_max, max)}.items():
        for bound in bounds:
            a = a if bound is None else each(op, a, bound)
    return a


def _take(a: Any, index: Any, axis: int | None = None) -> Traced:
    if axis is None:
        return Traced(a).flatten()[index]
    return Traced(a)[(*[slice(None)] * (axis % np.ndim(a)), index)]


FUNCTIONS |= {
    "where": lambda condition, yes, no: each(select, condition, yes, no),
    "clip": _clip,
    "mean": _mean,
    "take": _take,
    **dict.fromkeys(["max", "amax"], _reduction(maximum)),
    **dict.fromkeys(["min", "amin"], _reduction(minimum)),
    "all": _reduction(_of("&"), as_mask),
    "any": _reduction(_of("|"), as_mask),
    "zeros_like": _like(0.0),
    "empty_like": _like(0.0),
    "ones_like": _like(1.0),
    "full_like": lambda a, fill_value, dtype=None: filled(a.shape, fill_value),
}
