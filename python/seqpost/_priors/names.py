"""The names of an array's elements, such as b[0] and S[1,2]."""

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


def require_few(name: object, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_PARAMETERS:
        raise InputError(
            f"{name} has {math.prod(shape):,} elements, and the limit is {MOST_PARAMETERS:,}"
        )


def element_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    require_few(name, shape)
    places = itertools.product(*map(range, shape))
    return tuple(f"{name}[{','.join(map(str, at))}]" for at in places) if shape else (name,)


def array_shapes(names: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """Of each array all of whose elements are among the names."""
    known, places = dict.fromkeys(names), dict[str, list[tuple[int, ...]]]()
    for name in known:
        if found := re.fullmatch(r"(.+)\[(\d{1,6}(?:,\d{1,6})*)\]", name):
            places.setdefault(found[1], []).append(tuple(map(int, found[2].split(","))))
    shapes = {name: tuple(i + 1 for i in max(at)) for name, at in places.items()}
    return {
        name: shape
        for name, shape in shapes.items()
        if name not in known
        and np.prod(shape, dtype=float) == len(places[name])
        and known.keys() >= set(element_names(name, shape))
    }


class Parameters(dict[str, Any]):
    """Each parameter as an (n,) array. Asked for an array by its name, it gives (n, ...)."""

    def __init__(self, values: Iterable[tuple[str, Any]], shapes: Shapes) -> None:
        super().__init__(values)
        self._shapes, self._arrays = shapes, dict[str, Any]()

    def __missing__(self, name: str) -> Any:
        if name not in self._arrays:
            parts = [self[element] for element in element_names(name, self._shapes[name])]
            self._arrays[name] = np.stack(parts, axis=-1).reshape(-1, *self._shapes[name])
        return self._arrays[name]

    def having(self, name: str, values: Any) -> "Parameters":
        """Itself, with one parameter changed."""
        self[name] = values
        self._arrays.pop(name.partition("[")[0], None)
        return self

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._shapes


def by_element(given: Any, shapes: Shapes) -> dict[str, Floats]:
    """A user's mapping, with each whole array spread into its elements."""
    found = {name: given[name] for name in given.keys()}  # noqa: SIM118
    for name, shape in shapes.items():
        if name in found:
            values = np.asarray(found[name], dtype=float)
            if values.shape[-len(shape) :] != shape:
                raise ValueError(f"{name} has shape {values.shape}, which does not end in {shape}")
            columns = values.reshape(-1, int(np.prod(shape))).T
            found |= dict(zip(element_names(name, shape), columns, strict=True))
    return found


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
