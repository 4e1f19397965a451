"""What a run writes down, group by group, so that batches of groups can be combined exactly."""

import dataclasses
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats


class Rows:
    """An array that grows by blocks of rows, in place, so that it is never held twice."""

    def __init__(self, saved: Floats | None = None) -> None:
        self._values, self._count = np.empty(0), 0
        if saved is not None and len(saved):
            self.add(saved)

    def add(self, block: object) -> None:
        rows = np.asarray(block, dtype=float)
        first, self._count = self._count, self._count + len(rows)
        if self._count > len(self._values):
            shape = (self._count + first // 8, *rows.shape[1:])
            try:
                self._values.resize(shape)
            except ValueError:  # Something still holds a view of it.
                self._values = np.resize(self._values, shape)
        self._values[first : self._count] = rows

    def __len__(self) -> int:
        return self._count

    def array(self) -> Floats:
        return self._values[: self._count]


# A stage is one reweighting: a whole observation, or a fraction of the tail.
BEFORE, AFTER, SQUARES, PIT = range(4)


class GroupMoments(NamedTuple):
    names: list[str]
    moments: Floats  # (name, mean and variance, group)


@dataclasses.dataclass
class Record:
    """`stages` and `steps` have the groups on their last axis, as have the arrays in `reports`."""

    stage_ends: Rows = dataclasses.field(default_factory=Rows)  # observations touched so far
    stages: Rows = dataclasses.field(default_factory=Rows)  # (stage, BEFORE ... PIT, group)
    cycle_ends: Rows = dataclasses.field(default_factory=Rows)  # stages so far
    steps: Rows = dataclasses.field(default_factory=Rows)  # acceptance, means, variances
    reports: dict[int, GroupMoments] = dataclasses.field(default_factory=dict)  # by date
