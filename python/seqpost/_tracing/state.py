"""Takes a user's state apart, and puts it together again.

A state is nested tuples, lists and dictionaries. Its "leaves" are the numbers and arrays inside.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

# In the shape of a leaf, this stands for the number of particles.
PARTICLE_AXIS = -1


def leaves_of(state: Any) -> list[Any]:
    """Lists the leaves in a fixed order. None has no leaves."""
    if isinstance(state, dict):
        return leaves_of([state[key] for key in sorted(state)])
    if isinstance(state, tuple | list):
        return [leaf for part in state for leaf in leaves_of(part)]
    return [] if state is None else [state]


def with_leaves(state: Any, leaves: Iterable[Any]) -> Any:
    """Returns a state that is nested like this one, but holds these leaves."""
    leaves = iter(leaves)
    if isinstance(state, dict):
        return {key: with_leaves(state[key], leaves) for key in sorted(state)}
    if isinstance(state, tuple | list):
        parts = [with_leaves(part, leaves) for part in state]
        is_named_tuple = hasattr(state, "_fields")
        return type(state)(*parts) if is_named_tuple else type(state)(parts)
    return None if state is None else next(leaves)


def shape_for(shape: tuple[int, ...], particles: int) -> tuple[int, ...]:
    """Returns a leaf's shape for this many particles."""
    return tuple(particles if size == PARTICLE_AXIS else size for size in shape)


def broadcast_leaf(leaf: Any, shape: tuple[int, ...], particles: int) -> Any:
    """Copies a leaf into its settled shape. A first state may lack the axis of particles."""
    if PARTICLE_AXIS in shape and 0 < np.ndim(leaf) < len(shape):
        axis = shape.index(PARTICLE_AXIS)
        if np.shape(leaf) == shape[:axis] + shape[axis + 1 :]:
            leaf = np.expand_dims(leaf, axis)
    return np.broadcast_to(leaf, shape_for(shape, particles)).copy()
