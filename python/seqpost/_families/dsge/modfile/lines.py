"""A model file's lines, each of which knows where it came from."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

from seqpost._ground.errors import InputError
from seqpost._ground.text import decode_text, printable

MOST_CHARACTERS = 5_000_000
# Brackets nest no deeper, so that no reader runs out of stack.
MOST_NESTING = 60


class Line(NamedTuple):
    file: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"

    def error(self, what: str) -> InputError:
        return InputError(
            f"{self.place}: {printable(what)}\n    {printable(' '.join(self.text.split())[:160])}"
        )


@dataclasses.dataclass
class Budget:
    """Bounds some work, so that no small file can stall its reader."""

    what: str
    most: float
    spent: float = 0

    def spend(self, steps: float, line: Line) -> None:
        self.spent += steps
        if self.spent > self.most:
            raise OverBudget(
                str(line.error(f"{self.what} over {self.most:,} steps, which is the limit"))
            )


class OverBudget(InputError):
    """It ends the reading, where another error might only leave one value unknown."""


def read_lines(path: Path) -> list[Line]:
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        with path.open("rb") as file:
            raw = file.read(MOST_CHARACTERS + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if len(raw) > MOST_CHARACTERS or (text := decode_text(raw)) is None:
        raise InputError(f"{path} is not a text file of up to {MOST_CHARACTERS:,} characters")
    rows = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [Line(path.name, number, row) for number, row in enumerate(rows, 1)]


@functools.cache
def _parser(grammar: str, starts: tuple[str, ...]) -> Any:
    import lark

    class Tuples(lark.Transformer):
        def __default__(self, rule: str, children: list[Any], meta: Any) -> Any:
            if rule.startswith("_"):
                return lark.Tree(rule, children)
            return (
                str(rule),
                *(str(child) if isinstance(child, str) else child for child in children),
            )

    return lark.Lark(grammar, parser="lalr", start=list(starts), transformer=Tuples())


def parsed(grammar: str, starts: tuple[str, ...], start: str, text: str, lines: list[Line]) -> Any:
    """As nested tuples, each led by its rule's name. `lines` are those that the text spans."""
    import lark

    depth = 0
    for character in re.findall(r"[][()]", text):
        if (depth := depth + (character in "([") - (character in ")]")) > MOST_NESTING:
            raise lines[0].error(f"brackets nest over {MOST_NESTING} deep")
    try:
        return _parser(grammar, starts).parse(text, start)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        found = (
            "end"
            if token is not None and token.type == "$END"
            else repr(str(token or getattr(error, "char", ""))[:40])
        )
        raise lines[min(max(error.line or 1, 1), len(lines)) - 1].error(
            f"syntax error: unexpected {found}"
        ) from None
