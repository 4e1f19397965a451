"""Turns a file's equations into expressions in its variables and its estimated parameters."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._tracing.arrays import Traced, as_items
from seqpost._tracing.blocks import Block, Element
from seqpost._tracing.nodes import (
    PARAMETER,
    PARTICLE,
    STATE,
    Node,
    TooLong,
    allowance,
    apply,
    as_number,
)
from seqpost._tracing.standins import Swapper
from seqpost._tracing.user_code import explain_failures

from .contents import Key, ModFile, is_moment
from .expressions import Expression, NoValue, errors_at, evaluate
from .parsing import SyntaxTree
from .statements import Piece

# A kernel with more operations than this would take too long to compile.
MOST_OPERATIONS = 200_000
_UNSUPPORTED_OPERATOR = re.compile(
    r"(?i)\b(expectation|diff|adl|var_expectation|pac_expectation)\s*\("
)

# A user's function from the parameters to the steady state, and to any parameters that it sets.
SteadyStateFunction = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Variable(NamedTuple):
    """A variable or a shock. With an offset, it is an auxiliary variable for a long lead or lag."""

    name: str
    offset: int = 0


class Occurrence(NamedTuple):
    """A variable in an equation. The shift is -1, 0 or 1, or None inside `STEADY_STATE()`."""

    variable: Variable
    shift: int | None


class Residual(NamedTuple):
    """One of the file's equations, as its left side less its right."""

    piece: Piece
    expression: Expression
    tags: dict[str, str]


@contextlib.contextmanager
def limit_operations(file: ModFile) -> Iterator[None]:
    """Raises InputError if the expressions that are built inside take too many operations."""
    token = allowance.set([MOST_OPERATIONS])
    try:
        yield
    except TooLong:
        raise InputError(
            f"{file.name} and its derivatives take over {MOST_OPERATIONS:,} operations"
        ) from None
    finally:
        allowance.reset(token)


def call_steady_state(
    file: ModFile, function: SteadyStateFunction, parameters: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Returns the variables and parameters that a user's function sets. Nodes make it trace."""
    with explain_failures("steady_state"):
        if any(isinstance(value, Node) for value in parameters.values()):
            traceable = Swapper()(function)
            values = traceable({name: Traced([value]) for name, value in parameters.items()})
        else:
            values = function({name: np.float64(value) for name, value in parameters.items()})
        requirement = "steady_state must return a dict of variables and parameters"
        if not isinstance(values, Mapping):
            raise InputError(requirement)
        for name in values:
            if file.kinds.get(name) not in ("var", "parameters"):
                raise InputError(f"{requirement}, and {name!r} is neither")
        return {name: as_number(as_items(value).item()) for name, value in values.items()}


class Graph:
    """Builds a model's expressions, in which the `estimated` vary and all else is a number.

    Attributes:
        estimated: the kernel's input for each estimated parameter or moment.
        closed_form: the steady state by name, if the file or the user's function gives it.
        leaves: the node of each occurrence that the equations have used so far.
        auxiliaries: the residual of the equation that defines each auxiliary variable.
        fixed_parameters_used: those parameters whose values in the file have been needed.
    """

    def __init__(
        self, file: ModFile, steady_state: SteadyStateFunction | None, estimated: list[Key]
    ) -> None:
        self.file = file
        self.steady_state_function = steady_state
        inputs = Block(max(len(estimated), 1), needs=PARAMETER | PARTICLE, name="p")
        self.estimated = dict(zip(estimated, inputs.elements((-1,)), strict=False))
        self.leaves: dict[Occurrence, Node] = {}
        self.auxiliaries: dict[Variable, Expression] = {}
        self.fixed_parameters_used = set[str]()
        self._levels = Block(0, needs=STATE | PARTICLE, name="y")
        # These parameters do not take the file's values: they are estimated, or the closed form
        # sets them.
        self._parameters = {
            key[0]: node for key, node in self.estimated.items() if not is_moment(key)
        }

        self.closed_form: dict[str, Expression] | None = None
        if steady_state:
            parameters = file.known_parameters() | self._parameters
            self.closed_form = call_steady_state(file, steady_state, parameters)
            self._parameters |= {
                name: value for name, value in self.closed_form.items() if name in file.parameters
            }
        elif file.steady_state_model is not None:
            self.closed_form = self._run_steady_state_model(file.steady_state_model)

    def parameter(self, name: str, shift: int | None = 0) -> Expression:
        """Looks up a parameter, on which a lead or a lag has no effect."""
        if name in self._parameters:
            return self._parameters[name]
        if name not in self.file.parameters:
            raise KeyError(name)
        self.fixed_parameters_used.add(name)
        return self.file.parameter(name)

    def steady_level(self, name: str) -> Expression:
        """Returns a variable's closed form. One that this leaves out keeps its level in the file."""
        assert self.closed_form is not None
        return self.closed_form.get(name, self.file.level(name))

    def _run_steady_state_model(self, assignments: list[Piece]) -> dict[str, Expression]:
        """Returns the variables and temporary names that the block sets, and keeps its parameters."""
        values: dict[str, Expression] = {}

        def lookup(name: str, shift: int | None) -> Expression:
            if self.file.is_exogenous(name):
                return self.file.level(name)
            return values[name] if name in values else self.parameter(name)

        for piece in assignments:
            try:
                if piece.text.startswith("["):
                    raise piece.error("this calls MATLAB, which is never run")
                name, expression = piece.parse_assignment()
                with errors_at(piece):
                    value = as_number(evaluate(expression, lookup))
            except InputError as error:
                if "MATLAB" not in str(error):
                    raise
                advice = "A Python function may stand in for it: see steady_state="
                raise InputError(f"{error}\n{advice}") from None
            if name in self.file.parameters:
                self._parameters[name] = value
            else:
                values[name] = value
        return values

    def _leaf(self, variable: Variable, shift: int | None) -> Node:
        """Returns the node of an occurrence. Its value is the steady state, whatever the shift."""
        occurrence = Occurrence(variable, shift)
        if occurrence not in self.leaves:
            if variable.offset == 0 and self.file.kinds[variable.name] == "varexo":
                # A shock's level is a number. Adding zero makes it a node, which has a derivative.
                leaf = Node("+", (self.file.level(variable.name), 0.0), STATE)
            else:
                # `build_system` sets the place, once it has put the variables in order.
                leaf = Element(self._levels, -1, STATE | PARTICLE)
            self.leaves[occurrence] = leaf
        return self.leaves[occurrence]

    def _look_up(self, name: str, shift: int | None) -> Expression:
        """Looks up any declared name in the model block."""
        kind = self.file.kinds.get(name)
        is_shock = kind == "varexo"
        if kind == "varexo_det" or (is_shock and (shift is None or shift > 0)):
            return self.file.level(name)  # A future shock is expected to be at its level.
        if kind not in ("var", "varexo"):
            return self.parameter(name)
        if shift is not None and name in self.file.predetermined:
            shift -= 1
        if not shift:
            return self._leaf(Variable(name), shift)

        # The solver takes shifts of one period, and none of a shock. Anything further is reached by
        # a chain of auxiliary variables, each the shift of the one before, which is exact at first
        # order. A shock's chain starts with a copy of the shock.
        direction = 1 if shift > 0 else -1
        chain_length = abs(shift) if is_shock else abs(shift) - 1
        previous = Variable(name)
        for link in range(1, chain_length + 1):
            auxiliary = Variable(name, direction * link)
            previous_shift = 0 if is_shock and link == 1 else direction
            residual = apply("-", self._leaf(auxiliary, 0), self._leaf(previous, previous_shift))
            self.auxiliaries.setdefault(auxiliary, residual)
            previous = auxiliary
        return self._leaf(previous, direction)

    def residuals(self) -> list[Residual]:
        """Evaluates the model block. This also fills in `leaves` and `auxiliaries`."""
        # A local variable, `# name = expression`, is evaluated at first use: once as it is
        # written, and once more if it appears inside STEADY_STATE().
        local_definitions: dict[str, tuple[Piece, SyntaxTree]] = {}
        local_values: dict[tuple[str, bool], Expression] = {}

        def lookup(name: str, shift: int | None) -> Expression:
            if name not in local_definitions:
                return self._look_up(name, shift)
            if shift:
                raise NoValue(f"the local variable {name} cannot take a lead or a lag")
            in_steady_state = shift is None
            if (name, in_steady_state) not in local_values:
                definition, tree = local_definitions[name]
                with errors_at(definition):
                    local_values[name, in_steady_state] = evaluate(tree, lookup, in_steady_state)
            return local_values[name, in_steady_state]

        residuals = []
        for piece in self.file.equations:
            if operator := _UNSUPPORTED_OPERATOR.search(piece.masked):
                raise piece.error(f"the operator {operator[1]} is not supported")
            if piece.text.startswith("#"):
                name, tree = piece[1:].parse_assignment()
                if name in local_definitions or name in self.file.kinds:
                    raise piece.error(f"{name} is already declared")
                local_definitions[name] = piece, tree
                continue
            tags, equation = piece.split_options("[")
            if tags.keys() & {"bind", "relax", "mcp"}:
                raise equation.error("occasionally binding constraints are not supported")
            left, right = equation.parse_equation()
            with errors_at(equation):
                left_value = evaluate(left, lookup)
                right_value = evaluate(right, lookup) if right else 0.0
            residuals.append(Residual(equation, apply("-", left_value, right_value), tags))
        return residuals

    def moments(self) -> dict[Key, Expression]:
        """Returns the file's moments, with each estimated one in place of its value."""
        return self.file.moments | self.estimated

    def covariance(self, names: list[str]) -> dict[tuple[int, int], Expression]:
        """Returns the covariances of these shocks or measurement errors, by row and column.

        The diagonal is always there, and any other entry only if the file gives it.
        """
        moments = self.moments()
        # Dynare squares an estimated stderr first, so its sign turns no correlation round.
        sds = [apply("abs", moments.get(("stderr", name), 0.0)) for name in names]
        entries = {(i, i): sd * sd for i, sd in enumerate(sds)}
        for i, j in itertools.permutations(range(len(names)), 2):
            pair = sorted((names[i], names[j]))
            if ("corr", *pair) in moments:
                entries[i, j] = moments["corr", *pair] * sds[i] * sds[j]
            elif ("covariance", *pair) in moments:
                entries[i, j] = moments["covariance", *pair]
        return entries

    def trend_slopes(self) -> list[Expression]:
        """Returns the slope of each observed series' trend, which is zero if it has none."""
        slopes: list[Expression] = []
        for name in self.file.series:
            piece = self.file.trends.get(name)
            if piece is None:
                slopes.append(0.0)
                continue
            with errors_at(piece):
                slopes.append(evaluate(piece.parse_expression(), self.parameter))
        return slopes
