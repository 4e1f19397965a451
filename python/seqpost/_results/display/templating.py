"""Renders the Jinja templates of the report, the notebook's summary and the table of models."""

import functools
import re
from pathlib import Path
from typing import Any

_LATEX_ESCAPES = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        # The `\\` that ends the row before would take one of these as its option.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
    | {character: "\\" + character for character in "&%$#_{}"}
)


def _escape_latex(text: str) -> str:
    return text.translate(_LATEX_ESCAPES)


def _latex_number(cell: str) -> str:
    """Returns a cell of numbers in maths mode, where a thousands separator needs braces."""
    return "$" + re.sub(r",(?=\d)", "{,}", cell) + "$" if cell else ""


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", text)


@functools.cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["latex"] = _escape_latex
    environment.filters["latex_number"] = _latex_number
    environment.filters["markdown"] = _escape_markdown
    return environment


def render(template: str, **values: Any) -> str:
    """Returns the named template, filled in.

    An HTML template escapes every value. Any other must pass users' text through its own filter.
    """
    return str(_environment().get_template(template).render(values))
