"""Finds a model's steady state and linearises it there, at one point and in NumPy.

The kernel does the same for every draw. This version needs no compiler, so it serves to read a file,
to choose units, and to explain why a point has no solution.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats
from seqpost._tracing.nodes import Node

from .contents import Key, is_moment
from .expressions import Expression
from .graph import Variable, call_steady_state
from .program import Inputs, Program
from .statements import Piece
from .system import Equation, System

# Newton's method stops after this many evaluations of the equations.
_MOST_EVALUATIONS = 400
# A large model gets fewer, so that they take about this many operations in all.
_MOST_OPERATIONS = 4_000_000
# Even the largest model gets this many.
_FEWEST_EVALUATIONS = 20
# A step that does not help is halved, until it has been tried at this many lengths.
_MOST_STEP_LENGTHS = 20
# A scaled residual or singular value below this is only rounding.
_ROUNDING = 1e-13
# The steady state is found if each residual is below this share of the size of its equation's terms.
_TOLERANCE = 1e-8


class Label(NamedTuple):
    """Names an equation in a message. An auxiliary equation has no piece of the file."""

    title: str
    piece: Piece | None


@dataclasses.dataclass(frozen=True)
class Linearised:
    """Some equations' residuals and derivatives, at some levels of the variables.

    Attributes:
        jacobians: (4, equations, variables), in the lag, the present, the lead and `STEADY_STATE()`.
        shock_jacobian: (equations, shocks).
    """

    residuals: Floats
    jacobians: Floats
    shock_jacobian: Floats

    def relative_residuals(self, levels: Floats) -> Floats:
        """Returns each residual's size as a share of its equation's terms.

        A variable's level counts as at least one, so that a steady state of zero has a scale too.
        """
        sizes = np.maximum(abs(levels), 1)
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(abs(self.jacobians), posinf=0).sum(axis=0) @ sizes
            return np.asarray(abs(self.residuals) / np.where(terms > 0, terms, 1))


@dataclasses.dataclass(frozen=True)
class Point:
    """The model at some values of its parameters.

    Attributes:
        steady: the closed form, or else the levels at which the search ended.
        is_solved: whether those levels solve the static equations.
        error_covariance: the covariance of the measurement errors.
        operations: about how many operations the search took.
    """

    steady: Floats
    is_solved: bool
    static: Linearised
    dynamic: Linearised
    shock_covariance: Floats
    error_covariance: Floats
    trend_slopes: Floats
    operations: int


class _NumericEquations:
    """Evaluates some of a system's equations, with their derivatives."""

    def __init__(
        self, system: System, equations: list[Equation], named_inputs: Mapping[int, str]
    ) -> None:
        self.labels = [Label(equation.title, equation.piece) for equation in equations]
        columns = [*system.variables, *map(Variable, system.shocks)]
        column_of = {variable: column for column, variable in enumerate(columns)}
        self._shape = 4, len(equations), len(columns)
        indices, derivatives = [], []
        for row, equation in enumerate(equations):
            for (variable, shift), derivative in equation.derivatives.items():
                indices.append((3 if shift is None else shift + 1, row, column_of[variable]))
                derivatives.append(derivative)
        self._indices = tuple(np.array(indices, int).reshape(-1, 3).T)
        residuals = [equation.residual for equation in equations]
        self.program = Program([*residuals, *derivatives], named_inputs)

    def at(self, inputs: Inputs, levels: Floats) -> Linearised:
        count = len(levels)
        with_levels = dict(inputs)
        with_levels.update({("y", index): level for index, level in enumerate(levels)})
        residuals, derivatives = np.split(self.program.run(with_levels), [count])
        jacobians = np.zeros(self._shape)
        jacobians[self._indices] = derivatives
        return Linearised(residuals, jacobians[:, :, :count], jacobians[1, :, count:])


class NumericSystem:
    """Evaluates a whole system. It keeps none of the tracer's nodes, so that it can be pickled."""

    def __init__(self, system: System, trend_slopes: Sequence[Expression] = ()) -> None:
        graph = system.graph
        self.variables = system.variables
        self._file = graph.file
        self._estimated = list(graph.estimated)
        self._function = graph.steady_state_function

        # A user's function may have been traced to loops, which a Program cannot run. So it is
        # called again at each point, and what it returns is given as inputs.
        named_inputs = {}
        if self._function and graph.closed_form:
            named_inputs = {
                id(value): name
                for name, value in graph.closed_form.items()
                if isinstance(value, Node)
            }

        def covariance_program(names: list[str]) -> Program:
            entries = graph.covariance(names)
            indices = np.ndindex(len(names), len(names))
            return Program([entries.get((i, j), 0.0) for i, j in indices], named_inputs)

        self.static = _NumericEquations(system, system.static, named_inputs)
        self.dynamic = _NumericEquations(system, system.dynamic, named_inputs)
        self._shock_count, self._series_count = len(system.shocks), len(system.observed)
        self._shock_covariance = covariance_program(system.shocks)
        self._error_covariance = covariance_program(system.observed)
        self._trend_slopes = Program(trend_slopes, named_inputs)
        self._closed_form = None
        if graph.closed_form is not None:
            levels = [graph.steady_level(variable.name) for variable in self.variables]
            self._closed_form = Program(levels, named_inputs)

    @property
    def has_closed_form(self) -> bool:
        return self._closed_form is not None

    def levels_in_file(self) -> Floats:
        """Returns each variable's level from the file's last `initval` or `steady`."""
        return np.array([self._file.level(variable.name) for variable in self.variables])

    def at(self, values: Mapping[Key, float], guesses: Floats | None = None) -> Point:
        """Evaluates the model at these values of what is estimated.

        A search for the steady state starts from `guesses`, or else from the file's levels.
        """
        inputs = self._inputs(values)
        if self._closed_form:
            steady, operations = self._closed_form.run(inputs), 0
        else:
            start = self.levels_in_file() if guesses is None else guesses
            with np.errstate(all="ignore"):
                steady, operations = self._search(inputs, start)
        static = self.static.at(inputs, steady)
        return Point(
            steady=steady,
            is_solved=bool((static.relative_residuals(steady) < _TOLERANCE).all()),
            static=static,
            dynamic=self.dynamic.at(inputs, steady),
            shock_covariance=self._shock_covariance.run(inputs).reshape(self._shock_count, -1),
            error_covariance=self._error_covariance.run(inputs).reshape(self._series_count, -1),
            trend_slopes=self._trend_slopes.run(inputs),
            operations=operations,
        )

    def _inputs(self, values: Mapping[Key, float]) -> Inputs:
        """Returns the programs' inputs: the estimated values, and what a user's function sets."""
        inputs: dict[tuple[str, int] | str, float] = {
            ("p", index): values[key] for index, key in enumerate(self._estimated)
        }
        if self._function:
            estimated = {key[0]: values[key] for key in self._estimated if not is_moment(key)}
            parameters = self._file.known_parameters() | estimated
            with np.errstate(all="ignore"):
                inputs.update(call_steady_state(self._file, self._function, parameters).items())
        return inputs

    def _search(self, inputs: Inputs, guesses: Floats) -> tuple[Floats, int]:
        """Runs Newton's method, and returns where it ends and about how many operations it took."""
        # An evaluation runs the program, fills a Jacobian, and has a fixed overhead.
        cost = len(self.static.program.steps) + 10 * len(guesses) ** 2 // 4 + 200
        most = max(min(_MOST_EVALUATIONS, _MOST_OPERATIONS // cost), _FEWEST_EVALUATIONS)
        least_sizes = np.where(guesses == 0, 1, abs(guesses))
        levels, current = guesses, self.static.at(inputs, guesses)
        evaluations = 1
        while evaluations < most and current.residuals.any():
            newton = _newton_step(current, np.maximum(abs(levels), least_sizes))
            if newton is None:
                break
            step, weights = newton
            misfit = np.linalg.norm(current.residuals * weights)
            # Once only rounding is left, a shorter step will not help either, so this is the last.
            is_last = misfit < _ROUNDING
            has_improved = False
            for length in 0.5 ** np.arange(1 if is_last else _MOST_STEP_LENGTHS):
                trial = self.static.at(inputs, levels - length * step)
                evaluations += 1
                # This is Armijo's rule: the misfit must fall by a little of what the step promises.
                if np.linalg.norm(trial.residuals * weights) < (1 - length / 1e4) * misfit:
                    levels, current = levels - length * step, trial
                    has_improved = True
                    break
            if is_last or not has_improved:
                break
        return levels, evaluations * cost


def _newton_step(equations: Linearised, sizes: Floats) -> tuple[Floats, Floats] | None:
    """Returns the step to subtract and each equation's weight, or None if anything is not finite.

    Equations and variables are first put on one scale, from the variables' `sizes`, so that their
    units do not matter. Along a unit root the steady state is not determined, and the least-squares
    step does not move that way.
    """
    terms = abs(equations.jacobians).sum(axis=0) * sizes
    weights = 1 / np.where(terms.any(axis=1), terms.sum(axis=1), 1)
    column_scales = (terms * weights[:, None]).max(axis=0) / sizes
    column_scales[column_scales == 0] = 1
    jacobian = equations.jacobians.sum(axis=0) * weights[:, None] / column_scales
    if not (np.isfinite(jacobian).all() and np.isfinite(equations.residuals).all()):
        return None
    scaled_step = np.linalg.lstsq(jacobian, equations.residuals * weights, _ROUNDING)[0]
    return scaled_step / column_scales, weights
