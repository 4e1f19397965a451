"""Rules for integrating about a peak, from the coarsest to the finest."""

import functools

import numpy as np

from seqpost._ground.types import Floats

# Nodes on each axis. The first few rules are Gauss and Hermite's, which suit a nearly normal peak.
# The others are trapezoid rules in asinh(x), which converge quickly however skewed it is.
_NODES = {1: (4, 8, 12, 20, 32, 48, 80, 160), 2: (3, 5, 7, 9, 13, 21, 33, 61)}
_MOST_HERMITE, _REACH, _TOGETHER = 13, 24.0, 4
FINEST = 7


def _line(count: int) -> tuple[Floats, Floats]:
    """Points, and the logs of weights for the measure dx / sqrt(2 pi)."""
    if count <= _MOST_HERMITE:
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        return points, np.log(weights / weights.sum()) + points**2 / 2
    angles, step = np.linspace(-1, 1, count, retstep=True)
    angles, step = (part * np.arcsinh(min(_REACH, 0.5 * count)) for part in (angles, step))
    return np.sinh(angles), np.log(step * np.cosh(angles) / np.sqrt(2 * np.pi))


@functools.cache
def nodes(effects: int, rule: int) -> Floats:
    """A row of log weight and point for each, in the sets that csrc/include/seqpost/multilevel.h takes."""
    points, logs = _line(_NODES[effects][rule])
    grid = np.indices([len(points)] * effects).reshape(effects, -1)
    table = np.column_stack([logs[grid].sum(axis=0), *points[grid]])
    spare = np.tile([-1e3, *[0] * effects], (-len(table) % _TOGETHER, 1))
    return np.vstack([table, spare])
