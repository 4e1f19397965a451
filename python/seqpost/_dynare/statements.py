"""Splits a model file into Dynare's statements and MATLAB's lines, and parses each."""

import bisect
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator
from typing import Any

from .._ground.errors import InputError
from .lines import Line, parsed

_NAME = r"NAME: /[A-Za-z_][A-Za-z0-9_]*/"
_EXPRESSIONS = rf"""
equation: test ["=" test]
assignment: NAME "=" test
?test: sum | test COMPARISON sum -> binary
?sum: product | product (SIGN product)+ -> sum
?product: unary | unary (TIMES unary)+ -> product
?unary: power | SIGN unary -> signed
?power: atom | power "^" exponent -> power
?exponent: atom | SIGN exponent -> signed
?atom: NUMBER -> number | NAME -> name | NAME "(" test ("," test)* ")" -> call | "(" test ")"
COMPARISON: "==" | "!=" | "<=" | ">=" | "<" | ">"
SIGN: "+" | "-"
TIMES: "*" | "/"
{_NAME}
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?/
%ignore /\s+/
"""
# Options are blanked before this reads a command, since their values are MATLAB's.
_COMMANDS = rf"""
symbols: (NAME TEX? ","?)*
{_NAME}
TEX: /\$[^$]*\$/
%ignore /\s+/
"""
_INERT = re.compile(
    r"""(/\*.*?(?:\*/|\Z)|(?://|%)[^\n]*)|(?<![\w)\]}'.])'[^'\n]*'|"[^"\n]*"|\$[^$\n]*\$""",
    re.DOTALL,
)
_WORD, _FILLER, _SPACE = re.compile(r"[A-Za-z_]\w*"), re.compile(r"[\s;]*"), re.compile(r"\s*")
_END, _VERBATIM_END = re.compile(r"(?i)end\s*;"), re.compile(r"(?im)^[ \t]*end[ \t]*;")


@dataclasses.dataclass(frozen=True)
class Piece:
    """Some text with no comments. In `masked`, strings are blanked too, so its punctuation is real."""

    text: str
    masked: str
    lines: list[Line]

    def __getitem__(self, span: slice) -> "Piece":
        begin = span.indices(len(self.text))[0]
        begin += len(self.text[span]) - len(self.text[span].lstrip())
        end = begin + len(self.text[span].strip())
        first = self.text.count("\n", 0, begin)
        return Piece(
            self.text[begin:end],
            self.masked[begin:end],
            self.lines[min(first, len(self.lines) - 1) :],
        )

    @property
    def line(self) -> Line:
        return self.lines[0]

    def error(self, what: str) -> InputError:
        return self.line.error(what)

    @property
    def word(self) -> str:
        found = _WORD.match(self.masked)
        return found[0] if found else ""

    def after_word(self) -> "Piece":
        return self[len(self.word) :]

    def split(self, marks: str) -> list["Piece"]:
        """At those of these characters that are outside brackets."""
        cuts, depth = [-1], 0
        for at, character in enumerate(self.masked):
            depth += (character in "([{") - (character in ")]}")
            cuts += [at] * (not depth and character in marks)
        return [
            self[begin + 1 : end]
            for begin, end in zip(cuts, [*cuts[1:], len(self.text)], strict=True)
        ]

    def bracketed(self, opening: str = "(") -> tuple[dict[str, str], "Piece"]:
        """Any options with which it begins, by their names in lower case, and the rest."""
        if not self.masked.startswith(opening):
            return {}, self
        depth = 0
        for at, character in enumerate(self.masked):
            if not (depth := depth + (character in "([{") - (character in ")]}")):
                pairs = (part.text.partition("=") for part in self[1:at].split(","))
                return {
                    name.strip().lower(): value.strip().strip("'\"")
                    for name, _, value in pairs
                    if name
                }, self[at + 1 :]
        raise self.error(f"syntax error: {opening} is not closed")

    def tree(self, start: str = "test") -> Any:
        return parsed(
            _EXPRESSIONS, ("equation", "assignment", "test"), start, self.text, self.lines
        )

    def symbols(self) -> list[str]:
        text = re.sub(r"\([^()]*\)", lambda found: re.sub(r"[^\n]", " ", found[0]), self.masked)
        return [
            name
            for name in parsed(_COMMANDS, ("symbols",), "symbols", text, self.lines)[1:]
            if name[0] != "$"
        ]


@dataclasses.dataclass(frozen=True)
class Statement:
    """`kind` is a command's or a block's name in lower case, "=" for a parameter's value, or "matlab"."""

    kind: str
    head: Piece
    body: tuple[Piece, ...] = ()


class Scanner:
    def __init__(self, lines: list[Line]) -> None:
        def blanked(match: re.Match[str], strings: bool) -> str:
            inside = "_" * (len(match[0]) - 2) if strings else match[0][1:-1]
            return (
                re.sub(r"[^\n]", " ", match[0]) if match[1] else match[0][0] + inside + match[0][-1]
            )

        whole = "\n".join(line.text.replace("\n", " ") for line in lines)
        self.text, self.masked = (
            _INERT.sub(functools.partial(blanked, strings=strings), whole)
            for strings in (False, True)
        )
        self._lines, self._starts = lines, [0, *(found.end() for found in re.finditer("\n", whole))]

    def _piece(self, begin: int, end: int) -> Piece:
        first, last = (bisect.bisect_right(self._starts, at) for at in (begin, end))
        return Piece(self.text[begin:end], self.masked[begin:end], self._lines[first - 1 : last])[:]

    def _skipped(self, pattern: re.Pattern[str], at: int) -> int:
        found = pattern.match(self.masked, at)
        return found.end() if found else at

    def _through_semicolon(self, at: int) -> tuple[Piece, int]:
        if (end := self.masked.find(";", at)) < 0:
            raise self._piece(at, len(self.text)).error(
                "syntax error: this does not end in a semicolon"
            )
        return self._piece(at, end), end + 1

    def _line_end(self, at: int) -> int:
        while (end := self.masked.find("\n", at)) >= 0 and "..." in self.masked[at:end]:
            at = end + 1
        return len(self.text) if end < 0 else end

    def statements(
        self, blocks: Collection[str], commands: Collection[str], parameters: Collection[str]
    ) -> Iterator[Statement]:
        """`parameters` may grow as they are taken. Whatever begins with no known word is MATLAB's."""
        at = 0
        while (at := self._skipped(_FILLER, at)) < len(self.text):
            after = self._skipped(_WORD, at)
            word, following = self.text[at:after], self.masked[self._skipped(_SPACE, after) :][:1]
            if word in parameters and following == "=":
                head, at = self._through_semicolon(at)
                yield Statement("=", head)
            elif word.lower() == "verbatim" and (end := _VERBATIM_END.search(self.masked, at)):
                yield Statement(
                    "verbatim", self._piece(at, after), (self._piece(after + 1, end.start()),)
                )
                at = end.end()
            elif word.lower() in blocks and following in ("(", ";"):
                (head, at), body = self._through_semicolon(at), []
                while not _END.match(self.masked, at := self._skipped(_FILLER, at)):
                    if ";" not in self.masked[at : at + 1_000_000]:
                        raise head.error("syntax error: this block has no end;")
                    piece, at = self._through_semicolon(at)
                    body.append(piece)
                at = self._skipped(_END, at)
                yield Statement(word.lower(), head, tuple(body))
            elif word.lower() in commands and following not in ("=", "."):
                head, at = self._through_semicolon(at)
                yield Statement(word.lower(), head)
            else:
                # A statement of Dynare's may follow on the same line.
                first = (line := self._piece(at, self._line_end(at))).split(";")[0]
                yield Statement("matlab", first)
                at += max(len(first.text), 1) if line.text else 1
