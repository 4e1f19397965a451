"""The one table of derivatives, and the two ways in which it is read.

Each rule gives an operation's partial derivatives in terms of its arguments `a` and `b` and its
result `y`. A rule uses Python's operators and the functions of an `Arithmetic`, so it can be
evaluated on either of two kinds of value:

- on pieces of C++, by `partials_as_code`, for the reverse pass of a traced kernel;
- on the tracer's own nodes, by `symbolic_gradient`, for a Jacobian that is itself an expression.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from .nodes import STATE, Node, Untraceable, apply, needs_of, select

Key = TypeVar("Key")


class Arithmetic(Protocol):
    """The functions that a rule may use besides Python's operators."""

    @property
    def ln2(self) -> Any:
        """The natural logarithm of two."""

    def call(self, name: str, *args: Any) -> Any:
        """Applies one of the tracer's operations, such as "cos"."""

    def special(self, name: str, *args: Any) -> Any:
        """Applies a function that only derivatives need, such as "digamma"."""

    def divide(self, a: Any, b: Any) -> Any:
        """Returns a / b, where the rule also needs 1 / b."""

    def times(self, a: Any, b: Any) -> Any:
        """Returns a * b, where b may be infinite when a is zero."""

    def sign(self, x: Any) -> Any:
        """Returns -1, 0 or 1."""

    def normal_density(self, x: Any) -> Any:
        """Returns the standard normal density."""

    def lower_power(self, base: Any, exponent: Any, power: Any) -> Any:
        """Returns base ** (exponent - 1), given that `power` is base ** exponent."""


# The partial derivative of y = op(a, b) in each argument. An operation of one argument ignores b.
PARTIALS: dict[str, Callable[[Arithmetic, Any, Any, Any], tuple[Any, ...]]] = {
    "+": lambda f, a, b, y: (1, 1),
    "-": lambda f, a, b, y: (1, -1),
    "negative": lambda f, a, b, y: (-1,),
    "*": lambda f, a, b, y: (b, a),
    "/": lambda f, a, b, y: (1 / b, -f.divide(y, b)),
    "abs": lambda f, a, b, y: (f.sign(a),),
    "sqrt": lambda f, a, b, y: (0.5 / y,),
    "exp": lambda f, a, b, y: (y,),
    "exp2": lambda f, a, b, y: (f.ln2 * y,),
    "expm1": lambda f, a, b, y: (y + 1,),
    "log": lambda f, a, b, y: (1 / a,),
    "log1p": lambda f, a, b, y: (1 / (1 + a),),
    "floor": lambda f, a, b, y: (),  # Its derivative is zero wherever it has one.
    "tanh": lambda f, a, b, y: (1 - y * y,),
    "sin": lambda f, a, b, y: (f.call("cos", a),),
    "cos": lambda f, a, b, y: (-f.call("sin", a),),
    "arctan": lambda f, a, b, y: (1 / (1 + a * a),),
    "logistic": lambda f, a, b, y: (y * (1 - y),),
    "pow": lambda f, a, b, y: (b * f.lower_power(a, b, y), f.times(y, f.call("log", a))),
    "log_sum_exp": lambda f, a, b, y: (f.call("logistic", a - b), f.call("logistic", b - a)),
    "lgamma": lambda f, a, b, y: (f.special("digamma", a),),
    "lgamma_ratio": lambda f, a, b, y: (
        f.special("digamma", a + b) - f.special("digamma", a),
        f.special("digamma", a + b),
    ),
    "normal_cdf": lambda f, a, b, y: (f.normal_density(a),),
    "log_normal_cdf": lambda f, a, b, y: (f.call("exp", f.special("log_normal_density", a) - y),),
    "student_t_cdf": lambda f, a, b, y: (
        f.special("student_t_density", a, b),
        f.special("student_t_cdf_by_dof", a, b),
    ),
    "gamma_cdf": lambda f, a, b, y: (
        f.special("gamma_density", a, b),
        f.special("gamma_tail_by_shape", a, b, "false"),
    ),
    "gamma_sf": lambda f, a, b, y: (
        -f.special("gamma_density", a, b),
        f.special("gamma_tail_by_shape", a, b, "true"),
    ),
}

# How tightly a piece of C++ binds, from a sum up to a name or a call.
_SUM, _PRODUCT, _ATOM = range(3)


@dataclasses.dataclass(frozen=True)
class _Code:
    """A C++ expression. Python's operators join such expressions, in brackets where needed."""

    text: str
    binding: int = _ATOM

    def __str__(self) -> str:
        return self.text

    def __neg__(self) -> "_Code":
        return _Code(f"-{_bracketed(self, _PRODUCT)}", _PRODUCT)

    def __add__(self, other: Any) -> "_Code":
        return _join(self, "+", other)

    def __radd__(self, other: Any) -> "_Code":
        return _join(other, "+", self)

    def __sub__(self, other: Any) -> "_Code":
        return _join(self, "-", other)

    def __rsub__(self, other: Any) -> "_Code":
        return _join(other, "-", self)

    def __mul__(self, other: Any) -> "_Code":
        return _join(self, "*", other)

    def __rtruediv__(self, other: Any) -> "_Code":
        return _join(other, "/", self)


def _bracketed(operand: Any, least_binding: int) -> str:
    is_loose = isinstance(operand, _Code) and operand.binding < least_binding
    return f"({operand})" if is_loose else str(operand)


def _join(left: Any, symbol: str, right: Any) -> _Code:
    binding = _SUM if symbol in "+-" else _PRODUCT
    return _Code(f"{_bracketed(left, binding)} {symbol} {_bracketed(right, binding + 1)}", binding)


class _OnCode:
    """The arithmetic of a kernel's reverse pass. It reuses what the forward pass has computed."""

    ln2 = _Code("sp::ln2")

    def call(self, name: str, *args: Any) -> _Code:
        return _Code(f"sp::{name}({', '.join(map(str, args))})")

    def special(self, name: str, *args: Any) -> _Code:
        return _Code(f"by::{name}({', '.join(map(str, args))})")

    def divide(self, a: Any, b: Any) -> Any:
        return a * (1 / b)  # The compiler then divides once for both partial derivatives.

    def times(self, a: Any, b: Any) -> _Code:
        return self.special("times", a, b)

    def sign(self, x: Any) -> _Code:
        return self.special("sign", x)

    def normal_density(self, x: Any) -> _Code:
        return self.call("exp", self.special("log_normal_density", x))

    def lower_power(self, base: Any, exponent: Any, power: Any) -> _Code:
        return self.call("select", f"{base} > 0", f"{power} / {base}", 0)


class _OnNodes:
    """The arithmetic of the tracer's graph, whose expressions NumPy too can evaluate."""

    ln2 = math.log(2)

    def call(self, name: str, *args: Any) -> Any:
        return apply(name, *args)

    def special(self, name: str, *args: Any) -> Any:
        raise Untraceable(f"its derivative needs {name}, which only a reverse pass has")

    def divide(self, a: Any, b: Any) -> Any:
        return apply("/", a, b)

    def times(self, a: Any, b: Any) -> Any:
        return apply("*", a, b)

    def sign(self, x: Any) -> Any:
        return select(apply("<", x, 0), -1.0, select(apply(">", x, 0), 1.0, 0.0))

    def normal_density(self, x: Any) -> Any:
        return apply("/", apply("exp", -0.5 * x * x), math.sqrt(2 * math.pi))

    def lower_power(self, base: Any, exponent: Any, power: Any) -> Any:
        return apply("pow", base, exponent - 1)


def partials_as_code(op: str, arguments: Sequence[str], output: str) -> list[str]:
    """Returns the C++ for each partial derivative of `output = op(*arguments)`, all C++ names."""
    partials = PARTIALS[op](_OnCode(), _Code(arguments[0]), _Code(arguments[-1]), _Code(output))
    return [str(partial) for partial in partials]


def _partials_as_nodes(node: Node) -> tuple[Any, ...]:
    if node.op == "select":
        condition = node.args[0]
        return 0.0, select(condition, 1.0, 0.0), select(condition, 0.0, 1.0)
    return PARTIALS[node.op](_OnNodes(), node.args[0], node.args[-1], node)


def _arguments_first(value: Any, leaves: Mapping[int, object]) -> list[Node]:
    """Lists the numbers under `value` that depend on the state, each after its arguments."""
    order: list[Node] = []
    seen: set[int] = set()
    stack = [(value, False)]
    while stack:
        node, is_expanded = stack.pop()
        if is_expanded:
            order.append(node)
        elif needs_of(node) & STATE and id(node) not in seen and not node.is_mask:
            seen.add(id(node))
            stack.append((node, True))
            if id(node) not in leaves:
                stack += [(arg, False) for arg in node.args]
    return order


def symbolic_gradient(value: Any, leaves: Mapping[int, Key]) -> dict[Key, Any]:
    """Returns the derivative of `value` in each leaf that it depends on, as an expression.

    The leaves are nodes that are marked as depending on `STATE`. `leaves` maps the `id` of each to
    the key under which its derivative is returned.
    """
    order = _arguments_first(value, leaves)
    varying = {id(node) for node in order}
    adjoints: dict[int, Any] = {id(value): 1.0}
    gradient = {}
    for node in reversed(order):
        adjoint = adjoints.get(id(node), 0.0)
        if id(node) in leaves:
            gradient[leaves[id(node)]] = adjoint
            continue
        for arg, partial in zip(node.args, _partials_as_nodes(node), strict=False):
            if id(arg) in varying:
                term = apply("*", adjoint, partial)
                adjoints[id(arg)] = apply("+", adjoints.get(id(arg), 0.0), term)
    return gradient
