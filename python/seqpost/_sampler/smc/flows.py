"""A proposal for many parameters, as plain data.

csrc/core/flow.h has the map that it describes, and `importance.flow_fitting` explains its terms.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats

# The kernel works on this many directions at once, so its table is padded to suit.
_DIRECTIONS_AT_ONCE = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """A map from standard normals to theta."""

    order: np.ndarray  # the rows of theta: the scales, the other hubs, and then the locals
    hubs: Floats  # each one's centre, 1 / SD, tail weight and skew
    coefficients: Floats  # a row for each of `order`
    stretches: Floats  # (rank,)
    directions: Floats  # (locals, rank), orthonormal

    def native(self) -> _core.Flow:
        """Returns the flow in the form that the engine takes."""
        hubs = len(self.hubs)
        # A row of coefficients has two constants, one more for each hub, and four for each scale.
        scales = (self.coefficients.shape[1] - 2 - hubs) // 4
        padding = -len(self.stretches) % _DIRECTIONS_AT_ONCE
        stretches = np.append(self.stretches, np.ones(padding))
        directions = np.pad(self.directions, [(0, _DIRECTIONS_AT_ONCE), (0, padding)])
        table = np.concatenate([self.hubs, self.coefficients, stretches, directions], axis=None)
        return _core.Flow(hubs, scales, len(stretches), self.order.tolist(), table)


class Transport(NamedTuple):
    """Says how a flow draws from the posterior after `count` observations, where no mixture would do."""

    count: int  # type: ignore[assignment]
    flow: Flow
    # The Hamiltonian moves that anneal each draw, and the size of their leapfrog steps.
    steps: int = 0
    step_size: float = 0.25
    # These two are as for a `Proposal`.
    variance: float = math.inf
    rounds: int = 0
    # The leapfrog steps in each move.
    leapfrog_steps: int = 4
    # The largest correlation that the chains it was learnt from kept over three windows.
    memory: float = 0.0
