"""A model's equations and their derivatives, as expressions in the estimated parameters."""

import contextlib
import dataclasses
import itertools
import math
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
    select,
)
from seqpost._tracing.standins import Swapper
from seqpost._tracing.stepper import explaining

from .contents import Key, ModFile, located
from .expressions import Unusable, derivatives, value_of
from .statements import Piece

MOST_VARIABLES = 200
MOST_OPERATIONS = 200_000
# A variable, or what stands for one at a further lead or lag.
Variable = tuple[str, int]
# A variable or a shock, and its lead or lag, which is None inside STEADY_STATE().
Term = tuple[Variable, int | None]
SteadyState = Callable[[Mapping[str, Any]], Mapping[str, Any]]


@contextlib.contextmanager
def limited(file: ModFile) -> Iterator[None]:
    """Bounds the expressions that are built inside."""
    before = allowance.set([MOST_OPERATIONS])
    try:
        yield
    except TooLong:
        raise InputError(
            f"{file.name} and its derivatives take over {MOST_OPERATIONS:,} operations"
        ) from None
    finally:
        allowance.reset(before)


def from_python(file: ModFile, function: SteadyState, given: Mapping[str, Any]) -> dict[str, Any]:
    """The variables and parameters that a user's function sets, at these numbers or nodes."""
    with explaining("steady_state"):
        if any(isinstance(value, Node) for value in given.values()):
            found = Swapper()(function)({name: Traced([value]) for name, value in given.items()})
        else:
            found = function({name: np.float64(value) for name, value in given.items()})
        wanted = "steady_state must return a dict of variables and parameters"
        if not isinstance(found, Mapping):
            raise InputError(wanted)
        for name in found:
            if file.kinds.get(name) not in ("var", "parameters"):
                raise InputError(f"{wanted}, and {name!r} is neither")
        return {name: as_number(as_items(value).item()) for name, value in found.items()}


class Graph:
    """`drawn` are the parameters and moments that vary. The others have the file's values."""

    def __init__(self, file: ModFile, steady_state: SteadyState | None, drawn: list[Key]) -> None:
        self.file, self.used = file, set[str]()
        nodes = Block(max(len(drawn), 1), needs=PARAMETER | PARTICLE, name="p").elements((-1,))
        self.drawn = dict(zip(drawn, nodes, strict=False))
        self.parameters = {key[0]: node for key, node in self.drawn.items() if len(key) == 1}
        # The closed form, if there is one.
        self.steady: dict[str, Any] | None = None
        if steady_state:
            known = {name: v for name, v in file.values.items() if not isinstance(v, str)}
            self.steady = from_python(file, steady_state, known | self.parameters)
            self.parameters |= {name: v for name, v in self.steady.items() if name in file.values}
        elif file.steady_state_model is not None:
            self.steady = self._from_block(file.steady_state_model)
        self.leaves: dict[Term, Node] = {}
        # The equation that defines each variable that stands for a further lead or lag.
        self.links: dict[Variable, Any] = {}
        self._y = Block(0, needs=STATE | PARTICLE, name="y")

    def parameter(self, name: str, shift: int | None = 0) -> Any:
        if name in self.parameters:
            return self.parameters[name]
        if self.file.kinds.get(name) != "parameters":
            raise KeyError(name)
        self.used.add(name)
        return self.file.known(name)

    def _from_block(self, pieces: list[Piece]) -> dict[str, Any]:
        own: dict[str, Any] = {}

        def known(name: str, shift: int | None) -> Any:
            if self.file.kinds.get(name, "").startswith("varexo"):
                return self.file.initial.get(name, 0.0)
            return own[name] if name in own else self.parameter(name)

        for piece in pieces:
            try:
                if piece.text.startswith("["):
                    raise piece.error("this calls MATLAB, which is never run")
                _, name, tree = piece.tree("assignment")
                with located(piece):
                    value = as_number(value_of(tree, known))
            except InputError as error:
                if "MATLAB" not in str(error):
                    raise
                raise InputError(
                    f"{error}\nA Python function may stand in for it: see steady_state="
                ) from None
            (self.parameters if name in self.file.values else own)[name] = value
        return own

    def leaf(self, variable: Variable, shift: int | None) -> Any:
        """A shock's own is at its steady value, which is a sum only so that it is a node."""
        if (variable, shift) not in self.leaves:
            is_shock = variable[1] == 0 and self.file.kinds[variable[0]] == "varexo"
            self.leaves[variable, shift] = (
                Node("+", (self.file.initial.get(variable[0], 0.0), 0.0), STATE)
                if is_shock
                else Element(self._y, -1, STATE | PARTICLE)
            )
        return self.leaves[variable, shift]

    def shifted(self, name: str, shift: int | None) -> Any:
        """A longer lead or lag is one of a new variable, which at first order is exact."""
        kind = self.file.kinds.get(name)
        if kind == "varexo_det" or (kind == "varexo" and (shift is None or shift > 0)):
            return self.file.initial.get(name, 0.0)
        if kind not in ("var", "varexo"):
            return self.parameter(name)
        if shift is None or not (shift := shift - (name in self.file.predetermined)):
            return self.leaf((name, 0), shift)
        step, variable = 1 if shift > 0 else -1, (name, 0)
        for count in range(1, abs(shift) + (kind == "varexo")):
            is_copy, nearer, variable = (
                kind == "varexo" and count == 1,
                variable,
                (name, step * count),
            )
            self.links.setdefault(
                variable, self.leaf(variable, 0) - self.leaf(nearer, 0 if is_copy else step)
            )
        return self.leaf(variable, step)

    def equations(self) -> list[tuple[Piece, Any, dict[str, str]]]:
        """Each with its residual and its tags."""
        found, local = [], dict[str, tuple[Piece, Any]]()
        done: dict[tuple[str, bool], Any] = {}

        def known(name: str, shift: int | None) -> Any:
            if name not in local:
                return self.shifted(name, shift)
            if shift:
                raise Unusable(f"the local variable {name} cannot take a lead or a lag")
            if (key := (name, shift is None)) not in done:
                with located(local[name][0]):
                    done[key] = value_of(local[name][1], known, shift is None)
            return done[key]

        for piece in self.file.equations:
            if operator := re.search(
                r"(?i)\b(expectation|diff|adl|var_expectation|pac_expectation)\s*\(", piece.masked
            ):
                raise piece.error(f"the operator {operator[1]} is not supported")
            if piece.text.startswith("#"):
                _, name, tree = piece[1:].tree("assignment")
                if name in local or name in self.file.kinds:
                    raise piece.error(f"{name} is already declared")
                local[name] = piece, tree
                continue
            tags, piece = piece.bracketed("[")
            if tags.keys() & {"bind", "relax", "mcp"}:
                raise piece.error("occasionally binding constraints are not supported")
            _, left, right = piece.tree("equation")
            with located(piece):
                residual = apply(
                    "-", value_of(left, known), value_of(right, known) if right else 0.0
                )
            found.append((piece, residual, tags))
        return found

    def covariance(self, names: list[str]) -> dict[tuple[int, int], Any]:
        given = self.file.moments | self.drawn
        sds = [given.get(("stderr", name), 0.0) for name in names]
        if not self.file.is_format_3:
            # Dynare squares an estimated stderr first, so its sign turns no correlation round.
            sds = [apply("abs", sd) for sd in sds]
        found = {(i, i): sd * sd for i, sd in enumerate(sds)}
        for (i, a), (j, b) in itertools.permutations(enumerate(names), 2):
            if ("corr", *(pair := sorted((a, b)))) in given:
                found[i, j] = given["corr", *pair] * sds[i] * sds[j]
            elif ("covariance", *pair) in given:
                found[i, j] = given["covariance", *pair]
        return found


class Equation(NamedTuple):
    """One that defines a further lead or lag has no `piece`."""

    piece: Piece | None
    title: str
    residual: Any
    slopes: dict[Term, Any]


@dataclasses.dataclass(frozen=True)
class System:
    """`variables` are in the kernel's order: the lagged ones, the observed ones, and then the rest."""

    graph: Graph
    variables: list[Variable]
    shocks: list[str]
    observed: list[str]
    lagged: list[Variable]
    forward: list[Variable]
    # Each variable's steady state.
    levels: dict[Variable, Any]
    # Those that the steady state solves, and those that are linearised. Few files tag any apart.
    static: list[Equation]
    dynamic: list[Equation]

    def slope(self, equation: Equation, term: Term, in_logs: bool) -> Any:
        """In the term's log under loglinear, which leaves the shocks as they are."""
        (variable, _), slope = term, equation.slopes[term]
        if not in_logs or self.graph.file.kinds[variable[0]] != "var":
            return slope
        level = self.levels[variable]
        return slope * select(apply(">", level, 0), level, math.nan)


def _require_square(graph: Graph, counts: list[int]) -> None:
    file = graph.file
    names, seen = file.named("var"), {variable[0] for variable, _ in graph.leaves}
    for count in counts:
        if count != len(names):
            raise file.equations[0].error(
                f"the model has {count} equations for {len(names)} variables"
            )
    if absent := [name for name in names if name not in seen]:
        raise file.equations[0].error(f"{absent[0]} appears in no equation")
    if not (shocks := file.named("varexo")):
        raise file.equations[0].error("the model has no shocks, which varexo declares")
    if (count := len(names) + len(graph.links)) > MOST_VARIABLES:
        raise InputError(
            f"{file.name} has {count} variables, counting those for long leads and lags, and the "
            f"limit is {MOST_VARIABLES}"
        )
    if len(shocks) > MOST_VARIABLES:
        raise InputError(
            f"{file.name} has {len(shocks):,} shocks, and the limit is {MOST_VARIABLES}"
        )


def system_of(graph: Graph) -> System:
    file, whole = graph.file, graph.equations()
    _require_square(
        graph, [sum(other not in tags for *_, tags in whole) for other in ("static", "dynamic")]
    )
    terms = {id(node): term for term, node in graph.leaves.items()}
    static, dynamic = list[Equation](), list[Equation]()
    for piece, residual, tags in whole:
        number = len(static if "static" in tags else dynamic) + 1
        title = f"equation {number} ({tags['name']})" if "name" in tags else f"equation {number}"
        equation = Equation(piece, title, residual, derivatives(residual, terms))
        if "dynamic" not in tags:
            static.append(equation)
        if "static" not in tags:
            dynamic.append(equation)
    links = [
        Equation(None, f"the equation of {name}({shift:+})", link, derivatives(link, terms))
        for (name, shift), link in graph.links.items()
    ]
    observed = file.observed or file.named("var")[:1]
    every = [*((name, 0) for name in file.named("var")), *graph.links]
    # The kernels need one of each kind, so a variable may stand in with no effect.
    lagged, forward = (
        [one for one in every if (one, shift) in graph.leaves] or every[:1] for shift in (-1, 1)
    )
    variables = list(dict.fromkeys([*lagged, *((name, 0) for name in observed), *every]))
    nodes = Block(len(variables), needs=STATE | PARTICLE, name="y").elements((-1,))
    levels = dict(zip(variables, nodes, strict=True))
    for (variable, _), node in graph.leaves.items():
        if isinstance(node, Element):
            node.place = levels[variable].place
    return System(
        graph,
        variables,
        file.named("varexo"),
        observed,
        lagged,
        forward,
        levels,
        static + links,
        dynamic + links,
    )
