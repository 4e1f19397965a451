"""A formula's arithmetic, which gives the result of float64 whatever the columns' types are."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Invert: operator.invert,
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
# These also make sense for dates, durations or text.
_FOR_ANY_TYPE = (ast.Add, ast.Sub, ast.Div)
# From here on, a float64 cannot hold every whole number.
_EXACT_BELOW = 2**53


def kind_of(value: Any) -> str:
    """Returns NumPy's letter for the value's type, such as "f", or "" if it has no dtype."""
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def widen(column: pd.Series) -> pd.Series:
    """Returns a column of numbers in 64 bits, so that arithmetic on it does not overflow or round.

    A column of long whole numbers with gaps arrives as Python's own integers, and may stay so.
    """
    kind = column.dtype.kind
    if kind in "iuO" and pd.api.types.infer_dtype(column) == "integer":
        if column.astype(float).abs().max() >= _EXACT_BELOW:
            return column.astype(float)
        return column if kind == "O" else column.astype(np.int64)
    return column.astype(float) if kind == "f" else column


def call_in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls the function, and returns the values that it would give for arguments in float64.

    Whole numbers stay whole where that changes no value, since they may name categories.
    """
    floats = [a.astype(float) if kind_of(a) in ("i", "b") else a for a in arguments]
    try:
        value = function(*arguments)
    except ValueError:  # NumPy refuses negative powers of whole numbers.
        return function(*floats)
    if kind_of(value) in ("i", "u") and any(kind_of(a) == "i" for a in arguments):
        without_overflow = function(*floats)
        return value if np.array_equal(value, without_overflow) else without_overflow
    if kind_of(value) == "f" and value.dtype.itemsize < 8:
        # NumPy takes the log of a truth value in half precision.
        return function(*floats)
    return value


def apply_operator(symbol: ast.AST, operands: list[Any], node: ast.AST) -> Any:
    """Applies one of the `OPERATORS`. The `node` is the whole operation, which an error quotes."""
    operands = [np.array(v)[()] if isinstance(v, int | float) else v for v in operands]
    kinds = {kind_of(operand) for operand in operands}
    function = OPERATORS[type(symbol)]
    if isinstance(symbol, ast.cmpop) or (isinstance(symbol, _BITWISE) and kinds == {"b"}):
        return function(*operands)
    if isinstance(symbol, ast.BitXor):
        raise InputError(f"^ is no power in Python; write {ast.unparse(node).replace('^', '**')}")
    if isinstance(symbol, _BITWISE):
        if not all(np.isin(operand, (0, 1)).all() for operand in operands):
            raise InputError(
                f"&, | and ~ need true or false on each side, which {ast.unparse(node)} lacks. Put "
                "each comparison in brackets"
            )
        return function(*(operand.astype(bool) for operand in operands)).astype(np.int64)
    if not (kinds <= {"b", "i", "f"} or isinstance(symbol, _FOR_ANY_TYPE)):
        raise InputError(f"{ast.unparse(node)} does arithmetic on what is not a number")
    numbers = [v.astype(np.int64) if kind_of(v) == "b" else v for v in operands]
    return call_in_float64(function, *numbers)
