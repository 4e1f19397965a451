"""Traces a linear Gaussian state space's matrices, for system_source.py to write as a kernel.

A row of such a model holds each series' value, then a flag for each, and then any regressors.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from . import blocks
from .arrays import Traced, as_items
from .nodes import TooLong, allowance
from .source import GeneratedSource
from .standins import Swapper
from .system_source import (
    AXES,
    START_AXES,
    Form,
    Matrices,
    TracedSystem,
    is_zero,
    write_traced_system,
)
from .trace import Inputs, NameParameters, Results, over_branches

__all__ = ["Form", "Matrices", "System", "write_system"]

_REQUIRED = {"transition", "design", "state_cov"}
# These limits bound the time that tracing and compiling take.
_MOST_OPERATIONS = 200_000
_MOST_UNROLLED_LINES = 1500
_MOST_LOOPED_LINES = 12_000


def _as_array(value: Any, count: int, kind: type) -> np.ndarray:
    """Converts nested lists, which may mix numbers with parameters, to one array."""
    if not isinstance(value, list | tuple):
        return as_items(value) if kind is object else np.asarray(value, float)
    parts = []
    for entry in value:
        part = _as_array(entry, count, kind)
        has_particles = part.shape[:1] == (count,)
        parts.append(part if has_particles else np.broadcast_to(part, (count, *part.shape)))
    return np.stack(parts, axis=1)


def _without_unit_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


@dataclasses.dataclass
class System:
    """A user's functions for a state space's matrices and its first state.

    The methods call one of those functions, or a traced copy of it, for `count` particles, and check
    what it returns. Each array that they give has a first axis of particles, which has length one
    if the particles share it. `kind` is `float` for numbers, and `object` for expressions.
    """

    function: Callable[..., Any]
    # "stationary", "diffuse", or a function that gives the first state's mean and covariance.
    start: str | Callable[..., Any]
    series: int
    # The names of the regressors, or None if the function takes none.
    exog: tuple[str, ...] | None
    # The first call sets this from the size of the transition matrix.
    states: int = 0

    def matrices(
        self, function: Callable[..., Any], p: Any, x: Any, count: int, kind: type = float
    ) -> Matrices:
        """Returns all the matrices at the regressors `x`, with zeros for any that are left out."""
        given = function(p) if self.exog is None else function(p, x)
        if not (isinstance(given, Mapping) and _REQUIRED <= given.keys() <= AXES.keys()):
            instead = f", not {', '.join(map(str, given))}" if isinstance(given, Mapping) else ""
            raise InputError(
                "system must return a dict of transition, design, state_cov and any of obs_cov, "
                f"state_intercept and obs_intercept{instead}"
            )
        matrices: Matrices = {}
        for name in AXES:
            if given.get(name) is None:
                matrices[name] = np.zeros((1, *self._shape_of(name)), kind)
            else:
                matrices[name] = self._check_shape(name, given[name], count, kind)
        return matrices

    def first_state(
        self, function: Callable[..., Any], p: Any, count: int, kind: type = float
    ) -> Matrices:
        """Returns the first state's mean and covariance."""
        given = function(p)
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError("start must return a pair: the first state's mean, and its covariance")
        return {
            name: self._check_shape(name, value, count, kind)
            for name, value in zip(START_AXES, given, strict=True)
        }

    def _shape_of(self, name: str) -> tuple[int, ...]:
        sizes = {"m": self.states, "n": self.series}
        return tuple(sizes[axis] for axis in (AXES | START_AXES)[name])

    def _check_shape(self, name: str, value: Any, count: int, kind: type) -> np.ndarray:
        """Returns a matrix in its full shape. The user may leave out axes of length one."""
        try:
            array = _as_array(value, count, kind)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
        has_particles = array.shape[:1] == (count,)
        given = array.shape[1:] if has_particles else array.shape
        if not self.states:
            self.states = given[0] if given else 1
        needed = self._shape_of(name)
        # Expressions need no check, since the function has been run on numbers first.
        if kind is float and _without_unit_axes(given) != _without_unit_axes(needed):
            for_each = " for each particle" if has_particles else ""
            states = "1 state" if self.states == 1 else f"{self.states} states"
            raise InputError(
                f"{name} has shape {given}{for_each}, but it must be {needed}, for {states} and "
                f"{self.series} series. What depends on p has the particles first"
            )
        return array.reshape(-1, *needed)


def _only_particle(matrices: Matrices) -> Matrices:
    return {name: matrix[0] for name, matrix in matrices.items()}


def _trace(system: System, inputs: Inputs, first_row: Floats, loops: bool) -> TracedSystem:
    blocks.looping.set(loops)
    allowance.set([_MOST_OPERATIONS])
    swap = Swapper()

    def matrices_at(row: np.ndarray) -> Matrices:
        x = Traced(row[2 * system.series :].copy(), system.exog or ())
        function = swap(system.function)
        return _only_particle(system.matrices(function, inputs.parameters(), x, 1, object))

    def run_once() -> Results:
        return [list(matrix.flat) for matrix in matrices_at(inputs.row).values()]

    at_first_row = matrices_at(first_row)
    at_any_row = {
        name: np.array(entries, object).reshape(at_first_row[name].shape)
        for name, entries in zip(AXES, over_branches(run_once), strict=True)
    }
    if callable(system.start):
        start = system.first_state(swap(system.start), inputs.parameters(), 1, object)
        at_first_row |= _only_particle(start)
    elif system.start == "diffuse":
        for name, axes in START_AXES.items():
            at_first_row[name] = np.zeros((system.states,) * len(axes), object)
    return TracedSystem(at_any_row, at_first_row, is_stationary=system.start == "stationary")


def write_system(
    system: System,
    name_parameters: NameParameters,
    names: tuple[str, ...],
    first_row: Floats,
    is_diffuse: np.ndarray,
) -> tuple[GeneratedSource, Form]:
    """Traces a state space, and writes its .cu file: unrolled if that is short, or else with loops.

    `is_diffuse` says which states start with an infinite variance.
    """

    def trace(loops: bool) -> TracedSystem:
        inputs = Inputs(len(names), name_parameters, len(first_row))
        return contextvars.copy_context().run(_trace, system, inputs, first_row, loops)

    # Only an unrolled trace shows which entries are always zero. So what it shows is kept, even if
    # its code then proves too long.
    nonzero = None
    with contextlib.suppress(TooLong):
        unrolled = trace(loops=False)
        are_zero = np.vectorize(is_zero, [bool])
        nonzero = {name: ~are_zero(matrix) for name, matrix in unrolled.at_any_row.items()}
        return write_traced_system(unrolled, nonzero, is_diffuse, names, _MOST_UNROLLED_LINES)
    looped = trace(loops=True)
    if nonzero is None:
        nonzero = {name: np.ones(matrix.shape, bool) for name, matrix in looped.at_any_row.items()}
    return write_traced_system(looped, nonzero, is_diffuse, names, _MOST_LOOPED_LINES)
