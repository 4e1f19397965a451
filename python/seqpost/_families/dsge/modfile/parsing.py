"""Parses text by a Lark grammar, and reports a syntax error with the line that holds it."""

import dataclasses
import functools
import re
from typing import Any

from .lines import Line

# Brackets may nest no deeper than this, so that nothing that walks a tree runs out of stack.
MOST_NESTING = 60

# A parsed text is a tuple of a rule's name and its children, which are tokens, trees or None.
SyntaxTree = Any


@dataclasses.dataclass(frozen=True)
class Grammar:
    """A grammar in Lark's notation, with the rules at which a text may start."""

    rules: str
    starts: tuple[str, ...]

    def parse(self, start: str, text: str, lines: list[Line]) -> SyntaxTree:
        """Parses `text` by the rule `start`. `lines` are those that it spans, for errors."""
        import lark

        _require_modest_nesting(text, lines[0])
        try:
            return self._parser.parse(text, start)
        except lark.UnexpectedInput as error:
            number = min(max(error.line or 1, 1), len(lines))
            raise lines[number - 1].error(f"syntax error: unexpected {_culprit(error)}") from None

    @functools.cached_property
    def _parser(self) -> Any:
        """Lark's parser, which is built at first use because that is slow."""
        import lark

        class ToTuples(lark.Transformer):
            """Builds plain tuples, which a `match` statement can take apart."""

            def __default__(self, rule: str, children: list[Any], meta: Any) -> SyntaxTree:
                if rule.startswith("_"):
                    # Lark splices such a rule's children into its parent, and needs a Tree for it.
                    return lark.Tree(rule, children)
                plain = [str(child) if isinstance(child, str) else child for child in children]
                return (str(rule), *plain)

        return lark.Lark(self.rules, parser="lalr", start=list(self.starts), transformer=ToTuples())


def _require_modest_nesting(text: str, line: Line) -> None:
    depth = 0
    for bracket in re.findall(r"[][()]", text):
        depth += 1 if bracket in "([" else -1
        if depth > MOST_NESTING:
            raise line.error(f"brackets nest over {MOST_NESTING} deep")


def _culprit(error: Exception) -> str:
    """Names the token or the character at which Lark gave up."""
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        return "end"
    return repr(str(token or getattr(error, "char", ""))[:40])
