"""Evaluates the expressions of Dynare's macro language, and holds its variables and functions."""

from collections.abc import Iterator

from .lines import Budget, Line
from .macro_values import (
    FUNCTIONS,
    Value,
    apply_operator,
    make_range,
    require_modest_size,
    size_of,
    take_items,
)
from .parsing import Grammar, SyntaxTree

# The operators are listed from the loosest to the tightest.
_GRAMMAR = Grammar(
    r"""
    define: NAME ["(" names ")"] ["=" expression]
    loop: (NAME | "(" names ")") "in" expression ["when" expression]
    names: NAME ("," NAME)*
    ?expression: conjunction | expression OR conjunction -> binary
    ?conjunction: equality | conjunction AND equality -> binary
    ?equality: ordering | equality EQUALITY ordering -> binary
    ?ordering: membership | ordering ORDER membership -> binary
    ?membership: range | range IN range -> binary
    ?range: union | union ":" union [":" union] -> range
    ?union: intersection | union UNION intersection -> binary
    ?intersection: sum | intersection INTERSECTION sum -> binary
    ?sum: product | sum (PLUS | MINUS) product -> binary
    ?product: unary | product TIMES unary -> binary
    ?unary: power | (PLUS | MINUS | NOT) unary -> unary
    ?power: atom | atom POWER exponent -> binary
    ?exponent: atom | (PLUS | MINUS | NOT) exponent -> unary
    ?atom: NUMBER -> number
         | STRING -> string
         | NAME -> name
         | NAME "(" [items] ")" -> call
         | atom "[" items "]" -> index
         | "(" expression ")"
         | "(" expression "," items ")" -> tuple
         | "[" [items] "]" -> array
         | "[" expression "for" loop "]" -> comprehension
         | "[" expression "when" expression "]" -> filter
    items: expression ("," expression)*
    OR: "||"
    AND: "&&"
    IN: "in"
    EQUALITY: "==" | "!="
    ORDER: "<=" | ">=" | "<" | ">"
    PLUS: "+"
    MINUS: "-"
    NOT: "!"
    UNION: "|"
    INTERSECTION: "&"
    TIMES: "*" | "/"
    POWER: "^"
    NAME: /[A-Za-z_][A-Za-z0-9_]*/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
    STRING: /"[^"\n]*"/
    %ignore /\s+/
    %ignore /\/\/.*/
    """,
    starts=("define", "loop", "expression"),
)

# A step of the budget is the evaluation of one operation. The next four give other work in steps.
CHARACTERS_IN_A_STEP = 64
_ITEMS_IN_A_STEP = 4
_VARIABLES_COPIED_IN_A_STEP = 64
_STEPS_TO_PARSE_A_CHARACTER = 4


class Scope:
    """The macro variables and functions. `line` is the one being expanded, which an error names."""

    def __init__(self, budget: Budget, line: Line) -> None:
        self.line = line
        self.variables: dict[str, Value] = {"true": True, "false": False}
        # Each function has the names of its arguments, and its body.
        self._functions: dict[str, tuple[tuple[str, ...], SyntaxTree]] = {}
        self._budget = budget
        # A loop meets the same text at each turn, and parses it only once.
        self._parsed: dict[tuple[str, str], SyntaxTree] = {}

    def spend(self, steps: float) -> None:
        self._budget.spend(steps, self.line)

    def evaluate(self, text: str) -> Value:
        return self._evaluate(self._parse("expression", text))

    def define(self, text: str) -> None:
        """Runs `@#define text`, for a variable or a function. A bare name is set to 1."""
        _, name, arguments, body = self._parse("define", text)
        if arguments:
            self._functions[name] = arguments[1:], body
        else:
            self.variables[name] = self._evaluate(body) if body else 1.0

    def loop(self, text: str) -> Iterator[Value]:
        """Yields each item of `@#for text`, once the loop's variables have been set to it."""
        return self._iterate(*self._parse("loop", text)[1:])

    def _parse(self, start: str, text: str) -> SyntaxTree:
        if (start, text) not in self._parsed:
            self.spend(_STEPS_TO_PARSE_A_CHARACTER * len(text))
            self._parsed[start, text] = _GRAMMAR.parse(start, text, [self.line])
        return self._parsed[start, text]

    def _iterate(
        self, target: str | SyntaxTree, array: SyntaxTree, condition: SyntaxTree | None
    ) -> Iterator[Value]:
        """Runs `target in array when condition`. As in Dynare, the target keeps its last value."""
        items = self._evaluate(array)
        if not isinstance(items, list):
            raise ValueError("a loop needs an array")
        for item in items:
            self.spend(1 + size_of(item))
            if isinstance(target, str):
                self.variables[target] = item
            else:
                _, *names = target
                self.variables.update(zip(names, item, strict=True))
            if condition is None or self._evaluate(condition):
                yield item

    def _evaluate(self, tree: SyntaxTree) -> Value:
        """Returns the tree's value, and charges the budget for its size."""
        value = self._apply_rule(tree)
        size = size_of(value)
        require_modest_size(size)
        size_of_a_step = CHARACTERS_IN_A_STEP if isinstance(value, str) else _ITEMS_IN_A_STEP
        self.spend(1 + size / size_of_a_step)
        return value

    def _evaluate_items(self, items: SyntaxTree | None) -> list[Value]:
        return [] if items is None else [self._evaluate(item) for item in items[1:]]

    def _apply_rule(self, tree: SyntaxTree) -> Value:
        """Returns the value of a tree, by the rule of the grammar at its root."""
        match tree:
            case "number", text:
                return float(text)
            case "string", text:
                return text[1:-1]
            case "name", name:
                if name not in self.variables:
                    raise ValueError(f"{name} is not defined")
                return self.variables[name]
            case "unary", "!", operand:
                return not self._evaluate(operand)
            case "unary", sign, operand:
                return apply_operator("*", -1.0 if sign == "-" else 1.0, self._evaluate(operand))
            case "binary", left, "||", right:
                return bool(self._evaluate(left) or self._evaluate(right))
            case "binary", left, "&&", right:
                return bool(self._evaluate(left) and self._evaluate(right))
            case "binary", left, sign, right:
                return apply_operator(sign, self._evaluate(left), self._evaluate(right))
            case "range", begin, end, None:
                return make_range(self._evaluate(begin), 1.0, self._evaluate(end))
            case "range", begin, step, end:
                return make_range(self._evaluate(begin), self._evaluate(step), self._evaluate(end))
            case "array", items:
                return self._evaluate_items(items)
            case "tuple", first, rest:
                return (self._evaluate(first), *self._evaluate_items(rest))
            case "index", whole, indices:
                return take_items(self._evaluate(whole), self._evaluate_items(indices))
            case "comprehension", item, ("loop", target, array, condition):
                return [self._evaluate(item) for _ in self._iterate(target, array, condition)]
            case "filter", ("binary", ("name", target), "in", array), condition:
                return list(self._iterate(target, array, condition))
            case "call", "defined", ("items", ("name", name)):
                return name in self.variables or name in self._functions
            case "call", name, arguments:
                return self._call(name, arguments)
        raise ValueError("this form is not supported")

    def _call(self, name: str, arguments: SyntaxTree | None) -> Value:
        """Calls a function. One that the file defines hides a built-in one of the same name."""
        if name in self._functions:
            argument_names, body = self._functions[name]
            bound = dict(zip(argument_names, self._evaluate_items(arguments), strict=True))
            self.spend(len(self.variables) / _VARIABLES_COPIED_IN_A_STEP)
            outer = self.variables
            self.variables = outer | bound
            value = self._evaluate(body)
            self.variables = outer
            return value
        if name not in FUNCTIONS:
            raise ValueError(f"{name} is not supported")
        value = FUNCTIONS[name](*self._evaluate_items(arguments))
        return float(value) if type(value) is int else value
