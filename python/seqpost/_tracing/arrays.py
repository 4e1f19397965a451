"""`Traced`, an array of expressions that NumPy's functions accept in place of an array of numbers.

The particles are an axis of length one in such an array, so shapes and broadcasting work just as
they do when the same function runs on numbers. An array's "items" are its expressions, held in a
plain NumPy array of objects.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import blocks
from .functions import UFUNCS, maximum, minimum
from .nodes import Node, Untraceable, apply, as_mask, as_number, operation, select

# These functions only rearrange, add and multiply, which NumPy can do with any objects.
_LEFT_TO_NUMPY = frozenset(
    """
    append array_split atleast_1d atleast_2d block broadcast_arrays broadcast_to column_stack
    concatenate copy cumprod cumsum delete diag diagonal diff dot dstack einsum expand_dims flip
    hstack inner insert kron matrix_transpose moveaxis outer polyval prod ravel repeat reshape roll
    split squeeze stack sum swapaxes tensordot tile trace transpose tril triu vstack
    """.split()  # noqa: SIM905
)
# An array's method of one of these names calls NumPy's function of that name.
_METHODS = _LEFT_TO_NUMPY | {"all", "any", "clip", "max", "mean", "min", "take"}
# The functions that need a version of their own, by name. This module and linear.py fill it.
FUNCTIONS: dict[str, Callable[..., Any]] = {}
# The versions that write loops, which take over where an array is long. products.py fills it.
LONG_FUNCTIONS: dict[str, Callable[..., Any]] = {}


def _convert_nested(value: Any, convert: Callable[["Traced"], np.ndarray]) -> Any:
    """Converts each traced array within a function's argument, which may be a list or a tuple."""
    if isinstance(value, list | tuple):
        parts = [_convert_nested(part, convert) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    return convert(value) if isinstance(value, Traced) else value


def _unwrap(value: Any) -> Any:
    """Replaces each traced array by its items."""
    return _convert_nested(value, lambda array: array.items)


def _to_numbers(value: Any) -> Any:
    """Replaces each traced array by an array of numbers. Raises if one holds an expression."""
    return _convert_nested(value, np.asarray)


def as_items(value: Any) -> np.ndarray:
    """Returns a scalar, an array or nested lists of them as one array of objects."""
    if isinstance(value, list | tuple):
        return np.stack([as_items(part) for part in value]) if value else np.empty(0, object)
    return np.asarray(_unwrap(value), dtype=object)


def is_symbolic(value: Any) -> bool:
    """Says whether this is, or lists, a traced array with at least one item that is no constant."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Traced) and any(isinstance(item, Node) for item in value.items.flat)


def _has_long_array(arguments: Any) -> bool:
    """Says whether an operation on these arguments is to be written as a loop."""
    sizes = [part.size for part in arguments if isinstance(part, Traced | np.ndarray)]
    return blocks.is_long(max(sizes, default=0)) and is_symbolic(arguments)


def elementwise(function: Callable[..., Any], *arrays: Any) -> "Traced":
    """Applies a function of scalars to broadcast arrays, as one loop if they are long."""
    items = [as_items(array) for array in arrays]
    size = math.prod(np.broadcast_shapes(*(part.shape for part in items)))
    if blocks.is_long(size) and is_symbolic([Traced(part) for part in items]):
        return Traced(blocks.map_in_loop(function, items))
    return elementwise_unrolled(function, *items)


def elementwise_unrolled(function: Callable[..., Any], *arrays: Any) -> "Traced":
    """Applies a function of scalars to broadcast arrays, calling it for every element."""
    with np.errstate(all="ignore"):
        return Traced(np.frompyfunc(function, len(arrays), 1)(*map(as_items, arrays)))


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of expressions. If it is a row of a table, its `columns` also index it by name."""

    dtype = np.dtype(float)

    def __init__(self, items: Any, columns: tuple[str, ...] = ()) -> None:
        self.items = as_items(items)
        self._columns = columns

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
        for position, part in enumerate(parts):
            if is_symbolic(part):
                return self._index_by_expression(parts[:position], part, parts[position + 1 :])
        return Traced(self.items[_to_numbers(key)])

    def _index_by_expression(
        self, before: tuple[Any, ...], index: "Traced", after: tuple[Any, ...]
    ) -> "Traced":
        """Returns self[*before, index, *after], by listing what each value of the index would give."""
        if index.ndim or any(part is None or part is Ellipsis for part in after):
            raise Untraceable("it indexes by an array that depends on the parameters or the data")
        if any(part is Ellipsis for part in before):
            axis = -1 - len(after)
        else:
            axis = sum(part is not None for part in before)
        length = self.shape[axis]
        candidates = np.stack([self[(*before, i, *after)].items for i in range(length)], axis=-1)
        picked = [blocks.look_up(row, index.items.item()) for row in candidates.reshape(-1, length)]
        return Traced(np.array(picked, object).reshape(candidates.shape[:-1]))

    def __setitem__(self, key: Any, value: Any) -> None:
        items = as_items(value)
        self.items[_to_numbers(key)] = items if items.ndim else items.item()

    def astype(self, kind: Any, **options: Any) -> "Traced":
        """Converts to whole numbers, truth values or floats. The kernel holds the first as floats."""
        if np.dtype(kind).kind in "iu":
            return elementwise(_truncate, self)
        return elementwise(as_mask if np.dtype(kind).kind == "b" else as_number, self)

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
        """Handles NumPy's ufuncs, and so all of Python's operators."""
        name = ufunc.__name__
        out = options.pop("out", (None,))[0]
        if not is_symbolic(inputs):
            output = Traced(getattr(ufunc, method)(*_to_numbers(inputs), **options))
        elif name == "matmul" and _has_long_array(inputs):
            output = LONG_FUNCTIONS[name](*inputs)
        elif name == "matmul":
            output = Traced(np.matmul(*map(as_items, inputs)))
        elif name in UFUNCS and method == "reduce":
            join = None if name == "add" else UFUNCS[name]
            output = reduce_axes(join, inputs[0], options.get("axis", 0), options.get("keepdims"))
        elif name in UFUNCS and method == "__call__" and not options:
            output = elementwise(UFUNCS[name], *inputs)
        else:
            raise Untraceable(f"it calls {name}")
        if isinstance(out, Traced):
            out[...] = output
            return out
        return output

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        """Handles those of NumPy's functions that are not ufuncs."""
        name = function.__name__
        if name in ("shape", "ndim", "size"):
            return function(*_unwrap(args), **options)
        if name in FUNCTIONS:
            return FUNCTIONS[name](*args, **options)
        if name in LONG_FUNCTIONS and _has_long_array(args):
            return LONG_FUNCTIONS[name](*args, **options)
        if name not in _LEFT_TO_NUMPY and is_symbolic([*args, *options.values()]):
            raise Untraceable(f"it calls np.{name}")
        convert = _unwrap if name in _LEFT_TO_NUMPY else _to_numbers
        output = function(*convert(args), **{key: convert(value) for key, value in options.items()})
        if isinstance(output, list | tuple):
            return [Traced(part) for part in output]
        return Traced(output)


def _truncate(x: Any) -> Any:
    """Rounds towards zero."""
    return UFUNCS["sign"](x) * apply("floor", apply("abs", x))


def reduce_axes(
    join: Callable[[Any, Any], Any] | None, array: Any, axis: Any, keepdims: Any = False
) -> Traced:
    """Combines the items along these axes, two at a time.

    With no `join` it is a sum. That differs from joining by `np.add`, since it counts truth values.
    """
    items = as_items(array)
    axes = tuple(range(items.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    is_long = _has_long_array([Traced(items)])
    if is_long and join is None:
        items = _sum_by_loop(items, axes)
    for reduced_axis in axes:
        if is_long and join is not None:
            items = _fold_in_halves(join, items, reduced_axis)
        pairwise = np.frompyfunc(join or operation("+"), 2, 1)
        items = pairwise.reduce(items, axis=reduced_axis, keepdims=True)
    return Traced(items if keepdims else items.squeeze(axes))


def _sum_by_loop(items: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Sums over these axes in one loop, and leaves each with a length of one."""
    lengths = list(items.shape)
    for axis in axes:
        lengths[axis] = 1
    shape = tuple(lengths)
    places = np.broadcast_to(blocks.row_major_places(shape), items.shape)
    return blocks.sum_in_loop(blocks.loop_operand(items, items.shape), places, shape)


def _fold_in_halves(join: Callable[[Any, Any], Any], items: np.ndarray, axis: int) -> np.ndarray:
    """Joins an axis's two halves until one item is left, which takes few loops however long it is."""
    while items.shape[axis] > 1:
        half = items.shape[axis] // 2
        first, second, left_over = np.split(items, [half, 2 * half], axis)
        items = np.concatenate([elementwise(join, first, second).items, left_over], axis)
    return items


def _make_reduction(
    join: Callable[[Any, Any], Any], prepare: Callable[[Any], Any] = lambda x: x
) -> Callable[..., Traced]:
    """Returns a function like `np.max`, which applies `prepare` to each item before joining them."""

    def reduction(a: Any, axis: Any = None, *, keepdims: bool = False) -> Traced:
        return reduce_axes(join, elementwise(prepare, a), axis, keepdims)

    return reduction


def full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    """Stands in for `np.full`."""
    return Traced(np.broadcast_to(as_items(fill_value), shape).copy())


def _make_full_like(value: float) -> Callable[..., Traced]:
    """Returns a function like `np.zeros_like`, which fills with this value."""
    return lambda a, dtype=None, shape=None: full(a.shape if shape is None else shape, value)


def _mean(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = reduce_axes(None, a, axis, keepdims)
    return total * (total.size / a.size)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, bound in ((maximum, a_min), (maximum, min), (minimum, a_max), (minimum, max)):
        if bound is not None:
            a = elementwise(limit, a, bound)
    return a


def _take(a: Any, index: Any, axis: int | None = None) -> Traced:
    if axis is None:
        return Traced(a).flatten()[index]
    earlier_axes = [slice(None)] * (axis % np.ndim(a))
    return Traced(a)[(*earlier_axes, index)]


FUNCTIONS |= {
    "where": lambda condition, yes, no: elementwise(select, condition, yes, no),
    "clip": _clip,
    "mean": _mean,
    "take": _take,
    "max": _make_reduction(maximum),
    "amax": _make_reduction(maximum),
    "min": _make_reduction(minimum),
    "amin": _make_reduction(minimum),
    "all": _make_reduction(operation("&"), as_mask),
    "any": _make_reduction(operation("|"), as_mask),
    "zeros_like": _make_full_like(0.0),
    "empty_like": _make_full_like(0.0),
    "ones_like": _make_full_like(1.0),
    "full_like": lambda a, fill_value, dtype=None: full(a.shape, fill_value),
}
