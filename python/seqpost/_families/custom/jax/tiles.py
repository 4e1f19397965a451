"""Compiles a JAX function once, for any number of draws.

JAX compiles anew for each shape of its arguments. So the draws come in *blocks* of one width, with a
count of the columns that are in use, and a compiled loop goes through just those, a *tile* at a time.
A tile is small enough to stay in the cache, and a block is wide enough to repay a call from Python.
Since all tiles have one size, a draw's bits do not depend on how many others come with it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple


class _Room(NamedTuple):
    """How large tiles and blocks may be on one kind of device."""

    # A tile computes at most this many numbers, unless it would have too few draws to vectorise.
    tile_numbers: int
    fewest_draws: int
    # A short call, such as a step of a few climbs, pays for a whole tile.
    most_draws: int
    # Every call fills a whole block, and a result as wide, however few draws it has.
    block_numbers: int


_CPU = _Room(1 << 20, 8, 256, 1 << 16)
# An accelerator needs far more to be kept busy. These have not been tuned on one.
_ACCELERATOR = _Room(1 << 26, 32, 4096, 1 << 22)
_WIDEST_BLOCK = 1 << 14


def _numbers_computed(jaxpr: Any) -> int:
    """Returns about how many numbers a recorded function holds. A loop reuses its room at each step."""
    from jax.extend.core import jaxprs_in_params

    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_numbers_computed, jaxprs_in_params(equation.params)))
        own = sum(math.prod(getattr(output.aval, "shape", ())) for output in equation.outvars)
        total += max(inner, own)
    return total


def _power_of_two(at_most: int) -> int:
    return 1 << max(at_most, 1).bit_length() - 1


class Tiled:
    """A function of a block of draws. Use it, as any JAX function here, in `double_precision`.

    Args:
        of_tile: takes a tile as (rows, draws), how many of its draws are not mere padding, and any
            shared arrays. It returns arrays with the draws last, and counts of whatever it likes.
        jaxpr: the record of the work for one draw, which sets the size of a tile.
        rows: how many numbers a draw has in a block.
        shared: examples of the shared arrays.
    """

    def __init__(
        self, of_tile: Callable[..., tuple[Any, Any]], jaxpr: Any, rows: int, *shared: Any
    ) -> None:
        import jax

        room = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
        affordable = _power_of_two(room.tile_numbers // max(_numbers_computed(jaxpr), 1))
        self.tile = min(max(affordable, room.fewest_draws), room.most_draws)
        # Under `jit` the function is recorded only once, for both its shapes and its compilation.
        self._of_tile, self._rows, self._shared = jax.jit(of_tile), rows, shared
        example = jax.ShapeDtypeStruct((rows, self.tile), float)
        self._shapes = self._of_tile.eval_shape(example, 0, *shared)
        results = sum(one.size for one in jax.tree.leaves(self._shapes[0])) // self.tile
        affordable = _power_of_two(room.block_numbers // max(rows, results))
        self.width = max(min(affordable, _WIDEST_BLOCK), self.tile)

    def _of_block(self, block: Any, count: Any, *shared: Any) -> tuple[Any, Any]:
        import jax
        import jax.numpy as jnp

        def add_tile(number: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            first = number * self.tile
            tile = jax.lax.dynamic_slice_in_dim(block, first, self.tile, axis=1)
            results, counts = self._of_tile(tile, count - first, *shared)
            write = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1
            )
            return jax.tree.map(write, so_far[0], results), jax.tree.map(jnp.add, so_far[1], counts)

        results, counts = self._shapes
        zeros = (
            jax.tree.map(lambda one: jnp.zeros((*one.shape[:-1], self.width), one.dtype), results),
            jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), counts),
        )
        totals: tuple[Any, Any] = jax.lax.fori_loop(0, -(-count // self.tile), add_tile, zeros)
        return totals

    @functools.cached_property
    def compiled(self) -> Any:
        """Takes a block, its count and the shared arrays. Returns results as wide, and summed counts."""
        import jax

        block = jax.ShapeDtypeStruct((self._rows, self.width), float)
        return jax.jit(self._of_block).lower(block, 0, *self._shared).compile()

    @functools.cached_property
    def is_thread_safe(self) -> bool:
        """Whether several threads may run it at once, since it calls nothing outside XLA.

        A callback into the user's Python may keep state, and LAPACK's calls share a pool of threads.
        """
        return "custom-call" not in self.compiled.as_text()

    def spans(self, draws: int, multiple: int = 1) -> list[tuple[int, int]]:
        """Divides draws evenly among blocks, and returns each one's first draw and count.

        The number of blocks is a multiple of `multiple`, if there are enough tiles for that.
        """
        blocks = multiple * math.ceil(draws / self.width / multiple)
        count = self.tile * math.ceil(draws / self.tile / blocks) if draws else 1
        return [(first, min(count, draws - first)) for first in range(0, draws, count)]
