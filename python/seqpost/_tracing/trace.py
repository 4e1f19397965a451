"""Runs a step function on expressions, to find out what it computes."""

import contextvars
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .arrays import Traced, as_items, elementwise
from .blocks import Block, Element, looping
from .multivariate import MultivariateNormal, draw_traced
from .nodes import PARAMETER, PARTICLE, ROW, STATE, Choices, Untraceable, allowance, choices, select
from .numpy_step import Stepper, is_law
from .standins import Swapper
from .state import PARTICLE_AXIS, broadcast_leaf, leaves_of, shape_for, with_leaves

# A function is run once for each way through its `if`s on the data, up to this many.
_MOST_BRANCHES = 16
# Tracing gives up after this many operations, or after the second number where it may use loops.
_MOST_UNROLLED_OPERATIONS = 20_000
_MOST_LOOPED_OPERATIONS = 500_000

# Turns a list with a value for each parameter into the mapping that a user's function takes.
NameParameters = Callable[[list[Any]], Mapping[str, Any]]
# What one run of a traced function computes, as a list of expressions for each of its results.
Results = list[list[Any]]


@dataclasses.dataclass(frozen=True)
class Trace:
    """The expressions that a step computes. A state is flattened into a list."""

    start: list[Any]
    log_density: Any
    next_state: list[Any]
    # None, unless the step returns a distribution whose distribution function can be traced.
    cdf: Any
    # A random draw of each outcome. It is empty unless the step returns a distribution.
    draws: list[Any]
    # The number of values in a row.
    columns: int
    has_loops: bool


class Inputs:
    """The leaves of the graph that stand for the kernel's parameters and its current row."""

    def __init__(self, count: int, name_parameters: NameParameters, columns: int) -> None:
        self._parameters = Block(count, needs=PARAMETER | PARTICLE, name="p").elements((count,))
        self._name_parameters = name_parameters
        self.row = Block(columns, needs=ROW, name="row").elements((columns,))

    def parameters(self) -> Mapping[str, Any]:
        """Returns the `p` for one call. Its arrays are new, since a function may write to them."""
        return self._name_parameters([Traced([node]) for node in self._parameters])


def trace_step(stepper: Stepper, inputs: Inputs, loops: bool) -> Trace:
    """Traces a step whose form has been discovered. With `loops`, long arrays are not unrolled."""
    # A context of its own keeps the settings below from outlasting the trace.
    return contextvars.copy_context().run(_trace_step, stepper, inputs, loops)


def _trace_step(stepper: Stepper, inputs: Inputs, loops: bool) -> Trace:
    looping.set(loops)
    allowance.set([_MOST_LOOPED_OPERATIONS if loops else _MOST_UNROLLED_OPERATIONS])
    swap = Swapper()
    step, start = swap(stepper.step), swap(stepper.start)
    leaves = _state_leaves(stepper.shapes)

    def flatten(state: Any) -> list[Any]:
        items: list[Any] = []
        for leaf, shape in zip(leaves_of(state), stepper.shapes, strict=True):
            items += broadcast_leaf(as_items(leaf), shape, 1).flat
        return items

    def run_once() -> Results:
        state = with_leaves(stepper.nesting, [Traced(leaf.copy()) for leaf in leaves])
        arguments = stepper.arguments(Traced(inputs.row.copy()), Traced)
        prediction, next_state, *_ = step(inputs.parameters(), state, *arguments)
        cdf, draws = _cdf_and_draws(stepper, prediction, inputs.row)
        log_density = as_items(stepper.log_density(prediction, Traced(inputs.row))).item()
        return [[log_density], flatten(next_state), cdf, draws]

    (log_density,), next_state, (cdf,), draws = over_branches(run_once)
    return Trace(
        start=flatten(start(inputs.parameters())),
        log_density=log_density,
        next_state=next_state,
        cdf=None if cdf is math.nan else cdf,
        draws=draws,
        columns=len(inputs.row),
        has_loops=loops,
    )


def _state_leaves(shapes: tuple[tuple[int, ...], ...]) -> list[np.ndarray]:
    """Returns an array for each leaf, whose items read the kernel's flat state in order."""
    block = Block(0, needs=STATE | PARTICLE, name="state.s")
    places = itertools.count()
    leaves = []
    for shape in shapes:
        # An `if` may test a leaf that all the particles share, such as a counter.
        needs = STATE | PARTICLE if PARTICLE_AXIS in shape else STATE
        traced_shape = shape_for(shape, 1)
        nodes = [Element(block, next(places), needs) for _ in range(math.prod(traced_shape))]
        leaves.append(np.array(nodes, object).reshape(traced_shape))
    return leaves


def _cdf_and_draws(stepper: Stepper, prediction: Any, row: np.ndarray) -> Results:
    """Returns the PIT, in a list of one, and a draw of each outcome. NaN stands for what is lacking."""
    cdf: list[Any] = [math.nan]
    if not stepper.has_law:
        return [cdf, []]
    if not is_law(prediction):  # This is a branch that no row of the sample takes.
        return [cdf, [math.nan] * stepper.outcomes]
    if isinstance(prediction, MultivariateNormal):
        draws = draw_traced(prediction)
        if stepper.has_cdf:
            cdf = list(prediction.pit(stepper.outcome(Traced(row))).items.flat)
    else:
        draws = prediction.draw()
        if stepper.has_cdf and prediction.has_cdf:
            cdf = list(prediction.cdf(Traced(row[0])).items.flat)
    return [cdf, list(draws.items.flat)]


def over_branches(run_once: Callable[[], Results]) -> Results:
    """Runs a function once for each way through its `if`s on the data, and joins the results.

    The kernel computes every branch, and selects among them by the conditions.
    """
    return _follow_branches(run_once, [], itertools.count(1))


def _follow_branches(
    run_once: Callable[[], Results], planned: list[bool], run_numbers: Iterator[int]
) -> Results:
    """Joins all the ways through the function that begin with the planned answers."""
    if next(run_numbers) > _MOST_BRANCHES:
        raise Untraceable(f"it has more than {_MOST_BRANCHES} branches")
    this_run = Choices(planned)
    token = choices.set(this_run)
    try:
        results = run_once()
    finally:
        choices.reset(token)
    # Every condition after the planned ones was taken as true. Try each as false, the last first.
    for depth in reversed(range(len(planned), len(this_run.asked))):
        answers = [*planned, *[True] * (depth - len(planned)), False]
        if_false = _follow_branches(run_once, answers, run_numbers)
        condition = this_run.asked[depth]
        results = [
            list(elementwise(select, condition, np.array(yes, object), np.array(no, object)).items)
            for yes, no in zip(results, if_false, strict=True)
        ]
    return results
