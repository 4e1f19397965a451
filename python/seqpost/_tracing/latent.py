"""Traces the three laws of a latent model, and writes them for the particle filter."""

import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .arrays import Traced, as_items
from .blocks import Block
from .bodies import Body, Shared
from .laws import Dice, Law, MultivariateNormal, marginal
from .nodes import PARAMETER, PARTICLE, ROW, STATE, allowance, as_number, select
from .source import ENTRY, Written, constructor, file_of, method
from .standins import Swapper
from .stepper import leaves_of, like
from .trace import Named, over_branches

_MOST_OPERATIONS, _MOST_LINES, _MOST_VALUES = 20_000, 4000, 32


@dataclasses.dataclass(frozen=True)
class Laws:
    """`exog` names the regressors, if there are any, and `columns` counts a whole row."""

    start: Callable[..., Any]
    move: Callable[..., Any]
    observe: Callable[..., Any]
    series: int
    columns: int
    exog: tuple[str, ...] | None


@dataclasses.dataclass(frozen=True)
class Latent:
    source: Written
    state_names: tuple[str, ...]
    is_discrete: bool


def _drawn(law: Any) -> np.ndarray:
    """With a first axis of one particle. What is no distribution is certain."""
    if isinstance(law, MultivariateNormal):
        law = law.from_noise(
            Dice(law.shape)("normal"), functools.partial(Dice(law.shape[:-1]), "gamma")
        )
    items = as_items(law.draw() if isinstance(law, Law) else law)
    return items if items.shape[:1] == (1,) else items[None]


def _names(state: Any, prefix: str) -> list[str]:
    if isinstance(state, dict):
        return [name for key in sorted(state) for name in _names(state[key], str(key))]
    parts = list(state) if isinstance(state, tuple | list) else [*state.flat]
    if isinstance(state, np.ndarray):
        return [prefix] if state.ndim == 1 else [f"{prefix}_{i}" for i in range(len(parts))]
    return [name for i, part in enumerate(parts) for name in _names(part, f"{prefix}_{i}")]


def _observed(law: Any, row: np.ndarray, series: int) -> list[list[Any]]:
    """The log density, the distribution function if it has one, and a draw.

    A joint law has a second density and distribution function, for a row that lacks some series.
    """
    if not isinstance(law, Law | MultivariateNormal):
        raise InputError("observe must return a distribution, such as stats.norm(x, p['sigma'])")
    if math.prod(law.shape) != series:
        raise InputError(
            f"observe gives a distribution of {math.prod(law.shape)} values, but a row of y has {series}"
        )
    y, flags = Traced(row[:series]), row[series : 2 * series]
    draws = [*_drawn(law).flat]
    if isinstance(law, MultivariateNormal):
        seen = Traced(flags.copy()) > 0
        part, has_any = marginal(law, seen, y), np.where(seen, 1.0, 0.0).sum() > 0
        densities = law.logpdf(y), np.where(has_any, part.logpdf(y), 0.0)
        chances = law.pit(y), np.where(has_any, part.pit(y), math.nan)
        return [
            *([as_items(v).item() for v in pair] for pair in (densities, chances)),
            draws,
        ]
    terms = zip(flags, as_items(law.logpdf(y)).flat, strict=True)
    density = functools.reduce(
        lambda a, b: a + b, (select(flag, term, 0.0) for flag, term in terms)
    )
    cdf = law.cdf(y) if series == 1 and law.has_cdf else []
    return [[density], [select(flags[0], value, math.nan) for value in as_items(cdf).flat], draws]


def _assigned(body: Body, to: str, values: list[Any]) -> list[str]:
    """All are found before any is changed."""
    lines = [f"{to}[{i}] = {body.name(as_number(value))};" for i, value in enumerate(values)]
    return [*body.text(), *lines]


def _written(laws: Laws, named: Named, names: tuple[str, ...]) -> Latent:
    allowance.set([_MOST_OPERATIONS])
    swap, discrete = Swapper(), list[bool]()
    parameters = Block(len(names), needs=PARAMETER | PARTICLE, name="p").elements((len(names),))
    row = Block(laws.columns, needs=ROW, name="row").elements((laws.columns,))

    def p() -> Any:
        return named([Traced([node]) for node in parameters])

    nesting = swap(laws.start)(p())
    first = [_drawn(law) for law in leaves_of(nesting)]
    if not 0 < (size := sum(part.size for part in first)) <= _MOST_VALUES:
        raise InputError(
            f"start gives a state of {size} values, and it must have from 1 to {_MOST_VALUES}"
        )
    values = Block(size, needs=STATE | PARTICLE, name="state.s").elements((size,))
    parts = np.split(values, np.cumsum([part.size for part in first])[:-1])

    def called(function: Callable[..., Any]) -> Any:
        state = like(
            nesting,
            [
                Traced(own.reshape(part.shape).copy())
                for own, part in zip(parts, first, strict=True)
            ],
        )
        exog = [] if laws.exog is None else [Traced(row[2 * laws.series :].copy(), laws.exog)]
        return swap(function)(p(), state, *exog)

    def once() -> list[list[Any]]:
        later = [_drawn(law) for law in leaves_of(called(laws.move))]
        if (sizes := [part.size for part in later]) != [part.size for part in first]:
            raise InputError(
                f"move gives a state whose parts have sizes {sizes}, but start's have "
                f"{[part.size for part in first]}"
            )
        law = called(laws.observe)
        discrete.append(isinstance(law, Law) and law.is_discrete)
        return [[item for part in later for item in part.flat], *_observed(law, row, laws.series)]

    moved, density, cdf, draws = over_branches(once, [], itertools.count(1))
    setup = Body(shared := Shared(_MOST_LINES))
    seen, dice = "[[maybe_unused]] const sp::Row<T>& row", "[[maybe_unused]] sp::Random<T>& random"

    def lines(to: str, given: list[Any]) -> list[str]:
        return _assigned(Body(shared, setup), to, given)

    methods = method(
        f"SP_FN State start({dice}) const",
        [
            "State state;",
            *lines("state.s", [item for part in first for item in part.flat]),
            "return state;",
        ],
        False,
    )
    methods += method(
        f"SP_FN void move(State& state, {seen}, {dice}) const", lines("state.s", moved)
    )
    for name, given in {"observe": density, "cdf": cdf}.items():
        # A whole row keeps its own code, in which a covariance may be factored once for all rows.
        for suffix, value in zip(("", "_of_some"), given, strict=False):
            body = ["T out[1];", *lines("out", [value]), "return out[0];"]
            if len(given) > 1 and not suffix:
                flags = f"for (int i = {laws.series}; i < {2 * laws.series}; ++i)"
                body.insert(0, f"{flags} if (!row.scalar(i)) return {name}_of_some(state, row);")
            methods += method(
                f"SP_FN T {name}{suffix}(const State& state, {seen}) const",
                body,
                name + suffix == "observe",
            )
    head = f"SP_FN T simulate(const State& state, {seen}, {dice}, T* drawn = nullptr) const"
    methods += method(
        head,
        [
            f"T own[{laws.series}];",
            "T* out = drawn ? drawn : own;",
            *lines("out", draws),
            "return out[0];",
        ],
        False,
    )
    text = [
        f"  static constexpr int outcomes_per_row = {laws.series}, interleave = 4;",
        f"  struct State {{ T s[{size}]; }};",
        *constructor(setup),
        *methods,
    ]
    source = file_of(text, names, "latent", [f"SEQPOST_LATENT_MODEL({ENTRY}, Traced<T>)"])
    written = Written(source, np.concatenate([np.empty(0), *shared.tables]))
    return Latent(written, tuple(_names(like(nesting, first), "state")), all(discrete))


def written(laws: Laws, named: Named, names: tuple[str, ...]) -> Latent:
    return contextvars.copy_context().run(_written, laws, named, names)
