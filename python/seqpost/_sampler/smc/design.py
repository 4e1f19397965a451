"""Holds everything that an adaptive run decides. Fixed in advance, it makes the paper's Algorithm 1."""

import dataclasses
import math
from typing import NamedTuple

from seqpost import _core
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.identity import Identity

from .flows import Transport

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


class Proposal(NamedTuple):
    """Says how importance sampling draws from the posterior after `count` observations."""

    count: int  # type: ignore[assignment]
    mixture: Mixture
    # The Metropolis steps that anneal each draw, and the size of the Crank-Nicolson ones.
    steps: int = 0
    step_size: float = 0.5
    # The variance of a pilot's weights, after dividing them by their mean.
    variance: float = math.inf
    # How many times each particle is drawn. It is zero except at a date of interest.
    rounds: int = 0
    # The posterior's mass around known peaks where the draws will not land, relative to the rest.
    unreached: float = 0.0


# Either kind of proposal that a design can fix for importance sampling.
Frozen = Proposal | Transport


@dataclasses.dataclass(frozen=True, eq=False)
class InnerDesign:
    """The record behind a public `Design`. Each date is a count of observations."""

    model: Identity
    settings: Settings
    # The tempering that was used. For a regression it may be "power" where the settings say
    # "data", which is the "quick route".
    tempering: str
    # The dates of interest.
    dates: tuple[int, ...]
    # No block of power tempering runs past one of these.
    stops: tuple[int, ...]
    # The simulator's groups and particles, if it only guides importance sampling at a size of
    # our choosing.
    guide: tuple[int, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    proposals: tuple[Proposal, ...] = ()
    # Whether the simulator starts from its first step's mixture, and not from the prior.
    shortcut: bool = False
    warnings: tuple[str, ...] = ()
    # The checksum by which checkpoints know this design, where storage has one on record.
    origin: str = ""
    # Whether `transports` take the place of `proposals`. The simulator then does not run.
    by_flow: bool = False
    transports: tuple[Transport, ...] = ()
    # Whether the proposals were learnt from the user's draws. Nor does the simulator run then.
    from_draws: bool = False

    @property
    def has_simulator(self) -> bool:
        return not (self.by_flow or self.from_draws)

    @property
    def is_quick_route(self) -> bool:
        """Whether the run skips the predictive record that its settings would give."""
        return self.tempering != self.settings.tempering

    @property
    def frozen(self) -> tuple[Frozen, ...]:
        """The proposals for importance sampling, of whichever kind, in order of date."""
        return self.transports if self.by_flow else self.proposals

    def next_stop(self, done: int) -> int:
        """Returns the first of the `stops` that lies beyond `done` observations."""
        return min(stop for stop in self.stops if stop > done)
