"""The graph of scalar expressions that tracing builds.

A value in the graph is either a `Node` or a plain number, which stands for a constant. `apply`
builds a node, unless it can fold or simplify the operation at once.
"""

import contextvars
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# The bits of a node's `needs`, which say what its value depends on.
PARAMETER = 1
ROW = 2  # The current observation.
STATE = 4  # What is carried from one observation to the next.
RANDOM = 8
PARTICLE = 16  # Anything that may differ between particles.
LOOP = 32  # Anything that differs from one turn of a loop to the next.

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LOGICAL = ("&", "|", "!")
# A run that meets more conditions than this is taken to be in a loop that depends on the data.
_MOST_CONDITIONS = 24
# Whole and half powers up to this size are computed by multiplying.
_LARGEST_EXPANDED_POWER = 64

# How to fold each operation on constants, unless NumPy has a function of the same name.
_ON_NUMBERS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
    "pow": np.power,
    "log_sum_exp": np.logaddexp,
    "logistic": special.expit,
    "lgamma": special.gammaln,
    "lgamma_ratio": lambda x, a: special.gammaln(x + a) - special.gammaln(x),
    "normal_cdf": special.ndtr,
    "log_normal_cdf": special.log_ndtr,
    "student_t_cdf": lambda x, dof: special.stdtr(dof, x),
    "gamma_cdf": lambda x, shape: special.gammainc(shape, max(x, 0)),
    "gamma_sf": lambda x, shape: special.gammaincc(shape, max(x, 0)),
}


class Untraceable(Exception):
    """The function does something that a kernel cannot do. The message says what."""


class TooLong(Untraceable):
    """The generated code would take too long to compile."""


class BranchOnParticle(Exception):
    """An `if` tested a value that differs between particles."""


class Choices:
    """Decides which way each `if` on the data goes in one run of a traced function.

    The first conditions get the `planned` answers, and any later ones are taken as true.
    """

    def __init__(self, planned: list[bool]) -> None:
        self.planned = planned
        self.asked: list[Node] = []

    def answer(self, condition: "Node") -> bool:
        """Records the condition, and returns the answer that this run gives it."""
        self.asked.append(condition)
        if len(self.asked) > _MOST_CONDITIONS:
            raise Untraceable("it loops on a condition")
        if len(self.asked) > len(self.planned):
            return True
        return self.planned[len(self.asked) - 1]


choices: contextvars.ContextVar[Choices] = contextvars.ContextVar("choices")
# How many more operations may be traced. It is a list of one, so that `apply` can count it down.
allowance: contextvars.ContextVar[list[int]] = contextvars.ContextVar("allowance")


def _operator(op: str, is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Returns the special method of `Node` for one arithmetic operator."""

    def special_method(node: Any, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented  # NumPy then applies the operator to each element.
        return apply(op, other, node) if is_reflected else apply(op, node, other)

    return special_method


class Node:
    """The operation `op` on `args`, each of which is a node or a number.

    The leaves of the graph, which read from memory, are the subclasses in blocks.py.
    """

    __slots__ = ("args", "needs", "op")

    def __init__(self, op: str, args: tuple[Any, ...] = (), needs: int = 0) -> None:
        self.op = op
        self.args = args
        self.needs = needs
        for arg in args:
            self.needs |= needs_of(arg)

    @property
    def is_mask(self) -> bool:
        """Whether its value is true or false, which the kernel holds in another type than numbers."""
        return self.op in COMPARISONS or self.op in _LOGICAL

    def __bool__(self) -> bool:
        if self.needs & PARTICLE:
            raise BranchOnParticle
        return choices.get().answer(self)

    def __neg__(self) -> Any:
        return apply("negative", self)

    __add__ = _operator("+")
    __sub__ = _operator("-")
    __mul__ = _operator("*")
    __truediv__ = _operator("/")
    __radd__ = _operator("+", is_reflected=True)
    __rsub__ = _operator("-", is_reflected=True)
    __rmul__ = _operator("*", is_reflected=True)
    __rtruediv__ = _operator("/", is_reflected=True)

    def conjugate(self) -> "Node":
        """Returns the node itself. NumPy calls this in some products of arrays of objects."""
        return self


def needs_of(value: Any) -> int:
    """Returns the bits that say what a node depends on. A constant has none."""
    return value.needs if isinstance(value, Node) else 0


def is_truth(value: Any) -> bool:
    """Says whether a node or a constant is true or false, as opposed to a number."""
    return value.is_mask if isinstance(value, Node) else isinstance(value, bool | np.bool_)


def as_number(value: Any) -> Any:
    """Returns the value as a number, with one for true and zero for false."""
    if not isinstance(value, Node):
        return float(value)
    return Node("select", (value, 1.0, 0.0)) if value.is_mask else value


def as_mask(value: Any) -> Any:
    """Returns the value as true or false. A number is true unless it is zero."""
    if not isinstance(value, Node):
        return bool(value)
    return value if value.is_mask else Node("!=", (value, 0.0))


def select(condition: Any, yes: Any, no: Any) -> Any:
    """Returns `yes` where the condition holds and `no` elsewhere, as `np.where` does."""
    condition = as_mask(condition)
    if not isinstance(condition, Node) or yes is no:
        return yes if condition is True else no
    if is_truth(yes) and is_truth(no):
        return apply("|", apply("&", condition, yes), apply("&", apply("!", condition), no))
    return Node("select", (condition, as_number(yes), as_number(no)))


def apply(op: str, *operands: Any) -> Any:
    """Applies one of the kernel's operations. The result is a constant if the operands all are."""
    if not any(isinstance(value, Node) for value in operands):
        function = _ON_NUMBERS.get(op) or getattr(np, op)
        with np.errstate(all="ignore"):
            return function(*map(np.float64, operands)).item()
    if op in _LOGICAL:
        return _apply_logical(op, tuple(map(as_mask, operands)))
    remaining = allowance.get([1])
    remaining[0] -= 1
    if remaining[0] < 0:
        raise TooLong("it takes too many operations")
    args = tuple(map(as_number, operands))
    simpler = _simplify(op, args[0], args[-1])
    return Node(op, args) if simpler is None else simpler


def operation(op: str) -> Callable[..., Any]:
    """Returns the function that applies this operation."""
    return functools.partial(apply, op)


def _apply_logical(op: str, masks: tuple[Any, ...]) -> Any:
    """Applies and, or or not. A constant operand either has no effect or decides the result."""
    for mask, other in zip(masks, masks[::-1], strict=True):
        if isinstance(mask, bool):
            has_no_effect = mask == (op == "&")
            return other if has_no_effect else mask
    return Node(op, masks)


def _simplify(op: str, a: Any, b: Any) -> Any:
    """Returns a cheaper form of `op(a, b)`, or None if there is none."""
    inner_op = a.op if isinstance(a, Node) else ""
    if (op in ("+", "-") and b == 0) or (op in ("*", "/") and b == 1):
        return a
    if (op == "+" and a == 0) or (op == "*" and a == 1):
        return b
    if op == "*" and 0 in (a, b):
        return 0.0
    if op == "log" and inner_op == "exp":
        return a.args[0]
    if op == "*" and a is b and inner_op == "sqrt":
        return select(apply("<", a.args[0], 0), math.nan, a.args[0])
    if op == "log" and inner_op == "sqrt":
        return 0.5 * apply("log", a.args[0])
    if op == "/" and needs_of(a) & (ROW | STATE) and not needs_of(b) & (ROW | STATE | RANDOM):
        # The divisor is the same at every observation, so its reciprocal is computed only once.
        return a * apply("/", 1.0, b)
    if op == "pow" and isinstance(b, float) and is_expanded_power(b):
        return _expand_power(a, b)
    return None


def is_expanded_power(exponent: float) -> bool:
    """Says whether `apply` raises to this constant power by products and a square root."""
    return (2 * exponent).is_integer() and abs(exponent) <= _LARGEST_EXPANDED_POWER


def _expand_power(base: Node, exponent: float) -> Any:
    """Raises to a whole or half power by repeated squaring."""
    if exponent == 0:
        return 1.0
    if exponent < 0:
        return 1 / _expand_power(base, -exponent)
    if not exponent.is_integer():
        return apply("sqrt", base) * _expand_power(base, exponent - 0.5)
    half = _expand_power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)
