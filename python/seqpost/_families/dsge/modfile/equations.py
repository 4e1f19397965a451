"""A model's equations with their Jacobians, written for csrc/include/seqpost/dsge.h."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._tracing.blocks import Block, Element
from seqpost._tracing.bodies import Body, Shared
from seqpost._tracing.nodes import Node, apply, as_number, select
from seqpost._tracing.source import file_of, method

from .contents import Key, ModFile, located
from .expressions import value_of
from .graph import MOST_OPERATIONS, Graph, SteadyState, System, Variable, limited, system_of
from .numeric import Numeric
from .options import Choices
from .units import Units, units_at

MOST_SMOOTHED = 80
# How nearly the steady state must solve an equation that is tagged dynamic.
DYNAMIC_TOLERANCE = 1e-5
_ENTRIES = {
    "solver": "Solver<T, Traced<T>>",
    "filter": "Model<T, Traced<T>>",
    "changes": "Model<T, Traced<T>, true>",
    "recorded": "Model<T, Traced<T>, false, true>",
}


@dataclasses.dataclass(frozen=True)
class Equations:
    """`variables` are in the kernel's order, in which the first are `lagged` or, up to `filtered`, observed.

    The constants are: where the presample begins; the mean row's number; each series' mean; each
    variable's guess; and then `tables`, which are the places of the forward variables and of the
    observed ones, and each variable's unit.
    """

    source: str
    tables: list[float]
    variables: list[Variable]
    shocks: list[str]
    lagged: int
    filtered: int
    smoothed: int
    errors: int
    follows_changes: bool
    are_logged: np.ndarray
    # The kernel's solution and filter measure each variable in its own.
    units: Floats
    numeric: Numeric


def calibrated(file: ModFile, key: Key) -> float:
    """An estimated parameter's or moment's value in the file, or NaN."""
    value = file.moments.get(key, math.nan) if key[1:] else file.values[key[0]]
    return math.nan if isinstance(value, str) else value


def _function(head: str, shared: Shared, entries: Mapping[str, Any]) -> list[str]:
    body = Body(shared)
    lines = [
        f"{to} = {body.name(as_number(value))};"
        for to, value in entries.items()
        if isinstance(value, Node) or value or to[0] == "y"
    ]
    given = (
        "[[maybe_unused]] const sp::Parameters<T>& p, [[maybe_unused]] const sp::Constants<T>& k"
    )
    name, _, rest = head.partition("(")
    return method(f"static SP_LARGE_FN void {name}({given}, {rest}", [*body.text(), *lines], False)


def _residuals(system: System, units: Units) -> dict[str, Any]:
    """The static Jacobian, with the residuals in a last column."""
    entries, count = dict[str, Any](), len(system.variables)
    # A closed form is checked in the file's own units, as Dynare checks it.
    weights = 1 / units.static if system.graph.steady is None else np.ones(count)
    for i, (equation, weight) in enumerate(zip(system.static, weights.tolist(), strict=True)):
        entries[f"out[{i * (count + 1) + count}]"] = equation.residual * weight
        for (variable, _), slope in equation.slopes.items():
            if variable in system.levels:
                to = f"out[{i * (count + 1) + system.levels[variable].place}]"
                entries[to] = entries.get(to, 0.0) + slope * weight
    return entries


def _jacobian(system: System, choices: Choices, units: Units) -> dict[str, Any]:
    """B, and (C, D, A) side by side, with the variables and the equations in their units."""
    entries, static = dict[str, Any](), {id(equation) for equation in system.static}
    n, nb, ne = len(system.variables), len(system.lagged), len(system.shocks)
    for i, equation in enumerate(system.dynamic):
        first, weight = i * (nb + ne + len(system.forward)), float(1 / units.dynamic[i])
        terms: Any = 1.0
        for term in equation.slopes:
            (variable, shift), slope = term, system.slope(equation, term, choices.in_logs)
            if variable not in system.levels:
                entries[f"rest[{first + nb + system.shocks.index(variable[0])}]"] = slope * weight
            elif shift is not None:
                place = system.levels[variable].place
                column = nb + ne + system.forward.index(variable) if shift > 0 else place
                to = f"rest[{first + column}]" if shift else f"b[{i * n + column}]"
                entries[to] = slope * float(weight * units.variables[place])
                if id(equation) not in static:
                    terms += apply("abs", equation.slopes[term] * system.levels[variable])
        if id(equation) not in static and not system.graph.file.is_format_3:
            # There is no solution unless the steady state solves this equation too.
            holds = apply("<", apply("abs", equation.residual), DYNAMIC_TOLERANCE * terms)
            entries[f"b[{i * n}]"] = select(holds, entries.get(f"b[{i * n}]", 0.0), math.nan)
    return entries


def _trends(system: System) -> list[Any]:
    file, slopes = system.graph.file, []
    for name in system.observed:
        slopes.append(0.0)
        if name in file.trends:
            with located(file.trends[name]):
                slopes[-1] = value_of(file.trends[name].tree(), system.graph.parameter)
    return slopes


def _covariances(system: System, choices: Choices, trends: list[Any]) -> dict[str, Any]:
    """Those of the shocks and of the measurement errors, and then each series' trend and level."""
    graph, constants = system.graph, Block(0, name="k")
    ne, count = len(system.shocks), len(system.observed)
    entries = {f"out[{i * ne + j}]": v for (i, j), v in graph.covariance(system.shocks).items()}
    for (i, j), value in graph.covariance(system.observed).items():
        entries[f"out[{ne * ne + i * count + j}]"] = value
    for i, (name, slope) in enumerate(zip(system.observed, trends, strict=True)):
        level: Any = 0.0
        if choices.has_constant:
            level = system.levels[name, 0]
            level = apply("log", level) if choices.in_logs else level
        entries[f"out[{ne * ne + count * count + i}]"] = slope
        entries[f"out[{ne * ne + count * (count + 1) + i}]"] = (
            level + Element(constants, 2 + i, 0) - slope * Element(constants, 1, 0)
        )
    return entries


def _guess(system: System) -> dict[str, Any]:
    graph, constants, first = system.graph, Block(0, name="k"), 2 + len(system.observed)
    return {
        f"y[{i}]": Element(constants, first + i, 0)
        if graph.steady is None
        else graph.steady.get(name, graph.file.initial.get(name, 0.0))
        for i, (name, _) in enumerate(system.variables)
    }


def _written(file: ModFile, choices: Choices, steady_state: SteadyState | None) -> Equations:
    graph = Graph(file, steady_state, list(file.estimated))
    system = system_of(graph)
    trends = _trends(system)
    _review(system)
    numeric = Numeric(system, steady_state, trends)
    are_logged = np.array(
        [choices.in_logs and file.kinds[name] == "var" for name, _ in system.variables]
    )
    typical = {
        key: given.typical if math.isfinite(given.typical) else calibrated(file, key)
        for key, given in file.estimated.items()
    }
    units = units_at(numeric.at(typical), are_logged)
    if choices.start == 3:
        # Only the units' ratios matter to the solver. The filter takes a diffuse direction that is
        # much shorter than one for rounding, and none is if no unit is above one.
        largest = units.variables.max()
        units = Units(units.variables / largest, units.static, units.dynamic / largest)

    n, nb, nf = len(system.variables), len(system.lagged), len(system.forward)
    ne, count = len(system.shocks), len(system.observed)
    observed = [(name, 0) for name in system.observed]
    filtered = len({*system.lagged, *observed})
    # Correlated measurement errors join the state.
    joined = count if any(i != j for i, j in graph.covariance(system.observed)) else 0
    smoothed = n if n + joined + ne <= MOST_SMOOTHED else filtered
    sizes = {
        "variables": n,
        "lagged": nb,
        "forward": nf,
        "shocks": ne,
        "series": count,
        "filtered": filtered,
        "smoothed": smoothed,
        "start": choices.start,
        "forward_rows": 2 + count + n,
        "observed_rows": 2 + count + n + nf,
        "units": 2 + count + n + nf + count,
    }
    switches = {
        "is_closed_form": graph.steady is not None,
        "is_checked": choices.is_checked or graph.steady is None,
        "has_correlated_errors": joined,
        "looks_ahead": any(shift == 1 for _, shift in graph.leaves),
    }
    functions = {
        "guess(T* y)": _guess(system),
        "residuals([[maybe_unused]] const T* y, [[maybe_unused]] T* out)": _residuals(
            system, units
        ),
        "jacobian([[maybe_unused]] const T* y, T* b, T* rest)": _jacobian(system, choices, units),
        "covariances([[maybe_unused]] const T* y, T* out)": _covariances(system, choices, trends),
    }
    shared = Shared(MOST_OPERATIONS)
    text = [
        *(f"  static constexpr int {name} = {value};" for name, value in sizes.items()),
        *(
            f"  static constexpr bool {name} = {str(bool(value)).lower()};"
            for name, value in switches.items()
        ),
        f"  static constexpr double radius = {choices.radius!r};",
        *(line for head, entries in functions.items() for line in _function(head, shared, entries)),
    ]
    entries = [f"SEQPOST_MODEL({entry}, sp::dsge::{kind})" for entry, kind in _ENTRIES.items()]
    places = [system.levels[variable].place for variable in (*system.forward, *observed)]
    is_cheaper = (
        choices.start == 1
        and count * (2 * count + nb) < nb * (nb + filtered / 2) + count * filtered / 2
    )
    return Equations(
        file_of(text, [], "dsge", entries),
        [*places, *units.variables.tolist()],
        system.variables,
        system.shocks,
        nb,
        filtered,
        smoothed,
        joined,
        is_cheaper,
        are_logged,
        units.variables,
        numeric,
    )


def _review(system: System) -> None:
    graph, file, observed = system.graph, system.graph.file, system.observed
    for key, estimated in file.estimated.items():
        if file.kinds[key[-1]] == "var" and not set(key[1:]) <= set(observed):
            raise estimated.piece.error(
                "this is a measurement error, but its variable is not in varobs"
            )
    given = file.moments | graph.drawn
    live = [
        name
        for name in (*system.shocks, *observed)
        if isinstance(sd := given.get(("stderr", name), 0), Node) or sd
    ]
    if len(live) < len(file.observed):
        file.fault = (
            f"{file.name} has {len(live)} shocks and measurement errors with a variance, for "
            f"{len(observed)} observed series, so the data have no density"
        )
    for name in sorted(graph.used):
        if sources := sorted(one for one in file.derived.get(name, ()) if (one,) in file.estimated):
            file.warnings.append(
                f"{name} is worked out once from {', '.join(sources)}, and, as in Dynare, does "
                "not follow the estimate. If it should, define it with # in the model block."
            )
        if not math.isfinite(value := file.known(name)):
            raise InputError(f"the parameter {name} is {value}")


def written(file: ModFile, choices: Choices, steady_state: SteadyState | None) -> Equations:
    with limited(file), np.errstate(all="ignore"):
        return _written(file, choices, steady_state)
