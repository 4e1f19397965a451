"""Splits a model file into Dynare's statements and the lines that Dynare leaves to MATLAB."""

import bisect
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator

from seqpost._ground.errors import InputError

from .lines import Budget, Line
from .parsing import Grammar, SyntaxTree
from .vocabulary import BLOCKS, COMMANDS

_EXPRESSIONS = Grammar(
    r"""
    equation: expression ["=" expression]
    assignment: NAME "=" expression
    ?expression: sum | expression COMPARISON sum -> binary
    ?sum: product | product (SIGN product)+ -> sum
    ?product: unary | unary (TIMES unary)+ -> product
    ?unary: power | SIGN unary -> signed
    ?power: atom | power "^" exponent -> power
    ?exponent: atom | SIGN exponent -> signed
    ?atom: NUMBER -> number
         | NAME -> name
         | NAME "(" expression ("," expression)* ")" -> call
         | "(" expression ")"
    COMPARISON: "==" | "!=" | "<=" | ">=" | "<" | ">"
    SIGN: "+" | "-"
    TIMES: "*" | "/"
    NAME: /[A-Za-z_][A-Za-z0-9_]*/
    NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][-+]?[0-9]+)?/
    %ignore /\s+/
    """,
    starts=("equation", "assignment", "expression"),
)
# The names in a declaration. Each may be followed by its spelling in TeX, between dollar signs.
_SYMBOLS = Grammar(
    r"""
    symbols: (NAME TEX? ","?)*
    NAME: /[A-Za-z_][A-Za-z0-9_]*/
    TEX: /\$[^$]*\$/
    %ignore /\s+/
    """,
    starts=("symbols",),
)

_COMMENT_OR_STRING = re.compile(
    r"""
      (?P<comment> /\*.*?(?:\*/|\Z) | (?://|%)[^\n]* )
    | (?<![\w)\]}'.]) '[^'\n]*'     # A quote that follows a value is MATLAB's transpose.
    | "[^"\n]*"
    | \$[^$\n]*\$
    """,
    re.DOTALL | re.VERBOSE,
)
_WORD = re.compile(r"[A-Za-z_]\w*")
_TOKEN = re.compile(r"\w+|\S")
_SPACE = re.compile(r"\s*")
_BETWEEN_STATEMENTS = re.compile(r"[\s;]*")
_END = re.compile(r"(?i)end\s*;")
# MATLAB has an `end` of its own, so that of a verbatim block must begin a line.
_VERBATIM_END = re.compile(r"(?im)^[ \t]*end[ \t]*;")

# The budget is charged this for each statement, besides one step for each of its tokens.
_STEPS_FOR_A_STATEMENT = 10


def _blank(match: re.Match[str]) -> str:
    """Returns spaces in place of the match. Its newlines stay, so that no line's number changes."""
    return re.sub(r"[^\n]", " ", match[0])


def _blank_comment(match: re.Match[str]) -> str:
    return _blank(match) if match["comment"] else match[0]


def _blank_comment_or_string(match: re.Match[str]) -> str:
    if match["comment"]:
        return _blank(match)
    quoted = match[0]
    return quoted[0] + "_" * (len(quoted) - 2) + quoted[-1]


@dataclasses.dataclass(frozen=True)
class Piece:
    """A stretch of a model file, which knows its lines and so can report an error.

    Attributes:
        text: the stretch, with spaces in place of its comments.
        masked: the same with the contents of strings hidden too, so all its punctuation is syntax.
        lines: the lines that it spans.
    """

    text: str
    masked: str
    lines: list[Line]

    def __getitem__(self, span: slice) -> "Piece":
        """Returns that part of the text, without the spaces at its ends."""
        part = self.text[span]
        begin = span.indices(len(self.text))[0] + len(part) - len(part.lstrip())
        end = begin + len(part.strip())
        first_line = min(self.text.count("\n", 0, begin), len(self.lines) - 1)
        last_line = first_line + self.text.count("\n", begin, end)
        lines = self.lines[first_line : last_line + 1]
        return Piece(self.text[begin:end], self.masked[begin:end], lines)

    def strip(self) -> "Piece":
        return self[:]

    @functools.cached_property
    def steps(self) -> int:
        """The work of reading the piece: a step for each token, and a little for the spaces."""
        _, tokens = _TOKEN.subn("", self.masked)
        return tokens + len(self.text) // 100

    @property
    def line(self) -> Line:
        return self.lines[0]

    def error(self, message: str) -> InputError:
        return self.line.error(message)

    @property
    def word(self) -> str:
        """The name with which the piece begins, or "" if it begins with something else."""
        match = _WORD.match(self.masked)
        return match[0] if match else ""

    def after_word(self) -> "Piece":
        return self[len(self.word) :]

    def split(self, separators: str) -> list["Piece"]:
        """Splits the piece at any of these characters, wherever they are outside brackets."""
        cuts = [
            position
            for position, depth in self._depths(separators)
            if depth == 0 and self.masked[position] in separators
        ]
        # The lines are counted as we go, since slicing for each part would take quadratic time.
        parts = []
        begin = first_line = 0
        for end in [*cuts, len(self.text)]:
            last_line = first_line + self.text.count("\n", begin, end + 1)
            lines = self.lines[first_line : last_line + 1] or self.lines[-1:]
            parts.append(Piece(self.text[begin:end], self.masked[begin:end], lines).strip())
            begin, first_line = end + 1, last_line
        return parts

    def _depths(self, separators: str = "") -> Iterator[tuple[int, int]]:
        """Yields the position of each bracket and separator, and the brackets open after it."""
        depth = 0
        for match in re.finditer(f"[{re.escape('()[]{}' + separators)}]", self.masked):
            if match[0] in "([{":
                depth += 1
            elif match[0] in ")]}":
                depth -= 1
            yield match.start(), depth

    def split_options(self, opening: str = "(") -> tuple[dict[str, str], "Piece"]:
        """Returns the options with which the piece begins, as in `(order=1, nocheck)`, and the rest.

        An option's name is in lower case, and its value is text, which is "" for a bare name.
        """
        if not self.masked.startswith(opening):
            return {}, self
        closing = next((position for position, depth in self._depths() if depth == 0), None)
        if closing is None:
            raise self.error(f"syntax error: {opening} is not closed")
        options = {}
        for option in self[1:closing].split(","):
            name, _, value = option.text.partition("=")
            if name:
                options[name.strip().lower()] = value.strip().strip("'\"")
        return options, self[closing + 1 :]

    def parse_expression(self) -> SyntaxTree:
        return _EXPRESSIONS.parse("expression", self.text, self.lines)

    def parse_assignment(self) -> tuple[str, SyntaxTree]:
        """Parses `name = expression` into those two."""
        _, name, expression = _EXPRESSIONS.parse("assignment", self.text, self.lines)
        return name, expression

    def parse_equation(self) -> tuple[SyntaxTree, SyntaxTree | None]:
        """Parses `left = right` into its sides. One with no `=` has no right side."""
        _, left, right = _EXPRESSIONS.parse("equation", self.text, self.lines)
        return left, right

    def parse_names(self) -> list[str]:
        """Returns the names in a declaration, without their TeX or their `(long_name=...)`."""
        text = re.sub(r"\([^()]*\)", _blank, self.masked)
        _, *symbols = _SYMBOLS.parse("symbols", text, self.lines)
        return [symbol for symbol in symbols if not symbol.startswith("$")]


@dataclasses.dataclass(frozen=True)
class Statement:
    """A command, a block, an assignment to a parameter, or a line of MATLAB.

    Attributes:
        kind: the command's or the block's name in lower case, or "=", or "matlab".
        head: the whole statement, or a block's opening, without the semicolon.
        body: the statements inside a block.
    """

    kind: str
    head: Piece
    body: tuple[Piece, ...] = ()

    def options(self) -> dict[str, str]:
        """Returns the options in brackets after the command's or the block's name."""
        options, _ = self.head.after_word().split_options()
        return options


class Scanner:
    """Finds the statements in a file's lines. `text` and `masked` are as in a `Piece`."""

    def __init__(self, lines: list[Line]) -> None:
        whole = "\n".join(line.text.replace("\n", " ") for line in lines)
        self.text = _COMMENT_OR_STRING.sub(_blank_comment, whole)
        self.masked = _COMMENT_OR_STRING.sub(_blank_comment_or_string, whole)
        self._lines = lines
        self._line_starts = [0, *(newline.end() for newline in re.finditer("\n", whole))]
        self._position = 0

    def statements(self, parameters: Collection[str], budget: Budget) -> Iterator[Statement]:
        """Yields each statement. The caller adds to `parameters` as it meets their declarations."""
        while self._skip(_BETWEEN_STATEMENTS) < len(self.text):
            statement = self._read_statement(parameters, budget)
            budget.spend(_STEPS_FOR_A_STATEMENT + statement.head.steps, statement.head.line)
            yield statement

    def _read_statement(self, parameters: Collection[str], budget: Budget) -> Statement:
        """Reads the next statement, whose first word and the character after that tell its kind."""
        word_end = self._end_of(_WORD, self._position)
        word = self.text[self._position : word_end]
        kind = word.lower()
        next_position = self._end_of(_SPACE, word_end)
        next_character = self.masked[next_position : next_position + 1]

        if word in parameters and next_character == "=":
            return Statement("=", self._read_to_semicolon())
        if kind == "verbatim" and next_character == ";":
            return self._read_verbatim(word_end, next_position + 1, budget)
        if kind in BLOCKS and next_character in ("(", ";"):
            return self._read_block(kind, budget)
        if kind in COMMANDS and next_character not in ("=", "."):
            return Statement(kind, self._read_to_semicolon())
        # Dynare gives MATLAB the whole of any line that begins with a word that it does not know.
        return Statement("matlab", self._read_matlab_line())

    def _read_to_semicolon(self) -> Piece:
        begin = self._position
        end = self.masked.find(";", begin)
        if end < 0:
            rest = self._piece(begin, len(self.text))
            raise rest.error("syntax error: this does not end in a semicolon")
        self._position = end + 1
        return self._piece(begin, end)

    def _read_block(self, kind: str, budget: Budget) -> Statement:
        """Reads a block's opening and its statements, and moves past its `end;`."""
        head = self._read_to_semicolon()
        body = []
        while not _END.match(self.masked, self._skip(_BETWEEN_STATEMENTS)):
            if self.masked.find(";", self._position) < 0:
                raise head.error("syntax error: this block has no end;")
            piece = self._read_to_semicolon()
            budget.spend(_STEPS_FOR_A_STATEMENT + piece.steps, piece.line)
            body.append(piece)
        self._skip(_END)
        return Statement(kind, head, tuple(body))

    def _read_verbatim(self, head_end: int, body_begin: int, budget: Budget) -> Statement:
        """Reads a block of MATLAB, whose whole body is one piece."""
        head = self._piece(self._position, head_end)
        end = _VERBATIM_END.search(self.masked, self._position)
        if end is None:
            raise head.error("syntax error: this block has no end;")
        body = self._piece(body_begin, end.start())
        budget.spend(body.steps, head.line)
        self._position = end.end()
        return Statement("verbatim", head, (body,))

    def _read_matlab_line(self) -> Piece:
        """Reads to the end of the line, and on through any lines that `...` joins to it."""
        begin = line_begin = self._position
        end = self.masked.find("\n", line_begin)
        while end >= 0 and "..." in self.masked[line_begin:end]:
            line_begin = end + 1
            end = self.masked.find("\n", line_begin)
        self._position = end if end >= 0 else len(self.text)
        return self._piece(begin, self._position)

    def _piece(self, begin: int, end: int) -> Piece:
        first_line = bisect.bisect_right(self._line_starts, begin) - 1
        lines = self._lines[first_line : bisect.bisect_right(self._line_starts, end)]
        return Piece(self.text[begin:end], self.masked[begin:end], lines).strip()

    def _end_of(self, pattern: re.Pattern[str], position: int) -> int:
        """Returns where a match at this position ends, or the same position if there is none."""
        match = pattern.match(self.masked, position)
        return match.end() if match else position

    def _skip(self, pattern: re.Pattern[str]) -> int:
        """Moves past any match of the pattern, and returns the new position."""
        self._position = self._end_of(pattern, self._position)
        return self._position
