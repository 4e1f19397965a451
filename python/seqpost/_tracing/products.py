"""Sums and products of long traced arrays, as loops."""

import string
from collections.abc import Callable
from typing import Any

import numpy as np

from . import blocks
from .arrays import LONG_FUNCTIONS, Traced, as_items, each, reduced
from .functions import UFUNCS
from .nodes import Node, apply

# Below this share of entries that are not zero, a product visits only those.
_SPARSE = 0.25
# A longer stack of matrices is one loop, and not a call for each.
_MOST_CALLS = 4


def _is_present(items: np.ndarray) -> np.ndarray:
    present = np.frompyfunc(lambda item: isinstance(item, Node) or item != 0, 1, 1)
    return np.asarray(present(items), bool)


def _stacked_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    stacks = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*stacks, a.shape[-2], b.shape[-1])
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"matrices of shapes {a.shape} and {b.shape} cannot be multiplied")
    left, right = a[..., :, None, :], b.swapaxes(-1, -2)[..., None, :, :]
    present = _is_present(left) & _is_present(right)
    if not present.any():
        return np.full(shape, 0.0, object)
    is_sparse = present.mean() < _SPARSE
    if not is_sparse and np.prod(stacks) <= _MOST_CALLS:
        return blocks.called("product", shape[-2:], a, b)

    def visited(places: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(places, present.shape)
        return whole[present] if is_sparse else whole

    views = [blocks.view_of(side) for side in (left, right)]
    slots = [blocks.Slot(view._replace(places=visited(view.places))) for view in views]
    return blocks.summed(apply("*", *slots), visited(blocks.in_order(shape)[..., None]), shape)


def matmul(a: Any, b: Any) -> Traced:
    left, right = as_items(a), as_items(b)
    found = _stacked_product(
        left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right
    )
    return Traced(found.squeeze((-2,) * (left.ndim == 1) + (-1,) * (right.ndim == 1)))


def _sum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return reduced(None, a, axis, keepdims)


def _labels(subscripts: str, operands: list[np.ndarray]) -> tuple[list[str], str]:
    """With each ellipsis spelt out, and the result's labels given."""
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare, parts = "".join(c for c in string.ascii_letters if c not in subscripts), given.split(",")
    counts = [
        array.ndim - len(part.replace("...", ""))
        for part, array in zip(parts, operands, strict=True)
    ]
    every = spare[: max(counts)]
    if not arrow:
        wanted = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    parts = [
        part.replace("...", every[len(every) - n :]) for part, n in zip(parts, counts, strict=True)
    ]
    return parts, wanted.replace("...", every)


def _only(items: np.ndarray, labels: str, kept: str) -> tuple[np.ndarray, str]:
    """With the diagonals of repeated labels taken, and the labels that are not kept summed out."""
    distinct = "".join(dict.fromkeys(labels))
    items = items.ravel()[np.einsum(f"{labels}->{distinct}", blocks.in_order(items.shape))]
    if gone := tuple(i for i, label in enumerate(distinct) if label not in kept):
        items = _sum(items, gone).items
    return as_items(items), "".join(label for label in distinct if label in kept)


def _einsum(subscripts: str, *given: Any, optimize: Any = False) -> Traced:
    """From left to right, each pair being a stack of matrix products."""
    operands = list(map(as_items, given))
    parts, wanted = _labels(subscripts, operands)
    a, mine = _only(operands[0], parts[0], "".join(parts[1:]) + wanted)
    for number in range(1, len(parts)):
        later = "".join(parts[number + 1 :]) + wanted
        b, its = _only(operands[number], parts[number], mine + later)
        stack = [c for c in mine if c in its and c in later]
        inner = [c for c in mine if c in its and c not in later]
        rows, columns = [c for c in mine if c not in its], [c for c in its if c not in mine]
        sizes = dict(zip(mine, a.shape, strict=True))
        sizes |= {c: max(n, sizes.get(c, 1)) for c, n in zip(its, b.shape, strict=True)}
        sides = [
            np.broadcast_to(items, [sizes[c] for c in labels])
            .transpose([labels.index(c) for group in groups for c in group])
            .reshape([int(np.prod([sizes[c] for c in group])) for group in groups])
            for items, labels, groups in (
                (a, mine, (stack, rows, inner)),
                (b, its, (stack, inner, columns)),
            )
        ]
        mine = "".join(stack + rows + columns)
        a = _stacked_product(*sides).reshape([sizes[c] for c in mine])
    return Traced(a.transpose([mine.index(c) for c in wanted]))


def _dot(a: Any, b: Any) -> Any:
    if not (np.ndim(a) and np.ndim(b)):
        return Traced(a) * b
    rest = "uvwxyz"[: max(np.ndim(b) - 2, 0)]
    return matmul(a, b) if np.ndim(b) <= 2 else _einsum(f"...k,{rest}kn->...{rest}n", a, b)


def _cumsum(a: Any, axis: int | None = None) -> Traced:
    items = np.moveaxis(as_items(a), axis, 0) if axis is not None else as_items(a).ravel()
    table = items.reshape(len(items), -1)
    found = blocks.called("accumulate", table.shape, table).reshape(items.shape)
    return Traced(np.moveaxis(found, 0, axis or 0))


def _diff(a: Any, n: int = 1, axis: int = -1) -> Traced:
    items = np.moveaxis(as_items(a), axis, 0)
    for _ in range(n):
        items = each(UFUNCS["subtract"], items[1:], items[:-1]).items
    return Traced(np.moveaxis(items, 0, axis))


def _kron(a: Any, b: Any) -> Traced:
    left, right = as_items(a), as_items(b)
    ones = [np.ones(side.shape, int) for side in (left, right)]
    places = (
        np.kron(blocks.in_order(left.shape), ones[1]),
        np.kron(ones[0], blocks.in_order(right.shape)),
    )
    return each(UFUNCS["multiply"], left.ravel()[places[0]], right.ravel()[places[1]])


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Traced:
    return _sum(np.diagonal(as_items(a), offset, axis1, axis2), -1)


_LONG: dict[str, Callable[..., Any]] = {
    "matmul": matmul,
    "dot": _dot,
    "einsum": _einsum,
    "sum": _sum,
    "cumsum": _cumsum,
    "diff": _diff,
    "kron": _kron,
    "trace": _trace,
    "outer": lambda a, b: Traced(a).flatten()[:, None] * Traced(b).flatten(),
    "prod": lambda a, axis=None, *, keepdims=False: reduced(UFUNCS["multiply"], a, axis, keepdims),
}
LONG_FUNCTIONS.update(_LONG)
