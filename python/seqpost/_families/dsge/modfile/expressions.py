"""Evaluates a parsed expression, to a number or to a node of the tracer's graph."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from seqpost._tracing.functions import UFUNCS
from seqpost._tracing.nodes import apply, as_number, select

from .parsing import SyntaxTree
from .statements import Piece

# A float, or a `Node` if it depends on an estimated parameter or on a variable.
Expression = Any
# Gives a name's value at a lead (above 0) or a lag (below 0), or at None in the steady state.
# It raises KeyError for a name that it does not know.
Lookup = Callable[[str, int | None], Expression]
# A number, or else a sentence that says why there is none. A missing value is an error only if the
# model goes on to use it, so the reason is kept until then.
ValueOrReason = float | str

# Each further period of a lead or a lag adds a variable, and a model may have only 200 of those.
_LONGEST_SHIFT = 200


class NoValue(Exception):
    """An expression has no value. The message says which part of it has none, and why."""


def require_value(value: ValueOrReason) -> float:
    if isinstance(value, str):
        raise NoValue(value)
    return value


@contextlib.contextmanager
def errors_at(piece: Piece) -> Iterator[None]:
    """Turns a failure to evaluate an expression into an InputError that shows this piece's line."""
    try:
        yield
    except NoValue as error:
        raise piece.error(str(error)) from None
    except RecursionError:
        raise piece.error("this expression nests too deeply") from None


def _normal_density(x: Expression, mean: Expression = 0.0, sd: Expression = 1.0) -> Expression:
    z = apply("/", x - mean, sd)
    return apply("/", apply("exp", -0.5 * z * z), sd * math.sqrt(2 * math.pi))


def _arcsin(x: Expression) -> Expression:
    return apply("arctan", apply("/", x, apply("sqrt", 1 - x * x)))


# Dynare's functions, written in the operations that the kernels have.
_FUNCTIONS: dict[str, Callable[..., Expression]] = {
    "exp": lambda x: apply("exp", x),
    "log": lambda x: apply("log", x),
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "sqrt": lambda x: apply("sqrt", x),
    "cbrt": lambda x: UFUNCS["sign"](x) * apply("pow", apply("abs", x), 1 / 3),
    "abs": lambda x: apply("abs", x),
    "sign": lambda x: select(apply("<", x, 0), -1.0, select(apply(">", x, 0), 1.0, 0.0)),
    "sin": lambda x: apply("sin", x),
    "cos": lambda x: apply("cos", x),
    "tan": lambda x: apply("/", apply("sin", x), apply("cos", x)),
    "tanh": lambda x: apply("tanh", x),
    "atan": lambda x: apply("arctan", x),
    "asin": _arcsin,
    "acos": lambda x: math.pi / 2 - _arcsin(x),
    "max": lambda a, b: select(apply(">", a, b), a, b),
    "min": lambda a, b: select(apply("<", a, b), a, b),
    "normcdf": lambda x, mean=0.0, sd=1.0: apply("normal_cdf", apply("/", x - mean, sd)),
    "normpdf": _normal_density,
    "erf": lambda x: 2 * apply("normal_cdf", x * math.sqrt(2)) - 1,
}
_CONSTANTS = {"inf": math.inf, "nan": math.nan, "pi": math.pi}


def evaluate(tree: SyntaxTree, lookup: Lookup, in_steady_state: bool = False) -> Expression:
    """Returns the value of a parsed expression, or raises NoValue.

    Inside `STEADY_STATE()`, every variable is looked up at its steady state, whatever its lead or lag.
    """
    evaluate_part = functools.partial(evaluate, lookup=lookup, in_steady_state=in_steady_state)
    match tree:
        case "number", text:
            # As in Fortran, the exponent may follow a d.
            return float(text.lower().replace("d", "e"))
        case "name", name:
            return _look_up(name, lookup, in_steady_state)
        case "signed", "-", operand:
            return apply("negative", evaluate_part(operand))
        case "signed", "+", operand:
            return evaluate_part(operand)
        case "power", base, exponent:
            return apply("pow", evaluate_part(base), evaluate_part(exponent))
        case (("sum" | "product" | "binary"), first, *rest):
            total = evaluate_part(first)
            for operator, operand in zip(rest[::2], rest[1::2], strict=True):
                total = as_number(apply(operator, total, evaluate_part(operand)))
            return total
        case "call", name, argument if name.lower() == "steady_state":
            return evaluate(argument, lookup, in_steady_state=True)
        case "call", name, *arguments:
            values = [evaluate_part(argument) for argument in arguments]
            if name.lower() in _FUNCTIONS:
                return _call(name, values)
            return _look_up_shifted(name, values, lookup, in_steady_state)
    raise AssertionError(tree)


def _look_up(name: str, lookup: Lookup, in_steady_state: bool) -> Expression:
    try:
        return lookup(name, None if in_steady_state else 0)
    except KeyError:
        if name.lower() in _CONSTANTS:
            return _CONSTANTS[name.lower()]
        raise NoValue(f"{name} is not declared, or has no value here") from None


def _call(name: str, arguments: list[Expression]) -> Expression:
    try:
        return _FUNCTIONS[name.lower()](*arguments)
    except TypeError:
        raise NoValue(f"{name} does not take {len(arguments)} arguments") from None


def _look_up_shifted(
    name: str, arguments: list[Expression], lookup: Lookup, in_steady_state: bool
) -> Expression:
    """Evaluates `name(arguments)` as a lead or a lag, which is written like a call."""
    shift = arguments[0]
    if len(arguments) == 1 and isinstance(shift, float) and shift.is_integer():
        if abs(shift) > _LONGEST_SHIFT:
            raise NoValue(f"leads and lags are limited to {_LONGEST_SHIFT}")
        with contextlib.suppress(KeyError):
            return lookup(name, None if in_steady_state else int(shift))
    raise NoValue(
        f"{name} is neither a variable with a lead or a lag, nor a function that seqpost has. "
        "MATLAB's are never run"
    )
