"""Filters and smooths a hidden Markov chain, for several draws of the parameters at once."""

from collections.abc import Callable, Iterator

import numpy as np

from seqpost._ground.types import Floats

# Takes an observation's number, and returns a (draws, from, to) array. Each entry is the
# probability of that transition times the observation's density after it.
WeightedTransitions = Callable[[int], Floats]

# This keeps the probabilities defined at an observation whose density underflows in every state.
_FLOOR = 1e-300


def forward_filter(
    initial: Floats, transitions: WeightedTransitions, size: int
) -> Iterator[tuple[Floats, Floats]]:
    """Yields each observation's filtered probabilities (draws, states) and predictive density."""
    probabilities = initial
    for t in range(size):
        joint = (probabilities[:, None] @ transitions(t))[:, 0] + _FLOOR
        density = joint.sum(axis=1)
        probabilities = joint / density[:, None]
        yield probabilities, density


def filtered_and_smoothed(
    initial: Floats, transitions: WeightedTransitions, size: int
) -> tuple[Floats, Floats]:
    """Returns the states' probabilities given the data so far, and given all the data.

    Each array is (size, draws, states). This is the forward-backward algorithm.
    """
    steps = forward_filter(initial, transitions, size)
    filtered = np.array([probabilities for probabilities, _ in steps])
    smoothed = filtered.copy()
    # The likelihood of the later observations given each state, up to a factor.
    backward = np.ones_like(initial)
    for t in range(size - 1, 0, -1):
        backward = (transitions(t) @ backward[..., None])[..., 0] + _FLOOR
        backward /= backward.max(axis=1, keepdims=True)
        smoothed[t - 1] *= backward
    return filtered, smoothed / smoothed.sum(axis=2, keepdims=True)
