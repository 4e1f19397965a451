"""The expressions of Dynare's macro language: numbers, truths, strings, arrays and tuples."""

import dataclasses
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from .lines import Budget, Line, parsed

MOST_ITEMS = 100_000
# The operators are listed from the loosest to the tightest.
_GRAMMAR = r"""
define: NAME ["(" names ")"] ["=" either]
loop: (NAME | "(" names ")") "in" either ["when" either]
names: NAME ("," NAME)*
?either: both | either OR both -> binary
?both: equal | both AND equal -> binary
?equal: order | equal EQUALITY order -> binary
?order: member | order ORDER member -> binary
?member: span | span IN span -> binary
?span: union | union ":" union [":" union] -> span
?union: common | union UNION common -> binary
?common: sum | common COMMON sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: unary | product TIMES unary -> binary
?unary: power | (PLUS | MINUS | NOT) unary -> unary
?power: atom | atom POWER exponent -> binary
?exponent: atom | (PLUS | MINUS | NOT) exponent -> unary
?atom: NUMBER -> number | STRING -> string | NAME -> name | NAME "(" [items] ")" -> call
     | atom "[" items "]" -> index | "(" either ")" | "(" either "," items ")" -> tuple
     | "[" [items] "]" -> array | "[" either "for" loop "]" -> each | "[" either "when" either "]" -> chosen
items: either ("," either)*
OR: "||"
AND: "&&"
IN: "in"
EQUALITY: "==" | "!="
ORDER: "<=" | ">=" | "<" | ">"
PLUS: "+"
MINUS: "-"
NOT: "!"
UNION: "|"
COMMON: "&"
TIMES: "*" | "/"
POWER: "^"
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
STRING: /"[^"\n]*"/
%ignore /\s+/
%ignore /\/\/.*/
"""
_STARTS = ("define", "loop", "either")
_STEPS_TO_PARSE_A_CHARACTER = 4
_ON_SCALARS: dict[str, Callable[[Any, Any], Any]] = {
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
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "length": len,
    "isempty": lambda x: not len(x),
    "sum": sum,
    "min": min,
    "max": max,
    "abs": abs,
    "mod": math.fmod,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "exp": math.exp,
    "log": math.log,
    "ln": math.log,
    "sqrt": math.sqrt,
}


def text_of(value: Any) -> str:
    if isinstance(value, list | tuple):
        inside = ", ".join(map(text_of, value))
        return f"[{inside}]" if isinstance(value, list) else f"({inside})"
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else f"{value:.15g}"


def from_python(value: Any) -> Any:
    """A value of `defines=`, with every number as a float."""
    if isinstance(value, list | tuple):
        return type(value)(map(from_python, value))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return float(value) if isinstance(value, numbers.Real) else value


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + sum(map(_size, value))
    return len(value) if isinstance(value, str) else 1


def _identity(value: Any) -> Hashable:
    """Values of different types are never equal in Dynare, not even true and 1."""
    content = tuple(map(_identity, value)) if isinstance(value, list | tuple) else value
    return type(value).__name__, content


def _of_arrays(sign: str, left: list[Any], right: list[Any]) -> list[Any]:
    if sign == "+":
        return left + right
    if sign == "*":
        if len(left) * len(right) * max(map(_size, [0.0, *left, *right])) > MOST_ITEMS:
            raise ValueError(f"a value has over {MOST_ITEMS:,} items")
        sides = ([x if isinstance(x, tuple) else (x,) for x in side] for side in (left, right))
        return [first + second for first, second in itertools.product(*sides)]
    if sign == "-":
        removed = set(map(_identity, right))
        return [x for x in left if _identity(x) not in removed]
    present = set(map(_identity, left))
    if sign == "&":
        return [x for x in right if _identity(x) in present]
    if sign == "|":
        return left + list({key: x for x in right if (key := _identity(x)) not in present}.values())
    raise ValueError(f"{sign} is not supported between arrays")


def _combined(sign: str, left: Any, right: Any) -> Any:
    if sign in ("==", "!="):
        if {type(left), type(right)} == {bool, float}:
            raise ValueError(
                "comparing true or false with a number is not supported, since Dynare never "
                "finds them equal"
            )
        return (_identity(left) == _identity(right)) == (sign == "==")
    if sign == "in" and isinstance(right, list | tuple):
        return _identity(left) in map(_identity, right)
    if isinstance(left, list) and isinstance(right, list):
        return _of_arrays(sign, left, right)
    if sign in _ON_SCALARS and isinstance(left, str) == isinstance(right, str):
        operands = (left, right) if isinstance(left, str) else (float(left), float(right))
        return _ON_SCALARS[sign](*operands)
    raise ValueError(f"{sign} is not supported between these values")


def _span(begin: float, step: float, end: float) -> list[float]:
    """Dynare adds the step again and again, so rounding decides whether the end is reached."""
    found: list[float] = []
    while len(found) <= MOST_ITEMS and (begin <= end if step > 0 else step < 0 and begin >= end):
        found.append(begin)
        begin += step
    return found


def _indexed(whole: Any, indices: list[Any]) -> Any:
    places = [x for index in indices for x in (index if isinstance(index, list) else [index])]
    if not all(1 <= place <= len(whole) and place == int(place) for place in places):
        raise ValueError("an index is out of range")
    found = [whole[int(place) - 1] for place in places]
    if isinstance(whole, str):
        return "".join(found)
    return found[0] if len(found) == 1 else found


@dataclasses.dataclass
class Scope:
    """The macro variables and functions. `line` is the one that is being expanded."""

    budget: Budget
    line: Line
    values: dict[str, Any]
    functions: dict[str, Any] = dataclasses.field(default_factory=dict)
    _trees: dict[tuple[str, str], Any] = dataclasses.field(default_factory=dict)

    def spend(self, steps: float) -> None:
        self.budget.spend(steps, self.line)

    def tree(self, start: str, text: str) -> Any:
        if (start, text) not in self._trees:
            self.spend(_STEPS_TO_PARSE_A_CHARACTER * len(text))
            self._trees[start, text] = parsed(_GRAMMAR, _STARTS, start, text, [self.line])
        return self._trees[start, text]

    def evaluate(self, text: str) -> Any:
        return self._value(self.tree("either", text))

    def define(self, text: str) -> None:
        _, name, arguments, body = self.tree("define", text)
        if arguments:
            self.functions[name] = arguments[1:], body
        else:
            self.values[name] = self._value(body) if body else 1.0

    def turns(self, loop: Any) -> Iterator[Any]:
        """The loop's variables keep their last values afterwards, as they do in Dynare."""
        _, names, whole, condition = loop
        if not isinstance(items := self._value(whole), list):
            raise ValueError("a loop needs an array")
        for item in items:
            self.spend(1 + _size(item))
            if isinstance(names, str):
                self.values[names] = item
            else:
                self.values.update(zip(names[1:], item, strict=True))
            if not condition or self._value(condition):
                yield item

    def _value(self, tree: Any) -> Any:
        found = self._by_rule(*tree)
        if (size := _size(found)) > MOST_ITEMS:
            raise ValueError(f"a value has over {MOST_ITEMS:,} items")
        self.spend(1 + size / (64 if isinstance(found, str) else 4))
        return found

    def _items(self, tree: Any) -> list[Any]:
        return [self._value(item) for item in (tree or ())[1:]]

    def _by_rule(self, rule: str, *parts: Any) -> Any:
        match rule, *parts:
            case "number", text:
                return float(text)
            case "string", text:
                return text[1:-1]
            case "name", name:
                if name not in self.values:
                    raise ValueError(f"{name} is not defined")
                return self.values[name]
            case "unary", "!", operand:
                return not self._value(operand)
            case "unary", sign, operand:
                return _combined("*", -1.0 if sign == "-" else 1.0, self._value(operand))
            case "binary", left, "||", right:
                return bool(self._value(left) or self._value(right))
            case "binary", left, "&&", right:
                return bool(self._value(left) and self._value(right))
            case "binary", left, sign, right:
                return _combined(sign, self._value(left), self._value(right))
            case "span", first, second, third:
                step = self._value(second) if third else 1.0
                return _span(self._value(first), step, self._value(third or second))
            case "array", items:
                return self._items(items)
            case "tuple", first, rest:
                return self._value(first), *self._items(rest)
            case "index", whole, items:
                return _indexed(self._value(whole), self._items(items))
            case "each", item, loop:
                return [self._value(item) for _ in self.turns(loop)]
            case "chosen", ("binary", ("name", name), "in", whole), condition:
                return list(self.turns(("loop", name, whole, condition)))
            case "call", "defined", (_, ("name", name)):
                return name in self.values or name in self.functions
            case "call", name, items if name in self.functions:
                names, body = self.functions[name]
                return self._called(body, dict(zip(names, self._items(items), strict=True)))
            case "call", name, items if name in _FUNCTIONS:
                found = _FUNCTIONS[name](*self._items(items))
                return float(found) if type(found) is int else found
        raise ValueError(f"{parts[0] if rule == 'call' else 'this form'} is not supported")

    def _called(self, body: Any, arguments: Mapping[str, Any]) -> Any:
        self.spend(len(self.values) / 64)
        outer, self.values = self.values, {**self.values, **arguments}
        found, self.values = self._value(body), outer
        return found
