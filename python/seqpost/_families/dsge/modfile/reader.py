"""Runs a model file's statements in order, as Dynare does, up to the command that counts."""

from typing import Any

from seqpost._ground.errors import InputError

from . import vocabulary
from .contents import ModFile, located, usable
from .expressions import value_of
from .graph import SteadyState
from .lines import Budget, Line
from .matlab import Workspace
from .options import INHERITED
from .priors import estimated_from, key_of
from .shocks import Shocks, entries
from .statements import Piece, Scanner, Statement
from .steady import run_steady

MOST_STEPS = 250_000


class Reader:
    """Where Dynare 5 and 6 would make different models of a statement, it is refused."""

    def __init__(self, name: str, steady_state: SteadyState | None = None) -> None:
        self.file, self.steady_state = ModFile(name), steady_state
        self.budget = Budget("reading the file takes", MOST_STEPS)
        self.matlab, self.shocks = Workspace(self.budget), Shocks()
        # For each variable whose steady value cannot be had at this point, the reason.
        self.unknown: dict[str, str] = {}

    def read(self, lines: list[Line]) -> ModFile:
        file = self.file
        statements = self.declare_all(lines)
        if not file.equations:
            raise InputError(f"{lines[0].file if lines else file.name} has no model block")
        for statement in statements:
            self.take(statement)
        file.moments = self.moments()
        self._conclude()
        return file

    def declare_all(self, lines: list[Line]) -> list[Statement]:
        """Takes what holds for the whole file, and returns the statements that are to be run."""
        file, statements = self.file, []
        for statement in Scanner(lines).statements(
            vocabulary.BLOCKS, vocabulary.COMMANDS, file.values, self.budget
        ):
            if statement.kind in vocabulary.REFUSED_ANYWHERE:
                self.take(statement)
            elif statement.kind in vocabulary.OF_THE_WHOLE_FILE:
                self.declare(statement)
            else:
                statements.append(statement)
        kind = "estimation" if any(s.kind == "estimation" for s in statements) else "stoch_simul"
        places = [at for at, statement in enumerate(statements) if statement.kind == kind]
        if not places:
            return statements
        file.command = statements[places[0]]
        if places[1:]:
            file.notes.append(
                f"Only the first {kind} command counts, at {file.command.head.line.place}."
            )
        later = statements[places[0] + 1 : [*places, len(statements)][1]]
        # With no estimation, the blocks that prepare for one may follow, for data given in Python.
        kept = [s for s in later if kind == "stoch_simul" and s.kind in vocabulary.OF_ESTIMATION]
        return statements[: places[0] + 1] + kept

    def declare(self, statement: Statement) -> None:
        kind, head, file = statement.kind, statement.head, self.file
        options, rest = head.after_word().bracketed()
        if kind == "model":
            file.is_linear |= "linear" in options
            file.equations += statement.body
        elif kind == "steady_state_model":
            file.steady_state_model = [*(file.steady_state_model or ()), *statement.body]
        elif options:
            raise head.error(f"{kind}({next(iter(options))}) is not supported")
        elif kind == "predetermined_variables":
            file.predetermined.update(file.require(head, name, "var") for name in rest.symbols())
        elif kind == "varobs":
            if file.observed:
                raise head.error("a file may have only one varobs")
            file.observed = [file.require(head, name, "var") for name in rest.symbols()]
            if len(set(file.observed)) < len(file.observed):
                raise head.error("varobs names a variable twice")
        else:
            for name in rest.symbols():
                if file.kinds.setdefault(name, kind) != kind:
                    raise head.error(f"{name} is already declared by {file.kinds[name]}")
                if kind == "parameters":
                    file.values[name] = f"the parameter {name} is given no value"

    def known(self, name: str) -> float:
        """Outside the model block, a variable stands for its steady state as last given or found."""
        kind = self.file.kinds.get(name)
        if kind is None:
            return self.matlab.known(name)
        if kind == "parameters":
            return self.file.known(name)
        return usable(self.unknown.get(name) or self.file.initial.get(name, 0.0))

    def evaluate(self, piece: Piece, tree: Any) -> float:
        with located(piece):
            return float(value_of(tree, lambda name, _: self.known(name)))

    def number(self, piece: Piece) -> float:
        return self.evaluate(piece, piece.tree())

    def take(self, statement: Statement) -> None:
        kind, head = statement.kind, statement.head
        if kind in vocabulary.REFUSED:
            raise head.error(f"seqpost does not support {vocabulary.REFUSED[kind]}")
        if kind in ("matlab", "verbatim"):
            self.matlab.run(statement)
        elif kind in vocabulary.RUNNING:
            self.command(statement)
        elif kind not in vocabulary.IDLE:
            self.require_certain(head)
            if kind == "=":
                self.assign(head)
            elif kind == "initval":
                self.initval(statement)
            elif kind == "shocks":
                self.take_shocks(statement)
            elif kind == "observation_trends":
                for piece in statement.body:
                    self.file.trends[self.file.require(piece, piece.word, "var")] = (
                        piece.after_word()
                    )
            else:
                self.estimated(statement)

    def require_certain(self, piece: Piece) -> None:
        if self.matlab.open:
            line = self.matlab.open[-1]
            raise piece.error(
                f"this depends on MATLAB's {line.text.split()[0]} at line {line.number}, "
                "which is never run"
            )

    def assign(self, piece: Piece) -> None:
        name, matlab = piece.word, self.matlab
        value, derivation = matlab.assigned(piece, self.known)
        self.file.values[name] = matlab.values[name] = value
        self.file.derived[name] = matlab.derivations[name] = derivation
        matlab.places.pop(name, None)
        if isinstance(value, str):
            matlab.skipped.append(piece.line)

    def initval(self, block: Statement) -> None:
        """A variable that the block leaves out keeps the value that it had."""
        for piece in block.body:
            _, name, tree = piece.tree("assignment")
            self.file.require(piece, name, "var", "varexo", "varexo_det")
            self.file.initial[name] = self.evaluate(piece, tree)
            self.unknown.pop(name, None)

    def take_shocks(self, block: Statement) -> None:
        given = entries(block, self.file, self.number)
        has_errors = any(self.file.kinds[key[1]] == "var" for key, _ in given)
        if "overwrite" in block.head.after_word().bracketed()[0]:
            self.shocks = Shocks()
            self.shocks.has_room_for_errors = has_errors
        elif has_errors and not self.shocks.has_room_for_errors and self.file.observed[1:]:
            self.file.fault = str(
                block.head.error(
                    "Dynare misplaces measurement errors that follow a shocks(overwrite) with "
                    "none. Move them into that block"
                )
            )
        self.shocks.take(given)

    def moments(self) -> dict[tuple[str, ...], float]:
        return self.shocks.moments(self.file)

    def command(self, statement: Statement) -> None:
        kind, head, file = statement.kind, statement.head, self.file
        options = head.after_word().bracketed()[0]
        if kind in ("identification", "dynare_sensitivity"):
            options = {}  # They keep their options to themselves.
        if statement is not file.command:
            options = {name: value for name, value in options.items() if name in INHERITED}
        if options.keys() & INHERITED:
            self.require_certain(head)
        file.options |= options
        file.set_by |= dict.fromkeys(options, head)
        if statement is file.command:
            return
        if kind in ("steady", "resid", "stoch_simul"):
            self._run_steady(statement)
        elif file.command and file.command.kind == "stoch_simul" and file.estimated:
            raise head.error(
                f"{kind} changes the estimated parameters, so it must follow stoch_simul"
            )
        elif kind in vocabulary.READING_DATA:
            file.fault = str(
                head.error(
                    f"{kind} leaves options behind that change an estimation, so it must follow that"
                )
            )

    def _run_steady(self, statement: Statement) -> None:
        """All three commands keep the parameters that a closed form sets. They differ in the variables."""
        kind, line, file = statement.kind, statement.head.line, self.file
        has_closed_form = self.steady_state or file.steady_state_model is not None
        found: dict[str, float | str] = {}
        if has_closed_form or kind == "steady":
            found = run_steady(file, self.steady_state, self.budget, line)
        self.budget.spend(len(file.kinds) / 10, line)
        if kind == "stoch_simul":
            found = {name: value for name, value in found.items() if name in file.values}
            if "loglinear" in file.options:
                found |= {
                    name: f"{name} has been turned into its log by loglinear at {line.place}"
                    for name in file.named("var")
                }
        for name, value in found.items():
            if self.matlab.open and value != file.values.get(name):
                value = f"{name} may be set at {line.place}, inside MATLAB's if or loop"
            if name in file.values:
                file.values[name] = value
                file.derived.pop(name, None)
            elif isinstance(value, str):
                self.unknown[name] = value
            else:
                file.initial[name] = value
                self.unknown.pop(name, None)

    def estimated(self, block: Statement) -> None:
        file = self.file
        if block.kind == "estimated_params":
            self.start_estimated(block)
        for piece in block.body:
            first, *fields = piece.split(",")
            kind = first.word.lower() if first.word.lower() in ("stderr", "corr") else ""
            names = [first.after_word().text if kind else first.text]
            if kind == "corr" and fields:
                names.append(fields.pop(0).text)
            for name in names:
                file.require(piece, name, *(("var", "varexo") if kind else ("parameters",)))
            key = key_of(file.kinds, piece, kind, names) if kind else (names[0],)
            if block.kind == "estimated_params":
                if key in file.estimated:
                    raise piece.error("this is estimated twice")
                title = f"{kind} {', '.join(names)}".strip()
                file.estimated[key] = estimated_from(piece, title, fields, self.number)
                continue
            changed = ["initial"] if block.kind.endswith("init") else ["lower", "upper"]
            if key not in file.estimated or len(fields) != len(changed):
                raise piece.error(
                    f"this must be an estimated parameter, and then its {' and '.join(changed)} value"
                )
            changes: dict[str, Any] = dict(zip(changed, map(self.number, fields), strict=True))
            file.estimated[key] = file.estimated[key]._replace(**changes)

    def start_estimated(self, block: Statement) -> None:
        if self.file.estimated and "overwrite" not in block.head.after_word().bracketed()[0]:
            raise block.head.error(
                "a second estimated_params replaces the first in Dynare 5, and adds to it in "
                "Dynare 6. Join them, or write estimated_params(overwrite)"
            )
        self.file.estimated.clear()

    def _conclude(self) -> None:
        file, matlab = self.file, self.matlab
        for name, piece in matlab.places.items():
            if name in file.values and matlab.values[name] != file.values[name]:
                why = (
                    f"{name} at {piece.line.place} is on a line that Dynare gives to MATLAB, so "
                    "the parameter does not take that value. Begin a line with it"
                )
                if isinstance(file.values[name], str):
                    file.values[name] = why
                else:
                    file.warnings.append(f"{why}.")
        if places := list(dict.fromkeys(line.place for line in matlab.skipped)):
            lines = "line" if len(places) == 1 else "lines"
            file.notes.append(f"Skipped {len(places):,} {lines} of MATLAB, first at {places[0]}.")
