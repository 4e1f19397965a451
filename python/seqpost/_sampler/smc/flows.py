"""A proposal for many parameters, as plain data. csrc/core/flow.h has the map that it describes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats

# The kernel works on so many directions at once.
_BAND = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    order: np.ndarray  # the rows of theta: scales, the other hubs, and then the locals
    hubs: Floats  # each one's centre, 1 / SD, tail weight and skew
    coefficients: Floats  # a row for each of `order`
    stretches: Floats  # (rank,)
    directions: Floats  # (locals, rank), orthonormal

    def native(self) -> _core.Flow:
        hubs, spare = len(self.hubs), -len(self.stretches) % _BAND
        stretches = np.append(self.stretches, np.ones(spare))
        parts = (
            self.hubs,
            self.coefficients,
            stretches,
            np.pad(self.directions, [(0, _BAND), (0, spare)]),
        )
        scales, table = (
            (self.coefficients.shape[1] - 2 - hubs) // 4,
            np.concatenate(parts, axis=None),
        )
        return _core.Flow(hubs, scales, len(stretches), self.order.tolist(), table)


class Transport(NamedTuple):
    """How to draw from the posterior after `count` observations, where a mixture would not do.

    Draws from `flow` are annealed by `steps` Hamiltonian moves, each of `leaps` steps of `step_size`.
    `variance` and `rounds` are as for a `Proposal`. `memory` is how far the chains that it was learnt
    from still remembered where they had been.
    """

    count: int  # type: ignore[assignment]
    flow: Flow
    steps: int = 0
    step_size: float = 0.25
    variance: float = float("inf")
    rounds: int = 0
    leaps: int = 4
    memory: float = 0.0
