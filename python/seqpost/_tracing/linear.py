"""The functions of `np.linalg` on stacks of traced matrices.

A small matrix's algorithm is unrolled into scalar expressions. A large one's becomes a call of the
kernel's own routine.
"""

from typing import Any

import numpy as np

from . import blocks
from .arrays import FUNCTIONS, Traced, as_items, elementwise
from .nodes import Node, apply, select


def _are_all_zero(items: np.ndarray) -> bool:
    return all(not isinstance(item, Node) and item == 0 for item in items.flat)


def is_large(a: Any) -> bool:
    """Says whether this square matrix is left to the kernel's routines."""
    return isinstance(a, Traced | np.ndarray) and blocks.is_long(a.shape[-1] ** 2)


def cholesky(a: Any) -> Traced:
    """Returns the lower Cholesky factor of each matrix."""
    items = as_items(a)
    if is_large(items):
        return Traced(blocks.call_routine("cholesky", items.shape[-2:], items))
    factors = np.full(items.shape, 0.0, object)
    for stack in np.ndindex(items.shape[:-2]):
        matrix, factor = items[stack], factors[stack]
        for j in range(len(matrix)):
            explained = factor[j:, :j] @ factor[j, :j] if j else 0.0
            column = matrix[j:, j] - explained
            factor[j, j] = apply("sqrt", column[0])
            factor[j + 1 :, j] = column[1:] * apply("/", 1.0, factor[j, j])
    return Traced(factors)


def _eliminate(table: np.ndarray) -> Any:
    """Does Gaussian elimination in place, and returns the sign that the swaps of rows gave.

    The table is a square matrix, with any right-hand sides beside it. Each particle chooses its own
    pivots, so a swap is a pair of selects. A triangular matrix needs no swaps.
    """
    side = len(table)
    sign = 1.0
    is_lower_triangular = _are_all_zero(np.triu(table[:, :side], 1))
    for j in range(side):
        rows_to_clear = [i for i in range(j + 1, side) if not _are_all_zero(table[i, j : j + 1])]
        if not is_lower_triangular:
            for i in rows_to_clear:
                swaps = apply(">", apply("abs", table[i, j]), apply("abs", table[j, j]))
                pair = elementwise(select, swaps, table[[i, j], j:], table[[j, i], j:])
                table[[j, i], j:] = pair.items
                sign = select(swaps, -sign, sign)
        inverse_pivot = apply("/", 1.0, table[j, j])
        for i in rows_to_clear:
            table[i, j + 1 :] -= table[j, j + 1 :] * (table[i, j] * inverse_pivot)
    return sign


def solve(a: Any, b: Any, **options: Any) -> Traced:
    """Solves a x = b. SciPy's hints on the form of `a` are accepted, and not needed."""
    left, right = as_items(a), as_items(b)
    if right.ndim == 1:
        return solve(left, right[:, None])[..., 0]
    if is_large(left):
        return Traced(blocks.call_routine("solve", right.shape[-2:], left, right))
    stacks = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    side = left.shape[-1]
    parts = [np.broadcast_to(part, (*stacks, *part.shape[-2:])) for part in (left, right)]
    tables = np.concatenate(parts, axis=-1)
    for stack in np.ndindex(stacks):
        table = tables[stack]
        _eliminate(table)
        for j in reversed(range(side)):
            solved = table[j, j + 1 : side] @ table[j + 1 :, side:] if j + 1 < side else 0.0
            table[j, side:] = (table[j, side:] - solved) * apply("/", 1.0, table[j, j])
    return Traced(tables[..., side:])


def solve_triangular(a: Any, b: Any, lower: bool = False, check_finite: bool = True) -> Traced:
    """Solves a x = b, reading only one triangle of `a`."""
    left, right = as_items(a), as_items(b)
    if not is_large(left):
        return solve(np.tril(left) if lower else np.triu(left), b)
    if right.ndim == 1:
        return solve_triangular(left, right[:, None], lower)[..., 0]
    # An upper triangular system is a lower one with its equations and unknowns in reverse order.
    order = slice(None, None, 1 if lower else -1)
    solution = blocks.call_routine(
        "solve_lower", right.shape[-2:], left[..., order, order], right[..., order, :]
    )
    return Traced(solution[..., order, :])


def _signs_and_pivots(a: Any) -> tuple[Traced, Any]:
    """Returns the sign and the pivots of each small matrix, whose product is its determinant."""
    tables = as_items(a).copy()
    stacks = tables.shape[:-2]
    signs = [_eliminate(tables[stack]) for stack in np.ndindex(stacks)]
    return Traced(np.array(signs, object).reshape(stacks)), Traced(np.diagonal(tables, 0, -2, -1))


def _det(a: Any) -> Any:
    if is_large(a):
        sign, log_size = _slogdet(a)
        return sign * np.exp(log_size)
    sign, pivots = _signs_and_pivots(a)
    return sign * pivots.prod(axis=-1)


def _slogdet(a: Any) -> Any:
    if is_large(a):
        pairs = Traced(blocks.call_routine("determinant", (1, 2), as_items(a)))
        return pairs[..., 0, 0], pairs[..., 0, 1]
    sign, pivots = _signs_and_pivots(a)
    return sign * np.sign(pivots).prod(axis=-1), np.log(abs(pivots)).sum(axis=-1)


def _inv(a: Any) -> Traced:
    return solve(a, np.eye(a.shape[-1]))


def _norm(x: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt((x * x).sum(axis, keepdims=keepdims))


FUNCTIONS.update(cholesky=cholesky, solve=solve, inv=_inv, det=_det, slogdet=_slogdet, norm=_norm)
