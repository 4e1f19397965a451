"""Expands the `@#` directives of Dynare's macro processor, within limits on its work and output."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from seqpost._ground.errors import InputError

from .lines import MOST_CHARACTERS, Budget, Line, read_lines
from .macro_scope import CHARACTERS_IN_A_STEP, Scope
from .macro_values import from_python, to_text

# This many steps take a few seconds.
_MOST_STEPS = 1_000_000
# A file that includes itself is stopped at this depth.
_DEEPEST_INCLUDE = 10
# The budget is charged this for opening an included file, besides the steps for its lines.
_STEPS_TO_OPEN_A_FILE = 100

_DIRECTIVE = re.compile(r"\s*@#\s*(?P<word>\w*)(?P<argument>.*)", re.DOTALL)
_SUBSTITUTION = re.compile(r"@\{([^{}]*)\}")
_FIRST_LINE_OPTIONS = re.compile(r"\s*//\s*--\+\s*options:([^+]*)\+--")
# Two backslashes at the end of a line continue a directive on the next.
_CONTINUATION = "\\\\"
_CLOSING_WORD = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}
# These only print, or renumber lines for Dynare's own messages.
_IGNORED_WORDS = ("echo", "echomacrovars", "line")


@dataclasses.dataclass
class _Directive:
    """A directive, such as `@#if argument`. A line of plain text has no `word`."""

    line: Line
    word: str
    argument: str = ""
    # What a branch or a loop holds.
    body: list["_Directive"] = dataclasses.field(default_factory=list)
    # The `elseif` and `else` branches that belong to an `if`.
    alternatives: list["_Directive"] = dataclasses.field(default_factory=list)


def expand(path: Path, defines: Mapping[str, Any], encoding: str | None = None) -> list[Line]:
    """Returns a file's lines after its macros have run. Each keeps the number that it had there.

    `defines` are macro variables, which take precedence over those of the file's first line.
    """
    lines = read_lines(path, encoding)
    scope = Scope(Budget("the macros take", _MOST_STEPS), lines[0])
    expander = _Expander(path.parent, encoding, scope)
    expander.run(_first_line_definitions(lines))
    scope.variables |= {name: from_python(value) for name, value in defines.items()}
    expander.run(_nest(lines))
    return expander.output


def _first_line_definitions(lines: list[Line]) -> list[_Directive]:
    """Returns the definitions in a first line such as `// --+ options: -Dname=1 +--`."""
    first = next((line for line in lines if line.text), lines[0])
    match = _FIRST_LINE_OPTIONS.match(first.text)
    if match is None:
        return []
    definitions = []
    for option in re.findall(r"[^,\s]+", match[1]):
        if option.startswith(("exclude_eqs", "include_eqs")):
            raise first.error(f"the options of the first line may not hold {option}")
        if option.startswith("-D"):
            name, _, value = option[2:].partition("=")
            definitions.append(_Directive(first, "define", f"{name} = {value or 'true'}"))
    return definitions


def _directives(lines: list[Line]) -> Iterator[_Directive]:
    """Yields each line as a directive, joined to any lines that continue it."""
    remaining = iter(lines)
    for line in remaining:
        match = _DIRECTIVE.fullmatch(line.text)
        if match is None:
            yield _Directive(line, "")
            continue
        parts = [match["argument"].rstrip()]
        while parts[-1].endswith(_CONTINUATION) and (following := next(remaining, None)):
            parts[-1] = parts[-1].removesuffix(_CONTINUATION)
            parts.append(following.text.rstrip())
        # A bare "@#" must not pass for plain text, so it gets a word that is later refused.
        yield _Directive(line, match["word"].lower() or "#", " ".join(parts))


def _nest(lines: list[Line]) -> list[_Directive]:
    """Returns the lines as a tree of branches and loops, so that a loop reads its body only once."""
    root = _Directive(lines[0], "")
    open_blocks = [root]
    for directive in _directives(lines):
        block = open_blocks[-1]
        closing_word = _CLOSING_WORD.get(block.word)
        if closing_word and directive.word in ("endif", "endfor"):
            if directive.word != closing_word:
                raise directive.line.error(f"@#{directive.word} closes the wrong kind of block")
            open_blocks.pop()
        elif closing_word == "endif" and directive.word in ("else", "elseif"):
            block.alternatives.append(directive)
        else:
            branch = block.alternatives[-1] if block.alternatives else block
            branch.body.append(directive)
            if directive.word in _CLOSING_WORD:
                open_blocks.append(directive)
    if len(open_blocks) > 1:
        unclosed = open_blocks[1]
        raise unclosed.line.error(f"this has no @#{_CLOSING_WORD[unclosed.word]}")
    return root.body


@dataclasses.dataclass
class _Expander:
    """Runs directives, and collects the lines that they leave. Includes are looked for in `folder`."""

    folder: Path
    encoding: str | None
    scope: Scope
    output: list[Line] = dataclasses.field(default_factory=list)
    characters: int = 0

    def run(self, directives: list[_Directive], include_depth: int = 0) -> None:
        """Runs each directive in turn, and gives any failure the line at which it happened."""
        for directive in directives:
            self.scope.line = directive.line
            self.scope.spend(1)
            try:
                self._run_directive(directive, include_depth)
            except InputError:
                raise  # This has its line already.
            except RecursionError:
                raise directive.line.error("the macros fail: they nest too deeply") from None
            except (ValueError, TypeError, KeyError, ArithmeticError) as error:
                raise directive.line.error(f"the macros fail: {error}") from None

    def _run_directive(self, directive: _Directive, include_depth: int) -> None:
        """Runs one directive, or writes one line of plain text."""
        word, argument = directive.word, directive.argument
        if not word:
            self._write(directive.line)
        elif word == "for":
            for _ in self.scope.loop(argument):
                self.run(directive.body, include_depth)
        elif word in ("if", "ifdef", "ifndef"):
            for branch in [directive, *directive.alternatives]:
                if self._is_taken(branch):
                    self.run(branch.body, include_depth)
                    break
        elif word == "define":
            self.scope.define(argument)
        elif word == "include":
            self._include(directive, include_depth)
        elif word == "error":
            raise directive.line.error(to_text(self.scope.evaluate(argument)))
        elif word not in _IGNORED_WORDS:
            raise directive.line.error(f"@#{word} is out of place, or not supported")

    def _write(self, line: Line) -> None:
        """Adds a line to the output, with the value of each `@{expression}` in its place."""

        def substitute(match: re.Match[str]) -> str:
            text = to_text(self.scope.evaluate(match[1]))
            self._count_output(text)
            return text

        self._count_output(line.text)
        self.output.append(line._replace(text=_SUBSTITUTION.sub(substitute, line.text)))

    def _count_output(self, text: str) -> None:
        self.characters += len(text)
        if self.characters > MOST_CHARACTERS:
            raise ValueError(f"they expand to over {MOST_CHARACTERS:,} characters")

    def _is_taken(self, branch: _Directive) -> bool:
        """Returns whether the condition of one branch of an `if` holds."""
        self.scope.line = branch.line
        if branch.word == "else":
            return True
        if branch.word in ("if", "elseif"):
            return bool(self.scope.evaluate(branch.argument))
        self.scope.spend(len(branch.argument) / CHARACTERS_IN_A_STEP)
        name, _, _comment = branch.argument.partition("//")
        is_defined = bool(self.scope.evaluate(f"defined({name})"))
        return is_defined if branch.word == "ifdef" else not is_defined

    def _include(self, directive: _Directive, include_depth: int) -> None:
        """Runs another file's lines in this place, with the same variables."""
        if include_depth >= _DEEPEST_INCLUDE:
            raise ValueError(f"includes nest over {_DEEPEST_INCLUDE} deep")
        path = self.folder / to_text(self.scope.evaluate(directive.argument))
        try:
            lines = read_lines(path, self.encoding)
        except InputError as error:
            raise directive.line.error(str(error)) from None
        steps = sum(1 + len(line.text) / CHARACTERS_IN_A_STEP for line in lines)
        self.scope.spend(_STEPS_TO_OPEN_A_FILE + steps)
        self.run(_nest(lines), include_depth + 1)
