"""What a run writes down, group by group, so that batches of groups can be combined exactly."""

import dataclasses

import numpy as np

from .._types import Floats, Tree


class Rows:
    """An array that grows by blocks of rows."""

    def __init__(self, saved: Floats | None = None) -> None:
        self._blocks = [] if saved is None or not len(saved) else [saved]

    def add(self, block: object) -> None:
        self._blocks.append(np.array(block, dtype=float))

    def __len__(self) -> int:
        return sum(map(len, self._blocks))

    def array(self) -> Floats:
        self._blocks = [np.concatenate(self._blocks)] if len(self._blocks) > 1 else self._blocks
        return self._blocks[0] if self._blocks else np.empty(0)


# A stage is one reweighting: a whole observation, or a fraction of the tail.
BEFORE, AFTER, SQUARES, PIT = range(4)


@dataclasses.dataclass
class Record:
    """`stages` and `steps` have the groups on their last axis, as have the arrays in `reports`."""

    stage_ends: Rows = dataclasses.field(default_factory=Rows)  # observations touched so far
    stages: Rows = dataclasses.field(default_factory=Rows)  # (stage, BEFORE ... PIT, group)
    cycle_ends: Rows = dataclasses.field(default_factory=Rows)  # stages so far
    steps: Rows = dataclasses.field(default_factory=Rows)  # acceptance, means, variances
    reports: Tree = dataclasses.field(default_factory=dict)  # by count: names, means, variances

    def to_tree(self) -> Tree:
        grown = {name: rows.array() for name, rows in vars(self).items() if name != "reports"}
        return grown | {"reports": self.reports}

    @classmethod
    def from_tree(cls, tree: Tree) -> "Record":
        grown = {name: Rows(array) for name, array in tree.items() if name != "reports"}
        return cls(**grown, reports=dict(tree["reports"]))
