"""Dynare's macro processor, within limits on its work and on what it may expand to."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqpost._ground.errors import InputError

from .lines import MOST_CHARACTERS, Budget, Line, read_lines
from .macro_values import Scope, from_python, text_of

MOST_STEPS = 1_000_000
MOST_INCLUDES = 10
_DIRECTIVE = re.compile(r"\s*@#\s*(\w*)(.*)", re.DOTALL)
_SUBSTITUTION = re.compile(r"@\{([^{}]*)\}")
_COMMAND_LINE = re.compile(r"\s*//\s*--\+\s*options:([^+]*)\+--")
_CLOSINGS = {"if": "endif", "ifdef": "endif", "ifndef": "endif", "for": "endfor"}


@dataclasses.dataclass
class _Part:
    """A directive, or with no `word` a line of text. A branch or a loop has a `body`."""

    line: Line
    word: str
    rest: str
    body: list["_Part"] = dataclasses.field(default_factory=list)
    # The elseif and else that belong to an if.
    alternatives: list["_Part"] = dataclasses.field(default_factory=list)


def _parts(lines: list[Line]) -> list[_Part]:
    """The lines as a tree, so that a loop reads its body only once."""
    whole = _Part(lines[0], "", "")
    open_, rest = [whole], iter(lines)
    for line in rest:
        part = _Part(line, "", line.text)
        if found := _DIRECTIVE.fullmatch(line.text):
            # A directive goes on after two backslashes.
            pieces = [found[2].rstrip()]
            while pieces[-1].endswith("\\\\") and (following := next(rest, None)):
                pieces[-1:] = pieces[-1][:-2], following.text.rstrip()
            part = _Part(line, found[1].lower() or "#", " ".join(pieces))
        closing = _CLOSINGS.get(open_[-1].word)
        if closing and part.word in ("endif", "endfor"):
            if part.word != closing:
                raise line.error(f"@#{part.word} closes the wrong kind of block")
            open_.pop()
        elif closing == "endif" and part.word in ("else", "elseif"):
            open_[-1].alternatives.append(part)
        else:
            (open_[-1].alternatives or open_)[-1].body.append(part)
            if part.word in _CLOSINGS:
                open_.append(part)
    if len(open_) > 1:
        raise open_[1].line.error(f"this has no @#{_CLOSINGS[open_[1].word]}")
    return whole.body


@dataclasses.dataclass
class _Expander:
    folder: Path
    scope: Scope
    out: list[Line] = dataclasses.field(default_factory=list)
    characters: int = 0

    def run(self, parts: list[_Part], depth: int = 0) -> None:
        for part in parts:
            self.scope.line = part.line
            self.scope.spend(1)
            try:
                self._take(part, depth)
            except InputError:
                raise
            except RecursionError:
                raise part.line.error("the macros fail: they nest too deeply") from None
            except (ValueError, TypeError, KeyError, ArithmeticError) as error:
                raise part.line.error(f"the macros fail: {error}") from None

    def _counted(self, text: str) -> str:
        self.characters += len(text)
        if self.characters > MOST_CHARACTERS:
            raise ValueError(f"they expand to over {MOST_CHARACTERS:,} characters")
        return text

    def _take(self, part: _Part, depth: int) -> None:
        scope = self.scope
        if not part.word:
            text = _SUBSTITUTION.sub(
                lambda found: self._counted(text_of(scope.evaluate(found[1]))),
                self._counted(part.rest),
            )
            self.out.append(Line(part.line.file, part.line.number, text))
        elif part.word == "for":
            for _ in scope.turns(scope.tree("loop", part.rest)):
                self.run(part.body, depth)
        elif part.word in _CLOSINGS:
            if chosen := next(filter(self._holds, [part, *part.alternatives]), None):
                self.run(chosen.body, depth)
        elif part.word == "define":
            scope.define(part.rest)
        elif part.word == "include":
            self._include(part, depth)
        elif part.word == "error":
            raise part.line.error(text_of(scope.evaluate(part.rest)))
        elif part.word not in ("echo", "echomacrovars", "line"):
            raise part.line.error(f"@#{part.word} is out of place, or not supported")

    def _holds(self, branch: _Part) -> bool:
        self.scope.line = branch.line
        if branch.word in ("ifdef", "ifndef"):
            self.scope.spend(len(branch.rest) / 64)
            is_defined = self.scope.evaluate(f"defined({branch.rest.partition('//')[0]})")
            return bool(is_defined == (branch.word == "ifdef"))
        return branch.word == "else" or bool(self.scope.evaluate(branch.rest))

    def _include(self, part: _Part, depth: int) -> None:
        if depth >= MOST_INCLUDES:
            raise ValueError(f"includes nest over {MOST_INCLUDES} deep")
        path = self.folder / text_of(self.scope.evaluate(part.rest))
        try:
            lines = read_lines(path)
        except InputError as error:
            raise part.line.error(str(error)) from None
        self.scope.spend(100 + sum(1 + len(line.text) / 64 for line in lines))
        self.run(_parts(lines), depth + 1)


def _command_line(lines: list[Line]) -> list[_Part]:
    """The definitions among the options that a first line `// --+ options: ... +--` gives Dynare."""
    first = next((line for line in lines if line.text), lines[0])
    found, definitions = _COMMAND_LINE.match(first.text), []
    for option in re.findall(r"[^,\s]+", found[1] if found else ""):
        if option.startswith(("exclude_eqs", "include_eqs")):
            raise first.error(f"the options of the first line may not hold {option}")
        if option.startswith("-D"):
            name, _, value = option[2:].partition("=")
            definitions.append(_Part(first, "define", f"{name} = {value or 'true'}"))
    return definitions


def expanded(path: Path, defines: Mapping[str, Any]) -> list[Line]:
    lines = read_lines(path)
    scope = Scope(Budget("the macros take", MOST_STEPS), lines[0], {"true": True, "false": False})
    expander = _Expander(path.parent, scope)
    expander.run(_command_line(lines))
    scope.values |= {name: from_python(value) for name, value in defines.items()}
    expander.run(_parts(lines))
    return expander.out
