"""A model's equations at one point, in NumPy. The kernels do the same for every draw."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.types import Floats
from seqpost._tracing.blocks import Element
from seqpost._tracing.nodes import Node, apply

from .contents import Key
from .graph import Equation, SteadyState, System, from_python

_QUICK: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "select": lambda condition, yes, no: yes if condition else no,
}
# Newton's method stops after so many evaluations of the equations, or so many operations in all.
_MOST_EVALUATIONS = 400
_MOST_WORK = 4_000_000
# A residual counts as zero below this share of the size of its equation's terms.
_SOLVED = 1e-8


class _Program:
    """Expressions as a flat list of operations, which is quick to run and can be pickled."""

    def __init__(self, outputs: Sequence[Any], inputs: Mapping[int, str]) -> None:
        """`inputs` names, by their ids, the nodes whose values will be given."""
        self.steps: list[tuple[str, Any]] = []
        places: dict[int, int] = {}

        def place(value: Any) -> int:
            if isinstance(value, Node):
                return places[id(value)]
            self.steps.append(("number", np.float64(value)))
            return len(self.steps) - 1

        stack = [value for value in outputs if isinstance(value, Node)]
        while stack:
            node = stack.pop()
            step: tuple[str, Any]
            if id(node) in places:
                continue
            if id(node) in inputs:
                step = "input", inputs[id(node)]
            elif isinstance(node, Element):
                step = "input", (node.block.name, node.place)
            elif waiting := [a for a in node.args if isinstance(a, Node) and id(a) not in places]:
                stack += [node, *waiting]
                continue
            else:
                step = node.op, [place(arg) for arg in node.args]
            places[id(node)] = len(self.steps)
            self.steps.append(step)
        self.outputs = [place(value) for value in outputs]

    def __call__(self, inputs: Mapping[Any, float]) -> Floats:
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for op, given in self.steps:
                if op == "number":
                    values.append(given)
                elif op == "input":
                    values.append(np.float64(inputs[given]))
                elif op in _QUICK:
                    values.append(_QUICK[op](*[values[at] for at in given]))
                else:
                    values.append(np.float64(apply(op, *[values[at] for at in given])))
        return np.array([values[at] for at in self.outputs], float)


@dataclasses.dataclass(frozen=True)
class Linearised:
    """Some equations at some levels of the variables."""

    residuals: Floats
    # By equation and variable, for the lag, the present, the lead and STEADY_STATE().
    slopes: Floats
    # By equation and shock.
    impacts: Floats

    def misfits(self, sizes: Floats) -> Floats:
        """Each residual as a share of its equation's terms, if the variables have these sizes."""
        with np.errstate(all="ignore"):
            terms = np.nan_to_num(abs(self.slopes), posinf=0).sum(axis=0) @ sizes
            return np.asarray(self.residuals / np.where(terms > 0, terms, 1))


class _Equations:
    def __init__(self, system: System, equations: list[Equation], inputs: dict[int, str]) -> None:
        self.titles = [(equation.title, equation.piece) for equation in equations]
        columns = {variable: j for j, variable in enumerate(system.variables)}
        columns |= {(name, 0): len(columns) + j for j, name in enumerate(system.shocks)}
        self.shape = 4, len(equations), len(columns)
        self.places = [
            (3 if shift is None else shift + 1, i, columns[variable])
            for i, equation in enumerate(equations)
            for variable, shift in equation.slopes
        ]
        slopes = [slope for equation in equations for slope in equation.slopes.values()]
        self.program = _Program([*(one.residual for one in equations), *slopes], inputs)

    def at(self, inputs: Mapping[Any, float], levels: Floats) -> Linearised:
        found = self.program({**inputs, **{("y", j): level for j, level in enumerate(levels)}})
        count, slopes = len(levels), np.zeros(self.shape)
        slopes[tuple(np.reshape(self.places, (-1, 3)).T.astype(int))] = found[count:]
        return Linearised(found[:count], slopes[:, :, :count], slopes[1, :, count:])


@dataclasses.dataclass(frozen=True)
class Point:
    """The model at some parameters. `steady` is the closed form, or where the search ended."""

    steady: Floats
    is_solved: bool
    static: Linearised
    dynamic: Linearised
    # Of the shocks, and of the measurement errors.
    covariances: tuple[Floats, Floats]
    trends: Floats
    # The operations that it took.
    work: int


class Numeric:
    def __init__(
        self, system: System, steady_state: SteadyState | None, trends: Sequence[Any] = ()
    ) -> None:
        graph = system.graph
        self.file, self.drawn, self.function = graph.file, list(graph.drawn), steady_state
        self.variables, self.sides = system.variables, (len(system.shocks), len(system.observed))
        # A user's function may compile to loops, so it is called for its values.
        given = (graph.steady or {}) if steady_state else {}
        inputs = {id(node): name for name, node in given.items() if isinstance(node, Node)}
        self.static = _Equations(system, system.static, inputs)
        self.dynamic = _Equations(system, system.dynamic, inputs)
        self.closed_form = None
        if graph.steady is not None:
            levels = [
                graph.steady.get(name, self.file.initial.get(name, 0.0))
                for name, _ in self.variables
            ]
            self.closed_form = _Program(levels, inputs)
        moments = [
            covariance.get((i, j), 0.0)
            for names in (system.shocks, system.observed)
            for covariance in [graph.covariance(names)]
            for i, j in np.ndindex(len(names), len(names))
        ]
        self.others = _Program([*moments, *trends], inputs)

    def initial(self) -> Floats:
        return np.array([self.file.initial.get(name, 0.0) for name, _ in self.variables])

    def at(self, values: Mapping[Key, float], guesses: Floats | None = None) -> Point:
        inputs: dict[Any, float] = {("p", i): values[key] for i, key in enumerate(self.drawn)}
        if self.function:
            known = {name: v for name, v in self.file.values.items() if not isinstance(v, str)}
            known |= {key[0]: values[key] for key in self.drawn if not key[1:]}
            with np.errstate(all="ignore"):
                inputs |= from_python(self.file, self.function, known)
        if self.closed_form:
            steady, work = self.closed_form(inputs), 0
        else:
            steady, work = self._search(inputs, self.initial() if guesses is None else guesses)
        static = self.static.at(inputs, steady)
        is_solved = bool((abs(static.misfits(np.maximum(abs(steady), 1))) < _SOLVED).all())
        ne, count = self.sides
        shocks, errors, trends = np.split(self.others(inputs), [ne**2, ne**2 + count**2])
        covariances = shocks.reshape(ne, ne), errors.reshape(count, count)
        dynamic = self.dynamic.at(inputs, steady)
        return Point(steady, is_solved, static, dynamic, covariances, trends, work)

    def _search(self, inputs: Mapping[Any, float], guesses: Floats) -> tuple[Floats, int]:
        """Newton's method, halving any step that does not help.

        Equations and variables are put on one scale first, so their units do not matter. Along a unit
        root the steady state is not determined, and the least-squares step stays where it is.
        """
        cost = len(self.static.program.steps) + 10 * len(guesses) ** 2 // 4 + 200
        most = max(min(_MOST_EVALUATIONS, _MOST_WORK // cost), 20)
        levels, here, evaluations = guesses, self.static.at(inputs, guesses), 1
        with np.errstate(all="ignore"):
            while evaluations < most and here.residuals.any():
                sizes = np.maximum(abs(levels), np.where(guesses == 0, 1, abs(guesses)))
                terms = abs(here.slopes).sum(axis=0) * sizes
                weights = 1 / np.where(terms.any(axis=1), terms.sum(axis=1), 1)
                columns = (terms * weights[:, None]).max(axis=0) / sizes
                columns[columns == 0] = 1
                jacobian = here.slopes.sum(axis=0) * weights[:, None] / columns
                if not np.isfinite(jacobian).all() or not np.isfinite(here.residuals).all():
                    break
                step = np.linalg.lstsq(jacobian, here.residuals * weights, 1e-13)[0] / columns
                misfit = np.linalg.norm(here.residuals * weights)
                # Once only rounding is left, a shorter step will not help either.
                for length in 0.5 ** np.arange(1 if misfit < 1e-13 else 20):
                    there = self.static.at(inputs, levels - length * step)
                    evaluations += 1
                    if np.linalg.norm(there.residuals * weights) < (1 - length / 1e4) * misfit:
                        levels, here = levels - length * step, there
                        break
                else:
                    break
                if misfit < 1e-13:
                    break
        return levels, evaluations * cost
