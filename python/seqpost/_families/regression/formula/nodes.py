"""Reads an expression of a formula as Python's syntax tree, to see which columns and lags it names."""

import ast
import re
from collections.abc import Iterable
from typing import Any

from seqpost._ground.errors import InputError

# These functions make a category of a column. The first is formulaic's, and the second is R's.
CODERS = ("C", "factor")
# This matches a string, which is left alone, or else a name in backticks.
_STRING_OR_QUOTED_NAME = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


def parse_expression(text: str) -> ast.expr:
    """Parses an expression, reading `a name` as Q("a name") and {a + b} as a + b."""
    python = _STRING_OR_QUOTED_NAME.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    node = ast.parse(python.strip(), mode="eval").body
    if isinstance(node, ast.Set) and len(node.elts) == 1:
        return node.elts[0]
    return node


def root_of(text: str) -> ast.expr | None:
    """Returns an expression's outermost node, or None for a column name that is not valid Python."""
    try:
        return parse_expression(text)
    except SyntaxError:
        return None


def nodes_of(text: str) -> list[ast.AST]:
    """Returns every node of an expression. A column name that is not valid Python has none."""
    root = root_of(text)
    return [] if root is None else list(ast.walk(root))


def column_of(node: ast.AST) -> str | None:
    """Returns the column that a node could name: a plain name, one with dots, or one in backticks."""
    match node:
        case ast.Name() | ast.Attribute():
            return ast.unparse(node)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def columns_in(texts: Iterable[str], columns: Iterable[Any]) -> list[str]:
    """Returns those of the columns that the expressions read, in the columns' order."""
    columns = list(columns)
    known = set(columns)
    named: set[str | None] = set()
    for text in texts:
        named.add(text)
        if text not in known:
            nodes = nodes_of(text)
            functions = [node.func for node in nodes if isinstance(node, ast.Call)]
            named.update(column_of(node) for node in nodes if node not in functions)
    return [name for name in columns if name in named]


def coded_column(text: str) -> str | None:
    """Returns the g of C(g) or factor(g), and None for any other expression."""
    match root_of(text):
        case ast.Call(ast.Name(coder), [first, *_]) if coder in CODERS:
            return column_of(first)
    return None


def lags_in(texts: Iterable[str]) -> list[ast.Call]:
    """Returns every call of lag() in the expressions."""
    return [
        node
        for text in texts
        for node in nodes_of(text)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "lag"
    ]


def lag_unit(texts: Iterable[str]) -> list[str]:
    """Returns the columns that the lags name in by=, which identify a unit of a panel."""
    units = set()
    for lag in lags_in(texts):
        for keyword in lag.keywords:
            if keyword.arg == "by":
                parts = getattr(keyword.value, "elts", [keyword.value])
                units.add(tuple(column_of(part) or ast.literal_eval(part) for part in parts))
    if len(units) > 1:
        raise InputError("every lag() in a formula must have the same by=")
    return list(units.pop()) if units else []
