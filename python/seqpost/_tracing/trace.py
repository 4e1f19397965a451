"""Runs a step function on expressions, to find what it computes."""

import contextvars
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .arrays import Traced, as_items, each
from .blocks import Block, Element, looping
from .laws import Dice, MultivariateNormal
from .nodes import PARAMETER, PARTICLE, ROW, STATE, Choices, Untraceable, allowance, choices, select
from .standins import Swapper
from .stepper import Stepper, fitted_to, is_law, leaves_of, like, sized

_MOST_BRANCHES = 16
# Tracing gives up after so many operations, unrolled or with loops.
_MOST_OPERATIONS = {False: 20_000, True: 500_000}


@dataclasses.dataclass(frozen=True)
class Trace:
    """`cdf` and `draws` are empty where the step gives none."""

    start: list[Any]
    log_density: Any
    state: list[Any]
    cdf: list[Any]
    draws: list[Any]
    columns: int
    has_loops: bool


Named = Callable[[list[Any]], Mapping[str, Any]]


def trace(stepper: Stepper, count: int, columns: int, named: Named, loops: bool) -> Trace:
    """For `count` parameters, which `named` puts in a mapping, and rows of so many `columns`."""
    return contextvars.copy_context().run(_trace, stepper, count, columns, named, loops)


def _trace(stepper: Stepper, count: int, columns: int, named: Named, loops: bool) -> Trace:
    looping.set(loops)
    allowance.set([_MOST_OPERATIONS[loops]])
    swap, numbers = Swapper(), itertools.count()
    step, start = swap(stepper.step), swap(stepper.start)
    parameters = Block(count, needs=PARAMETER | PARTICLE, name="p").elements((count,))
    row = Block(columns, needs=ROW, name="row").elements((columns,))
    carried = Block(0, needs=STATE | PARTICLE, name="state.s")

    def state_leaf(shape: tuple[int, ...]) -> np.ndarray:
        needs, shape = STATE | PARTICLE * (-1 in shape), sized(shape, 1)
        nodes = [Element(carried, next(numbers), needs) for _ in range(math.prod(shape))]
        return np.array(nodes, object).reshape(shape)

    def flat(state: Any) -> list[Any]:
        pairs = zip(leaves_of(state), stepper.shapes, strict=True)
        return [item for leaf, shape in pairs for item in fitted_to(as_items(leaf), shape, 1).flat]

    leaves = [state_leaf(shape) for shape in stepper.shapes]

    def once() -> list[list[Any]]:
        state = like(stepper.nesting, [Traced(leaf.copy()) for leaf in leaves])
        p, given = named([Traced([node]) for node in parameters]), Traced(row.copy())
        result, state, *_ = step(p, state, *stepper.arguments(given, Traced))
        # A branch that no row of the sample takes may have no distribution.
        cdf, draws = [math.nan], [math.nan] * stepper.outcomes * stepper.has_law
        if draws and isinstance(result, MultivariateNormal):
            gamma = functools.partial(Dice(result.shape[:-1]), "gamma")
            draws = [*result.from_noise(Dice(result.shape)("normal"), gamma).items.flat]
            cdf = [*result.pit(stepper.outcome(Traced(row))).items.flat] if stepper.has_cdf else cdf
        elif draws and is_law(result):
            draws = [*result.draw().items.flat]
            if stepper.has_cdf and result.has_cdf:
                cdf = [*result.cdf(Traced(row[0])).items.flat]
        density = as_items(stepper.log_density(result, Traced(row))).item()
        return [[density], flat(state), cdf, draws]

    density, state, cdf, draws = over_branches(once, [], itertools.count(1))
    first = flat(start(named([Traced([node]) for node in parameters])))
    return Trace(
        first, density[0], state, [v for v in cdf if v is not math.nan], draws, columns, loops
    )


def over_branches(
    once: Callable[[], list[list[Any]]], planned: list[bool], runs: "itertools.count[int]"
) -> list[list[Any]]:
    """An `if` on the data is followed both ways, and the kernel selects between the results."""
    if next(runs) > _MOST_BRANCHES:
        raise Untraceable(f"it has more than {_MOST_BRANCHES} branches")
    token = choices.set(made := Choices(planned))
    try:
        found = once()
    finally:
        choices.reset(token)
    for depth in reversed(range(len(planned), len(made.asked))):
        other = over_branches(once, [*planned, *[True] * (depth - len(planned)), False], runs)
        found = [
            [*each(select, made.asked[depth], np.array(yes, object), np.array(no, object)).items]
            for yes, no in zip(found, other, strict=True)
        ]
    return found
