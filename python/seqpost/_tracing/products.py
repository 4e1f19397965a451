"""Sums and products of long traced arrays, written as loops or as calls of the matrix product."""

import math
import string
from typing import Any, NamedTuple

import numpy as np

from . import blocks
from .arrays import LONG_FUNCTIONS, Traced, as_items, elementwise, reduce_axes
from .functions import UFUNCS
from .nodes import Node, apply

# If fewer than this share of a product's terms can be other than zero, its loop visits only those.
_SPARSE_SHARE = 0.25
# A longer stack of matrices is multiplied in one loop, and not by a call for each matrix.
_MOST_CALLS = 4


def _may_be_nonzero(items: np.ndarray) -> np.ndarray:
    test = np.frompyfunc(lambda item: isinstance(item, Node) or item != 0, 1, 1)
    return np.asarray(test(items), bool)


def _stacked_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiplies two stacks of matrices."""
    stacks = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = (*stacks, a.shape[-2], b.shape[-1])
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"matrices of shapes {a.shape} and {b.shape} cannot be multiplied")
    # Broadcast together, these have an element for each term: (..., row, column, inner index).
    left = a[..., :, None, :]
    right = b.swapaxes(-1, -2)[..., None, :, :]
    is_needed = _may_be_nonzero(left) & _may_be_nonzero(right)
    if not is_needed.any():
        return np.full(shape, 0.0, object)
    is_sparse = is_needed.mean() < _SPARSE_SHARE
    if not is_sparse and math.prod(stacks) <= _MOST_CALLS:
        return blocks.call_routine("product", shape[-2:], a, b)

    def places_by_term(places: np.ndarray) -> np.ndarray:
        of_every_term = np.broadcast_to(places, is_needed.shape)
        return of_every_term[is_needed] if is_sparse else of_every_term

    views = [blocks.view_of(left), blocks.view_of(right)]
    slots = [blocks.Slot(view._replace(places=places_by_term(view.places))) for view in views]
    targets = places_by_term(blocks.row_major_places(shape)[..., None])
    return blocks.sum_in_loop(apply("*", *slots), targets, shape)


def _matmul(a: Any, b: Any) -> Traced:
    """Multiplies as `@` does, which takes a vector as a row on the left and a column on the right."""
    left, right = as_items(a), as_items(b)
    added_axes = []
    if left.ndim == 1:
        left = left[None]
        added_axes.append(-2)
    if right.ndim == 1:
        right = right[:, None]
        added_axes.append(-1)
    return Traced(_stacked_product(left, right).squeeze(tuple(added_axes)))


def _sum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return reduce_axes(None, a, axis, keepdims)


def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Traced:
    return reduce_axes(UFUNCS["multiply"], a, axis, keepdims)


class _Labelled(NamedTuple):
    """An operand of `einsum`, with a letter for each axis."""

    items: np.ndarray
    labels: str


def _parse_subscripts(subscripts: str, arrays: list[np.ndarray]) -> tuple[list[_Labelled], str]:
    """Returns the labelled operands and the result's labels, with letters for each ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        unrepeated = [label for label in inputs if label.isalpha() and inputs.count(label) == 1]
        output = "..." + "".join(sorted(unrepeated))
    pairs = list(zip(arrays, inputs.split(","), strict=True))
    hidden_counts = [array.ndim - len(labels.replace("...", "")) for array, labels in pairs]
    unused = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    hidden = unused[: max(hidden_counts)]
    operands = [
        _Labelled(array, labels.replace("...", hidden[len(hidden) - count :]))
        for (array, labels), count in zip(pairs, hidden_counts, strict=True)
    ]
    return operands, output.replace("...", hidden)


def _keep_labels(operand: _Labelled, kept: str) -> _Labelled:
    """Takes the diagonal of any repeated label, and sums over each label that is not kept."""
    items, labels = operand
    distinct = "".join(dict.fromkeys(labels))
    items = items.ravel()[np.einsum(f"{labels}->{distinct}", blocks.row_major_places(items.shape))]
    summed_axes = tuple(axis for axis, label in enumerate(distinct) if label not in kept)
    if summed_axes:
        items = _sum(items, summed_axes).items
    return _Labelled(as_items(items), "".join(label for label in distinct if label in kept))


def _contract(left: _Labelled, right: _Labelled, needed_later: str) -> _Labelled:
    """Multiplies two operands of `einsum`, by arranging each as a stack of matrices."""
    shared = [label for label in left.labels if label in right.labels]
    stack = [label for label in shared if label in needed_later]
    inner = [label for label in shared if label not in needed_later]
    rows = [label for label in left.labels if label not in shared]
    columns = [label for label in right.labels if label not in shared]
    sizes = dict(zip(left.labels, left.items.shape, strict=True))
    for label, size in zip(right.labels, right.items.shape, strict=True):
        sizes[label] = max(size, sizes.get(label, 1))

    def with_three_axes(operand: _Labelled, *groups: list[str]) -> np.ndarray:
        items = np.broadcast_to(operand.items, [sizes[label] for label in operand.labels])
        order = [operand.labels.index(label) for group in groups for label in group]
        shape = [math.prod(sizes[label] for label in group) for group in groups]
        return items.transpose(order).reshape(shape)

    product = _stacked_product(
        with_three_axes(left, stack, rows, inner), with_three_axes(right, stack, inner, columns)
    )
    labels = "".join(stack + rows + columns)
    return _Labelled(product.reshape([sizes[label] for label in labels]), labels)


def _einsum(subscripts: str, *arrays: Any, optimize: Any = False) -> Traced:
    """Contracts the operands from left to right."""
    operands, output = _parse_subscripts(subscripts, [as_items(array) for array in arrays])

    def labels_after(position: int) -> str:
        return "".join(operand.labels for operand in operands[position + 1 :]) + output

    product = _keep_labels(operands[0], labels_after(0))
    for position in range(1, len(operands)):
        needed_later = labels_after(position)
        factor = _keep_labels(operands[position], product.labels + needed_later)
        product = _contract(product, factor, needed_later)
    return Traced(product.items.transpose([product.labels.index(label) for label in output]))


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return Traced(a) * b
    if np.ndim(b) <= 2:
        return _matmul(a, b)
    stack = "uvwxyz"[: np.ndim(b) - 2]
    return _einsum(f"...k,{stack}kn->...{stack}n", a, b)


def _cumsum(a: Any, axis: int | None = None) -> Traced:
    items = as_items(a).ravel() if axis is None else np.moveaxis(as_items(a), axis, 0)
    table = items.reshape(len(items), -1)
    sums = blocks.call_routine("accumulate", table.shape, table).reshape(items.shape)
    return Traced(np.moveaxis(sums, 0, axis or 0))


def _diff(a: Any, n: int = 1, axis: int = -1) -> Traced:
    items = np.moveaxis(as_items(a), axis, 0)
    for _ in range(n):
        items = elementwise(UFUNCS["subtract"], items[1:], items[:-1]).items
    return Traced(np.moveaxis(items, 0, axis))


def _kron(a: Any, b: Any) -> Traced:
    """Forms the Kronecker product. NumPy's own, applied to places, says which items to pair."""
    left, right = as_items(a), as_items(b)
    left_places = np.kron(blocks.row_major_places(left.shape), np.ones(right.shape, int))
    right_places = np.kron(np.ones(left.shape, int), blocks.row_major_places(right.shape))
    return elementwise(UFUNCS["multiply"], left.ravel()[left_places], right.ravel()[right_places])


def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Traced:
    return _sum(np.diagonal(as_items(a), offset, axis1, axis2), -1)


def _outer(a: Any, b: Any) -> Any:
    return Traced(a).flatten()[:, None] * Traced(b).flatten()


LONG_FUNCTIONS.update(
    matmul=_matmul,
    dot=_dot,
    einsum=_einsum,
    sum=_sum,
    prod=_prod,
    cumsum=_cumsum,
    diff=_diff,
    kron=_kron,
    trace=_trace,
    outer=_outer,
)
