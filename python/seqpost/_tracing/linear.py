"""Matrices of expressions, in stacks as NumPy has them. Small ones are unrolled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import blocks
from .arrays import FUNCTIONS, Traced, as_items, each
from .nodes import Node, apply, select


def _is_zero(items: np.ndarray) -> bool:
    return all(not isinstance(item, Node) and item == 0 for item in items.flat)


def is_large(a: Any) -> bool:
    return isinstance(a, Traced | np.ndarray) and blocks.is_long(a.shape[-1] ** 2)


def cholesky(a: Any) -> Traced:
    if is_large(items := as_items(a)):
        return Traced(blocks.called("cholesky", items.shape[-2:], items))
    lower = np.full(items.shape, 0.0, object)
    for stack in np.ndindex(items.shape[:-2]):
        matrix, root = items[stack], lower[stack]
        for j in range(len(matrix)):
            column = matrix[j:, j] - (root[j:, :j] @ root[j, :j] if j else 0.0)
            root[j, j] = apply("sqrt", column[0])
            root[j + 1 :, j] = column[1:] * apply("/", 1.0, root[j, j])
    return Traced(lower)


def _eliminate(table: np.ndarray) -> Any:
    """Clears below the diagonal, in place, and returns the sign that the swaps of rows gave.

    Each particle pivots for itself. A triangular matrix needs no pivots.
    """
    side, sign = len(table), 1.0
    is_lower = _is_zero(np.triu(table[:, :side], 1))
    for j in range(side):
        below = [i for i in range(j + 1, side) if not _is_zero(table[i, j : j + 1])]
        for i in [] if is_lower else below:
            swap = apply(">", apply("abs", table[i, j]), apply("abs", table[j, j]))
            table[[j, i], j:] = each(select, swap, table[[i, j], j:], table[[j, i], j:]).items
            sign = select(swap, -sign, sign)
        per_pivot = apply("/", 1.0, table[j, j])
        for i in below:
            table[i, j + 1 :] -= table[j, j + 1 :] * (table[i, j] * per_pivot)
    return sign


def solve(a: Any, b: Any, **options: Any) -> Traced:
    left, right = as_items(a), as_items(b)
    if right.ndim == 1:
        return solve(left, right[:, None])[..., 0]
    if is_large(left):
        return Traced(blocks.called("solve", right.shape[-2:], left, right))
    stacks, side = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), left.shape[-1]
    parts = [np.broadcast_to(part, (*stacks, *part.shape[-2:])) for part in (left, right)]
    tables = np.concatenate(parts, axis=-1)
    for stack in np.ndindex(stacks):
        _eliminate(table := tables[stack])
        for j in reversed(range(side)):
            known = table[j, j + 1 : side] @ table[j + 1 :, side:] if j + 1 < side else 0.0
            table[j, side:] = (table[j, side:] - known) * apply("/", 1.0, table[j, j])
    return Traced(tables[..., side:])


def solve_triangular(a: Any, b: Any, lower: bool = False, check_finite: bool = True) -> Traced:
    left, right = as_items(a), as_items(b)
    if is_large(left) and right.ndim == 1:
        return solve_triangular(left, right[:, None], lower)[..., 0]
    if is_large(left):
        way = slice(None, None, 1 if lower else -1)
        found = blocks.called(
            "solve_lower", right.shape[-2:], left[..., way, way], right[..., way, :]
        )
        return Traced(found[..., way, :])
    return solve((np.tril if lower else np.triu)(as_items(a)), b)


def _pivots(a: Any) -> tuple[Traced, Any]:
    tables = as_items(a).copy()
    signs = [_eliminate(tables[stack]) for stack in np.ndindex(tables.shape[:-2])]
    diagonal = Traced(np.diagonal(tables, 0, -2, -1))
    return Traced(np.array(signs, object).reshape(tables.shape[:-2])), diagonal


def _det(a: Any) -> Any:
    if is_large(a):
        sign, log_size = _slogdet(a)
        return sign * np.exp(log_size)
    sign, diagonal = _pivots(a)
    return sign * diagonal.prod(axis=-1)


def _slogdet(a: Any) -> Any:
    if is_large(a):
        found = Traced(blocks.called("determinant", (1, 2), as_items(a)))
        return found[..., 0, 0], found[..., 0, 1]
    sign, diagonal = _pivots(a)
    return sign * np.sign(diagonal).prod(axis=-1), np.log(abs(diagonal)).sum(axis=-1)


LINEAR: dict[str, Callable[..., Any]] = {
    "cholesky": cholesky,
    "solve": solve,
    "inv": lambda a: solve(a, np.eye(a.shape[-1])),
    "det": _det,
    "slogdet": _slogdet,
    "norm": lambda x, axis=None, keepdims=False: np.sqrt((x * x).sum(axis, keepdims=keepdims)),
}
FUNCTIONS.update(LINEAR)
