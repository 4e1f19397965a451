"""The meaning that a model file has in a fit that was stored in format 3.

A stored fit holds its file's text, and its draws belong to the model that was then made of it. That
reading ran no commands and inherited no options, so it can differ from Dynare's. graph.py and
options.py have the few differences that lie outside the statements.
"""

import math
import re

from . import vocabulary
from .contents import Key
from .lines import Line
from .matlab import Workspace
from .reader import Reader
from .shocks import entries
from .statements import Piece, Scanner, Statement

# Statements that were skipped then, and would be refused now.
_SKIPPED = ("homotopy_setup", "method_of_moments", "sbvar", "ms_estimation", "det_cond_forecast")


class _Scanner(Scanner):
    def matlab_at(self, at: int) -> tuple[Piece, int]:
        """A statement of Dynare's could follow MATLAB on its line."""
        first = super().matlab_at(at)[0].split(";")[0]
        return first, at + max(len(first.text), 1)


class _Workspace(Workspace):
    def require_harmless(self, piece: Piece, target: str) -> None:
        """The file was accepted when it was fitted."""


class Format3Reader(Reader):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.file.is_format_3, self.budget.most = True, math.inf
        self.matlab = _Workspace(self.budget)
        self.given: dict[Key, float] = {}

    def declare_all(self, lines: list[Line]) -> list[Statement]:
        """Only blocks for estimation counted after the command, up to the next command of its kind."""
        scanner, file, found = _Scanner(lines), self.file, []
        estimations = re.search(r"(?im)(?:^|;)[ \t]*estimation\s*[(;]", scanner.masked)
        is_last = estimations and len(re.findall(r"(?im)^[ \t]*estimation\b", scanner.masked)) == 1
        kind = "estimation" if estimations else "stoch_simul"
        for statement in scanner.statements(
            vocabulary.BLOCKS, vocabulary.COMMANDS, file.values, self.budget
        ):
            if statement.kind == kind:
                if file.command:
                    break
                file.command, file.options = statement, statement.head.after_word().bracketed()[0]
                file.set_by = dict.fromkeys(file.options, statement.head)
                if is_last:
                    break
            elif statement.kind == "varobs":
                file.observed = []
                self.declare(statement)
            elif file.command and statement.kind not in vocabulary.OF_ESTIMATION:
                continue
            elif statement.kind in vocabulary.OF_THE_WHOLE_FILE:
                if statement.kind == "steady_state_model":
                    file.steady_state_model = None
                self.declare(statement)
            elif statement.kind not in (*_SKIPPED, *vocabulary.RUNNING):
                found.append(statement)
        return found

    def take(self, statement: Statement) -> None:
        """MATLAB's plain arithmetic saw the variables, and could set a parameter."""
        values = self.matlab.values
        values |= self.file.initial | self.file.values
        super().take(statement)
        for name in self.file.values:
            if not isinstance(values[name], str):
                self.file.values[name] = values[name]
        self.matlab.places.clear()

    def initval(self, block: Statement) -> None:
        self.file.initial = {name: 0.0 for name in self.file.kinds if name not in self.file.values}
        super().initval(block)

    def take_shocks(self, block: Statement) -> None:
        """A corr always followed the variances."""
        if "overwrite" in block.head.after_word().bracketed()[0]:
            self.given.clear()
        for key, value in entries(block, self.file, self.number):
            for kind in ("corr", "covariance"):
                self.given.pop((kind, *key[1:]), None)
            self.given[key] = value

    def moments(self) -> dict[Key, float]:
        return self.given

    def start_estimated(self, block: Statement) -> None:
        if "overwrite" in block.head.after_word().bracketed()[0]:
            self.file.estimated.clear()
