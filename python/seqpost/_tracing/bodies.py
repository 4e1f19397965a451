"""Writes expressions and blocks as the lines of a C++ method.

In the generated code, `v1`, `v2`, ... are scalars, `b1`, `b2`, ... are arrays, and `c0`, `c1`, ...
are members that the constructor computes. The kernel's inputs are the parameters `p`, the `row`,
the constants `k` and the state `state.s`. Each statement is also recorded for the reverse pass.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from .blocks import Block, Call, Element, Loop, Pick, Slot, View, row_major_places, strides
from .nodes import COMPARISONS, LOOP, PARTICLE, RANDOM, ROW, STATE, Node, TooLong

_INFIX = ("+", "-", "*", "/", "&", "|", *COMPARISONS)
_PREFIX = {"!": "!", "negative": "-"}
# A longer array is declared as scratch memory, which keeps it off a CPU's stack.
_LONGEST_ON_STACK = 64
# The lines of each matrix routine, in terms of its result `out` and its operands `a` and `b`.
_ROUTINES = {
    "product": ["sp::multiply({out}, {a}, {b});"],
    "cholesky": ["sp::copy({out}, {a});", "sp::cholesky({out});"],
    "solve": ["sp::copy({work}, {a});", "sp::copy({out}, {b});", "sp::solve({work}, {out});"],
    "solve_lower": ["sp::copy({out}, {b});", "sp::solve_lower({a}, {out});"],
    "accumulate": ["sp::copy({out}, {a});", "sp::accumulate({out});"],
    "determinant": [
        "sp::copy({work}, {a});",
        "{{ const auto solved = sp::solve({work}, {work}.block(0, 0, 0, 0));",
        "  sp::set({out}(0, 0), solved.sign), sp::set({out}(0, 1), solved.log_size); }}",
    ],
}
# The square matrices of working space that a routine needs, here or in its reverse pass.
_WORKSPACES = {"solve": ["work"], "determinant": ["work", "inverse"]}


@dataclasses.dataclass
class Shared:
    """What all the methods of one model have in common."""

    # The limit on any one method's lines.
    most_lines: int
    # Whether the code is written for a team of threads, as csrc/include/seqpost/team.h describes.
    for_team: bool = False
    # The source of the numbers in variables' names.
    numbers: Iterator[int] = dataclasses.field(default_factory=itertools.count)
    # The tables that the kernel reads from `k`, and where each starts, by its contents.
    tables: list[np.ndarray] = dataclasses.field(default_factory=list)
    starts: dict[bytes, int] = dataclasses.field(default_factory=dict)
    # The names of the variables that depend on the parameters, and so have an adjoint.
    active: set[str] = dataclasses.field(default_factory=set)

    def start_of(self, table: np.ndarray) -> int:
        """Returns where a table starts among the constants, adding it if it is new."""
        flat = np.asarray(table, float).ravel()
        contents = flat.tobytes()
        if contents not in self.starts:
            self.starts[contents] = sum(map(len, self.tables))
            self.tables.append(flat)
        return self.starts[contents]

    def constants(self) -> Floats:
        """Returns all the tables, one after another."""
        return np.concatenate([np.empty(0), *self.tables])


class ScalarStatement(NamedTuple):
    """The record of `name = op(*args)`.

    For the op "read", the args are an array, an index and, if that may be invalid, a test of it.
    """

    name: str
    op: str
    args: tuple[str, ...]


class LoopStatement(NamedTuple):
    """The record of nested loops, whose `body` computes `value` and stores it in `array[place]`."""

    heads: list[str]
    body: "Body"
    value: str
    array: str
    place: str


class Matrix(NamedTuple):
    """A matrix within an array. The `layout` lists its shape, its first place and its strides."""

    array: str
    layout: str

    def text(self, array: str | None = None) -> str:
        """Returns the C++ for this matrix, or for one with the same layout in another array."""
        if self.array in ("row", "k"):
            return f"sp::Matrix<const Real*>{{{self.array}.data(), {self.layout}}}"
        return f"sp::Matrix<T*>{{&{array or self.array}[0], {self.layout}}}"


class CallStatement(NamedTuple):
    """The record of a call to a matrix routine, with each matrix under its name in `_ROUTINES`."""

    routine: str
    matrices: dict[str, Matrix]


def _literal(value: float) -> str:
    if math.isfinite(value):
        return f"T({value!r})"
    if math.isnan(value):
        return "T(sp::not_a_number)"
    return "T(sp::infinity)" if value > 0 else "T(-sp::infinity)"


def _matrix_at(array: str, places: np.ndarray) -> Matrix:
    layout = (*places.shape, places[0, 0], *(strides(places) or ()))
    return Matrix(array, ", ".join(map(str, layout)))


def declaration(name: str, size: int) -> str:
    """Returns the C++ that declares an array."""
    return f"SP_SCRATCH T {name}[{size}];" if size > _LONGEST_ON_STACK else f"T {name}[{size}];"


def as_row_matrix(name: str, size: int) -> str:
    """Returns the C++ that views a whole array as a matrix of one row."""
    return f"sp::matrix(&{name}[0], 1, {size})"


def loop_lines(heads: list[str], lines: list[str]) -> list[str]:
    """Returns the C++ of nested loops around these lines."""
    return [" ".join([*heads, "{"]), *(f"  {line}" for line in lines), "}"]


def _shared_loop_lines(places: np.ndarray, heads: list[str], lines: list[str]) -> list[str]:
    """Returns the same for a team, whose threads share the outer loop if no two would store alike."""
    axes = [axis for axis, size in enumerate(places.shape) if size > 1]
    opening = "sp::once<T>([&]() SP_LAMBDA {"
    if axes:
        turns = [set(turn.flat) for turn in np.moveaxis(places, axes[0], 0)[..., None]]
        if sum(map(len, turns)) == len(set(places.flat)):
            opening = (
                f"sp::for_each<T>({len(turns)}, [&]([[maybe_unused]] int i{axes[0]}) SP_LAMBDA {{"
            )
            heads = heads[1:]
    return [opening, *(f"  {line}" for line in loop_lines(heads, lines)), "});"]


class Body:
    """Collects the lines of one method, or of one loop within it.

    Work is hoisted out of a body where that saves repeating it. A method leaves what depends only
    on the parameters to `setup`, the body of the constructor. A loop leaves what is the same in
    every turn to `outer`, the body around it. `renamed` redirects reads of the kernel's inputs.
    """

    def __init__(
        self,
        shared: Shared,
        setup: "Body | None" = None,
        renamed: Mapping[str, str] | None = None,
        outer: "Body | None" = None,
    ) -> None:
        self.shared = shared
        self._setup = setup
        self._renamed = renamed or {}
        self._outer = outer
        self.lines: list[str] = []
        self.record: list[ScalarStatement | LoopStatement | CallStatement] = []
        # The size of each array that the lines fill.
        self.arrays: dict[str, int] = {}
        # Only the constructor has these two: the member that keeps each of its scalars for other
        # methods, and the size of each array that is itself a member.
        self.scalar_members: dict[str, str] = {}
        self.array_members: dict[str, int] = {}
        self._names_by_id: dict[int, str] = {}
        # Equal expressions share one variable.
        self._names_by_text: dict[str, str] = {}
        # Holding each value that has a name keeps its id from being reused.
        self._alive: list[Any] = []

    def name(self, value: Any) -> str:
        """Returns the C++ name of a value, after adding any lines that are needed to compute it."""
        if not isinstance(value, Node | Block):
            return _literal(float(value))
        self._alive.append(value)
        # The graph may be deeper than Python's limit on recursion.
        stack = [value]
        while stack:
            top = stack[-1]
            if id(top) in self._names_by_id:
                stack.pop()
                continue
            unnamed = [given for given in self._inputs(top) if id(given) not in self._names_by_id]
            if unnamed:
                stack += reversed(unnamed)
                continue
            name = self._define(top)
            self._names_by_id[id(top)] = name
            if top.needs & PARTICLE and (isinstance(top, Block) or not top.is_mask):
                self.shared.active.add(name)
        return self._names_by_id[id(value)]

    def text(self, members: Collection[str] = ()) -> list[str]:
        """Returns the lines, after a declaration of each array that is not one of `members`."""
        local = [(name, size) for name, size in self.arrays.items() if name not in members]
        if self.shared.for_team:
            return [f"sp::Scratch<T, {size}> {name};" for name, size in local] + self.lines
        return [declaration(name, size) for name, size in local] + self.lines

    def _is_hoisted(self, value: Node | Block) -> bool:
        """Says whether the value is computed in the outer body or in the constructor."""
        if self._outer:
            return not value.needs & LOOP
        if not self._setup or value.needs & (ROW | STATE | RANDOM):
            return False
        return isinstance(value, Block) or not value.is_mask  # A member cannot hold a mask.

    def _inputs(self, value: Node | Block) -> list[Any]:
        """Lists what must have a name in this body before the value can be defined."""
        if self._is_hoisted(value):
            return []
        if isinstance(value, Block):
            return [given for statement in value.statements for given in statement.inputs]
        if isinstance(value, Element):
            return [value.block]
        inputs = [arg for arg in value.args if isinstance(arg, Node)]
        return [value.view.block, *inputs] if isinstance(value, Pick | Slot) else inputs

    def _define(self, value: Node | Block) -> str:
        """Writes a value whose inputs all have names, and returns its own."""
        if isinstance(value, Block) and value.name:
            return self._renamed.get(value.name, value.name)
        if isinstance(value, Block) and value.numbers is not None:
            return "k"
        if not self._is_hoisted(value):
            return self._write_block(value) if isinstance(value, Block) else self._write_node(value)
        if self._outer:
            return self._outer.name(value)
        assert self._setup
        name = self._setup.name(value)
        if isinstance(value, Block):
            self._setup.array_members[name] = value.size
            return name
        members = self._setup.scalar_members
        return members.setdefault(name, f"c{len(members)}")

    def _add(self, *lines: str) -> None:
        self.lines += lines
        if len(self.lines) > self.shared.most_lines:
            raise TooLong(f"it takes more than {self.shared.most_lines:,} operations")

    # Scalars.

    def _write_node(self, node: Node) -> str:
        op = node.op
        args = tuple(map(self.name, node.args))
        kind = "auto" if node.is_mask else "T"
        is_random = op.startswith("random.")
        if isinstance(node, Element | Slot | Pick):
            op, args = "read", self._address(node)
            text = self._read(node, *args)
        elif op == "place":
            kind, text = "int", f"sp::place_of({args[0]}, {node.args[1]})"
        elif op in _INFIX:
            text = f" {op} ".join(args)
        elif op in _PREFIX:
            text = _PREFIX[op] + args[0]
        else:
            function = op if is_random else f"sp::{op}"
            text = f"{function}({', '.join(args)})"
        # Two random draws are different values, though their text is the same.
        if is_random or text not in self._names_by_text:
            name = f"v{next(self.shared.numbers)}"
            self._names_by_text[text] = name
            self.record.append(ScalarStatement(name, op, args))
            self._add(f"const {kind} {name} = {text};")
        return self._names_by_text[text]

    def _read(self, node: Node, array: str, index: str, is_valid: str = "") -> str:
        """Returns the C++ that reads a leaf of the graph from its address."""
        if array in ("p", "row", "k") and not isinstance(node, Element):
            # A loop's index is known to be in range, and a pick's is tested below.
            text = f"{array}.unchecked({index})"
        else:
            text = self._renamed.get(f"{array}[{index}]", f"{array}[{index}]")
        if is_valid:
            text = f"{is_valid} ? {text} : T(sp::not_a_number)"
        # Blocks hold truth values as numbers.
        return f"{text} != T(0)" if node.is_mask else text

    def _address(self, node: Element | Slot | Pick) -> tuple[str, ...]:
        """Returns the C++ of a leaf's array and index, and for a pick a test that that is valid."""
        if isinstance(node, Element):
            return node.block.name or self.name(node.block), str(node.place)
        array, places = self.name(node.view.block), self._places(node.view)
        if isinstance(node, Slot):
            return array, self._loop_index(places)
        position, steps = self.name(node.args[0]), strides(places)
        assert steps
        return array, f"{places[0]} + {steps[0]} * {position}", f"{position} >= 0"

    def _places(self, view: View) -> np.ndarray:
        """Returns a view's places in its C++ array, which for a table of numbers is all of `k`."""
        numbers = view.block.numbers
        return view.places if numbers is None else view.places + self.shared.start_of(numbers)

    def _loop_index(self, places: np.ndarray) -> str:
        """Returns the C++ for the place that the loop's counters `i0`, `i1`, ... have reached."""
        steps = strides(places)
        if steps is None:  # No formula gives these places, so they are looked up in a table.
            entries = self.shared.start_of(places) + row_major_places(places.shape)
            return f"int(k.data()[{self._loop_index(entries)}])"
        terms = [f"{step} * i{axis}" for axis, step in enumerate(steps) if step]
        return " + ".join([str(places.flat[0]), *terms])

    # Arrays.

    def _new_array(self, size: int) -> str:
        name = f"b{next(self.shared.numbers)}"
        self.arrays[name] = size
        return name

    def _write_block(self, block: Block) -> str:
        name = self._new_array(block.size)
        for statement in block.statements:
            if isinstance(statement, Call):
                self._write_call(name, statement)
                continue
            if statement.adds:
                self._add(f"sp::fill({as_row_matrix(name, block.size)}, 0);")
            self._write_loop(name, statement)
        return name

    def _write_loop(self, array: str, loop: Loop) -> None:
        body = Body(self.shared, renamed=self._renamed, outer=self)
        value = body.name(loop.body)
        index = self._loop_index(loop.places)
        heads = [
            f"SP_NO_UNROLL for (int i{axis} = 0; i{axis} < {size}; ++i{axis})"
            for axis, size in enumerate(loop.places.shape)
            if size > 1
        ]
        self.record.append(LoopStatement(heads, body, value, array, index))
        assign = "+=" if loop.adds else "="
        lines = [*body.lines, f"{array}[{index}] {assign} {value};"]
        if self.shared.for_team:
            self._add(*_shared_loop_lines(loop.places, heads, lines))
        else:
            self._add(*loop_lines(heads, lines))

    def _write_call(self, array: str, call: Call) -> None:
        matrices = {"out": _matrix_at(array, call.places)}
        for role, view in zip(("a", "b"), call.operands, strict=False):
            matrices[role] = _matrix_at(self.name(view.block), self._places(view))
        side = len(call.operands[0].places)
        for role in _WORKSPACES.get(call.routine, ()):
            matrices[role] = _matrix_at(self._new_array(side**2), row_major_places((side, side)))
        self.record.append(CallStatement(call.routine, matrices))
        texts = {role: matrix.text() for role, matrix in matrices.items()}
        self._add(*(line.format(**texts) for line in _ROUTINES[call.routine]))
