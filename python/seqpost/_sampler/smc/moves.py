"""Chooses each Metropolis step of an adaptive run."""

import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from seqpost._core import CloudRow
from seqpost._ground.seeds import host_generator
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats

from ..particles.tallies import Tuning
from . import mixtures
from .curvature import proposal_from_gradients
from .design import Mixture, Position, Step
from .population import Population

# Step sizes aim for this acceptance rate, as in the paper (Gelman and others, 1996).
_TARGET_ACCEPTANCE = 0.25
# A mixture is refitted after this many steps, which make a round.
_ROUND = 12
# This step of each round, counted from zero, is a random walk.
_RANDOM_WALK_TURN = 8
# Each refit takes this many steps of EM.
_EM_STEPS = 3
# Independent draws take two steps in three while this share is accepted, and otherwise one.
_WORTHWHILE_ACCEPTANCE = 0.1
# From this many parameters on, a proposal may come from gradients and not from the particles.
_FEWEST_GRADIENT_DIMS = 40


class MoveState(NamedTuple):
    """What the moves have learnt, as a checkpoint keeps it."""

    # The paper's step size h, in tenths.
    tenths: int = 5
    # The rest are of the mixture: each move's size, whether independent draws are often accepted,
    # and the last fit.
    sizes: dict[str, float] | None = None
    jumps_pay: bool = True
    fitted: Mixture | None = None


class Moves(Protocol):
    """Plans the steps of each M phase, and learns from their acceptance rates."""

    # How the engine tunes step sizes between the steps of one call.
    TUNING: ClassVar[Tuning]

    def plan(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        """Returns the first of these steps of a cycle: as many as can be settled now."""

    def tune(self, step: Step, acceptance: float) -> None: ...

    def state(self) -> MoveState: ...


class GaussianMoves:
    """The moves of Section 3.3: a normal proposal with the particles' variance.

    A random walk scales it by a step size h, which starts at 0.5. After each step h moves by 0.1
    towards the target acceptance rate, within 0.1 and 1.
    """

    TUNING: ClassVar[Tuning] = {}

    def __init__(self, population: Population, settings: Settings, saved: MoveState) -> None:
        self._population, self._move = population, settings.proposal
        self._tenths = saved.tenths

    def plan(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        size = self._tenths / 10 if self._move == "random_walk" else 1.0
        return [Step(self._move, size, mixtures.fit_gaussian(self._population))]

    def tune(self, step: Step, acceptance: float) -> None:
        change = 1 if acceptance > _TARGET_ACCEPTANCE else -1
        self._tenths = min(max(self._tenths + change, 1), 10)

    def state(self) -> MoveState:
        return MoveState(self._tenths)


class MixtureMoves:
    """The default moves, from a mixture of Student-t distributions that is refitted each round.

    Independent draws jump between modes, and Crank-Nicolson steps move within a component. A random
    walk now and then goes where the mixture does not.
    """

    TUNING: ClassVar[Tuning] = {
        "crank_nicolson": (1, _TARGET_ACCEPTANCE, 1),
        "random_walk": (2, _TARGET_ACCEPTANCE, math.inf),
    }

    def __init__(self, population: Population, settings: Settings, saved: MoveState) -> None:
        self._population, self._dof = population, settings.tail_dof
        self._fitter = mixtures.MixtureFitter(population, settings.components, settings.tail_dof)
        first_sizes = {"crank_nicolson": 0.7, "random_walk": 2 / math.sqrt(population.dims)}
        self._sizes = dict(saved.sizes or first_sizes)
        self._jumps_pay = saved.jumps_pay
        self._fitted = saved.fitted
        self._proposals: dict[str, Mixture] = {}

    def plan(self, cycle: int, numbers: range, at: Position) -> list[Step]:
        turn = numbers.start % _ROUND
        if turn == 0:
            rng = host_generator(*self._population.batch.stream, "mixture", cycle, numbers.start)
            self._refit(at, rng)
        moves = [self._move_at(number) for number in numbers[: _ROUND - turn]]
        return [Step(move, self._sizes.get(move, 1.0), self._proposals[move]) for move in moves]

    def tune(self, step: Step, acceptance: float) -> None:
        if step.move in self.TUNING:
            rate, target, most = self.TUNING[step.move]
            self._sizes[step.move] = min(step.size * math.exp(rate * (acceptance - target)), most)
        else:
            self._jumps_pay = acceptance >= _WORTHWHILE_ACCEPTANCE

    def state(self) -> MoveState:
        return MoveState(sizes=self._sizes, jumps_pay=self._jumps_pay, fitted=self._fitted)

    def _move_at(self, number: int) -> str:
        if number % _ROUND == _RANDOM_WALK_TURN:
            return "random_walk"
        third = "independent" if self._jumps_pay else "crank_nicolson"
        return ("independent", "crank_nicolson", third)[number % 3]

    def _refit(self, at: Position, rng: np.random.Generator) -> None:
        """Fits the round's proposals, by EM or, where the particles are too few, from gradients."""
        population, fitted = self._population, None
        dims, total = population.dims, population.batch.groups * population.batch.particles
        # With so few, a fold has fewer particles than a scale matrix has entries.
        if dims >= _FEWEST_GRADIENT_DIMS and total <= dims**2:
            dof = max(self._dof, dims // 4)
            fitted = proposal_from_gradients(population, at, mixtures.FOLDS, dof)
        self._fitted = fitted or self._fitter.fit(self._fitted, _EM_STEPS, rng)
        walk = mixtures.average_component(self._fitted)
        mixture = mixtures.add_defensive_component(self._fitted, average=walk)
        self._proposals = {"independent": mixture, "crank_nicolson": mixture, "random_walk": walk}


def movement_bounds(proposal: Mixture) -> Floats:
    """Returns limits on each row of the cloud, so that a few far particles cannot set a correlation.

    Theta is held within five scales of the proposal's components, and the log densities are free.
    """
    reach = 5 * np.linalg.norm(proposal.factors, axis=-1)
    lower = (proposal.means - reach).min(axis=(0, 1))
    upper = (proposal.means + reach).max(axis=(0, 1))
    return np.vstack([np.column_stack([lower, upper]), [[-np.inf, np.inf]] * len(CloudRow)])
