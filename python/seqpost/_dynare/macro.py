"""Dynare's macro processor, within limits on what it may expand to."""

import dataclasses
import itertools
import math
import operator
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._ground.errors import InputError
from .lines import MOST_CHARACTERS, Line, parsed, read_lines

MOST_STEPS, MOST_ITEMS, MOST_INCLUDES = 1_000_000, 100_000, 10
_GRAMMAR = r"""
define: NAME ["(" names ")"] ["=" either]
loop: (NAME | "(" names ")") "in" either ["when" either]
names: NAME ("," NAME)*
?either: both | either OR both -> binary
?both: test | both AND test -> binary
?test: span | test (COMPARISON | IN) span -> binary
?span: sum | sum ":" sum [":" sum] -> span
?sum: product | sum (PLUS | MINUS | UNION) product -> binary
?product: unary | product (TIMES | COMMON) unary -> binary
?unary: power | (PLUS | MINUS | NOT) unary -> unary
?power: atom | atom POWER unary -> binary
?atom: NUMBER -> number | STRING -> string | NAME -> name | NAME "(" [items] ")" -> call
     | atom "[" items "]" -> index | "(" either ")" | "(" either "," items ")" -> tuple
     | "[" [items] "]" -> array | "[" either "for" loop "]" -> each | "[" either "when" either "]" -> chosen
items: either ("," either)*
OR: "||"
AND: "&&"
IN: "in"
COMPARISON: "==" | "!=" | "<=" | ">=" | "<" | ">"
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
_DIRECTIVE = re.compile(r"\s*@#\s*(\w*)(.*)", re.DOTALL)
_ON_VALUES: dict[str, Any] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "in": lambda a, b: a in b,
}
_UNARY: dict[str, Any] = {"!": operator.not_, "-": operator.neg, "+": operator.pos}
_ON_ARRAYS: dict[str, Any] = {
    "-": lambda a, b: [x for x in a if x not in b],
    "|": lambda a, b: a + [x for x in b if x not in a],
    "&": lambda a, b: [x for x in a if x in b],
    "*": lambda a, b: list(itertools.product(a, b)),
}
_FUNCTIONS: dict[str, Any] = {
    "length": len,
    "isempty": lambda x: not len(x),
    "sum": math.fsum,
    "min": min,
    "max": max,
    "abs": abs,
    "mod": math.fmod,
    "floor": math.floor,
    "ceil": math.ceil,
    "round": lambda x: math.floor(x + 0.5),
    "exp": math.exp,
    "log": math.log,
    "ln": math.log,
    "sqrt": math.sqrt,
}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(_text, value)))
    return (
        str(value).lower()
        if isinstance(value, bool)
        else value
        if isinstance(value, str)
        else f"{value:.15g}"
    )


def _size(value: Any) -> int:
    return (
        1 + sum(map(_size, value))
        if isinstance(value, list | tuple)
        else len(value)
        if isinstance(value, str)
        else 1
    )


@dataclasses.dataclass
class _Expander:
    folder: Path
    values: dict[str, Any]
    functions: dict[str, Any] = dataclasses.field(default_factory=dict)
    out: list[Line] = dataclasses.field(default_factory=list)
    steps: int = 0
    characters: int = 0

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MOST_STEPS:
            raise ValueError(f"they take over {MOST_STEPS:,} steps")

    def value(self, tree: Any) -> Any:
        found = self._value(*tree)
        if (size := _size(found)) > MOST_ITEMS:
            raise ValueError(f"a value has over {MOST_ITEMS:,} items")
        self.spend(1 + size // 8)
        return found

    def items(self, tree: Any) -> list[Any]:
        return [self.value(item) for item in (tree or ())[1:]]

    def _value(self, rule: str, *parts: Any) -> Any:
        match rule, *parts:
            case "number", text:
                return float(text)
            case "string", text:
                return text[1:-1]
            case "name", name:
                if name not in self.values:
                    raise ValueError(f"{name} is not defined")
                return self.values[name]
            case "unary", sign, operand:
                return _UNARY[sign](self.value(operand))
            case "binary", left, "||" | "&&" as sign, right:
                return (
                    (sign == "||")
                    if bool(self.value(left)) == (sign == "||")
                    else bool(self.value(right))
                )
            case "binary", left, sign, right:
                a, b = self.value(left), self.value(right)
                if isinstance(a, list) and isinstance(b, list) and sign in _ON_ARRAYS:
                    self.spend(_size(a) * _size(b))
                    return _ON_ARRAYS[sign](a, b)
                return _ON_VALUES[sign](*((float(a), float(b)) if sign == "*" else (a, b)))
            case "span", first, second, third:
                begin, step, end = (
                    self.value(first),
                    self.value(second) if third else 1,
                    self.value(third or second),
                )
                return [
                    begin + i * step
                    for i in range(min(math.floor((end - begin) / step + 1e-9) + 1, MOST_ITEMS + 1))
                ]
            case "array", items:
                return self.items(items)
            case "tuple", first, rest:
                return self.value(first), *self.items(rest)
            case "index", whole, items:
                given, (first, *others) = self.value(whole), self.items(items)
                places = first if isinstance(first, list) else [first, *others]
                if not all(1 <= place <= len(given) for place in places):
                    raise ValueError("an index is out of range")
                found = [given[int(place) - 1] for place in places]
                return (
                    "".join(found)
                    if isinstance(given, str)
                    else found
                    if others or places is first
                    else found[0]
                )
            case "each", item, loop:
                return self._apart(lambda: [self.value(item) for _ in self.turns(loop)])
            case "chosen", ("binary", ("name", name), "in", whole), condition:
                return self._apart(lambda: list(self.turns(("loop", name, whole, condition))))
            case "call", "defined", (_, ("name", name)):
                return name in self.values or name in self.functions
            case "call", name, items if name in self.functions:
                names, body = self.functions[name]
                return self._apart(
                    lambda: self.value(body), dict(zip(names, self.items(items), strict=True))
                )
            case "call", name, items if name in _FUNCTIONS:
                found = _FUNCTIONS[name](*self.items(items))
                return float(found) if type(found) is int else found
        raise ValueError(f"{parts[0] if rule == 'call' else 'this form'} is not supported")

    def _apart(self, work: Any, own: Mapping[str, Any] | None = None) -> Any:
        outer, self.values = self.values, self.values | dict(own or {})
        found, self.values = work(), outer
        return found

    def turns(self, loop: Any) -> Any:
        _, names, whole, condition = loop
        if not isinstance(items := self.value(whole), list):
            raise ValueError("a loop needs an array")
        for item in items:
            self.spend(1)
            self.values |= (
                {names: item} if isinstance(names, str) else dict(zip(names[1:], item, strict=True))
            )
            if not condition or self.value(condition):
                yield item

    def run(self, lines: list[Line], depth: int = 0) -> None:
        at = 0
        while at < len(lines):
            line = lines[at]
            try:
                at = self._take(lines, at, depth)
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError) as error:
                raise line.error(
                    "the macros fail: "
                    f"{'they nest too deeply' if isinstance(error, RecursionError) else error}"
                ) from None

    def _take(self, lines: list[Line], at: int, depth: int) -> int:
        """One line or one block. Returns where the next begins."""
        line = lines[at]
        self.spend(1)

        def tree(start: str, text: str, own: Line = line) -> Any:
            return parsed(_GRAMMAR, _STARTS, start, text, [own])

        def shown(match: re.Match[str]) -> str:
            self.characters += len(text := _text(self.value(tree("either", match[1]))))
            return text * (self.characters <= MOST_CHARACTERS)

        if not (found := _DIRECTIVE.fullmatch(line.text)):
            self.out.append(line._replace(text=re.sub(r"@\{([^{}]*)\}", shown, line.text)))
            self.characters += len(line.text) + 1
            if self.characters > MOST_CHARACTERS:
                raise ValueError(f"they expand to over {MOST_CHARACTERS:,} characters")
            return at + 1
        word, rest = found[1].lower(), found[2]
        if word in ("if", "ifdef", "ifndef", "for"):
            marks = _parts(lines, at)
            self.spend((marks[-1] - at) // 8)
            for _ in self.turns(tree("loop", rest)) if word == "for" else ():
                self.run(lines[at + 1 : marks[-1]], depth)
            for begin, end in itertools.pairwise(marks if word != "for" else ()):
                kind, test = _directive(lines[begin])
                is_named = kind in ("ifdef", "ifndef")
                if kind == "else" or bool(
                    self.value(
                        tree(
                            "either",
                            f"defined({test.partition('//')[0]})" if is_named else test,
                            lines[begin],
                        )
                    )
                ) != (kind == "ifndef"):
                    self.run(lines[begin + 1 : end], depth)
                    break
            return marks[-1] + 1
        if word == "define":
            _, name, names, body = tree("define", rest)
            (self.functions if names else self.values)[name] = (
                (names[1:], body) if names else self.value(body) if body else 1.0
            )
        elif word == "include":
            if depth >= MOST_INCLUDES:
                raise ValueError(f"includes nest over {MOST_INCLUDES} deep")
            try:
                included = read_lines(self.folder / _text(self.value(tree("either", rest))))
            except InputError as error:
                raise line.error(str(error)) from None
            self.spend(len(included) + 100)
            self.run(_joined(included), depth + 1)
        elif word == "error":
            raise line.error(_text(self.value(tree("either", rest))))
        elif word not in ("echo", "echomacrovars", "line"):
            raise line.error(f"@#{word} is out of place, or not supported")
        return at + 1


def _directive(line: Line) -> tuple[str, str]:
    found = _DIRECTIVE.fullmatch(line.text)
    return (found[1].lower(), found[2]) if found else ("", "")


def _parts(lines: list[Line], first: int) -> list[int]:
    """Where a block's branches begin, and where it ends."""
    marks, open_ = [first], list[str]()
    for at in range(first, len(lines)):
        word = _directive(lines[at])[0]
        if word in ("if", "ifdef", "ifndef", "for"):
            open_.append("endfor" if word == "for" else "endif")
        elif word in ("endif", "endfor") and word != open_.pop():
            raise lines[at].error(f"@#{word} closes the wrong kind of block")
        if not open_:
            return [*marks, at]
        marks += [at] * (open_ == ["endif"] and word in ("else", "elseif"))
    raise lines[first].error(f"this has no @#{open_[0]}")


def _joined(lines: list[Line]) -> list[Line]:
    """A directive goes on after two backslashes."""
    found: list[Line] = []
    for line in lines:
        if (
            found
            and (last := found[-1].text.rstrip()).endswith("\\\\")
            and _directive(found[-1])[0]
        ):
            found[-1] = found[-1]._replace(text=f"{last[:-2]} {line.text}")
        else:
            found.append(line)
    return found


def expanded(path: Path, defines: Mapping[str, Any]) -> list[Line]:
    expander = _Expander(path.parent, {"true": True, "false": False, **defines})
    expander.run(_joined(read_lines(path)))
    return expander.out
