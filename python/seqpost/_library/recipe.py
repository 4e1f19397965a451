"""A formula's columns, rebuilt from their names and a few stored numbers.

A formula is Python, which a file must never run. So this reads each name as arithmetic on the
frame's columns, and knows only the functions that are listed here.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Tree

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_NUMPY = [
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tanh",
    "square",
    "minimum",
    "maximum",
    "where",
    "sign",
    "floor",
]
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPY},
    "I": lambda x: x,
    "lag": lambda x, offset=1: pd.Series(x).shift(offset).to_numpy(),
}
_STATEFUL = ("center", "scale", "standardize", "poly", "bs")


def label(value: Any) -> str:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def _outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == separator and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def without_offsets(right: str) -> tuple[str, str | None]:
    """A formula's right side without its offset(...) terms, and their sum."""
    terms, offsets = [], []
    for term in _outside_brackets(right, "+"):
        found = re.fullmatch(r"\s*offset(\(.*\))\s*(-\s*1\s*)?", term)
        terms.append(("0" if found[2] else None) if found else term)
        offsets += [found[1]] if found else []
    return "+".join(filter(None, terms)) or "1", " + ".join(offsets) or None


class Recipe:
    """`stored` has the categories' `levels` and the transforms' `state`, where the file kept them."""

    def __init__(self, columns: list[str], stored: Tree) -> None:
        self._columns, self._stored = columns, stored

    def regressors(self, data: pd.DataFrame) -> pd.DataFrame:
        found = {}
        for name in self._columns:
            factors = [name] if name in data else _outside_brackets(name, ":")
            found[name] = np.prod([self._factor(factor, data) for factor in factors], axis=0)
        return pd.DataFrame(found, index=data.index)

    def column(self, text: str, data: pd.DataFrame) -> Any:
        if text in data:
            return data[text].to_numpy()
        names = re.findall("`([^`]*)`", text)
        plain = re.sub("`([^`]*)`", lambda found: f"Q({found[1]!r})", text) if names else text
        try:
            with np.errstate(all="ignore"):
                return self._value(ast.parse(plain.strip(), mode="eval").body, data)
        except InputError:
            raise
        except Exception:
            raise InputError(
                f"{text!r} cannot be computed from these data without running code. Pass the model "
                "again, as in sp.load(path, model=model), or a frame with the design's own columns"
            ) from None

    def _factor(self, text: str, data: pd.DataFrame) -> Any:
        if text == "Intercept" and text not in data:
            return np.ones(len(data))
        found = None if text in data else re.fullmatch(r"(.+?)\[(T\.)?([^\[]*)\]", text)
        values = self.column(found[1] if found else text, data)
        if not found:
            return np.broadcast_to(values, len(data)).astype(float)
        if np.ndim(values) == 2:  # A basis of polynomials or splines.
            places = [
                int(n)
                for n in re.findall(re.escape(found[1]) + r"\[(\d+)\]", " ".join(self._columns))
            ]
            return values[:, int(found[3]) - min(places)]
        labels = np.array([label(value) for value in values])
        dummies = re.findall(
            re.escape(found[1]) + r"\[(?:T\.)?([^\[]*?)(?:\.0)?\]", " ".join(self._columns)
        )
        # The first release kept no levels, so there any one other value may be the base.
        known = self._stored.get("levels", {}).get(found[1]) or [
            *dummies,
            *np.setdiff1d(labels, dummies)[:1],
        ]
        if (unseen := np.setdiff1d(labels, known)).size:
            raise InputError(
                f"{found[1]} is {unseen[0]}, but the categories are {', '.join(known)}"
            )
        return (labels == found[3]) | (labels == found[3].removesuffix(".0"))

    def _value(self, node: ast.expr, data: pd.DataFrame) -> Any:
        def value(part: ast.expr) -> Any:
            return self._value(part, data)

        match node:
            case ast.Constant(constant) if isinstance(constant, int | float | str):
                return constant
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                if name not in data:
                    raise InputError(f"the data need the column {name}")
                return data[name].to_numpy()
            case ast.Attribute(ast.Name("np"), "pi"):
                return np.pi
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](value(operand))
            case ast.Call(ast.Name("C"), [first, *_]) if not re.search(
                "contr\\.(?!treat)|Sum|Poly|Helmert|Diff", ast.unparse(node)
            ):
                return value(first)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), args, keywords):
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                if name not in _STATEFUL:
                    return _FUNCTIONS[name](*map(value, args), **named)
                from formulaic.transforms import TRANSFORMS

                state = _whole_keys(self._stored["state"][ast.unparse(node)])
                found = TRANSFORMS[name](*map(value, args), **named, _state=state)
                return (
                    np.column_stack(list(found.values()))
                    if isinstance(found, dict)
                    else np.asarray(found)
                )
        raise ValueError(node)


def _whole_keys(state: Any) -> Any:
    """JSON turns a mapping's whole numbers into text."""
    if not isinstance(state, dict):
        return state
    return {int(k) if k.isdigit() else k: _whole_keys(v) for k, v in state.items()}
