"""Chooses each Metropolis step of an adaptive run."""

import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from seqpost._core import CloudRow
from seqpost._ground.seeds import host_generator
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats

from . import mixtures
from .curvature import by_gradients
from .design import Mixture, Position, Step
from .population import Population, Tallies, Tuning


class MoveState(NamedTuple):
    """What the moves have learnt. `tenths` is the paper's step size, and the rest are the mixture's."""

    tenths: int = 5
    sizes: dict[str, float] | None = None
    jumps_pay: bool = True
    fitted: Mixture | None = None


class Moves(Protocol):
    TUNING: ClassVar[Tuning]

    def next(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        """The first of these steps of this cycle's M phase: as many as can be settled now."""

    def tune(self, step: Step, acceptance: float) -> None: ...

    def state(self) -> MoveState: ...


class GaussianMoves:
    """Section 3.3: the particles' variance, times a step size that follows the acceptance rate."""

    TUNING: ClassVar[Tuning] = {}

    def __init__(self, population: Population, settings: Settings, saved: MoveState) -> None:
        self._population, self._move = population, settings.proposal
        self._tenths = saved.tenths

    def next(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        size = self._tenths / 10 if self._move == "random_walk" else 1.0
        return [Step(self._move, size, mixtures.gaussian(self._population))]

    def tune(self, step: Step, acceptance: float) -> None:
        self._tenths = min(max(self._tenths + (1 if acceptance > 0.25 else -1), 1), 10)

    def state(self) -> MoveState:
        return MoveState(self._tenths)


class Rota:
    """Independent draws jump between modes, and Crank-Nicolson steps move within a component.

    A random walk now and then goes where the mixture does not.
    """

    ROUND = 12
    # The random walk's place in a round.
    WALK = 8
    TUNING: ClassVar[Tuning] = {"crank_nicolson": (1, 0.25, 1), "random_walk": (2, 0.25, math.inf)}
    # Independent draws take two steps in three while this many are accepted, and otherwise one.
    WORTHWHILE = 0.1

    def __init__(self, dims: int, saved: MoveState) -> None:
        first_sizes = {"crank_nicolson": 0.7, "random_walk": 2 / math.sqrt(dims)}
        self._sizes = dict(saved.sizes or first_sizes)
        self._jumps_pay = saved.jumps_pay

    def use(self, proposal: Mixture, walk: Mixture) -> None:
        self._proposals = {"independent": proposal, "crank_nicolson": proposal, "random_walk": walk}

    def next(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        turns = (
            "independent",
            "crank_nicolson",
            "independent" if self._jumps_pay else "crank_nicolson",
        )
        moves = [
            "random_walk" if number % self.ROUND == self.WALK else turns[number % 3]
            for number in numbers[: self.ROUND - numbers.start % self.ROUND]
        ]
        return [Step(move, self._sizes.get(move, 1.0), self._proposals[move]) for move in moves]

    def tune(self, step: Step, acceptance: float) -> None:
        if step.move in self.TUNING:
            rate, target, most = self.TUNING[step.move]
            self._sizes[step.move] = min(step.size * math.exp(rate * (acceptance - target)), most)
        else:
            self._jumps_pay = acceptance >= self.WORTHWHILE


class MixtureMoves(Rota):
    """Refits the proposal before each round."""

    def __init__(self, population: Population, settings: Settings, saved: MoveState) -> None:
        super().__init__(population.dims, saved)
        self._population, self._dof = population, settings.tail_dof
        self._fitter = mixtures.MixtureFitter(population, settings.components, settings.tail_dof)
        self.fitted = saved.fitted

    def next(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        if numbers.start % self.ROUND == 0:
            rng = host_generator(*self._population.batch.stream, "mixture", cycle, numbers.start)
            self.fitted = self._by_gradients(at) or self._fitter.fit(self.fitted, 3, rng)
            walk = mixtures.within(self.fitted)
            self.use(mixtures.guarded(self.fitted, local=walk), walk)
        return super().next(cycle, numbers, at)

    def _by_gradients(self, at: Position) -> Mixture | None:
        """Where a fold has fewer particles than a scale matrix has entries."""
        batch, dims = self._population.batch, self._population.dims
        if dims < 40 or batch.groups * batch.particles > dims**2:
            return None
        return by_gradients(self._population, at, mixtures.FOLDS, max(self._dof, dims // 4))

    def state(self) -> MoveState:
        return MoveState(sizes=self._sizes, jumps_pay=self._jumps_pay, fitted=self.fitted)


def tuned(moves: "Moves | Rota", steps: list[Step], found: Tallies) -> list[Step]:
    """The steps with the sizes that the engine gave them, which the moves now learn from."""
    taken = [
        step._replace(size=size) for step, size in zip(steps, found.sizes.tolist(), strict=True)
    ]
    for step, acceptance in zip(taken, found.acceptance.tolist(), strict=True):
        moves.tune(step, acceptance)
    return taken


def movement_bounds(proposal: Mixture) -> Floats:
    """Limits on each row of the cloud, so that a few far-out particles cannot set a correlation."""
    reach = 5 * np.linalg.norm(proposal.factors, axis=-1)
    bounds = [(proposal.means - reach).min(axis=(0, 1)), (proposal.means + reach).max(axis=(0, 1))]
    return np.vstack([np.transpose(bounds), [[-np.inf, np.inf]] * len(CloudRow)])
