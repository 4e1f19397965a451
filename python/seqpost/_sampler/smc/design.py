"""Holds everything that an adaptive run decides. Fixed in advance, it makes the paper's Algorithm 1."""

import dataclasses
from typing import NamedTuple

from seqpost import _core
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.identity import Identity

from ..particles.proposal import Proposal

# A file knows a move by its place here.
MOVES = ("random_walk", "independent", "crank_nicolson")


class Position(NamedTuple):
    """A target: the prior, `done` observations in full, and those up to `stop` raised to `power`."""

    done: int
    stop: int
    power: float

    @classmethod
    def whole(cls, count: int) -> "Position":
        """Returns the posterior after `count` observations."""
        return cls(count, count, 0.0)

    @property
    def is_whole(self) -> bool:
        """Whether no observation is only partly in."""
        return self.done == self.stop


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of Student-t distributions, or of normals if `dof` is 0.

    It may have several folds, each a whole mixture. Group j uses fold j modulo their number.
    """

    weights: Floats  # (folds, components)
    means: Floats  # (folds, components, dims)
    factors: Floats  # the scales' lower Cholesky factors, (folds, components, dims, dims)
    dof: int

    @property
    def scales(self) -> Floats:
        """The scale matrices, as a new array."""
        return self.factors @ self.factors.swapaxes(-1, -2)

    def native(self) -> _core.Mixture:
        """Returns the mixture in the form that the engine takes."""
        return _core.Mixture(self.weights, self.means, self.factors, self.dof)


class Step(NamedTuple):
    """One Metropolis step, whose `move` is one of `MOVES`."""

    move: str
    size: float
    proposal: Mixture


class Cycle(NamedTuple):
    """Where a C phase ends (the paper's t_l), and the steps of its M phase (lambda_l)."""

    position: Position
    steps: tuple[Step, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class InnerDesign:
    """The record behind a public `Design`. Each date is a count of observations."""

    model: Identity
    settings: Settings
    # The simulator's tempering. For a regression whose rows have no order, it may be "power"
    # where the settings say "data".
    tempering: str
    # The dates at which moments are reported.
    dates: tuple[int, ...]
    # No block of power tempering runs past one of these.
    stops: tuple[int, ...]
    # The simulator's groups and particles, if it only checks importance sampling, at a size of
    # our choosing.
    guide: tuple[int, ...] = ()
    # What the simulator decided, if it has run.
    cycles: tuple[Cycle, ...] = ()
    # Importance sampling's proposals, in order of date. Those that have rounds are frozen.
    proposals: tuple[Proposal, ...] = ()
    warnings: tuple[str, ...] = ()
    # The checksum by which checkpoints know this design, where storage has one on record.
    origin: str = ""
    # Whether the proposals were learnt from the user's draws.
    from_draws: bool = False

    def without_cycles(self) -> "InnerDesign":
        """Returns the design without what the simulator decided, or warned of."""
        return dataclasses.replace(self, cycles=(), warnings=()) if self.cycles else self

    def next_stop(self, done: int) -> int:
        """Returns the first of the `stops` that lies beyond `done` observations."""
        return min(stop for stop in self.stops if stop > done)
