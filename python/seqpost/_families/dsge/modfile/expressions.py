"""The value of a parsed expression, as a number or a node of the tracer's graph, and its derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

from seqpost._tracing.functions import UFUNCS
from seqpost._tracing.nodes import STATE, Node, apply, as_number, needs_of, select

# A name's value at a lead or a lag, or with None in the steady state.
Lookup = Callable[[str, int | None], Any]
_MOST_SHIFT = 200


class Unusable(Exception):
    """The message says what, in an expression, has no value."""


def _normal_density(x: Any, mean: Any = 0.0, sd: Any = 1.0) -> Any:
    z = apply("/", x - mean, sd)
    return apply("/", apply("exp", -0.5 * z * z), sd * math.sqrt(2 * math.pi))


def _arcsin(x: Any) -> Any:
    return apply("arctan", apply("/", x, apply("sqrt", 1 - x * x)))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: lambda x, op=name: apply(op, x)
        for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh")
    },
    "ln": lambda x: apply("log", x),
    "log10": lambda x: apply("log", x) / math.log(10),
    "cbrt": lambda x: UFUNCS["sign"](x) * apply("pow", apply("abs", x), 1 / 3),
    "sign": lambda x: select(apply("<", x, 0), -1.0, select(apply(">", x, 0), 1.0, 0.0)),
    "tan": lambda x: apply("/", apply("sin", x), apply("cos", x)),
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


def value_of(tree: Any, lookup: Lookup, is_steady: bool = False) -> Any:
    """`lookup` raises KeyError at a name that it does not know."""

    def value(part: Any) -> Any:
        return value_of(part, lookup, is_steady)

    match tree:
        case "number", text:
            return float(text.lower().replace("d", "e"))
        case "name", name:
            try:
                return lookup(name, None if is_steady else 0)
            except KeyError:
                if name.lower() in _CONSTANTS:
                    return _CONSTANTS[name.lower()]
                raise Unusable(f"{name} is not declared, or has no value here") from None
        case "signed", sign, operand:
            return apply("negative", value(operand)) if sign == "-" else value(operand)
        case "power", base, exponent:
            return apply("pow", value(base), value(exponent))
        case (("sum" | "product" | "binary"), first, *rest):
            pairs = zip(rest[::2], rest[1::2], strict=True)
            return functools.reduce(
                lambda left, pair: as_number(apply(pair[0], left, value(pair[1]))),
                pairs,
                value(first),
            )
        case "call", name, argument if name.lower() == "steady_state":
            return value_of(argument, lookup, True)
        case "call", name, *arguments:
            return _called(name, arguments, lookup, is_steady)
    raise AssertionError(tree)


def _called(name: str, arguments: list[Any], lookup: Lookup, is_steady: bool) -> Any:
    values = [value_of(argument, lookup, is_steady) for argument in arguments]
    if name.lower() in FUNCTIONS:
        try:
            return FUNCTIONS[name.lower()](*values)
        except TypeError:
            raise Unusable(f"{name} does not take {len(values)} arguments") from None
    is_shift = len(values) == 1 and isinstance(values[0], float) and values[0].is_integer()
    try:
        if is_shift and abs(values[0]) > _MOST_SHIFT:
            raise Unusable(f"leads and lags are limited to {_MOST_SHIFT}")
        if is_shift:
            return lookup(name, None if is_steady else int(values[0]))
    except KeyError:
        pass
    raise Unusable(
        f"{name} is neither a variable with a lead or a lag, nor a function that seqpost has. "
        "MATLAB's are never run"
    )


def _partials(node: Any) -> tuple[Any, ...]:
    a, b = node.args[0], node.args[-1]
    rules: dict[str, Callable[[], tuple[Any, ...]]] = {
        "+": lambda: (1.0, 1.0),
        "-": lambda: (1.0, -1.0),
        "*": lambda: (b, a),
        "/": lambda: (apply("/", 1.0, b), -apply("/", node, b)),
        "negative": lambda: (-1.0,),
        "abs": lambda: (FUNCTIONS["sign"](a),),
        "sqrt": lambda: (0.5 / node,),
        "exp": lambda: (node,),
        "log": lambda: (1 / a,),
        "sin": lambda: (apply("cos", a),),
        "cos": lambda: (-apply("sin", a),),
        "tanh": lambda: (1 - node * node,),
        "arctan": lambda: (1 / (1 + a * a),),
        "normal_cdf": lambda: (_normal_density(a),),
        "pow": lambda: (b * apply("pow", a, b - 1), node * apply("log", a)),
        "select": lambda: (0.0, select(a, 1.0, 0.0), select(a, 0.0, 1.0)),
    }
    return rules[node.op]()


def derivatives(value: Any, leaves: dict[int, Any]) -> dict[Any, Any]:
    """In each leaf that it depends on, by the key that `leaves` has for that node's id."""
    order, seen, stack = list[Node](), set[int](), [(value, False)]
    while stack:
        node, is_done = stack.pop()
        if is_done:
            order.append(node)
        elif needs_of(node) & STATE and id(node) not in seen and not node.is_mask:
            seen.add(id(node))
            stack += [(node, True), *((arg, False) for arg in node.args if id(node) not in leaves)]
    slopes, found = {id(value): 1.0}, {}
    for node in reversed(order):
        if id(node) in leaves:
            found[leaves[id(node)]] = slopes[id(node)]
            continue
        for arg, partial in zip(node.args, _partials(node), strict=True):
            if id(arg) in seen:
                slopes[id(arg)] = apply(
                    "+", slopes.get(id(arg), 0.0), apply("*", slopes[id(node)], partial)
                )
    return found
