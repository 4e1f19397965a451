"""Writes expressions and blocks as the lines of a method, and records them for the reverse pass."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .blocks import Block, Call, Element, Loop, Pick, Slot, View, strides
from .nodes import COMPARISONS, LOOP, PARTICLE, RANDOM, ROW, STATE, Node, TooLong

_INFIX = ("+", "-", "*", "/", "&", "|", *COMPARISONS)
# A longer array is not put on the stack.
_LONGEST_PLAIN = 64
# The lines of each routine, in its result `out`, its operands `a` and `b`, and a square of `work`.
_ROUTINES = {
    "product": ["sp::multiply({out}, {a}, {b});"],
    "cholesky": ["sp::copy({out}, {a});", "sp::cholesky({out});"],
    "solve": ["sp::copy({work}, {a});", "sp::copy({out}, {b});", "sp::solve({work}, {out});"],
    "solve_lower": ["sp::copy({out}, {b});", "sp::solve_lower({a}, {out});"],
    "accumulate": ["sp::copy({out}, {a});", "sp::accumulate({out});"],
    "determinant": [
        "sp::copy({work}, {a});",
        "{{ const auto found = sp::solve({work}, {work}.block(0, 0, 0, 0));",
        "  {out}(0, 0) = found.sign, {out}(0, 1) = found.log_size; }}",
    ],
}


@dataclasses.dataclass
class Shared:
    """What all the methods of one model have in common."""

    most_lines: int
    numbers: "itertools.count[int]" = dataclasses.field(default_factory=itertools.count)
    # The constants that the kernel is given, and where each table of them starts.
    tables: list[np.ndarray] = dataclasses.field(default_factory=list)
    starts: dict[bytes, int] = dataclasses.field(default_factory=dict)
    # The names of whatever depends on the parameters.
    active: set[str] = dataclasses.field(default_factory=set)

    def start_of(self, table: np.ndarray) -> int:
        flat = np.asarray(table, float).ravel()
        if flat.tobytes() not in self.starts:
            self.starts[flat.tobytes()] = sum(map(len, self.tables))
            self.tables.append(flat)
        return self.starts[flat.tobytes()]


class Defined(NamedTuple):
    """A scalar. One that is read from memory has the array and the index as `args`, and any guard."""

    name: str
    op: str
    args: tuple[str, ...]


class Looped(NamedTuple):
    heads: list[str]
    body: "Body"
    value: str
    array: str
    place: str


class Matrix(NamedTuple):
    array: str
    layout: str

    def text(self, array: str | None = None) -> str:
        pointer = {"row": "row.data()", "k": "k.data()"}.get(self.array)
        kind = "const Real*" if pointer else "T*"
        return f"sp::Matrix<{kind}>{{{pointer or array or self.array}, {self.layout}}}"


class Called(NamedTuple):
    routine: str
    matrices: dict[str, Matrix]


def literal(value: float) -> str:
    if math.isfinite(value):
        return f"T({value!r})"
    return "T(sp::not_a_number)" if math.isnan(value) else f"T({'-' * (value < 0)}sp::infinity)"


def declared(name: str, size: int) -> str:
    return f"{'SP_SCRATCH ' * (size > _LONGEST_PLAIN)}T {name}[{size}];"


def whole(name: str, size: int) -> str:
    return f"sp::matrix(&{name}[0], 1, {size})"


class Body:
    """What depends only on the parameters is left to `setup`, and in a loop what is fixed to `outer`."""

    def __init__(
        self,
        shared: Shared,
        setup: "Body | None" = None,
        renamed: Mapping[str, str] | None = None,
        outer: "Body | None" = None,
    ) -> None:
        self.shared, self._setup, self._renamed, self._outer = shared, setup, renamed or {}, outer
        self.lines: list[str] = []
        self.record: list[Defined | Looped | Called] = []
        self.arrays: dict[str, int] = {}
        # Of the setup: the model's member for each scalar, and the arrays that are members.
        self.members: dict[str, str] = {}
        self.kept: dict[str, int] = {}
        self._names: dict[int, str] = {}
        self._by_text: dict[str, str] = {}
        self._alive: list[Any] = []

    def _is_elsewhere(self, value: Node | Block) -> bool:
        if self._outer:
            return not value.needs & LOOP
        is_fixed = not value.needs & (ROW | STATE | RANDOM)
        return bool(self._setup) and is_fixed and (isinstance(value, Block) or not value.is_mask)

    def _inputs(self, value: Node | Block) -> list[Any]:
        if self._is_elsewhere(value):
            return []
        if isinstance(value, Block):
            return [given for statement in value.statements for given in statement.inputs]
        if isinstance(value, Element):
            return [value.block]
        own = [value.view.block] if isinstance(value, Pick | Slot) else []
        return [*own, *(arg for arg in value.args if isinstance(arg, Node))]

    def name(self, value: Any) -> str:
        if not isinstance(value, Node | Block):
            return literal(float(value))
        self._alive.append(value)  # So that nothing else takes its id.
        stack = [value]
        while stack:
            if id(top := stack[-1]) in self._names:
                stack.pop()
            elif waiting := [given for given in self._inputs(top) if id(given) not in self._names]:
                stack += waiting[::-1]
            else:
                self._names[id(top)] = name = self._define(top)
                if top.needs & PARTICLE and (isinstance(top, Block) or not top.is_mask):
                    self.shared.active.add(name)
        return self._names[id(value)]

    def _define(self, value: Node | Block) -> str:
        if isinstance(value, Block) and (value.name or value.numbers is not None):
            return self._renamed.get(value.name, value.name or "k")
        if self._is_elsewhere(value):
            if self._outer:
                return self._outer.name(value)
            assert self._setup
            name, members = self._setup.name(value), self._setup.members
            if isinstance(value, Node):
                return members.setdefault(name, f"c{len(members)}")
            self._setup.kept[name] = value.size
            return name
        return self._block(value) if isinstance(value, Block) else self._scalar(value)

    def _scalar(self, node: Node) -> str:
        op, kind = node.op, "auto" if node.is_mask else "T"
        args = tuple(map(self.name, node.args))
        if isinstance(node, Element | Slot | Pick):
            op, args = "read", self._address(node)
            text = self._read(args[0], args[1], isinstance(node, Element))
            text = f"{args[2]} ? {text} : T(sp::not_a_number)" if args[2:] else text
            text += " != T(0)" * node.is_mask
        elif op == "place":
            kind, text = "int", f"sp::place_of({args[0]}, {node.args[1]})"
        elif op in _INFIX:
            text = f" {op} ".join(args)
        elif op in ("!", "negative"):
            text = f"{'!' if op == '!' else '-'}{args[0]}"
        else:
            text = f"{'' if op.startswith('random.') else 'sp::'}{op}({', '.join(args)})"
        if text not in self._by_text or text.startswith("random."):
            self._by_text[text] = name = f"v{next(self.shared.numbers)}"
            self.record.append(Defined(name, op, args))
            self._add(f"const {kind} {name} = {text};")
        return self._by_text[text]

    def _add(self, *lines: str) -> None:
        self.lines += lines
        if len(self.lines) > self.shared.most_lines:
            raise TooLong(f"it takes more than {self.shared.most_lines:,} operations")

    def _read(self, array: str, index: str, is_checked: bool) -> str:
        text = f"{array}[{index}]"
        if is_checked or array not in ("p", "row", "k"):
            return self._renamed.get(text, text)
        return f"{array}.unchecked({index})"

    def _address(self, node: Element | Slot | Pick) -> tuple[str, ...]:
        if isinstance(node, Element):
            return node.block.name or self.name(node.block), str(node.place)
        array, places = self.name(node.view.block), self._places(node.view)
        if isinstance(node, Slot):
            return array, self._index(places)
        place, steps = self.name(node.args[0]), strides(places)
        assert steps
        return array, f"{places[0]} + {steps[0]} * {place}", f"{place} >= 0"

    def _places(self, view: View) -> np.ndarray:
        numbers = view.block.numbers
        return view.places if numbers is None else view.places + self.shared.start_of(numbers)

    def _index(self, places: np.ndarray) -> str:
        """At the loop's counters: evenly spaced, or else from a table."""
        if (steps := strides(places)) is None:
            table = self.shared.start_of(places) + np.arange(places.size).reshape(places.shape)
            return f"int(k.data()[{self._index(table)}])"
        terms = [f"{step} * i{axis}" for axis, step in enumerate(steps) if step]
        return " + ".join([str(places.flat[0]), *terms])

    def _array(self, size: int) -> str:
        self.arrays[name := f"b{next(self.shared.numbers)}"] = size
        return name

    def _block(self, block: Block) -> str:
        name = self._array(block.size)
        for statement in block.statements:
            if isinstance(statement, Call):
                self._call(name, statement)
            else:
                self._add(*[f"sp::fill({whole(name, block.size)}, 0);"] * statement.adds)
                self._loop(name, statement)
        return name

    def _loop(self, array: str, loop: Loop) -> None:
        body = Body(self.shared, renamed=self._renamed, outer=self)
        value, index = body.name(loop.body), self._index(loop.places)
        heads = [
            f"SP_NO_UNROLL for (int i{axis} = 0; i{axis} < {size}; ++i{axis})"
            for axis, size in enumerate(loop.places.shape)
            if size > 1
        ]
        self.record.append(Looped(heads, body, value, array, index))
        self._add(*nested(heads, [*body.lines, f"{array}[{index}] {'+' * loop.adds}= {value};"]))

    def _call(self, array: str, call: Call) -> None:
        def matrix(name: str, places: np.ndarray) -> Matrix:
            numbers = (*places.shape, places[0, 0], *(strides(places) or ()))
            return Matrix(name, ", ".join(map(str, numbers)))

        matrices = {"out": matrix(array, call.places)}
        for key, view in zip("ab", call.operands, strict=False):
            matrices[key] = matrix(self.name(view.block), self._places(view))
        side = len(call.operands[0].places)
        for key in {"solve": ["work"], "determinant": ["work", "inverse"]}.get(call.routine, ()):
            matrices[key] = matrix(self._array(side**2), np.arange(side**2).reshape(side, side))
        self.record.append(Called(call.routine, matrices))
        texts = {key: found.text() for key, found in matrices.items()}
        self._add(*(line.format(**texts) for line in _ROUTINES[call.routine]))

    def text(self, members: Mapping[str, int] | None = None) -> list[str]:
        """The lines, after the arrays that they fill, unless those are `members`."""
        own = [declared(*array) for array in self.arrays.items() if array[0] not in (members or ())]
        return own + self.lines


def nested(heads: list[str], lines: list[str]) -> list[str]:
    return [" ".join([*heads, "{"]), *(f"  {line}" for line in lines), "}"]
