"""Splits a model file into Dynare's statements and MATLAB's lines, and parses each."""

import bisect
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator
from typing import Any

from seqpost._ground.errors import InputError

from .lines import Budget, Line, parsed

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
_TOKEN = re.compile(r"\w+|\S")
_STEPS_FOR_A_STATEMENT = 10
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
        first = min(self.text.count("\n", 0, begin), len(self.lines) - 1)
        last = first + self.text.count("\n", begin, end)
        return Piece(self.text[begin:end], self.masked[begin:end], self.lines[first : last + 1])

    @functools.cached_property
    def steps(self) -> int:
        """The work of reading it: one for each word or sign, and a little for the spaces."""
        return _TOKEN.subn("", self.masked)[1] + len(self.text) // 100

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
        cuts = [at for at, depth in self._depths(marks) if not depth and self.masked[at] in marks]
        parts, begin, first = [], 0, 0
        for end in [*cuts, len(self.text)]:
            last = first + self.text.count("\n", begin, end + 1)
            lines = self.lines[first : last + 1] or self.lines[-1:]
            parts.append(Piece(self.text[begin:end], self.masked[begin:end], lines)[:])
            begin, first = end + 1, last
        return parts

    def _depths(self, marks: str = "") -> Iterator[tuple[int, int]]:
        """The place of each bracket and mark, and how many brackets are open after it."""
        depth = 0
        for found in re.finditer(f"[{re.escape('()[]{}' + marks)}]", self.masked):
            depth += (found[0] in "([{") - (found[0] in ")]}")
            yield found.start(), depth

    def bracketed(self, opening: str = "(") -> tuple[dict[str, str], "Piece"]:
        """Any options with which it begins, by their names in lower case, and the rest."""
        if not self.masked.startswith(opening):
            return {}, self
        for at, depth in self._depths():
            if not depth:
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
    """Dynare gives MATLAB the whole of a line that begins with a word that it does not know."""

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

    def matlab_at(self, at: int) -> tuple[Piece, int]:
        """To the end of the line, or of the last one that three dots continue."""
        begin = at
        while (end := self.masked.find("\n", at)) >= 0 and "..." in self.masked[at:end]:
            at = end + 1
        end = len(self.text) if end < 0 else end
        return self._piece(begin, end), end

    def _block(self, at: int, budget: Budget) -> tuple[Piece, tuple[Piece, ...], int]:
        (head, at), body = self._through_semicolon(at), []
        while not _END.match(self.masked, at := self._skipped(_FILLER, at)):
            if self.masked.find(";", at) < 0:
                raise head.error("syntax error: this block has no end;")
            piece, at = self._through_semicolon(at)
            budget.spend(_STEPS_FOR_A_STATEMENT + piece.steps, piece.line)
            body.append(piece)
        return head, tuple(body), self._skipped(_END, at)

    def statements(
        self,
        blocks: Collection[str],
        commands: Collection[str],
        parameters: Collection[str],
        budget: Budget,
    ) -> Iterator[Statement]:
        """`parameters` may grow as they are taken."""
        at = 0
        while (at := self._skipped(_FILLER, at)) < len(self.text):
            after = self._skipped(_WORD, at)
            word, next_at = self.text[at:after], self._skipped(_SPACE, after)
            kind, following = word.lower(), self.masked[next_at : next_at + 1]
            body: tuple[Piece, ...] = ()
            if word in parameters and following == "=":
                kind, (head, at) = "=", self._through_semicolon(at)
            elif kind == "verbatim" and following == ";":
                head = self._piece(at, after)
                if not (end := _VERBATIM_END.search(self.masked, at)):
                    raise head.error("syntax error: this block has no end;")
                body, at = (self._piece(next_at + 1, end.start()),), end.end()
                budget.spend(body[0].steps, head.line)
            elif kind in blocks and following in ("(", ";"):
                head, body, at = self._block(at, budget)
            elif kind in commands and following not in ("=", "."):
                head, at = self._through_semicolon(at)
            else:
                kind, (head, at) = "matlab", self.matlab_at(at)
            budget.spend(_STEPS_FOR_A_STATEMENT + head.steps, head.line)
            yield Statement(kind, head, body)
