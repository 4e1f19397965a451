"""Arrays that stay arrays in the kernel: blocks of memory, and the loops and calls that fill them.

Each element of a traced array is a reference to a place in some block. NumPy slices, transposes and
joins those references as it would numbers, so no such operation needs code here. An arithmetic
operation then looks at which places its operands refer to, and becomes one loop over them.
"""

import contextvars
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .nodes import (
    LOOP,
    PARTICLE,
    RANDOM,
    Node,
    Untraceable,
    apply,
    as_number,
    is_truth,
    needs_of,
    select,
)

# Whether long arrays become loops. If not, every operation is unrolled, which is quickest to run.
looping: contextvars.ContextVar[bool] = contextvars.ContextVar("looping", default=False)
# An array with fewer elements than this is always unrolled.
_SHORTEST_LOOP = 12
# An index that differs between particles costs one `select` for each value that it might pick.
_MOST_SELECTED = 64


def is_long(size: int) -> bool:
    """Says whether an operation on so many elements is to be written as a loop."""
    return looping.get() and size >= _SHORTEST_LOOP


@dataclasses.dataclass(eq=False)
class Block:
    """An array in the kernel's memory, of one of three kinds.

    A block with a `name` is an input of the kernel, such as the parameters `p`. One with `numbers`
    is a table of constants. Any other is filled by its `statements`.
    """

    size: int
    statements: list["Loop | Call"] = dataclasses.field(default_factory=list)
    needs: int = 0
    name: str = ""
    numbers: np.ndarray | None = None
    is_mask: bool = False

    def elements(self, shape: tuple[int, ...]) -> np.ndarray:
        """Returns an array of this shape that refers to each of the block's places in turn."""
        references = np.empty(self.size, object)
        references[:] = [Element(self, place, self.needs) for place in range(self.size)]
        return references.reshape(shape)


class View(NamedTuple):
    """An array whose elements all lie in one block, at these `places`."""

    block: Block
    places: np.ndarray
    needs: int


class Element(Node):
    """The value at a fixed place in a block."""

    __slots__ = ("block", "place")

    def __init__(self, block: Block, place: int, needs: int) -> None:
        super().__init__("element", needs=needs)
        self.block = block
        self.place = place

    @property
    def is_mask(self) -> bool:
        return self.block.is_mask


class Slot(Node):
    """The element of a view that a loop has reached."""

    __slots__ = ("view",)

    def __init__(self, view: View) -> None:
        super().__init__("slot", needs=view.needs | LOOP)
        self.view = view

    @property
    def is_mask(self) -> bool:
        return self.view.block.is_mask


class Pick(Node):
    """The element of an evenly spaced view at a computed index, which all particles share."""

    __slots__ = ("view",)

    def __init__(self, view: View, index: Node) -> None:
        place = Node("place", (index, len(view.places)))
        super().__init__("pick", (place,), view.needs)
        self.view = view


@dataclasses.dataclass(eq=False)
class Loop:
    """A statement that stores `body` at each of a block's `places`, or with `adds` adds it there."""

    places: np.ndarray
    body: Any
    adds: bool = False

    @functools.cached_property
    def inputs(self) -> list[Any]:
        """The blocks and the scalars that must be computed before the loop starts."""
        inputs: list[Any] = []
        seen: set[int] = set()
        stack = [self.body]
        while stack:
            node = stack.pop()
            if not isinstance(node, Node) or id(node) in seen:
                continue
            seen.add(id(node))
            if isinstance(node, Slot):
                inputs.append(node.view.block)
            elif node.needs & LOOP:
                stack += node.args
            else:
                inputs.append(node)
        return inputs


class Call(NamedTuple):
    """A statement that fills a block's `places` by a routine of csrc/include/seqpost/linear.h."""

    routine: str
    places: np.ndarray
    operands: tuple[View, ...]

    @property
    def inputs(self) -> list[Any]:
        """The blocks that must be computed before the call."""
        return [view.block for view in self.operands]


def strides(places: np.ndarray) -> list[int] | None:
    """Returns the distance between neighbours along each axis, or None if it is not constant."""
    first = places.flat[0]
    # An axis of length one has no second element, and gets a stride of zero.
    neighbours = np.diag([int(length > 1) for length in places.shape])
    steps = [int(places[tuple(neighbour)] - first) for neighbour in neighbours]
    counters: tuple[np.ndarray, ...] = np.indices(places.shape, sparse=True)
    even = first + sum(step * counter for step, counter in zip(steps, counters, strict=True))
    return steps if (even == places).all() else None


def row_major_places(shape: tuple[int, ...]) -> np.ndarray:
    """Returns the places 0, 1, 2, ... in an array of this shape."""
    return np.arange(math.prod(shape)).reshape(shape)


def view_of(items: np.ndarray) -> View:
    """Returns a view of these items, which are first copied if they are not all in one block."""
    flat = items.ravel().tolist()
    if not any(isinstance(item, Node) for item in flat):
        table = Block(len(flat), numbers=np.array(flat, float), is_mask=all(map(is_truth, flat)))
        return View(table, row_major_places(items.shape), 0)
    first = flat[0]
    if all(isinstance(item, Element) and item.block is first.block for item in flat):
        places = np.array([item.place for item in flat]).reshape(items.shape)
        return View(first.block, places, _combined_needs(flat))
    return pack(items)


def _evenly_spaced_view(items: np.ndarray) -> View:
    """Returns a view of these items that has constant strides, copying them if need be."""
    view = view_of(items)
    return pack(items) if strides(view.places) is None else view


def _combined_needs(values: list[Any]) -> int:
    return functools.reduce(int.__or__, set(map(needs_of, values)), 0)


def pack(items: np.ndarray) -> View:
    """Copies these items into a new block, with one loop for each source that they come from."""
    flat = items.ravel()
    places_by_source: dict[int, list[int]] = {}
    for place, item in enumerate(flat):
        source = item.block if isinstance(item, Element) else item
        key = id(source) if isinstance(item, Node) else 0  # All the constants are one source.
        places_by_source.setdefault(key, []).append(place)

    block = Block(flat.size, needs=_combined_needs(flat.tolist()), is_mask=all(map(is_truth, flat)))
    all_places = row_major_places(items.shape)
    for places in places_by_source.values():
        targets = np.array(places) if len(places_by_source) > 1 else all_places
        value = loop_operand(flat[targets], targets.shape)
        block.statements.append(Loop(targets, as_number(value)))
    return View(block, all_places, block.needs)


def loop_operand(items: np.ndarray, shape: tuple[int, ...]) -> Any:
    """Returns what stands for these items in a loop of this shape: their one value, or a slot."""
    first = items.flat[0]
    is_constant = not isinstance(first, Node)
    if all(item is first or (is_constant and item == first) for item in items.flat):
        return first
    view = view_of(items)
    return Slot(view._replace(places=np.broadcast_to(view.places, shape)))


def map_in_loop(function: Callable[..., Any], arrays: list[np.ndarray]) -> np.ndarray:
    """Applies a function of scalars to broadcast arrays, tracing it only once, as a loop's body."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    operands = [loop_operand(array, shape) for array in arrays]
    body = function(*operands)
    for array, operand in zip(arrays, operands, strict=True):
        if body is operand:  # The function changed nothing, so no loop is needed.
            return np.broadcast_to(array, shape).copy()
    if not needs_of(body) & LOOP:
        return np.full(shape, body, object)
    loop = Loop(row_major_places(shape), as_number(body))
    block = Block(loop.places.size, [loop], body.needs & ~LOOP, is_mask=body.is_mask)
    return block.elements(shape)


def sum_in_loop(body: Any, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns an array of this shape, to which a loop adds its body at each of `places`."""
    loop = Loop(places, as_number(body), adds=True)
    return Block(math.prod(shape), [loop], needs_of(body) & ~LOOP).elements(shape)


def call_routine(routine: str, shape: tuple[int, int], *matrices: np.ndarray) -> np.ndarray:
    """Calls a matrix routine, whose result has this shape, for each matrix of broadcast stacks."""
    stacks = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    places = row_major_places((*stacks, *shape))
    block = Block(places.size)
    for stack in np.ndindex(stacks):
        views = []
        for matrix in matrices:
            items = np.broadcast_to(matrix, (*stacks, *matrix.shape[-2:]))[stack]
            view = _evenly_spaced_view(items)
            if view.block.name == "p":
                # The routines need a particle's parameters side by side, and on a GPU they are not.
                view = pack(items)
            views.append(view)
            block.needs |= view.needs
        block.statements.append(Call(routine, places[stack], tuple(views)))
    return block.elements(places.shape)


def look_up(table: np.ndarray, index: Any) -> Any:
    """Returns table[index], for an index that may itself be an expression."""
    if not isinstance(index, Node):
        return table[int(index)]
    index = as_number(index)
    if not index.needs & (PARTICLE | RANDOM):
        return Pick(_evenly_spaced_view(table), index)
    if len(table) > _MOST_SELECTED:
        raise Untraceable(f"it picks from {len(table)} values by an index that the state holds")
    picked: Any = math.nan
    for place, value in enumerate(table):
        picked = select(apply("==", index, place), as_number(value), picked)
    return picked
