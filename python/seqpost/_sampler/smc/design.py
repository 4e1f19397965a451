"""Everything that an adaptive run decides. Fixed in advance, it makes Algorithm 1 of the paper."""

import dataclasses
import math
from typing import NamedTuple

from seqpost import _core
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.identity import Identity

from .flows import Transport

MOVES = ("random_walk", "independent", "crank_nicolson")


class Position(NamedTuple):
    """A target: `done` observations in full, and those from there to `stop` raised to `power`."""

    done: int
    stop: int
    power: float

    @classmethod
    def whole(cls, count: int) -> "Position":
        return cls(count, count, 0.0)

    @property
    def is_whole(self) -> bool:
        return self.done == self.stop


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """Student-t components, or normal ones where `dof` is 0. Group j uses fold j mod folds."""

    weights: Floats  # (folds, components)
    means: Floats  # (folds, components, dims)
    factors: Floats  # lower Cholesky factors, (folds, components, dims, dims)
    dof: int

    @property
    def scales(self) -> Floats:
        return self.factors @ self.factors.swapaxes(-1, -2)

    def native(self) -> _core.Mixture:
        return _core.Mixture(self.weights, self.means, self.factors, self.dof)


class Step(NamedTuple):
    move: str
    size: float
    proposal: Mixture


class Cycle(NamedTuple):
    position: Position
    steps: tuple[Step, ...]


class Proposal(NamedTuple):
    """How to draw from the posterior after `count` observations.

    Draws from `mixture` are annealed by `steps` Metropolis steps. `variance` is that of a pilot's
    weights over their mean. At a date of interest, each particle is drawn `rounds` times. `unreached` is
    the posterior's mass, around the peaks that were found, where the draws will not land.
    """

    count: int  # type: ignore[assignment]
    mixture: Mixture
    steps: int = 0
    step_size: float = 0.5
    variance: float = math.inf
    rounds: int = 0
    unreached: float = 0.0


Frozen = Proposal | Transport


@dataclasses.dataclass(frozen=True, eq=False)
class InnerDesign:
    """`stops` are where a block of power tempering ends; `dates` are the dates of interest.

    `tempering` is the route taken, which for a regression may be quicker than that of `settings`.
    `guide` is the simulator's size, where that was not the caller's choice. With `shortcut`
    it starts from its first step's mixture, and not from the prior. `origin` is the checksum by
    which checkpoints in an earlier format know this design. With `by_flow` there are `transports` in place
    of `proposals`, and with `from_draws` they were learnt from the user's. Neither runs the simulator.
    """

    model: Identity
    settings: Settings
    tempering: str
    dates: tuple[int, ...]
    stops: tuple[int, ...]
    guide: tuple[int, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    proposals: tuple[Proposal, ...] = ()
    shortcut: bool = False
    warnings: tuple[str, ...] = ()
    origin: str = ""
    by_flow: bool = False
    transports: tuple[Transport, ...] = ()
    from_draws: bool = False

    @property
    def has_simulator(self) -> bool:
        return not (self.by_flow or self.from_draws)

    @property
    def frozen(self) -> tuple[Frozen, ...]:
        return self.transports if self.by_flow else self.proposals
