"""Runs a JAX function on the engine's particles where they are, through DLPack.

The engine copies some rows of some particles into a block on its own device, and JAX reads that block
in place. The engine then copies JAX's result to its own rows. Each side's stream waits for the other's
work. This is the same on a CPU and on a card, and only between two devices does the host carry anything.
"""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from seqpost import _core

from .program import Program, blaming, double_precision

# DLPack's code for a kind of device, and that device's number.
Location = tuple[int, int]
_CPU, _CUDA = 1, 2
# JAX is given blocks until they have this many particles, and then the engine takes the results.
# That bounds the memory on loan, while a card still has a queue of work.
_PARTICLES_ON_LOAN = 1 << 15
# Another thread repays its waking, and the lending of its block, if it gets this much work.
_SECONDS_PER_THREAD = 4e-4
# Its threads start only when they are first needed.
_OTHER_THREADS = ThreadPoolExecutor(os.cpu_count(), "seqpost-jax")


def location_of_jax() -> Location | None:
    """Returns JAX's default device, or None if DLPack has no name for it, as with a TPU."""
    with double_precision():
        import jax

        try:
            kind, number = jax.device_put(np.zeros(1)).__dlpack_device__()
        except BufferError:
            return None
    return int(kind), number


def card_of_jax() -> int | None:
    """Returns the ordinal of JAX's default device, if that is a CUDA card."""
    location = location_of_jax()
    return location[1] if location and location[0] == _CUDA else None


class SharedProgram:
    """A compiled function from rows of the engine's particles to other rows of them.

    Args:
        program: does the work, and is blamed for any error.
        of_tile: is as `Tiled` describes, and its result is one matrix.
        more_rows: how many rows a tile has after those of the program's draw.
    """

    def __init__(
        self, program: Program, of_tile: Callable[..., tuple[Any, Any]], more_rows: int = 0
    ) -> None:
        self._tiled, self._culprit = program.tiled(of_tile, more_rows), program.culprit
        self._location = location_of_jax()
        # This decides only how many threads share the tiles, and so cannot change a result.
        self._seconds_per_particle = 0.0

    def run(
        self,
        engine: _core.Engine,
        sources: list[_core.RowRange],
        target: _core.RowRange,
        *shared: Any,
    ) -> Any:
        """Fills the target with the result's first rows, and returns the counts' sums over the blocks."""
        particles, width, totals = engine.groups * engine.particles, self._tiled.width, 0
        with double_precision():
            threads = self._threads(engine, particles)
            spans = self._tiled.spans(particles, threads)
            at_once = threads * max(_PARTICLES_ON_LOAN // width // threads, 1)
            for start in range(0, len(spans), at_once):
                loan = spans[start : start + at_once]
                # These are held until JAX has finished, since the engine would lend them again.
                blocks = [engine.lend(sources, *span, width) for span in loan]
                is_beside = blocks[0].__dlpack_device__() == self._location
                calls = [
                    (_borrowed(block) if is_beside else block.download(), count, *shared)
                    for block, (_, count) in zip(blocks, loan, strict=True)
                ]
                answers = []
                for span, (values, counts) in zip(loan, self._call(calls, threads), strict=True):
                    if not is_beside:
                        values = engine.upload_block(np.asarray(values))
                    answers.append((*span, values))
                    if counts is not None:
                        totals = totals + np.asarray(counts)
                engine.take(target, answers)
        return totals

    def _threads(self, engine: _core.Engine, particles: int) -> int:
        """Returns how many of the engine's threads to use, since XLA keeps a tile's work mostly on one."""
        if self._location != (_CPU, 0):
            return 1
        repaid = min(engine.threads, self._seconds_per_particle * particles / _SECONDS_PER_THREAD)
        return int(repaid) if repaid >= 2 and self._tiled.is_thread_safe else 1

    def _call(self, calls: list[tuple[Any, ...]], threads: int) -> list[tuple[Any, Any]]:
        """Returns JAX's finished results for each block's arguments."""

        def call_in_turn(own: list[tuple[Any, ...]]) -> list[tuple[Any, Any]]:
            with double_precision():
                results = [compiled(*arguments) for arguments in own]
            # DLPack orders the streams, but only waiting reveals that a computation has failed.
            for values, _ in results:
                values.block_until_ready()
            return results

        with blaming(self._culprit):
            compiled, each = self._tiled.compiled, math.ceil(len(calls) / threads)
            mine, *others = (calls[first : first + each] for first in range(0, len(calls), each))
            started = time.perf_counter()
            elsewhere = [_OTHER_THREADS.submit(call_in_turn, own) for own in others]
            results = call_in_turn(mine)
            seconds = time.perf_counter() - started
            self._seconds_per_particle = seconds / sum(count for _, count, *_ in mine)
            return results + [result for one in elsewhere for result in one.result()]


def _borrowed(block: _core.Block) -> Any:
    import jax

    return jax.dlpack.from_dlpack(block, copy=False)
