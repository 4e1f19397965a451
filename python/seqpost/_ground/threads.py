"""Shares NumPy's work among threads in a way that changes no bits.

A BLAS library has threads of its own, whatever `threads=` says. Their number changes the last bits of a
product, and they spin long after it, on the cores that the engine needs next. So it is held to one, and
the work is cut into blocks of a fixed size instead.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .types import Floats

# Several arrays of this many rows, by some hundreds of draws, stay in the cache.
_ROWS_IN_A_BLOCK = 128


class _OneThread:
    """A context that fits in several threads may share. The limit is the process's, so the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit: Any = None

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


ONE_BLAS_THREAD = _OneThread()


def by_blocks(
    work: Callable[[slice], tuple[np.ndarray, ...]], rows: int, threads: int
) -> tuple[np.ndarray, ...]:
    """Calls `work` for each block of so many rows, and joins each of its results by row."""
    first_results = work(slice(0, _ROWS_IN_A_BLOCK))
    if rows <= _ROWS_IN_A_BLOCK:
        return first_results
    wholes = tuple(np.empty((rows, *part.shape[1:]), part.dtype) for part in first_results)
    errors = np.geterr()

    def fill(first: int) -> None:
        block = slice(first, first + _ROWS_IN_A_BLOCK)
        with np.errstate(**errors):  # A new thread does not inherit these.
            results = work(block) if first else first_results
        for whole, part in zip(wholes, results, strict=True):
            whole[block] = part

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, range(0, rows, _ROWS_IN_A_BLOCK)))
    return wholes


def product(left: Floats, right: Floats, threads: int) -> Floats:
    """Returns the product of two matrices, with the rows of the left one shared among threads."""
    return by_blocks(lambda rows: (left[rows] @ right,), len(left), threads)[0]
