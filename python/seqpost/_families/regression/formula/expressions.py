"""The arithmetic inside a formula, for a live fit and a loaded one alike.

A formula is Python, which a file must never run. So this reads it node by node, and calls an
unlisted function only for a formula that its user gave in this process.
"""

import ast
import json
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Tree

from ..coefficients import require_few

_OPERATORS: dict[type, Callable[..., Any]] = {
    getattr(ast, node): getattr(operator, name)
    for node, name in re.findall(
        r"(\w+):(\w+)",
        "Add:add Sub:sub Mult:mul Div:truediv Pow:pow Mod:mod FloorDiv:floordiv USub:neg UAdd:pos "
        "Lt:lt LtE:le Gt:gt GtE:ge Eq:eq NotEq:ne BitAnd:and_ BitOr:or_ BitXor:xor Invert:invert",
    )
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
_OF_NUMPY = re.compile("where|clip|round|isin|pi|e|nan|inf")
_METHODS = re.compile(
    "abs|astype|between|clip|fillna|isin|isna|notna|pow|round|dt|year|quarter|month|day|dayofweek|day_of_week|hour"
)
_CONTRASTS = re.compile("treatment|SAS|sum|helmert|diff|poly")
_STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_OF_FORMULAIC = ("Treatment", "Sum", "Poly", "Helmert", "Diff", "I", "log", "log2", "log10", "exp")
_BUILT_IN: dict[str, Any] = {"abs": abs, "int": int, "float": float, "str": str, "bool": bool}
_MEANT_FOR_GAPS = re.compile(r".*\.(fillna|isna|notna|isnan|nan_to_num)")
# The functions that make a category of a column: formulaic's, and R's.
CODERS = ("C", "factor")
# From here on, a float64 cannot hold every whole number.
_EXACT_BELOW = 2**53
# A row may read a missing value, or have a lag that reaches outside the frame.
MISSING, UNREACHED = 1, 2


class Coded(NamedTuple):
    """What C(...) gives."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


class Absent(Exception):
    """A column that the data lack."""


def parsed(text: str) -> ast.expr:
    """`a name` is read as Q("a name"), and {a + b} as a + b."""
    plain = re.sub(
        r"""("[^"]*"|'[^']*')|`([^`]*)`""", lambda found: found[1] or f"Q({found[2]!r})", text
    )
    node = ast.parse(plain.strip(), mode="eval").body
    return node.elts[0] if isinstance(node, ast.Set) and len(node.elts) == 1 else node


def column_of(node: ast.AST) -> str | None:
    """The column for which a node would stand: a name, one with dots, or one in backticks."""
    match node:
        case ast.Name() | ast.Attribute():
            return ast.unparse(node)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def changed_column(name: str, steps: int) -> str:
    """A frame's column of this name stands in for `name`, but only where it is lagged so far."""
    return f"${steps}${name}"


def widened(column: pd.Series) -> pd.Series:
    """For arithmetic. A column of long whole numbers with gaps arrives as Python's own integers."""
    if column.dtype.kind in "iuO" and pd.api.types.infer_dtype(column) == "integer":
        if column.astype(float).abs().max() >= _EXACT_BELOW:
            return column.astype(float)
        return column if column.dtype.kind == "O" else column.astype(np.int64)
    return column.astype(float) if column.dtype.kind == "f" else column


def _kind(value: Any) -> str:
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def _exactly(function: Callable[..., Any], *given: Any) -> Any:
    """As in float64. Whole numbers stay whole where that changes nothing, for categories' names."""
    wide = [v.astype(float) if _kind(v) in ("i", "b") else v for v in given]
    try:
        found = function(*given)
    except ValueError:  # NumPy has no negative powers of whole numbers.
        return function(*wide)
    if _kind(found) in ("i", "u") and any(_kind(v) == "i" for v in given):
        return found if np.array_equal(found, exact := function(*wide)) else exact
    # NumPy takes the log of a truth value in half precision.
    return function(*wide) if _kind(found) == "f" and found.dtype.itemsize < 8 else found


def _operated(op: ast.AST, given: list[Any], node: ast.AST) -> Any:
    given = [np.array(v)[()] if isinstance(v, int | float) else v for v in given]
    kinds, function = {_kind(v) for v in given}, _OPERATORS[type(op)]
    if isinstance(op, ast.cmpop) or (isinstance(op, _BITWISE) and kinds == {"b"}):
        return function(*given)
    if isinstance(op, ast.BitXor):
        raise InputError(f"^ is no power in Python; write {ast.unparse(node).replace('^', '**')}")
    if isinstance(op, _BITWISE):
        if not all(np.isin(v, (0, 1)).all() for v in given):
            raise InputError(
                f"&, | and ~ need true or false on each side, which {ast.unparse(node)} lacks. Put "
                "each comparison in brackets"
            )
        return function(*(v.astype(bool) for v in given)).astype(np.int64)
    if not (kinds <= {"b", "i", "f"} or isinstance(op, ast.Add | ast.Sub | ast.Div)):
        raise InputError(f"{ast.unparse(node)} does arithmetic on what is not a number")
    return _exactly(function, *(v.astype(np.int64) if _kind(v) == "b" else v for v in given))


def _plain(state: Any) -> Any:
    return json.loads(json.dumps(state, default=lambda v: getattr(v, "tolist", lambda: None)()))


def _restored(state: Any) -> Any:
    """JSON turns a mapping's whole numbers into text, and a matrix into lists."""
    if isinstance(state, dict):
        return {int(k) if k.isdigit() else k: _restored(v) for k, v in state.items()}
    return np.array(state) if isinstance(state, list) and np.ndim(state) > 1 else state


class Expressions:
    """Over one frame, whose rows are numbered from 0.

    `state` holds, by its text, whatever a part of the formula took from the sample as a whole: a
    mean, or a spline's knots. It is filled while `learning`, and new rows use the same.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        state: Tree,
        trusted: bool = False,
        learning: bool = False,
        earlier: Callable[[int], np.ndarray] | None = None,
    ) -> None:
        self._frame, self._state, self._earlier = frame, state, earlier
        self._trusted, self._learning, self._lagging = trusted, learning, 0
        # Each row's worst gap, which a comparison would hide, and how far back any lag goes.
        self.gaps, self.depth = np.zeros(len(frame), int), 0
        # The columns that were read outside any lag, and whether an unlisted function ran.
        self.current, self.ran_code = set[str](), False
        # Each column that was read, with how many steps back, and the steps of the lags now open.
        self.read, self._steps_back = set[tuple[str, int]](), 0

    def __call__(self, text: str) -> Any:
        if text in self._frame:
            return self._column(text)
        try:
            node = parsed(text)
        except SyntaxError:
            raise Absent(text) from None
        with np.errstate(all="ignore"):
            return self._value(node)

    def _column(self, name: str) -> pd.Series:
        return widened(self._labels(name))

    def _labels(self, name: str) -> pd.Series:
        """A column in its own type, since long ids would merge as floats."""
        if name not in self._frame:
            raise Absent(name)
        if not self._lagging:
            self.current.add(name)
        self.read.add((name, self._steps_back))
        column = self._frame.get(changed_column(name, self._steps_back), self._frame[name])
        if isinstance(column, pd.DataFrame):
            raise InputError(f"two columns are named {name!r}")
        self.gaps = np.maximum(self.gaps, MISSING * column.isna().to_numpy())
        return column

    def _value(self, node: ast.expr) -> Any:
        text = ast.unparse(node)
        if isinstance(node, ast.Name | ast.Attribute) and text in self._frame:
            return self._column(text)
        if not self._learning and isinstance(known := self._state.get(text), int | float | list):
            return np.array(known) if isinstance(known, list) else known
        gaps, found = self.gaps, self._computed(node, text)
        if isinstance(node, ast.Call) and _MEANT_FOR_GAPS.fullmatch(ast.unparse(node.func)):
            self.gaps = gaps
        if self._learning and isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            is_number = isinstance(found, int | float) or _kind(found) in ("b", "i", "f")
            if is_number and np.shape(found)[:1] != (len(self._frame),):
                self._state[text], self.gaps = np.asarray(found).tolist(), gaps
        if isinstance(found, np.ndarray) and found.shape == (len(self._frame),):
            return pd.Series(np.asarray(found))
        return found

    def _computed(self, node: ast.expr, text: str) -> Any:
        from formulaic.transforms import TRANSFORMS

        match node:
            case ast.Constant(constant):
                return constant
            case ast.List(parts) | ast.Tuple(parts):
                return list(map(self._value, parts))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return _operated(op, [self._value(left), self._value(right)], node)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _operated(sign, [self._value(operand)], node)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self._column(name)
            case ast.Call(ast.Name("lag"), [lagged, *rest], keywords):
                steps = [*rest[:1], *(k.value for k in keywords if k.arg != "by")]
                return self._lag(lagged, self._value(steps[0]) if steps else 1)
            case ast.Call(ast.Name("c"), parts, []):
                return list(map(self._value, parts))
            case ast.Call(ast.Name(name), [coded, *rest], keywords) if name in CODERS:
                return self._coded(name, coded, rest, keywords)
            case ast.Call(called, args, keywords):
                return self._call(called, args, keywords, text)
            case ast.Name(name) if name in _OF_FORMULAIC or name in _BUILT_IN:
                return _BUILT_IN.get(name) or TRANSFORMS[name]
            case ast.Attribute(ast.Name("np"), name) | ast.Name(name) if isinstance(
                getattr(np, name, None), np.ufunc
            ) or (isinstance(node, ast.Attribute) and _OF_NUMPY.fullmatch(name)):
                return getattr(np, name)
            case ast.Attribute(ast.Name("contr"), name) if _CONTRASTS.fullmatch(name):
                return getattr(TRANSFORMS["contr"], name)
            case ast.Attribute(owner, name) if self._trusted or _METHODS.fullmatch(name):
                self.ran_code |= not _METHODS.fullmatch(name)
                return getattr(self._value(owner), name)
        if not self._trusted:
            if isinstance(node, ast.Name) and not hasattr(np, node.id):
                raise Absent(node.id)
            raise InputError(
                f"{text!r} cannot be computed from these data without running code. Pass the model "
                "again, as in sp.load(path, model=model), or a frame with the design's own columns"
            )
        self.ran_code = True
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        scope = {name: self._column(name) for name in names if name in self._frame}
        try:
            return eval(text, TRANSFORMS | {"Q": self._column} | scope)
        except NameError as error:
            raise Absent(error.name) from None

    def _coded(
        self, coder: str, coded: ast.expr, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Coded:
        name = column_of(coded)
        data = self._labels(name) if name and name in self._frame else self._value(coded)
        named = {str(keyword.arg): self._value(keyword.value) for keyword in keywords}
        if coder == "C":
            return Coded(data, *map(self._value, args), **named)
        if len(args) + len(named) > 1 or named.keys() - {"levels"}:
            raise InputError("factor() takes a column and its levels; for contrasts, use C()")
        return Coded(data, None, *map(self._value, args), **named)

    def _call(
        self, called: ast.expr, args: list[ast.expr], keywords: list[ast.keyword], text: str
    ) -> Any:
        from formulaic.transforms import TRANSFORMS

        given, name = list(map(self._value, args)), ast.unparse(called)
        named = {str(keyword.arg): self._value(keyword.value) for keyword in keywords}
        if name in _STATEFUL:
            for size in (named.get("df"), named.get("degree"), *given[1:2]):
                if isinstance(size, int | np.integer) and name not in ("scale", "standardize"):
                    require_few(int(size), f"{text} makes")
            values = np.asarray(given[0], float)
            if self._learning:
                state: Tree = {}
                TRANSFORMS[name](values, *given[1:], **named, _state=state)
                self._state[text] = _plain(state)
            return TRANSFORMS[name](
                values, *given[1:], **named, _state=_restored(self._state[text])
            )
        function = self._value(called)
        if isinstance(owner := getattr(function, "__self__", None), pd.Series):
            function, given = getattr(pd.Series, function.__name__), [owner, *given]
        return _exactly(lambda *values: function(*values, **named), *given)

    def _lag(self, node: ast.expr, steps: Any) -> pd.Series:
        if not isinstance(steps, int | np.integer):
            raise InputError(f"lag() takes a whole number of steps, not {steps!r}")
        others, deepest = self.gaps, self.depth
        self.gaps, self.depth, self._lagging = np.zeros_like(others), 0, self._lagging + 1
        self._steps_back += int(steps)
        values = self._value(node)
        self._steps_back -= int(steps)
        own = np.arange(len(others)) - steps
        rows = self._earlier(int(steps)) if self._earlier else np.where(own < len(own), own, -1)
        self.gaps = np.maximum(others, np.where(rows < 0, UNREACHED, self.gaps[rows.clip(0)]))
        self.depth, self._lagging = max(deepest, self.depth + int(steps)), self._lagging - 1
        values = values.astype(float) if _kind(values) in ("b", "i") else values
        return values.iloc[rows.clip(0)].reset_index(drop=True).where(rows >= 0)
