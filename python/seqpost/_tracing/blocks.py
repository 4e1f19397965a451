"""Arrays that stay arrays in the kernel: blocks of memory, and the loops and calls that fill them.

A traced array holds a reference to each of its elements, so NumPy itself does all the rearranging.
An operation then finds the pattern in its operands' references, and becomes one loop over it.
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
_LONG = 12


def is_long(size: int) -> bool:
    return looping.get() and size >= _LONG


@dataclasses.dataclass(eq=False)
class Block:
    """With a `name` it is the kernel's input, and with `numbers` a table of constants."""

    size: int
    statements: list["Loop | Call"] = dataclasses.field(default_factory=list)
    needs: int = 0
    name: str = ""
    numbers: np.ndarray | None = None
    is_mask: bool = False

    def elements(self, shape: tuple[int, ...]) -> np.ndarray:
        found = np.empty(self.size, object)
        found[:] = [Element(self, place, self.needs) for place in range(self.size)]
        return found.reshape(shape)


class View(NamedTuple):
    block: Block
    places: np.ndarray
    needs: int

    def steps(self) -> list[int] | None:
        """The stride along each axis, if the places are evenly spaced."""
        return strides(self.places)


class Element(Node):
    __slots__ = ("block", "place")

    def __init__(self, block: Block, place: int, needs: int) -> None:
        self.op, self.args, self.needs, self.block, self.place = "element", (), needs, block, place

    @property
    def is_mask(self) -> bool:
        return self.block.is_mask


class Slot(Node):
    """A loop's current element of a view."""

    __slots__ = ("view",)

    def __init__(self, view: View) -> None:
        super().__init__("slot", needs=view.needs | LOOP)
        self.view = view

    @property
    def is_mask(self) -> bool:
        return self.view.block.is_mask


class Pick(Node):
    """The element of an evenly spaced view at an index that all particles share."""

    __slots__ = ("view",)

    def __init__(self, view: View, index: Node) -> None:
        super().__init__("pick", (Node("place", (index, len(view.places))),), view.needs)
        self.view = view


@dataclasses.dataclass(eq=False)
class Loop:
    """Puts `body` at each of `places`, or adds it there."""

    places: np.ndarray
    body: Any
    adds: bool = False

    @functools.cached_property
    def inputs(self) -> list[Any]:
        """The blocks and the scalars that must be ready before it."""
        found, seen, stack = list[Any](), set[int](), [self.body]
        while stack:
            if isinstance(node := stack.pop(), Node) and id(node) not in seen:
                seen.add(id(node))
                if isinstance(node, Slot):
                    found.append(node.view.block)
                elif node.needs & LOOP:
                    stack += node.args
                else:
                    found.append(node)
        return found


class Call(NamedTuple):
    """A routine of csrc/include/seqpost/linear.h, on evenly spaced matrices."""

    routine: str
    places: np.ndarray
    operands: tuple[View, ...]

    @property
    def inputs(self) -> list[Any]:
        return [view.block for view in self.operands]


def strides(places: np.ndarray) -> list[int] | None:
    first, corner = places.flat[0], np.zeros(places.ndim, int)
    units = np.eye(places.ndim, dtype=int) * (np.array(places.shape, int) > 1)
    steps = [int(places[tuple(corner + unit)] - first) for unit in units]
    grids: tuple[np.ndarray, ...] = np.indices(places.shape, sparse=True)
    even = first + sum(step * grid for step, grid in zip(steps, grids, strict=True))
    return steps if (even == places).all() else None


def in_order(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(int(np.prod(shape))).reshape(shape)


def view_of(items: np.ndarray) -> View:
    """Where these elements are, once they are all in one block."""
    flat = items.ravel().tolist()
    if not any(isinstance(item, Node) for item in flat):
        block = Block(len(flat), numbers=np.array(flat, float), is_mask=all(map(is_truth, flat)))
        return View(block, in_order(items.shape), 0)
    first = flat[0]
    if all(isinstance(item, Element) and item.block is first.block for item in flat):
        places = np.array([item.place for item in flat]).reshape(items.shape)
        return View(first.block, places, _needs(flat))
    return packed(items)


def _needs(values: list[Any]) -> int:
    return functools.reduce(int.__or__, set(map(needs_of, values)), 0)


def packed(items: np.ndarray) -> View:
    """A copy of these elements in a block of their own, with a loop for each of their sources."""
    flat, sources = items.ravel(), dict[int, list[int]]()
    for place, item in enumerate(flat):
        source = item.block if isinstance(item, Element) else item
        sources.setdefault(id(source) if isinstance(item, Node) else 0, []).append(place)
    block = Block(flat.size, needs=_needs(flat.tolist()), is_mask=all(map(is_truth, flat)))
    for places in sources.values():
        targets = np.array(places) if len(sources) > 1 else in_order(items.shape)
        block.statements.append(Loop(targets, as_number(operand(flat[targets], targets.shape))))
    return View(block, in_order(items.shape), block.needs)


def operand(items: np.ndarray, shape: tuple[int, ...]) -> Any:
    """What stands for these items in a loop of this shape: the one value of them all, or a slot."""
    first = items.flat[0]
    is_plain = not isinstance(first, Node)
    if all(item is first or (is_plain and item == first) for item in items.flat):
        return first
    view = view_of(items)
    return Slot(view._replace(places=np.broadcast_to(view.places, shape)))


def mapped(function: Callable[..., Any], arrays: list[np.ndarray]) -> np.ndarray:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    operands = [operand(array, shape) for array in arrays]
    body = function(*operands)
    for array, given in zip(arrays, operands, strict=True):
        if body is given:
            return np.broadcast_to(array, shape).copy()
    if not needs_of(body) & LOOP:
        return np.full(shape, body, object)
    loop = Loop(in_order(shape), as_number(body))
    return Block(loop.places.size, [loop], body.needs & ~LOOP, is_mask=body.is_mask).elements(shape)


def summed(body: Any, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Adds the body of a loop over `places` into an array of this shape."""
    loop = Loop(places, as_number(body), adds=True)
    return Block(int(np.prod(shape)), [loop], needs_of(body) & ~LOOP).elements(shape)


def called(routine: str, shape: tuple[int, int], *matrices: np.ndarray) -> np.ndarray:
    """The routine's result of this shape for each matrix of the operands' stacks."""
    stacks = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    places = in_order((*stacks, *shape))
    block = Block(places.size)
    for stack in np.ndindex(stacks):
        parts = [np.broadcast_to(m, (*stacks, *m.shape[-2:]))[stack] for m in matrices]
        # The routines want the parameters side by side, which on a GPU they are not.
        views = [packed(m) if (view := even(m)).block.name == "p" else view for m in parts]
        block.statements.append(Call(routine, places[stack], tuple(views)))
        for view in views:
            block.needs |= view.needs
    return block.elements(places.shape)


def even(items: np.ndarray) -> View:
    view = view_of(items)
    return packed(items) if view.steps() is None else view


def lookup(table: np.ndarray, index: Any) -> Any:
    """table[index], for an index that is itself an expression."""
    if not isinstance(index, Node):
        return table[int(index)]
    if not (index := as_number(index)).needs & (PARTICLE | RANDOM):
        return Pick(even(table), index)
    if len(table) > 64:
        raise Untraceable(f"it picks from {len(table)} values by an index that the state holds")
    found: Any = math.nan
    for place, value in enumerate(table):
        found = select(apply("==", index, place), as_number(value), found)
    return found
