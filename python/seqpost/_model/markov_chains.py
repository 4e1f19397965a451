"""Filtering and smoothing of a hidden Markov chain, for some draws of the parameters at once."""

from collections.abc import Callable, Iterator

import numpy as np

from seqpost._ground.types import Floats

# For an observation: (draws, from, to), the chance of that move times the density after it.
Moves = Callable[[int], Floats]


def forward(first: Floats, moves: Moves, size: int) -> Iterator[tuple[Floats, Floats]]:
    """At each observation, the filtered probabilities (draws, states) and the predictive density."""
    chances = first
    for t in range(size):
        joint = (chances[:, None] @ moves(t))[:, 0] + 1e-300
        yield (chances := joint / joint.sum(axis=1, keepdims=True)), joint.sum(axis=1)


def filtered_and_smoothed(first: Floats, moves: Moves, size: int) -> tuple[Floats, Floats]:
    """Each is (size, draws, states)."""
    filtered = np.array([chances for chances, _ in forward(first, moves, size)])
    smoothed, future = filtered.copy(), np.ones_like(first)
    for t in range(size - 1, 0, -1):
        future = (moves(t) @ future[..., None])[..., 0] + 1e-300
        future /= future.max(axis=1, keepdims=True)
        smoothed[t - 1] *= future
    return filtered, smoothed / smoothed.sum(axis=2, keepdims=True)
