"""The names of an array's elements, such as b[0] and S[1,2].

A prior knows only scalar parameters. An array exists wherever all its elements' names do.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

Shapes = Mapping[str, tuple[int, ...]]
MOST_PARAMETERS = 20_000
_ELEMENT = re.compile(r"(?P<array>.+)\[(?P<index>\d{1,6}(?:,\d{1,6})*)\]")


def require_within_limit(name: object, shape: tuple[int, ...]) -> None:
    """Raises if an array of this shape has more elements than a prior may have."""
    if math.prod(shape) > MOST_PARAMETERS:
        raise InputError(
            f"{name} has {math.prod(shape):,} elements, and the limit is {MOST_PARAMETERS:,}"
        )


def element_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Returns the names of an array's elements, row by row. A scalar keeps its own name."""
    if not shape:
        return (name,)
    require_within_limit(name, shape)
    indices = itertools.product(*map(range, shape))
    return tuple(f"{name}[{','.join(map(str, index))}]" for index in indices)


def array_shapes(names: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each array that has all its elements among these names."""
    known = dict.fromkeys(names)
    indices_by_array: dict[str, list[tuple[int, ...]]] = {}
    for name in known:
        match = _ELEMENT.fullmatch(name)
        if match:
            index = tuple(map(int, match["index"].split(",")))
            indices_by_array.setdefault(match["array"], []).append(index)
    shapes = {}
    for array, indices in indices_by_array.items():
        shape = tuple(last + 1 for last in max(indices))
        # The count is tested first, so that a stray large index cannot cause a long listing.
        has_enough = math.prod(shape) == len(indices)
        if array not in known and has_enough and known.keys() >= set(element_names(array, shape)):
            shapes[array] = shape
    return shapes


class Parameters(dict[str, Any]):
    """Maps each scalar parameter's name to its values for n particles.

    The name of an array is a key too, though it is not listed. It gives shape (n, ...).
    """

    def __init__(self, values: Iterable[tuple[str, Any]], shapes: Shapes) -> None:
        super().__init__(values)
        self._shapes = shapes
        self._stacked: dict[str, Any] = {}

    def __missing__(self, name: str) -> Any:
        if name not in self._stacked:
            elements = [self[element] for element in element_names(name, self._shapes[name])]
            self._stacked[name] = np.stack(elements, axis=-1).reshape(-1, *self._shapes[name])
        return self._stacked[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._shapes

    def assign(self, name: str, values: Any) -> None:
        """Changes one scalar parameter, and so any array that it is an element of."""
        self[name] = values
        self._stacked.pop(name.partition("[")[0], None)


def by_element(given: Any, shapes: Shapes) -> dict[str, Floats]:
    """Copies a user's mapping or DataFrame, and adds an entry for each element of its whole arrays."""
    entries = {name: given[name] for name in given.keys()}  # noqa: SIM118
    for name, shape in shapes.items():
        if name not in entries:
            continue
        values = np.asarray(entries[name], dtype=float)
        if values.shape[-len(shape) :] != shape:
            raise ValueError(f"{name} has shape {values.shape}, which does not end in {shape}")
        columns = values.reshape(-1, math.prod(shape)).T
        entries.update(zip(element_names(name, shape), columns, strict=True))
    return entries


def join_names(names: list[str], most: int) -> str:
    """Joins at most so many names for a message, and counts the rest."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
