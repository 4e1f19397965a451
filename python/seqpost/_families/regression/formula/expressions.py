"""Computes the expressions inside a formula, in the same way for a live fit and a loaded one.

A formula is Python, and a saved file must never run code. So an expression is interpreted node by
node, and a function that is not listed here is called only if the user gave the formula in this
process. Such a formula is called trusted.
"""

import ast
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from ..coefficients import require_few_coefficients
from .arithmetic import OPERATORS, apply_operator, call_in_float64, kind_of, widen
from .categories import Coded
from .nodes import CODERS, column_of, parse_expression

# What a formula may use without being trusted, beside NumPy's elementwise functions.
_FROM_NUMPY = {"where", "clip", "round", "isin", "pi", "e", "nan", "inf"}
_FROM_PYTHON: dict[str, Any] = {"abs": abs, "int": int, "float": float, "str": str, "bool": bool}
_FROM_FORMULAIC = {
    "Treatment",
    "Sum",
    "Poly",
    "Helmert",
    "Diff",
    "I",
    "log",
    "log2",
    "log10",
    "exp",
}
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly"}
_METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "pow", "round"}
_DATE_PARTS = {"dt", "year", "quarter", "month", "day", "dayofweek", "day_of_week", "hour"}
_ATTRIBUTES = _METHODS | _DATE_PARTS
# These transforms of formulaic's take something from the whole sample, such as a mean or knots.
_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
# These are meant for missing values, so a gap in what they read is no gap in what they give.
_FOR_GAPS = {"fillna", "isna", "notna", "isnan", "nan_to_num"}

# The kinds of gap that a row may have, from the milder to the worse. With none, it has zero.
MISSING_VALUE = 1
LAG_OUTSIDE_FRAME = 2


class AbsentColumn(Exception):
    """An expression names a column that the data lack. The message is that name."""


def stand_in_column(name: str, steps: int) -> str:
    """Returns the name of a column that replaces `name`, but only where it is lagged so many steps.

    A marginal effect uses this to move one lag of a variable and not the others.
    """
    return f"${steps}${name}"


class Evaluator:
    """Computes expressions over one frame, whose rows are numbered from 0, and notes what they read.

    Args:
        frame: the data.
        state: by its text, whatever a part of the formula took from the sample as a whole, such as a
            mean or a spline's knots. New rows use the same values.
        trusted: whether an expression may call functions that are not listed.
        learning: whether the frame is the sample, so that `state` is to be filled in.
        earlier: for a number of steps, gives the row that is so far before each row, or -1. By
            default, the rows are taken in their order.

    Attributes:
        gaps: each row's worst gap. It is kept apart from the values, since a comparison hides a NaN.
        depth: how many steps back the deepest lag reaches.
        columns_read: each column that was read, with how many steps back.
        unlagged_columns: the columns that were read outside any lag.
        ran_unlisted_code: whether a function was called that is not listed.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        state: dict[str, Any],
        trusted: bool = False,
        learning: bool = False,
        earlier: Callable[[int], np.ndarray] | None = None,
    ) -> None:
        self.gaps = np.zeros(len(frame), int)
        self.depth = 0
        self.columns_read: set[tuple[str, int]] = set()
        self.unlagged_columns: set[str] = set()
        self.ran_unlisted_code = False
        self._frame = frame
        self._state = state
        self._trusted = trusted
        self._learning = learning
        self._earlier = earlier or self._earlier_in_order
        # The steps of each lag() that encloses the node being computed.
        self._open_lags: list[int] = []

    def evaluate(self, text: str) -> Any:
        """Returns the value of an expression, or of the column that has this very name."""
        if text in self._frame:
            return self._numbers(text)
        try:
            node = parse_expression(text)
        except SyntaxError:
            raise AbsentColumn(text) from None
        with np.errstate(all="ignore"):
            return self._value(node)

    def _numbers(self, name: str) -> pd.Series:
        return widen(self._column(name))

    def _column(self, name: str) -> pd.Series:
        """Returns a column in its own type, since long ids would merge as floats."""
        if name not in self._frame:
            raise AbsentColumn(name)
        steps = sum(self._open_lags)
        if not self._open_lags:
            self.unlagged_columns.add(name)
        self.columns_read.add((name, steps))
        column = self._frame.get(stand_in_column(name, steps), self._frame[name])
        if isinstance(column, pd.DataFrame):
            raise InputError(f"two columns are named {name!r}")
        self.gaps = np.maximum(self.gaps, np.where(column.isna(), MISSING_VALUE, 0))
        return column

    def _value(self, node: ast.expr) -> Any:
        """Returns a node's value, taking it from `state` or keeping it there if it is a summary."""
        text = ast.unparse(node)
        if isinstance(node, ast.Name | ast.Attribute) and text in self._frame:
            return self._numbers(text)
        summary = None if self._learning else self._state.get(text)
        if isinstance(summary, list):
            return np.array(summary)
        if isinstance(summary, int | float):
            return summary

        gaps_before = self.gaps
        value = self._compute(node, text)
        match node:
            case ast.Call(ast.Attribute(_, name)) if name in _FOR_GAPS:
                self.gaps = gaps_before
        if self._learning and self._is_summary(node, value):
            self._state[text] = np.asarray(value).tolist()
            self.gaps = gaps_before
        if isinstance(value, np.ndarray) and value.shape == (len(self._frame),):
            return pd.Series(np.asarray(value))
        return value

    def _is_summary(self, node: ast.expr, value: Any) -> bool:
        """Says whether the node gave numbers that are not one for each row, as x.mean() does."""
        return (
            isinstance(node, ast.Call | ast.Subscript | ast.Attribute)
            and (isinstance(value, int | float) or kind_of(value) in ("b", "i", "f"))
            and np.shape(value)[:1] != (len(self._frame),)
        )

    def _compute(self, node: ast.expr, text: str) -> Any:
        from formulaic.transforms import TRANSFORMS

        match node:
            case ast.Constant(constant):
                return constant
            case ast.List(parts) | ast.Tuple(parts) | ast.Call(ast.Name("c"), parts, []):
                return [self._value(part) for part in parts]
            case ast.BinOp(left, symbol, right) if type(symbol) in OPERATORS:
                return apply_operator(symbol, [self._value(left), self._value(right)], node)
            case ast.Compare(left, [relation], [right]) if type(relation) in OPERATORS:
                return apply_operator(relation, [self._value(left), self._value(right)], node)
            case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
                return apply_operator(sign, [self._value(operand)], node)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self._numbers(name)
            case ast.Call(ast.Name("lag"), [lagged, *rest], keywords):
                steps = [*rest[:1], *(keyword.value for keyword in keywords if keyword.arg != "by")]
                return self._lag(lagged, self._value(steps[0]) if steps else 1)
            case ast.Call(ast.Name(name), [coded, *rest], keywords) if name in CODERS:
                return self._code_category(name, coded, rest, keywords)
            case ast.Call():
                return self._call(node, text)
            case ast.Name(name) if name in _FROM_PYTHON:
                return _FROM_PYTHON[name]
            case ast.Name(name) if name in _FROM_FORMULAIC:
                return TRANSFORMS[name]
            case ast.Name(name) if _is_elementwise(name):
                return getattr(np, name)
            case ast.Attribute(ast.Name("np"), name) if (
                _is_elementwise(name) or name in _FROM_NUMPY
            ):
                return getattr(np, name)
            case ast.Attribute(ast.Name("contr"), name) if name in _CONTRASTS:
                return getattr(TRANSFORMS["contr"], name)
            case ast.Attribute(owner, name) if self._trusted or name in _ATTRIBUTES:
                self.ran_unlisted_code |= name not in _ATTRIBUTES
                return getattr(self._value(owner), name)
        return self._run_unlisted(node, text)

    def _run_unlisted(self, node: ast.expr, text: str) -> Any:
        """Runs the node as Python if the formula is trusted, and refuses it otherwise."""
        from formulaic.transforms import TRANSFORMS

        if not self._trusted:
            if isinstance(node, ast.Name) and not hasattr(np, node.id):
                raise AbsentColumn(node.id)
            raise InputError(
                f"{text!r} cannot be computed from these data without running code. Pass the model "
                "again, as in sp.load(path, model=model), or a frame with the design's own columns"
            )
        self.ran_unlisted_code = True
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        columns = {name: self._numbers(name) for name in names if name in self._frame}
        try:
            return eval(text, TRANSFORMS | {"Q": self._numbers} | columns)
        except NameError as error:
            raise AbsentColumn(error.name) from None

    def _keyword_values(self, keywords: list[ast.keyword]) -> dict[str, Any]:
        return {str(keyword.arg): self._value(keyword.value) for keyword in keywords}

    def _code_category(
        self, coder: str, coded: ast.expr, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Coded:
        """Computes C(coded, ...) or factor(coded, ...)."""
        name = column_of(coded)
        data = self._column(name) if name and name in self._frame else self._value(coded)
        options = self._keyword_values(keywords)
        if coder == "C":
            return Coded(data, *map(self._value, args), **options)
        if len(args) + len(options) > 1 or options.keys() - {"levels"}:
            raise InputError("factor() takes a column and its levels; for contrasts, use C()")
        return Coded(data, None, *map(self._value, args), **options)

    def _call(self, call: ast.Call, text: str) -> Any:
        arguments = [self._value(argument) for argument in call.args]
        options = self._keyword_values(call.keywords)
        name = ast.unparse(call.func)
        if name in _STATEFUL:
            return self._transform(name, arguments, options, text)
        function = self._value(call.func)
        owner = getattr(function, "__self__", None)
        if isinstance(owner, pd.Series):
            # A method's column becomes an argument, so that it too can be made float64.
            function = getattr(pd.Series, function.__name__)
            arguments = [owner, *arguments]
        return call_in_float64(lambda *values: function(*values, **options), *arguments)

    def _transform(
        self, name: str, arguments: list[Any], options: dict[str, Any], text: str
    ) -> Any:
        """Applies a transform such as scale() or bs(), with what it took from the sample."""
        from formulaic.transforms import TRANSFORMS

        if name not in ("scale", "standardize"):
            for size in (options.get("df"), options.get("degree"), *arguments[1:2]):
                if isinstance(size, int | np.integer):
                    require_few_coefficients(int(size), f"{text} makes")
        arguments = [np.asarray(arguments[0], float), *arguments[1:]]
        if self._learning:
            state: dict[str, Any] = {}
            TRANSFORMS[name](*arguments, **options, _state=state)
            self._state[text] = _to_json_types(state)
        # The sample goes through the stored form too, so that a loaded fit has the same bits.
        return TRANSFORMS[name](*arguments, **options, _state=_from_json_types(self._state[text]))

    def _lag(self, node: ast.expr, steps: Any) -> pd.Series:
        """Computes the node, and moves its values and its gaps so many steps later."""
        if not isinstance(steps, int | np.integer):
            raise InputError(f"lag() takes a whole number of steps, not {steps!r}")
        steps = int(steps)
        outer_gaps, outer_depth = self.gaps, self.depth
        self.gaps, self.depth = np.zeros_like(outer_gaps), 0
        self._open_lags.append(steps)
        values = self._value(node)
        self._open_lags.pop()

        sources = self._earlier(steps)
        lagged_gaps = np.where(sources < 0, LAG_OUTSIDE_FRAME, self.gaps[sources.clip(0)])
        self.gaps = np.maximum(outer_gaps, lagged_gaps)
        self.depth = max(outer_depth, self.depth + steps)
        if kind_of(values) in ("b", "i"):
            values = values.astype(float)  # The rows that have no lag will be NaN.
        return values.iloc[sources.clip(0)].reset_index(drop=True).where(sources >= 0)

    def _earlier_in_order(self, steps: int) -> np.ndarray:
        sources = np.arange(len(self._frame)) - steps
        return np.where(sources < len(sources), sources, -1)


def _is_elementwise(name: str) -> bool:
    return isinstance(getattr(np, name, None), np.ufunc)


def _to_json_types(state: Any) -> Any:
    """Returns a transform's state with arrays as lists, and None for anything that JSON lacks."""

    def convert(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else None

    return json.loads(json.dumps(state, default=convert))


def _from_json_types(state: Any) -> Any:
    """Undoes JSON's turning of a mapping's whole-number keys into text, and a matrix into lists."""
    if isinstance(state, dict):
        return {int(k) if k.isdigit() else k: _from_json_types(v) for k, v in state.items()}
    if isinstance(state, list) and np.ndim(state) > 1:
        return np.array(state)
    return state
