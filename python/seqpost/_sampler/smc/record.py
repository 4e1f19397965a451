"""What a run writes down, group by group, so that batches of groups can be combined exactly.

A "stage" is one reweighting of the particles: by a whole observation, or by a power of the tail.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from ..particles.tallies import Weights

# The rows of a stage. The first two are the log of a group's mean weight before and after it.
BEFORE = 0
AFTER = 1
# The log of the group's mean squared weight after it.
SQUARES = 2
# The probability integral transform of its observation.
PIT = 3


class Rows:
    """An array that grows by blocks of rows, in place, so that it is never held twice."""

    def __init__(self, saved: Floats | None = None) -> None:
        self._values, self._count = np.empty(0), 0
        if saved is not None and len(saved):
            self.add(saved)

    def add(self, block: object) -> None:
        """Appends these rows. The array grows by an eighth more than it needs, to do so seldom."""
        rows = np.asarray(block, dtype=float)
        first = self._count
        self._count += len(rows)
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
        """Returns a view of the rows so far."""
        return self._values[: self._count]


class GroupMoments(NamedTuple):
    """Each group's posterior mean and variance of some named quantities."""

    names: list[str]
    moments: Floats  # (names, 2, groups)


@dataclasses.dataclass
class Record:
    """The log of one batch's run."""

    # For each stage, how many observations it has touched so far.
    stage_ends: Rows = dataclasses.field(default_factory=Rows)
    # For each stage, the rows from BEFORE to PIT, by group.
    stages: Rows = dataclasses.field(default_factory=Rows)
    # For each cycle, how many stages there have been so far.
    cycle_ends: Rows = dataclasses.field(default_factory=Rows)
    # For each Metropolis step, its `Tallies.statistics`.
    steps: Rows = dataclasses.field(default_factory=Rows)
    # The moments at each date of interest.
    reports: dict[int, GroupMoments] = dataclasses.field(default_factory=dict)

    def last_rss(self) -> float:
        """Returns the relative sample size that the last stage left."""
        stage = self.stages.array()[-1]
        return float(Weights(stage[AFTER], stage[SQUARES], stage[PIT]).rss())
