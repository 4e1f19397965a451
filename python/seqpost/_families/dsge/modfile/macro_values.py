"""Defines the values of Dynare's macro language, and the operations on them.

An operation that cannot be done raises ValueError, to which the macro processor adds the line.
"""

import itertools
import math
import numbers
import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

# A float, a bool, a str, a list for an array, or a tuple.
Value = Any

# No value may hold more items or characters than this, so that doubling one cannot fill the memory.
_MOST_ITEMS = 100_000

_SCALAR_OPERATORS: dict[str, Callable[[Value, Value], Value]] = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "length": len,
    "isempty": lambda x: len(x) == 0,
    "sum": sum,
    "min": min,
    "max": max,
    "abs": abs,
    "mod": math.fmod,
    "floor": math.floor,
    "ceil": math.ceil,
    # A half goes away from zero, and not to the even number as in Python.
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "exp": math.exp,
    "log": math.log,
    "ln": math.log,
    "sqrt": math.sqrt,
}


def to_text(value: Value) -> str:
    """Returns what `@{value}` expands to."""
    if isinstance(value, list):
        return f"[{', '.join(map(to_text, value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(to_text, value))})"
    if isinstance(value, bool):
        return "true" if value else "false"
    return value if isinstance(value, str) else f"{value:.15g}"


def from_python(value: Any) -> Value:
    """Converts a value from Python, such as one of `defines=`. Every number becomes a float."""
    if isinstance(value, list | tuple):
        return type(value)(map(from_python, value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return float(value) if isinstance(value, numbers.Real) else value


def size_of(value: Value) -> int:
    """Counts a value's items and characters, at every depth."""
    if isinstance(value, list | tuple):
        return 1 + sum(map(size_of, value))
    return len(value) if isinstance(value, str) else 1


def require_modest_size(size: int) -> None:
    if size > _MOST_ITEMS:
        raise ValueError(f"a value has over {_MOST_ITEMS:,} items")


def _typed(value: Value) -> Hashable:
    """Returns a key by which to compare values. In Dynare, two types are never equal."""
    content = tuple(map(_typed, value)) if isinstance(value, list | tuple) else value
    return type(value).__name__, content


def apply_operator(sign: str, left: Value, right: Value) -> Value:
    """Applies any binary operator but `&&` and `||`, which may skip their right side."""
    if sign in ("==", "!="):
        if {type(left), type(right)} == {bool, float}:
            raise ValueError(
                "comparing true or false with a number is not supported, since Dynare never "
                "finds them equal"
            )
        are_equal = _typed(left) == _typed(right)
        return are_equal if sign == "==" else not are_equal
    if sign == "in" and isinstance(right, list | tuple):
        return _typed(left) in map(_typed, right)
    if isinstance(left, list) and isinstance(right, list):
        return _apply_to_arrays(sign, left, right)
    if sign in _SCALAR_OPERATORS:
        if isinstance(left, str) and isinstance(right, str):
            return _SCALAR_OPERATORS[sign](left, right)
        if not isinstance(left, str) and not isinstance(right, str):
            return _SCALAR_OPERATORS[sign](float(left), float(right))
    raise ValueError(f"{sign} is not supported between these values")


def _apply_to_arrays(sign: str, left: list[Value], right: list[Value]) -> list[Value]:
    """Applies a set operation. The order of the result's items is the one that Dynare gives."""
    if sign == "+":
        return left + right
    if sign == "*":
        return _cartesian_product(left, right)
    if sign == "-":
        in_right = set(map(_typed, right))
        return [item for item in left if _typed(item) not in in_right]
    in_left = set(map(_typed, left))
    if sign == "&":
        return [item for item in right if _typed(item) in in_left]
    if sign == "|":
        distinct = {_typed(item): item for item in right}
        return left + [item for key, item in distinct.items() if key not in in_left]
    raise ValueError(f"{sign} is not supported between arrays")


def _cartesian_product(left: list[Value], right: list[Value]) -> list[Value]:
    """Returns every pair as a tuple. An item that is a tuple already is spliced in, and not nested."""
    largest_item = max(map(size_of, [*left, *right]), default=1)
    require_modest_size(len(left) * len(right) * max(largest_item, 1))

    def as_tuples(items: list[Value]) -> list[tuple[Value, ...]]:
        return [item if isinstance(item, tuple) else (item,) for item in items]

    return [
        first + second for first, second in itertools.product(as_tuples(left), as_tuples(right))
    ]


def make_range(begin: float, step: float, end: float) -> list[float]:
    """Returns `begin:step:end`.

    Dynare adds the step again and again, so rounding decides whether the end is reached.
    """
    items: list[float] = []
    item = begin
    while (step > 0 and item <= end) or (step < 0 and item >= end):
        items.append(item)
        require_modest_size(len(items))
        item += step
    return items


def take_items(whole: Value, indices: list[Value]) -> Value:
    """Returns `whole[indices]`. An index counts from 1, and may be an array of such numbers."""
    positions = []
    for index in indices:
        positions += index if isinstance(index, list) else [index]
    if not all(1 <= position <= len(whole) and position == int(position) for position in positions):
        raise ValueError("an index is out of range")
    items = [whole[int(position) - 1] for position in positions]
    if isinstance(whole, str):
        return "".join(items)
    return items[0] if len(items) == 1 else items
