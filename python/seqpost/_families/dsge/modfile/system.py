"""Differentiates a model's equations, and puts its variables in the order that the kernel needs."""

import dataclasses
from typing import NamedTuple

from seqpost._ground.errors import InputError
from seqpost._tracing.blocks import Block, Element
from seqpost._tracing.derivatives import symbolic_gradient
from seqpost._tracing.nodes import PARTICLE, STATE

from .expressions import Expression
from .graph import Graph, Occurrence, Residual, Variable
from .statements import Piece

# A solution takes several square matrices with this side. It bounds the shocks too.
_MOST_VARIABLES = 500


class Equation(NamedTuple):
    """An equation, with its residual's derivative in each occurrence on which that depends.

    `title` is its name in a message. One that defines an auxiliary variable has no `piece`.
    """

    piece: Piece | None
    title: str
    residual: Expression
    derivatives: dict[Occurrence, Expression]


@dataclasses.dataclass(frozen=True)
class System:
    """A model as equations that can be solved for the steady state, and linearised there.

    Attributes:
        variables: first the lagged ones, then any other observed ones, and then the rest.
        lagged: the variables that appear with a lag.
        forward: the variables that appear with a lead.
        levels: the kernel's input for each variable's steady state. Its `place` is its index.
        static: the equations that the steady state solves.
        dynamic: the equations that are linearised. They differ only if the file tags some.
    """

    graph: Graph
    variables: list[Variable]
    shocks: list[str]
    observed: list[str]
    lagged: list[Variable]
    forward: list[Variable]
    levels: dict[Variable, Element]
    static: list[Equation]
    dynamic: list[Equation]


def build_system(graph: Graph) -> System:
    """Evaluates and differentiates the model block, after checking that it could have a solution."""
    file = graph.file
    residuals = graph.residuals()
    _require_square(graph, residuals)
    _require_modest_size(graph)
    static, dynamic = _differentiate(graph, residuals)

    unordered = [*map(Variable, file.variables), *graph.auxiliaries]
    lagged = [variable for variable in unordered if (variable, -1) in graph.leaves]
    forward = [variable for variable in unordered if (variable, 1) in graph.leaves]
    # The kernel needs one of each kind, so a variable may stand in, with derivatives of zero.
    lagged, forward = lagged or unordered[:1], forward or unordered[:1]
    variables = list(dict.fromkeys([*lagged, *map(Variable, file.series), *unordered]))

    inputs = Block(len(variables), needs=STATE | PARTICLE, name="y").elements((-1,))
    levels = dict(zip(variables, inputs, strict=True))
    for occurrence, leaf in graph.leaves.items():
        if isinstance(leaf, Element):
            leaf.place = levels[occurrence.variable].place
    return System(
        graph, variables, file.shocks, file.series, lagged, forward, levels, static, dynamic
    )


def _differentiate(
    graph: Graph, residuals: list[Residual]
) -> tuple[list[Equation], list[Equation]]:
    """Returns the static and the dynamic equations. An untagged one is the same object in both."""
    occurrences = {id(leaf): occurrence for occurrence, leaf in graph.leaves.items()}
    static, dynamic = list[Equation](), list[Equation]()
    for piece, residual, tags in residuals:
        title = f"equation {len(static if 'static' in tags else dynamic) + 1}"
        if "name" in tags:
            title += f" ({tags['name']})"
        equation = Equation(piece, title, residual, symbolic_gradient(residual, occurrences))
        if "dynamic" not in tags:
            static.append(equation)
        if "static" not in tags:
            dynamic.append(equation)
    for variable, residual in graph.auxiliaries.items():
        title = f"the equation of {variable.name}({variable.offset:+})"
        equation = Equation(None, title, residual, symbolic_gradient(residual, occurrences))
        static.append(equation)
        dynamic.append(equation)
    return static, dynamic


def _require_square(graph: Graph, residuals: list[Residual]) -> None:
    """Requires a dynamic and a static equation for each variable, and at least one shock."""
    file = graph.file
    first, variables = file.equations[0], file.variables
    for left_out in ("static", "dynamic"):
        count = sum(left_out not in residual.tags for residual in residuals)
        if count != len(variables):
            raise first.error(f"the model has {count} equations for {len(variables)} variables")
    used = {occurrence.variable.name for occurrence in graph.leaves}
    for name in variables:
        if name not in used:
            raise first.error(f"{name} appears in no equation")
    if not file.shocks:
        raise first.error("the model has no shocks, which varexo declares")


def _require_modest_size(graph: Graph) -> None:
    """Refuses a model with more variables or shocks than a kernel can hold."""
    file = graph.file
    count = len(file.variables) + len(graph.auxiliaries)
    if count > _MOST_VARIABLES:
        raise InputError(
            f"{file.name} has {count} variables, counting those for long leads and lags, and the "
            f"limit is {_MOST_VARIABLES}"
        )
    if len(file.shocks) > _MOST_VARIABLES:
        raise InputError(
            f"{file.name} has {len(file.shocks):,} shocks, and the limit is {_MOST_VARIABLES}"
        )
