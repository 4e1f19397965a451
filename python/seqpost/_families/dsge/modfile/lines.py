"""Reads a file as lines that know where they came from, and bounds the work that is done on them."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

from seqpost._ground.errors import InputError
from seqpost._ground.text import decode_text, printable

# No file is read, and no macros may expand, beyond this length. Real models are far shorter.
MOST_CHARACTERS = 5_000_000
# An error quotes this much of its line.
_QUOTED_CHARACTERS = 160


class Line(NamedTuple):
    """A line of text, with the name of its file and its number there, counting from 1."""

    file: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.number}"

    def error(self, message: str) -> InputError:
        """Returns an error that names the line and quotes it."""
        quotation = " ".join(self.text.split())[:_QUOTED_CHARACTERS]
        return InputError(f"{self.place}: {printable(message)}\n    {printable(quotation)}")


@dataclasses.dataclass
class Budget:
    """Counts the steps of some work, so that a small file cannot keep its reader busy for hours.

    `subject` begins the error's sentence, as in "the macros take".
    """

    subject: str
    most: int
    spent: float = 0

    def spend(self, steps: float, line: Line) -> None:
        self.spent += steps
        if self.spent > self.most:
            raise line.error(f"{self.subject} over {self.most:,} steps, which is the limit")


def read_lines(path: Path, encoding: str | None) -> list[Line]:
    """Reads a text file with any style of line ending. An encoding of None is detected."""
    try:
        is_file = path.is_file()
        raw = _first_bytes(path) if is_file else b""
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not is_file:
        raise InputError(f"there is no file {path}")
    if len(raw) > MOST_CHARACTERS:
        raise InputError(f"{path} is not a text file of up to {MOST_CHARACTERS:,} characters")
    try:
        text = decode_text(raw, encoding)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return [Line(path.name, number, line) for number, line in enumerate(texts, 1)]


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MOST_CHARACTERS + 1)
