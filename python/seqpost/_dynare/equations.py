"""A model's equations with their Jacobians, written for csrc/include/seqpost/dsge.h."""

import contextvars
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._ground.errors import InputError
from .._tracing.arrays import Traced, as_items
from .._tracing.blocks import Block, Element
from .._tracing.bodies import Body, Shared
from .._tracing.nodes import (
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
from .._tracing.source import file_of, method
from .._tracing.standins import Swapper
from .._tracing.stepper import explaining
from .expressions import Unusable, derivatives, value_of
from .modfile import ModFile, located
from .statements import Piece

MOST_VARIABLES, MOST_OPERATIONS, MOST_SMOOTHED = 200, 200_000, 80
# A variable, or what stands for one at a further lead or lag.
Variable = tuple[str, int]
SteadyState = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Choices(NamedTuple):
    """What the options of `estimation` mean for the kernels. `start` is Dynare's lik_init."""

    start: int
    radius: float
    in_logs: bool
    has_constant: bool


@dataclasses.dataclass(frozen=True)
class Equations:
    """`variables` are in the kernel's order, in which the first are `lagged` or, up to `filtered`, observed.

    The constants are: where the presample begins; the mean row's number; each series' mean; each
    variable's guess; and then `tables`.
    """

    source: str
    tables: list[int]
    variables: list[Variable]
    shocks: list[str]
    lagged: int
    filtered: int
    smoothed: int
    errors: int
    guesses: list[float]
    follows_changes: bool


class _Graph:
    def __init__(self, file: ModFile, steady_state: SteadyState | None) -> None:
        self.file, self.used = file, set[str]()
        nodes = Block(max(len(file.estimated), 1), needs=PARAMETER | PARTICLE, name="p").elements(
            (-1,)
        )
        self.drawn = dict(zip(file.estimated, nodes, strict=False))
        self.parameters = {key[0]: node for key, node in self.drawn.items() if len(key) == 1}
        self.steady: dict[str, Any] | None = None
        if steady_state:
            self._from_python(steady_state)
        elif file.steady_state_model is not None:
            self._from_block(file.steady_state_model)
        # By variable or shock, and by its shift, which is None in the steady state.
        self.leaves: dict[tuple[Variable, int | None], Node] = {}
        self.links: dict[Variable, Any] = {}
        self._y = Block(0, needs=STATE | PARTICLE, name="y")

    def parameter(self, name: str, shift: int | None = 0) -> Any:
        if name in self.parameters:
            return self.parameters[name]
        if self.file.kinds.get(name) != "parameters":
            raise KeyError(name)
        self.used.add(name)
        return self.file.known(name)

    def _from_block(self, pieces: list[Piece]) -> None:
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
                    (self.parameters if self.file.kinds.get(name) == "parameters" else own)[
                        name
                    ] = value_of(tree, known)
            except InputError as error:
                raise InputError(
                    str(error)
                    + "\nA Python function may stand in for it: see steady_state="
                    * ("MATLAB" in str(error))
                ) from None
        self.steady = own

    def _from_python(self, function: SteadyState) -> None:
        known = {
            name: self.parameters.get(name, value)
            for name, value in self.file.values.items()
            if self.file.kinds.get(name) == "parameters"
        }
        with explaining("steady_state"):
            found = Swapper()(function)(
                {
                    name: Traced([value])
                    for name, value in known.items()
                    if not isinstance(value, str)
                }
            )
            if not isinstance(found, Mapping) or (
                unknown := [
                    name for name in found if self.file.kinds.get(name) not in ("var", "parameters")
                ]
            ):
                raise InputError(
                    "steady_state must return a dict of variables and parameters"
                    + (f", and {unknown[0]!r} is neither" if isinstance(found, Mapping) else "")
                )
            self.steady = {name: as_number(as_items(value).item()) for name, value in found.items()}
        self.parameters |= {
            name: value
            for name, value in self.steady.items()
            if self.file.kinds[name] == "parameters"
        }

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

    def equations(self) -> list[tuple[Piece, Any, str]]:
        """Each with its residual, and "static" or "dynamic" if it holds only so."""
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
            found.append(
                (piece, residual, next((tag for tag in ("static", "dynamic") if tag in tags), ""))
            )
        return found

    def covariance(self, names: list[str]) -> dict[tuple[int, int], Any]:
        given = self.file.moments | self.drawn
        sds = [given.get(("stderr", name), 0.0) for name in names]
        found = {(i, i): sd * sd for i, sd in enumerate(sds)}
        for (i, a), (j, b) in itertools.permutations(enumerate(names), 2):
            if ("corr", *(pair := sorted((a, b)))) in given:
                found[i, j] = given["corr", *pair] * sds[i] * sds[j]
            elif ("covariance", *pair) in given:
                found[i, j] = given["covariance", *pair]
        return found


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


def _require_square(file: ModFile, graph: _Graph, counts: list[int]) -> None:
    names, seen = file.named("var"), {variable[0] for variable, _ in graph.leaves}
    if any(count != len(names) for count in counts):
        raise file.equations[0].error(
            f"the model has {counts[0]} equations for {len(names)} variables"
        )
    if absent := [name for name in names if name not in seen]:
        raise file.equations[0].error(f"{absent[0]} appears in no equation")
    if not file.named("varexo"):
        raise file.equations[0].error("the model has no shocks, which varexo declares")
    if (count := len(names) + len(graph.links)) > MOST_VARIABLES or len(
        file.named("varexo")
    ) > MOST_VARIABLES:
        raise InputError(
            f"{file.name} has {count} variables, counting those for long leads and lags, and the "
            f"limit on them and on shocks is {MOST_VARIABLES}"
        )


def _written(file: ModFile, choices: Choices, steady_state: SteadyState | None) -> Equations:
    allowance.set([MOST_OPERATIONS])
    graph, shocks = _Graph(file, steady_state), file.named("varexo")
    whole = graph.equations()
    moving, still = (
        [(piece, value) for piece, value, tag in whole if tag != other]
        for other in ("static", "dynamic")
    )
    _require_square(file, graph, [len(moving), len(still)])
    observed = file.observed or file.named("var")[:1]
    every = [*((name, 0) for name in file.named("var")), *graph.links]
    # The kernels need one of each kind, so a variable may stand in with no effect.
    lagged, forward = (
        [one for one in every if (one, shift) in graph.leaves] or every[:1] for shift in (-1, 1)
    )
    variables = list(dict.fromkeys([*lagged, *((name, 0) for name in observed), *every]))
    filtered, places = (
        len({*lagged, *((name, 0) for name in observed)}),
        {one: i for i, one in enumerate(variables)},
    )
    for (variable, _), node in graph.leaves.items():
        if isinstance(node, Element):
            node.place = places[variable]
    n, nb, ne, count = len(variables), len(lagged), len(shocks), len(observed)
    keys, y = (
        {id(node): key for key, node in graph.leaves.items()},
        Block(n, needs=STATE | PARTICLE, name="y").elements((n,)),
    )
    constants = Block(0, name="k")

    static, dynamic = dict[str, Any](), dict[str, Any]()
    for i, value in enumerate([*(value for _, value in still), *graph.links.values()]):
        static[f"out[{i * (n + 1) + n}]"] = value
        for (variable, _), slope in derivatives(value, keys).items():
            if variable in places:
                to = f"out[{i * (n + 1) + places[variable]}]"
                static[to] = static.get(to, 0.0) + slope
    for i, value in enumerate([*(value for _, value in moving), *graph.links.values()]):
        first = i * (nb + ne + len(forward))
        for (variable, shift), slope in derivatives(value, keys).items():
            if variable not in places:
                dynamic[f"rest[{first + nb + shocks.index(variable[0])}]"] = slope
            elif shift is not None:
                column = nb + ne + forward.index(variable) if shift > 0 else places[variable]
                to = f"rest[{first + column}]" if shift else f"b[{i * n + column}]"
                level: Any = y[places[variable]]
                is_logged = choices.in_logs and file.kinds[variable[0]] == "var"
                dynamic[to] = (
                    slope * select(apply(">", level, 0), level, math.nan) if is_logged else slope
                )

    errors = graph.covariance(observed)
    others = {f"out[{i * ne + j}]": value for (i, j), value in graph.covariance(shocks).items()}
    others |= {f"out[{ne * ne + i * count + j}]": value for (i, j), value in errors.items()}
    for i, name in enumerate(observed):
        slope, level = 0.0, y[places[name, 0]] if choices.has_constant else float(choices.in_logs)
        if name in file.trends:
            with located(file.trends[name]):
                slope = value_of(file.trends[name].tree(), graph.parameter)
        level = (
            (apply("log", level) if choices.in_logs else level)
            + Element(constants, 2 + i, 0)
            - slope * Element(constants, 1, 0)
        )
        others |= {
            f"out[{ne * ne + count * count + i}]": slope,
            f"out[{ne * ne + count * (count + 1) + i}]": level,
        }

    guesses = [file.initial.get(name, 0.0) for name, _ in variables]
    guess = {
        f"y[{i}]": Element(constants, 2 + count + i, 0)
        if graph.steady is None
        else graph.steady.get(name, guesses[i])
        for i, (name, _) in enumerate(variables)
    }
    _review(file, graph, observed, errors)
    joined = count * any(i != j for i, j in errors)
    smoothed = n if n + joined + ne <= MOST_SMOOTHED else filtered
    sizes = {
        "variables": n,
        "lagged": nb,
        "forward": len(forward),
        "shocks": ne,
        "series": count,
        "filtered": filtered,
        "smoothed": smoothed,
    }
    sizes |= {
        "start": choices.start,
        "forward_rows": 2 + count + n,
        "observed_rows": 2 + count + n + len(forward),
    }
    switches = {"is_closed_form": graph.steady is not None, "has_correlated_errors": joined}
    shared = Shared(MOST_OPERATIONS)
    text = [
        *(f"  static constexpr int {name} = {value};" for name, value in sizes.items()),
        *(
            f"  static constexpr bool {name} = {str(bool(value)).lower()};"
            for name, value in switches.items()
        ),
        f"  static constexpr double radius = {choices.radius!r};",
        *_function("guess(T* y)", shared, guess),
        *_function("residuals([[maybe_unused]] const T* y, T* out)", shared, static),
        *_function("jacobian([[maybe_unused]] const T* y, T* b, T* rest)", shared, dynamic),
        *_function("covariances([[maybe_unused]] const T* y, T* out)", shared, others),
    ]
    kinds = {
        "solver": "Solver<T, Traced<T>>",
        "filter": "Model<T, Traced<T>>",
        "changes": "Model<T, Traced<T>, true>",
        "recorded": "Model<T, Traced<T>, false, true>",
    }
    source = file_of(
        text,
        [],
        "dsge",
        [f"SEQPOST_MODEL({entry}, sp::dsge::{kind})" for entry, kind in kinds.items()],
    )
    tables = [*(places[one] for one in forward), *(places[name, 0] for name in observed)]
    is_cheaper = (
        choices.start == 1
        and count * (2 * count + nb) < nb * (nb + filtered / 2) + count * filtered / 2
    )
    return Equations(
        source, tables, variables, shocks, nb, filtered, smoothed, joined, guesses, is_cheaper
    )


def _review(
    file: ModFile, graph: _Graph, observed: list[str], errors: Mapping[tuple[int, int], Any]
) -> None:
    given = file.moments | graph.drawn
    for key in (
        key
        for key in file.estimated
        if file.kinds[key[-1]] == "var" and not set(key[1:]) <= set(observed)
    ):
        raise file.estimated[key].piece.error(
            "this is a measurement error, but its variable is not in varobs"
        )
    live = [
        name
        for name in (*file.named("varexo"), *observed)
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
                "not follow the estimate. "
                "If it should, define it with # in the model block."
            )
        if not math.isfinite(value := file.known(name)):
            raise InputError(f"the parameter {name} is {value}")


def written(file: ModFile, choices: Choices, steady_state: SteadyState | None) -> Equations:
    try:
        with np.errstate(all="ignore"):
            return contextvars.copy_context().run(_written, file, choices, steady_state)
    except TooLong:
        raise InputError(
            f"{file.name} and its derivatives take over {MOST_OPERATIONS:,} operations"
        ) from None
