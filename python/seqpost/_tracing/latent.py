"""Traces the three distributions of a latent model, and writes them for the particle filter.

A row of such a model holds each series' value, then a flag for each that is 1 where the value was
seen, and then any regressors.
"""

import contextvars
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .arrays import Traced, as_items
from .blocks import Block
from .bodies import Body, Shared
from .laws import Law
from .multivariate import MultivariateNormal, draw_traced, marginal
from .nodes import PARTICLE, STATE, allowance, as_number, select
from .source import ENTRY, GeneratedSource, constructor_lines, format_file, format_method
from .standins import Swapper
from .state import leaves_of, with_leaves
from .trace import Inputs, NameParameters, Results, over_branches

# A latent model is always unrolled, so these two limits bound the time that it takes to compile.
_MOST_OPERATIONS = 20_000
_MOST_LINES = 4000
# The limit on the size of the hidden state.
_MOST_STATE_VALUES = 32

_ROW = "[[maybe_unused]] const sp::Row<T>& row"
_RANDOM = "[[maybe_unused]] sp::Random<T>& random"


@dataclasses.dataclass(frozen=True)
class Laws:
    """A user's three functions, and the layout of a row."""

    start: Callable[..., Any]
    move: Callable[..., Any]
    observe: Callable[..., Any]
    series: int
    # The number of values in a whole row.
    columns: int
    # The names of the regressors, or None if the functions take none.
    exog: tuple[str, ...] | None


@dataclasses.dataclass(frozen=True)
class Latent:
    """A latent model's generated file, and what tracing has shown about the model."""

    source: GeneratedSource
    state_names: tuple[str, ...]
    is_discrete: bool


@dataclasses.dataclass(frozen=True)
class _LatentTrace:
    """The expressions that the three functions compute. A state is flattened into a list."""

    start: list[Any]
    next_state: list[Any]
    # A joint distribution has two of each: one for a whole row, and one for a row with gaps.
    log_densities: list[Any]
    cdfs: list[Any]
    draws: list[Any]
    state_names: tuple[str, ...]
    is_discrete: bool


def _draw(law: Any) -> np.ndarray:
    """Returns a draw, with a first axis of one particle. A plain value is its own draw."""
    if isinstance(law, MultivariateNormal):
        items = as_items(draw_traced(law))
    elif isinstance(law, Law):
        items = as_items(law.draw())
    else:
        items = as_items(law)
    return items if items.shape[:1] == (1,) else items[None]


def _flatten(leaves: list[np.ndarray]) -> list[Any]:
    return [item for leaf in leaves for item in leaf.flat]


def _state_names(state: Any, prefix: str) -> list[str]:
    """Names each value of a state by its key in a dictionary, or else by its position."""
    if isinstance(state, dict):
        return [name for key in sorted(state) for name in _state_names(state[key], str(key))]
    if isinstance(state, np.ndarray):
        return [prefix] if state.ndim == 1 else [f"{prefix}_{i}" for i in range(state.size)]
    return [name for i, part in enumerate(state) for name in _state_names(part, f"{prefix}_{i}")]


def _trace_observation(law: Any, row: np.ndarray, series: int) -> Results:
    """Returns a row's log densities, its distribution functions and a draw, as in `_LatentTrace`."""
    if not isinstance(law, Law | MultivariateNormal):
        raise InputError("observe must return a distribution, such as stats.norm(x, p['sigma'])")
    size = math.prod(law.shape)
    if size != series:
        raise InputError(
            f"observe gives a distribution of {size} values, but a row of y has {series}"
        )
    y, flags = Traced(row[:series]), row[series : 2 * series]
    draws = list(_draw(law).flat)

    if isinstance(law, MultivariateNormal):
        is_seen = Traced(flags.copy()) > 0
        of_seen = marginal(law, is_seen, y)
        has_any = np.where(is_seen, 1.0, 0.0).sum() > 0
        log_densities = [law.logpdf(y), np.where(has_any, of_seen.logpdf(y), 0.0)]
        pits = [law.pit(y), np.where(has_any, of_seen.pit(y), math.nan)]
        return [
            [as_items(log_density).item() for log_density in log_densities],
            [as_items(pit).item() for pit in pits],
            draws,
        ]

    by_series = zip(flags, as_items(law.logpdf(y)).flat, strict=True)
    terms = [select(flag, log_density, 0.0) for flag, log_density in by_series]
    cdfs = []
    if series == 1 and law.has_cdf:
        cdfs.append(select(flags[0], as_items(law.cdf(y)).item(), math.nan))
    return [[functools.reduce(operator.add, terms)], cdfs, draws]


def _trace(laws: Laws, inputs: Inputs) -> _LatentTrace:
    allowance.set([_MOST_OPERATIONS])
    swap = Swapper()
    nesting = swap(laws.start)(inputs.parameters())
    first_leaves = [_draw(law) for law in leaves_of(nesting)]
    sizes = [leaf.size for leaf in first_leaves]
    total = sum(sizes)
    if not 0 < total <= _MOST_STATE_VALUES:
        raise InputError(
            f"start gives a state of {total} values, and it must have from 1 to {_MOST_STATE_VALUES}"
        )
    flat_state = Block(total, needs=STATE | PARTICLE, name="state.s").elements((total,))
    parts = np.split(flat_state, np.cumsum(sizes)[:-1])
    leaves = [part.reshape(leaf.shape) for part, leaf in zip(parts, first_leaves, strict=True)]
    discrete_by_branch = []

    def call(function: Callable[..., Any]) -> Any:
        arguments = [with_leaves(nesting, [Traced(leaf.copy()) for leaf in leaves])]
        if laws.exog is not None:
            arguments.append(Traced(inputs.row[2 * laws.series :].copy(), laws.exog))
        return swap(function)(inputs.parameters(), *arguments)

    def run_once() -> Results:
        next_leaves = [_draw(law) for law in leaves_of(call(laws.move))]
        next_sizes = [leaf.size for leaf in next_leaves]
        if next_sizes != sizes:
            raise InputError(
                f"move gives a state whose parts have sizes {next_sizes}, but start's have {sizes}"
            )
        law = call(laws.observe)
        discrete_by_branch.append(isinstance(law, Law) and law.is_discrete)
        return [_flatten(next_leaves), *_trace_observation(law, inputs.row, laws.series)]

    next_state, log_densities, cdfs, draws = over_branches(run_once)
    return _LatentTrace(
        start=_flatten(first_leaves),
        next_state=next_state,
        log_densities=log_densities,
        cdfs=cdfs,
        draws=draws,
        state_names=tuple(_state_names(with_leaves(nesting, first_leaves), "state")),
        is_discrete=all(discrete_by_branch),
    )


def _assignment_lines(setup: Body, array: str, values: list[Any]) -> list[str]:
    """Returns lines that compute all the values, and only then store them in an array."""
    body = Body(setup.shared, setup)
    stores = [f"{array}[{i}] = {body.name(as_number(value))};" for i, value in enumerate(values)]
    return [*body.text(), *stores]


def _row_methods(setup: Body, name: str, values: list[Any], series: int) -> list[str]:
    """Writes `observe` or `cdf`, with a second method for rows with gaps if there is a second value.

    Whole rows keep code of their own, in which a covariance may be factored once for all of them.
    """

    def write(method_name: str, value: Any, first_lines: list[str]) -> list[str]:
        lines = ["T out[1];", *_assignment_lines(setup, "out", [value]), "return out[0];"]
        head = f"SP_FN T {method_name}(const State& state, {_ROW}) const"
        return format_method(head, first_lines + lines, inline=method_name == "observe")

    if not values:
        return []
    if len(values) == 1:
        return write(name, values[0], [])
    each_flag = f"for (int i = {series}; i < {2 * series}; ++i)"
    divert = f"{each_flag} if (!row.scalar(i)) return {name}_of_some(state, row);"
    return write(name, values[0], [divert]) + write(f"{name}_of_some", values[1], [])


def _write_source(trace: _LatentTrace, series: int, names: tuple[str, ...]) -> GeneratedSource:
    setup = Body(Shared(_MOST_LINES))
    start = ["State state;", *_assignment_lines(setup, "state.s", trace.start), "return state;"]
    methods = format_method(f"SP_FN State start({_RANDOM}) const", start, inline=False)
    move = _assignment_lines(setup, "state.s", trace.next_state)
    methods += format_method(f"SP_FN void move(State& state, {_ROW}, {_RANDOM}) const", move)
    methods += _row_methods(setup, "observe", trace.log_densities, series)
    methods += _row_methods(setup, "cdf", trace.cdfs, series)
    simulate = [
        f"T own[{series}];",
        "T* out = drawn ? drawn : own;",
        *_assignment_lines(setup, "out", trace.draws),
        "return out[0];",
    ]
    head = f"SP_FN T simulate(const State& state, {_ROW}, {_RANDOM}, T* drawn = nullptr) const"
    methods += format_method(head, simulate, inline=False)
    lines = [
        f"  static constexpr int outcomes_per_row = {series}, interleave = 4;",
        f"  struct State {{ T s[{len(trace.start)}]; }};",
        *constructor_lines(setup),
        *methods,
    ]
    text = format_file(lines, names, "latent", [f"SEQPOST_LATENT_MODEL({ENTRY}, Traced<T>)"])
    return GeneratedSource(text, setup.shared.constants())


def write_latent(laws: Laws, name_parameters: NameParameters, names: tuple[str, ...]) -> Latent:
    """Traces a latent model whose parameters have these names, and writes its .cu file."""
    inputs = Inputs(len(names), name_parameters, laws.columns)
    trace = contextvars.copy_context().run(_trace, laws, inputs)
    return Latent(_write_source(trace, laws.series, names), trace.state_names, trace.is_discrete)
