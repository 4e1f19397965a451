"""Writes a traced step as a model on the .cu contract, with a reverse pass for its gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import blocks
from .bodies import Body, Shared, as_row_matrix
from .nodes import Untraceable, as_number
from .reverse import NO_ADJOINT, Reverse
from .source import (
    ENTRY,
    GeneratedSource,
    constructor_lines,
    format_file,
    format_method,
    member_declarators,
)
from .trace import Trace

# The limit on the values in the model's members and its state. They are on a thread's stack, in a
# few copies, at 64 bytes a value.
_MOST_HELD = 24_000
# Where loops are allowed, a state with more values than this is assigned by one.
_LONGEST_UNROLLED_STATE = 32
# A method that does this many operations is not inlined into the engine's loop over observations.
_LARGE_METHOD = 400

_ROW = "const sp::Row<T>& row"
_ADJOINTS = "Adjoint& d, const sp::detail::GradientRows<T>& g"


class _StateAssignment:
    """Assigns the whole state. All the new values are computed before any old one is overwritten."""

    def __init__(self, body: Body, values: list[Any], has_loops: bool) -> None:
        self.body = body
        self._size = len(values)
        self._by_loop = has_loops and self._size > _LONGEST_UNROLLED_STATE
        if self._by_loop:
            self._names = [body.name(blocks.pack(np.array(values, object)).block)]
        else:
            self._names = [body.name(as_number(value)) for value in values]

    def lines(self) -> list[str]:
        """Returns the lines of the body, followed by the assignment."""
        if self._by_loop:
            state = as_row_matrix("state.s", self._size)
            return [*self.body.text(), f"sp::copy({state}, {self._as_matrix(self._names[0])});"]
        assignments = [f"state.s[{i}] = {name};" for i, name in enumerate(self._names)]
        return [*self.body.text(), *assignments]

    def seed(self, reverse: Reverse) -> None:
        """Passes the new state's adjoints to the values that it was made from, and clears them."""
        if self._by_loop:
            adjoints = as_row_matrix("d.s", self._size)
            if self._names[0] in self.body.shared.active:
                target = self._as_matrix(reverse.adjoint(self._names[0]))
                reverse.lines.append(f"sp::add({target}, {adjoints});")
            reverse.lines.append(f"sp::fill({adjoints}, 0);")
        else:
            for i, name in enumerate(self._names):
                reverse.add(name, f"d.s[{i}]")
            reverse.lines += [f"d.s[{i}] = {NO_ADJOINT};" for i in range(self._size)]

    def _as_matrix(self, array: str) -> str:
        return f"sp::matrix(const_cast<T*>({array}), 1, {self._size})"


class _StepWriter:
    """Writes the methods of one model, which share a constructor and one numbering of variables."""

    def __init__(self, trace: Trace, most_lines: int) -> None:
        self._trace = trace
        self.shared = Shared(most_lines)
        self._setup = Body(self.shared)
        self._start = _StateAssignment(self._new_body(), trace.start, trace.has_loops)
        observe = self._new_body()
        self._log_density = observe.name(as_number(trace.log_density))
        self._observe = _StateAssignment(observe, trace.next_state, trace.has_loops)
        self._states = len(trace.next_state)
        self._work_per_row = len(observe.lines) + self._states + sum(observe.arrays.values())
        self._qualifier = "SP_FN" if self._work_per_row < _LARGE_METHOD else "SP_LARGE_FN"

    def _new_body(self, renamed: dict[str, str] | None = None) -> Body:
        return Body(self.shared, self._setup, renamed)

    def struct_lines(self) -> list[str]:
        """Returns the inside of the model's struct."""
        forward = [*self._start_and_observe(), *self._cdf(), *self._simulate()]
        gradient = self._gradient()
        # Only now has everything been hoisted into the constructor.
        setup = self._setup
        held = self._states + len(setup.scalar_members) + sum(setup.array_members.values())
        if held > _MOST_HELD:
            raise Untraceable(
                f"it carries {held:,} values for each particle, and the limit is {_MOST_HELD:,}"
            )
        lines = [f"  static constexpr int interleave = {self._interleave(held)};"]
        if len(self._trace.draws) > 1:
            lines.append(f"  static constexpr int outcomes_per_row = {len(self._trace.draws)};")
        state_members = f" T s[{self._states}]; " if self._states else ""
        lines.append(f"  struct State {{{state_members}}};")
        return [*lines, *constructor_lines(setup), *forward, "", *gradient]

    def _interleave(self, held: int) -> int:
        """Chooses how many vectors of particles a CPU works on at once.

        More of them hide the latency of a short recursion, but a long one would run out of registers.
        """
        per_row = self._work_per_row
        in_setup = len(self._setup.lines) + sum(self._setup.arrays.values())
        if per_row + in_setup // 8 < 48:
            return 4
        if per_row + in_setup < 400 or (per_row < 100 and held < 2000):
            return 2
        return 1

    def _start_and_observe(self) -> list[str]:
        start = ["State state;", *self._start.lines(), "return state;"]
        observe = [*self._observe.lines(), f"return {self._log_density};"]
        return [
            *format_method("SP_FN State start() const", start),
            *format_method(f"{self._qualifier} T observe(State& state, {_ROW}) const", observe),
        ]

    def _cdf(self) -> list[str]:
        if self._trace.cdf is None:
            return []
        body = self._new_body()
        name = body.name(self._trace.cdf)
        head = f"{self._qualifier} T cdf(const State& state, {_ROW}) const"
        return format_method(head, [*body.text(), f"return {name};"], inline=False)

    def _simulate(self) -> list[str]:
        """Writes the method that draws the outcomes, and moves the state on as if it had seen them."""
        trace = self._trace
        count = len(trace.draws)
        if not count:
            return []
        drawing = self._new_body()
        stores = [
            f"drawn[{i}] = {drawing.name(as_number(draw))};" for i, draw in enumerate(trace.draws)
        ]
        lines = [*drawing.text(), *stores]

        # A read of one outcome goes to `drawn`. A loop over the row reads `seen`, a patched copy.
        renamed = {f"row[{i}]": f"drawn[{i}]" for i in range(count)} | {"row": "seen"}
        moving = _StateAssignment(self._new_body(renamed), trace.next_state, trace.has_loops)
        if any("seen" in line for line in moving.body.lines):
            loop = f"SP_NO_UNROLL for (int i = 0; i < {trace.columns}; ++i)"
            lines.append(f"T seen[{trace.columns}];")
            lines.append(f"{loop} seen[i] = i < {count} ? drawn[i] : row[i];")
        lines += moving.lines()

        arguments = f"State& state, {_ROW}, sp::Random<T>& random"
        if count > 1:
            head = f"{self._qualifier} void simulate({arguments}, T* drawn) const"
            return format_method(head, lines, inline=False)
        head = f"{self._qualifier} T simulate({arguments}) const"
        return format_method(head, ["T drawn[1];", *lines, "return drawn[0];"], inline=False)

    def _gradient(self) -> list[str]:
        """Writes `advance`, which only moves the state on, and the three reverse passes.

        The engine runs those of `observe`, from the last row to the first, then that of `start`, and
        last that of the constructor.
        """
        trace, setup, qualifier = self._trace, self._setup, self._qualifier
        advance = _StateAssignment(self._new_body(), trace.next_state, trace.has_loops)

        of_observe = Reverse(self._observe.body, setup.array_members)
        of_observe.add(self._log_density, "T(1)")
        self._observe.seed(of_observe)

        of_start = Reverse(self._start.body, setup.array_members)
        self._start.seed(of_start)

        of_setup = Reverse(setup, setup.array_members)
        for name, member in setup.scalar_members.items():
            of_setup.add(name, f"d.{member}", is_masked=True)

        adjoints = member_declarators(setup)
        if self._states:
            adjoints.insert(0, f"s[{self._states}]")
        reverse_head = f"{qualifier} void reverse(const State& state, {_ROW}, {_ADJOINTS}) const"
        return [
            "#if defined(SEQPOST_GRADIENT)",
            f"  struct Adjoint {{{''.join(f' T {adjoint};' for adjoint in adjoints)} }};",
            *format_method(
                f"{qualifier} void advance(State& state, {_ROW}) const", advance.lines()
            ),
            *format_method(reverse_head, of_observe.text()),
            *format_method(
                f"SP_FN void reverse_start({_ADJOINTS}) const", of_start.text(), inline=False
            ),
            *format_method(
                f"SP_FN void reverse_setup({_ADJOINTS}) const", of_setup.text(), inline=False
            ),
            "#endif",
        ]


def write_step(trace: Trace, names: Sequence[str], most_lines: int) -> GeneratedSource:
    """Returns the .cu file of a traced step. Raises `TooLong` if a method exceeds `most_lines`."""
    writer = _StepWriter(trace, most_lines)
    text = format_file(
        writer.struct_lines(), names, "model", [f"SEQPOST_MODEL({ENTRY}, Traced<T>)"]
    )
    return GeneratedSource(text, writer.shared.constants())
