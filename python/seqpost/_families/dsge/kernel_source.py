"""Writes a model's equations and Jacobians as the C++ struct that csrc/include/seqpost/dsge.h takes.

The struct's functions read the estimated parameters from `p`, the steady state from `y`, and these
constants from `k`, in order:

- the index at which the presample's rows begin;
- the mean of the rows' numbers, about which trends are measured;
- each observed series' mean, which is zero unless `prefilter` is on;
- each variable's guess, from which Newton's method starts;
- the indices of the forward-looking variables, and then of the observed ones;
- each variable's unit;
- the pattern of the transition's zeros;
- the presample's rows.
"""

import math
from typing import NamedTuple

import numpy as np

from seqpost._tracing.blocks import Block, Element
from seqpost._tracing.bodies import Body, Shared
from seqpost._tracing.nodes import Node, apply, as_number, select
from seqpost._tracing.source import format_file, format_method

from .modfile.expressions import Expression
from .modfile.graph import MOST_OPERATIONS, Occurrence, Variable
from .modfile.options import Estimation
from .modfile.system import Equation, System
from .pattern import Pattern
from .units import Units

# The steady state must solve an equation that is tagged dynamic, to this share of its terms.
DYNAMIC_TOLERANCE = 1e-5

# The indices in `k` of the mean row's number, and of the first series' mean.
_MEAN_ROW_NUMBER = 1
_FIRST_SERIES_MEAN = 2

# Each entry point of the compiled library, and the template that it instantiates.
_ENTRY_POINTS = {
    "solver": "Solver<T, Traced<T>>",  # The solution alone.
    "filter": "Model<T, Traced<T>>",  # The likelihood, by the Kalman filter.
    "changes": "Model<T, Traced<T>, true>",  # The likelihood, by Chandrasekhar's recursions.
    "recorded": "Model<T, Traced<T>, false, true>",  # The filter, recording what a smoother needs.
}

# The expression to assign to each element of a function's outputs, such as "out[3]".
Assignments = dict[str, Expression]


class Sizes(NamedTuple):
    """The numbers of a model's variables, of various kinds.

    Attributes:
        filtered: those that are lagged or observed, which are the filter's state.
        smoothed: those that the smoother gives: all of them, unless that would be too many.
        error_states: the measurement errors that join the state, as they must if any are correlated.
    """

    variables: int
    lagged: int
    forward: int
    shocks: int
    series: int
    filtered: int
    smoothed: int
    error_states: int


def write_source(
    system: System,
    options: Estimation,
    sizes: Sizes,
    units: Units,
    trend_slopes: list[Expression],
    pattern: Pattern,
) -> str:
    """Returns the text of a .cu file for the model."""
    functions = [
        ("guess", "T* y", _guesses(system)),
        (
            "residuals",
            "[[maybe_unused]] const T* y, [[maybe_unused]] T* out",
            _static_jacobian(system, units),
        ),
        (
            "jacobian",
            "[[maybe_unused]] const T* y, T* b, T* rest",
            _dynamic_jacobian(system, options, units),
        ),
        (
            "covariances",
            "[[maybe_unused]] const T* y, T* out",
            _covariances_and_means(system, options, trend_slopes),
        ),
    ]
    members = _compile_time_constants(system, options, sizes, pattern)
    shared = Shared(MOST_OPERATIONS)
    for name, arguments, assignments in functions:
        members += _function(name, arguments, assignments, shared)
    exports = [f"SEQPOST_MODEL({name}, sp::dsge::{kind})" for name, kind in _ENTRY_POINTS.items()]
    return format_file(members, [], "dsge", exports)


def _compile_time_constants(
    system: System, options: Estimation, sizes: Sizes, pattern: Pattern
) -> list[str]:
    """Returns the declarations of the sizes and switches that dsge.h reads from the struct."""
    forward_table = _FIRST_SERIES_MEAN + sizes.series + sizes.variables
    integers = {
        "variables": sizes.variables,
        "lagged": sizes.lagged,
        "forward": sizes.forward,
        "shocks": sizes.shocks,
        "series": sizes.series,
        "filtered": sizes.filtered,
        "smoothed": sizes.smoothed,
        "start": int(options.start),
        "full_rows": pattern.full_rows,
        "pattern_size": len(pattern.table),
        # These four are where tables begin in `k`.
        "forward_rows": forward_table,
        "observed_rows": forward_table + sizes.forward,
        "units": forward_table + sizes.forward + sizes.series,
        "pattern": forward_table + sizes.forward + sizes.series + sizes.variables,
    }
    has_closed_form = system.graph.closed_form is not None
    switches = {
        "is_closed_form": has_closed_form,
        "is_checked": options.checks_steady_state or not has_closed_form,
        "has_correlated_errors": sizes.error_states > 0,
        "looks_ahead": any(occurrence.shift == 1 for occurrence in system.graph.leaves),
    }
    declarations = [f"int {name} = {value}" for name, value in integers.items()]
    declarations += [f"bool {name} = {str(value).lower()}" for name, value in switches.items()]
    declarations.append(f"double radius = {options.stable_radius!r}")
    return [f"  static constexpr {declaration};" for declaration in declarations]


def _function(name: str, arguments: str, assignments: Assignments, shared: Shared) -> list[str]:
    """Returns the lines of one static member function."""
    body = Body(shared)
    for target, value in assignments.items():
        # The caller fills every output with zeros, except the guesses.
        if isinstance(value, Node) or value != 0 or name == "guess":
            # Each is stored as soon as it is known, so that it holds no register meanwhile.
            store = f"{target} = {body.name(as_number(value))};"
            body.lines.append(store)
    head = (
        f"static SP_LARGE_FN void {name}([[maybe_unused]] const sp::Parameters<T>& p, "
        f"[[maybe_unused]] const sp::Constants<T>& k, {arguments})"
    )
    return format_method(head, body.text(), inline=False)


def _guesses(system: System) -> Assignments:
    """Gives the closed form of the steady state, or else where the search for it starts."""
    graph, constants = system.graph, Block(0, name="k")
    first_guess = _FIRST_SERIES_MEAN + len(system.observed)
    assignments: Assignments = {}
    for index, variable in enumerate(system.variables):
        if graph.closed_form is None:
            assignments[f"y[{index}]"] = Element(constants, first_guess + index, 0)
        else:
            assignments[f"y[{index}]"] = graph.steady_level(variable.name)
    return assignments


def _static_jacobian(system: System, units: Units) -> Assignments:
    """Gives the static equations' Jacobian by rows, with their residuals in a last column."""
    count = len(system.variables)
    # A closed form is checked in the file's own units, as Dynare checks it.
    weights = 1 / units.static if system.graph.closed_form is None else np.ones(count)
    assignments: Assignments = {}
    for row, (equation, weight) in enumerate(zip(system.static, weights.tolist(), strict=True)):
        row_start = row * (count + 1)
        assignments[f"out[{row_start + count}]"] = equation.residual * weight
        for (variable, _), derivative in equation.derivatives.items():
            if variable in system.levels:
                # A variable's lag, present and lead are all one in the steady state.
                target = f"out[{row_start + system.levels[variable].place}]"
                assignments[target] = assignments.get(target, 0.0) + derivative * weight
    return assignments


def _dynamic_jacobian(system: System, options: Estimation, units: Units) -> Assignments:
    """Gives the matrices of A forward(+1) + B y + C lagged(-1) + D shocks = 0, in natural units.

    B goes to `b`, and C, D and A side by side to `rest`.
    """
    count = len(system.variables)
    first_shock = len(system.lagged)
    first_lead = first_shock + len(system.shocks)
    rest_width = first_lead + len(system.forward)
    static_ids = {id(equation) for equation in system.static}
    assignments: Assignments = {}
    for row, equation in enumerate(system.dynamic):
        weight = float(1 / units.dynamic[row])
        for occurrence in equation.derivatives:
            variable, shift = occurrence
            if shift is None:
                continue  # STEADY_STATE() is a constant of the dynamic model.
            derivative = _derivative(system, equation, occurrence, options.is_loglinear)
            if variable not in system.levels:
                column = first_shock + system.shocks.index(variable.name)
                assignments[f"rest[{row * rest_width + column}]"] = derivative * weight
                continue
            index = system.levels[variable].place
            if shift == 0:
                target = f"b[{row * count + index}]"
            elif shift < 0:
                target = f"rest[{row * rest_width + index}]"
            else:
                target = f"rest[{row * rest_width + first_lead + system.forward.index(variable)}]"
            assignments[target] = derivative * float(weight * units.variables[index])
        if id(equation) not in static_ids:
            # There is no solution unless the steady state solves this too. One NaN sees to that.
            target = f"b[{row * count}]"
            holds = _holds_at_steady_state(system, equation)
            assignments[target] = select(holds, assignments.get(target, 0.0), math.nan)
    return assignments


def _derivative(
    system: System, equation: Equation, occurrence: Occurrence, is_loglinear: bool
) -> Expression:
    """Returns a derivative. Under loglinear it is in a variable's log, but never in a shock's."""
    derivative = equation.derivatives[occurrence]
    if not is_loglinear or system.graph.file.kinds[occurrence.variable.name] != "var":
        return derivative
    level = system.levels[occurrence.variable]
    return derivative * select(apply(">", level, 0), level, math.nan)


def _holds_at_steady_state(system: System, equation: Equation) -> Expression:
    """Returns the condition that the equation's residual is small beside its terms."""
    terms: Expression = 1.0
    for (variable, shift), derivative in equation.derivatives.items():
        if variable in system.levels and shift is not None:
            terms += apply("abs", derivative * system.levels[variable])
    return apply("<", apply("abs", equation.residual), DYNAMIC_TOLERANCE * terms)


def _covariances_and_means(
    system: System, options: Estimation, trend_slopes: list[Expression]
) -> Assignments:
    """Gives the covariances of the shocks and of the errors, and each series' slope and intercept."""
    graph, constants = system.graph, Block(0, name="k")
    shocks, series = len(system.shocks), len(system.observed)
    first_error = shocks**2
    first_slope = first_error + series**2
    first_intercept = first_slope + series

    assignments: Assignments = {}
    for (i, j), value in graph.covariance(system.shocks).items():
        assignments[f"out[{i * shocks + j}]"] = value
    for (i, j), value in graph.covariance(system.observed).items():
        assignments[f"out[{first_error + i * series + j}]"] = value
    for i, (name, slope) in enumerate(zip(system.observed, trend_slopes, strict=True)):
        level: Expression = system.levels[Variable(name)] if options.has_constant else 0.0
        if options.has_constant and options.is_loglinear:
            level = apply("log", level)
        sample_mean = Element(constants, _FIRST_SERIES_MEAN + i, 0)
        mean_row_number = Element(constants, _MEAN_ROW_NUMBER, 0)
        assignments[f"out[{first_slope + i}]"] = slope
        assignments[f"out[{first_intercept + i}]"] = level + sample_mean - slope * mean_row_number
    return assignments
