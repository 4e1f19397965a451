"""What importance sampling asks of a proposal. Nothing outside a proposal asks which kind it is."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.estimate import Estimate

from .lockstep import Lockstep
from .rules import Rules

# A GPU draws this many rounds in one launch, if their number is a multiple of it.
WIDE_ROUNDS = 8


class Description(NamedTuple):
    """A proposal in the words of `Fit.method`."""

    # Such as "a mixture of 5 Student-t distributions with 4 degrees of freedom".
    kind: str
    # What it was learnt from, such as "Hamiltonian chains from draws of the prior".
    source: str
    # The plural name of its annealing moves, such as "Metropolis steps".
    moves: str
    # Whether its draws come from scrambled Sobol' points.
    uses_sobol_points: bool = False


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Proposal(abc.ABC):
    """Says how to make weighted draws from the posterior after `count` observations.

    The draws are annealed (Neal, 2001). Nothing adapts or resamples, so each weight is an unbiased
    estimate of the marginal likelihood.
    """

    # Random numbers are counted by step. Each round of draws has this many step numbers to itself,
    # so there must be fewer annealing steps.
    STEP_NUMBERS: ClassVar[int]
    # Whether annealing lightens the tail of the weights, besides lowering their variance.
    LIGHTENS_TAILS: ClassVar[bool]
    # Whether its fits keep so few particles that a parameter's mean should use all the draws.
    KEEPS_FEW: ClassVar[bool] = False

    count: int
    # The moves that anneal each draw. With none, this is plain importance sampling.
    steps: int = 0
    # The variance of a pilot's weights, after dividing them by their mean.
    variance: float = math.inf
    # How many times each particle is drawn. It is zero except at a date of interest.
    rounds: int = 0
    # The mass of the modes that the search found and the draws will not reach, relative to the rest.
    unreached: float = 0.0
    # The simulator's own log ML, if it ran during the search.
    simulated: Estimate | None = None

    def replace(self, **changes: object) -> Self:
        """Returns a copy with these fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def draw(self, lockstep: Lockstep, round_number: int, evenly: bool = False) -> None:
        """Replaces every slab's particles with a round of weighted draws from its own proposal.

        Those proposals must have been sent, and must draw in this one's `way`. `evenly` allows
        Sobol' points, which a pilot leaves off, since it measures the variance of independent draws.
        """
        first_step = round_number * self.STEP_NUMBERS
        self.start(lockstep, round_number, first_step, evenly)
        # The ratio of the posterior to the proposal enters by powers that rise on a cosine.
        powers = (1 - np.cos(np.linspace(0, np.pi, self.steps + 2))) / 2
        for step, (previous, power) in enumerate(itertools.pairwise(powers.tolist())):
            lockstep.engine.absorb_tail(power - previous)
            if step < self.steps:
                self.move(lockstep, power, self.steps - step, first_step + step)
        lockstep.engine.close_tail()

    # What each kind supplies.

    @classmethod
    @abc.abstractmethod
    def send(cls, lockstep: Lockstep, proposals: Sequence[Self]) -> None:
        """Gives each slab its own one of these proposals."""

    @abc.abstractmethod
    def way(self, particles: int) -> Hashable:
        """Returns a key that is equal for proposals whose draws take the same launches."""

    @abc.abstractmethod
    def start(self, lockstep: Lockstep, round_number: int, step_number: int, evenly: bool) -> None:
        """Draws particles of equal weight, whose tail is the posterior over the proposal."""

    @abc.abstractmethod
    def move(self, lockstep: Lockstep, power: float, steps_left: int, step_number: int) -> None:
        """Moves the particles by one step that leaves the annealed target at this power invariant."""

    @abc.abstractmethod
    def part_copies(self, lockstep: Lockstep, step_numbers: Sequence[int]) -> None:
        """Moves resampled particles within the posterior, by up to so many steps."""

    @abc.abstractmethod
    def cost(self) -> float:
        """Returns about how many evaluations of the likelihood one draw is worth."""

    @abc.abstractmethod
    def tolerable_variance(self, rules: Rules) -> float:
        """Returns the variance above which this kind's draws are worth annealing further."""

    @abc.abstractmethod
    def describe(self, particles: int) -> Description:
        """Says what it is, for a fit with so many particles in each group."""

    # What a kind may override.

    @property
    def cycle(self) -> int:
        """Successive rounds may take its parts in turn, so rounds come in multiples of this."""
        return 1

    def tuned(self, acceptance: float) -> Self:
        """Returns it with a step size that suits this acceptance rate of its last move."""
        return self

    def until(self, later: "Proposal") -> Self:
        """Returns a proposal for the posteriors from its own date up to that of the `later` one."""
        return self

    def checks(self) -> list[Check]:
        """Returns the checks of its learning that only this kind has."""
        return []
