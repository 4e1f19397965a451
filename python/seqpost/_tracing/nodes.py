"""Scalar expressions. A plain float stands for a constant."""

import contextvars
import math
import operator
from typing import Any

import numpy as np
from scipy import special

# What an expression depends on. `PARTICLE` marks all that may differ between particles, and
# `LOOP` all that differs from one turn of a loop to the next.
PARAMETER, ROW, STATE, RANDOM, PARTICLE, LOOP = 1, 2, 4, 8, 16, 32
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_MASKS = (*COMPARISONS, "&", "|", "!")

_ON_NUMBERS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    **dict(
        zip(
            COMPARISONS,
            (getattr(operator, n) for n in ["lt", "le", "gt", "ge", "eq", "ne"]),
            strict=True,
        )
    ),
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
    "negative": np.negative,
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
    """The function does something that has no place in a kernel. The message says what."""


class TooLong(Untraceable):
    """The code would take too long to compile."""


class BranchOnParticle(Exception):
    """`if` was asked of a value that differs between particles."""


class Choices:
    """The answers given to `if`s on the data in one run: those `planned`, and then yes."""

    def __init__(self, planned: list[bool]) -> None:
        self.planned, self.asked = planned, list[Node]()

    def answer(self, condition: "Node") -> bool:
        self.asked.append(condition)
        if len(self.asked) > 24:
            raise Untraceable("it loops on a condition")
        return len(self.asked) > len(self.planned) or self.planned[len(self.asked) - 1]


choices: contextvars.ContextVar[Choices] = contextvars.ContextVar("choices")
# How many more operations may be traced.
allowance: contextvars.ContextVar[list[int]] = contextvars.ContextVar("allowance")


class Node:
    """An operation on its `args`. blocks.py has the leaves."""

    __slots__ = ("args", "needs", "op")

    def __init__(self, op: str, args: tuple[Any, ...] = (), needs: int = 0) -> None:
        self.op, self.args, self.needs = op, args, needs
        for arg in args:
            self.needs |= needs_of(arg)

    @property
    def is_mask(self) -> bool:
        return self.op in _MASKS

    def __bool__(self) -> bool:
        if self.needs & PARTICLE:
            raise BranchOnParticle
        return choices.get().answer(self)

    def __neg__(self) -> Any:
        return apply("negative", self)

    def conjugate(self) -> "Node":
        return self


def _define(name: str, op: str) -> None:
    def in_order(a: Any, b: Any) -> Any:
        is_array = isinstance(a, np.ndarray) or isinstance(b, np.ndarray)
        return NotImplemented if is_array else apply(op, a, b)

    setattr(Node, f"__{name}__", in_order)
    setattr(Node, f"__r{name}__", lambda a, b: in_order(b, a))


for _name, _op in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    _define(_name, _op)


def needs_of(value: Any) -> int:
    return value.needs if isinstance(value, Node) else 0


def is_truth(value: Any) -> bool:
    return value.is_mask if isinstance(value, Node) else isinstance(value, bool | np.bool_)


def as_number(value: Any) -> Any:
    if not isinstance(value, Node):
        return float(value)
    return Node("select", (value, 1.0, 0.0)) if value.is_mask else value


def as_mask(value: Any) -> Any:
    if not isinstance(value, Node):
        return bool(value)
    return value if value.is_mask else Node("!=", (value, 0.0))


def select(condition: Any, yes: Any, no: Any) -> Any:
    condition = as_mask(condition)
    if not isinstance(condition, Node) or yes is no:
        return yes if condition is True else no
    if is_truth(yes) and is_truth(no):
        return apply("|", apply("&", condition, yes), apply("&", apply("!", condition), no))
    return Node("select", (condition, as_number(yes), as_number(no)))


def apply(op: str, *given: Any) -> Any:
    if not any(isinstance(value, Node) for value in given):
        with np.errstate(all="ignore"):
            return (_ON_NUMBERS.get(op) or getattr(np, op))(*map(np.float64, given)).item()
    if op in ("&", "|", "!"):
        args = tuple(map(as_mask, given))
        for fixed, other in zip(args, args[::-1], strict=True):
            if isinstance(fixed, bool):
                return other if fixed == (op == "&") else fixed
        return Node(op, args)
    (left := allowance.get([1]))[0] -= 1
    if left[0] < 0:
        raise TooLong("it takes too many operations")
    args = tuple(map(as_number, given))
    simpler = _simplified(op, args[0], args[-1])
    return Node(op, args) if simpler is None else simpler


def _simplified(op: str, a: Any, b: Any) -> Any:
    inner = a.op if isinstance(a, Node) else ""
    if (op in "+-" and b == 0) or (op in "*/" and b == 1):
        return a
    if (op == "+" and a == 0) or (op == "*" and a == 1):
        return b
    if op == "*" and 0 in (a, b):
        return 0.0
    if (op, inner) == ("log", "exp"):
        return a.args[0]
    if op == "*" and a is b and inner == "sqrt":
        return select(apply("<", a.args[0], 0), math.nan, a.args[0])
    if (op, inner) == ("log", "sqrt"):
        return 0.5 * apply("log", a.args[0])
    # A reciprocal of the parameters alone is taken once, and not at each observation.
    if op == "/" and needs_of(a) & (ROW | STATE) and not needs_of(b) & (ROW | STATE | RANDOM):
        return a * apply("/", 1.0, b)
    return _power(a, b) if op == "pow" and isinstance(b, float) else None


def _power(base: Node, exponent: float) -> Any:
    if not (math.isfinite(exponent) and (2 * exponent).is_integer() and abs(exponent) <= 64):
        return None
    if exponent <= 0:
        return 1 / _power(base, -exponent) if exponent else 1.0
    if not exponent.is_integer():
        return apply("sqrt", base) * _power(base, exponent - 0.5)
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)
