"""Who decides when a phase ends: the particles (Algorithm 2), or a design (Algorithm 1)."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel

from .design import Cycle, InnerDesign, Position, Step
from .moves import GaussianMoves, MixtureMoves, Moves, MoveState, movement_bounds, tuned
from .population import Population
from .statistics import largest_correlation, summarise
from .stopping import Rule, for_a_guide
from .tallies import Tallies, Tuning

# With fractional observations, a cycle never ends below this share of the RSS threshold.
_CRASH = 0.8


class Then(enum.Enum):
    CONTINUE = enum.auto()
    RENEW = enum.auto()  # the S and M phases
    SPLIT = enum.auto()  # bring the next observation in by fractions


class Ending(NamedTuple):
    """How an M phase ended: the correlation that was left, and whether its stopping rule was met."""

    correlation: float
    is_met: bool


class Adaptation(NamedTuple):
    """What an adaptive run has decided so far, with an ending for each cycle of this run."""

    design: InnerDesign
    moves: MoveState
    endings: list[Ending]


def test_functions(model: InnerModel, settings: Settings) -> tuple[str, ...]:
    """Whose RNE is followed: theta's under the movement rule, which watches theta anyway."""
    by_theta = settings.stopping == "movement" or not model.functions
    return model.prior.theta_names if by_theta else model.functions


class Take(Protocol):
    """Takes Metropolis steps, and records them."""

    def __call__(
        self,
        steps: Sequence[Step],
        tuning: Tuning | None = None,
        bounds: Floats | None = None,
    ) -> Tallies: ...


class Policy(Protocol):
    design: InnerDesign

    def limit(self, cycle: int, done: int) -> int:
        """The furthest that this cycle might go."""

    def take(self, cycle: int, done: int, rss: Floats) -> tuple[int, Then]:
        """How many of the observations in view to take, given the RSS after each."""

    def temper(self, cycle: int, at: Position, rss: Callable[[float], float]) -> tuple[float, Then]:
        """The tail's next power, given the RSS as a function of the increase."""

    def mutate(self, cycle: int, at: Position, rss: float, take: Take) -> None:
        """Runs the M phase through `take`."""

    def finish(self) -> None: ...

    def adaptation(self) -> Adaptation | None: ...


class Replay:
    def __init__(self, design: InnerDesign) -> None:
        self.design = design

    def _goal(self, cycle: int) -> Position | None:
        # An updated fit's design may end with observations that no cycle followed.
        return self.design.cycles[cycle].position if cycle < len(self.design.cycles) else None

    def limit(self, cycle: int, done: int) -> int:
        goal = self._goal(cycle)
        return goal.stop if goal else self.design.stops[-1]

    def take(self, cycle: int, done: int, rss: Floats) -> tuple[int, Then]:
        goal = self._goal(cycle)
        if goal is None or goal.stop > done + len(rss):
            return len(rss), Then.CONTINUE
        return goal.done - done, Then.RENEW if goal.is_whole else Then.SPLIT

    def temper(self, cycle: int, at: Position, rss: Callable[[float], float]) -> tuple[float, Then]:
        goal = self._goal(cycle)
        if goal is None or goal.stop > at.stop:
            return 1.0, Then.CONTINUE
        return 1.0 if goal.is_whole else goal.power, Then.RENEW

    def mutate(self, cycle: int, at: Position, rss: float, take: Take) -> None:
        take(self.design.cycles[cycle].steps)

    def finish(self) -> None:
        """The design is complete as it is."""

    def adaptation(self) -> None:
        """A replay has none."""


class Adaptive:
    """Decides from the particles, and writes each decision into `design`."""

    def __init__(
        self, design: InnerDesign, population: Population, saved: Adaptation | None
    ) -> None:
        self.design = design = saved.design if saved else design
        settings = dataclasses.replace(design.settings, tempering=design.tempering)
        self._settings = for_a_guide(settings, population.dims) if design.guide else settings
        kind = MixtureMoves if settings.proposal == "mixture" else GaussianMoves
        self._population = population
        self._moves: Moves = kind(population, settings, saved.moves if saved else MoveState())
        self.endings = list(saved.endings if saved else [])

    def limit(self, cycle: int, done: int) -> int:
        return min(stop for stop in self.design.stops if stop > done)

    def take(self, cycle: int, done: int, rss: Floats) -> tuple[int, Then]:
        threshold = self._settings.rss_threshold
        if not (low := np.flatnonzero(rss < threshold)).size:
            return len(rss), Then.RENEW if done + len(rss) in self.design.dates else Then.CONTINUE
        if self._settings.fractional and rss[low[0]] < _CRASH * threshold:
            return int(low[0]), Then.SPLIT
        return int(low[0]) + 1, Then.RENEW

    def temper(self, cycle: int, at: Position, rss: Callable[[float], float]) -> tuple[float, Then]:
        threshold, left = self._settings.rss_threshold, 1 - at.power
        in_full = rss(left)
        if in_full < _CRASH * threshold:
            power = at.power + increase_for(threshold, rss, left)
            return min(max(power, math.nextafter(at.power, 1)), 1.0), Then.RENEW
        ends = in_full < threshold or at.stop in self.design.dates
        return 1.0, Then.RENEW if ends else Then.CONTINUE

    def mutate(self, cycle: int, at: Position, rss: float, take: Take) -> None:
        population, moves, particles = (
            self._population,
            self._moves,
            self._population.batch.particles,
        )
        rule = Rule(self._settings, population, rss, at.is_whole and at.done in self.design.dates)
        revival: list[Step] = []
        if population.has_dead_group and self.design.cycles:
            # The first proposal is nearly the prior, and so reaches past whatever killed them.
            take(revival := [Step("independent", 1.0, self.design.cycles[0].steps[0].proposal)] * 3)
        population.has_dead_group, met, steps = False, None, list[Step]()

        def correlation() -> float:
            seen = found if found.movement.size else population.mutate([], at, [], bounds=bounds)
            return largest_correlation(seen.movement, particles)

        while met is None:
            planned = moves.next(cycle, range(len(steps), rule.look_at), at)
            if not steps:
                bounds = movement_bounds(planned[0].proposal)
            looks = len(steps) + len(planned) == rule.look_at
            watched = bounds if looks and rule.watches_movement else None
            found = take(planned, moves.TUNING, watched)
            steps += tuned(moves, planned, found)
            if looks:
                means, variances = found.statistics[-1, 1:].reshape(2, -1, population.batch.groups)
                rne, left = (
                    summarise(means, variances, particles)[:, 3],
                    functools.cache(correlation),
                )
                met = rule.verdict(rne[~np.isnan(rne)], left)
        self.endings.append(Ending(left(), met))
        cycles = (*self.design.cycles, Cycle(at, (*revival, *steps)))
        self.design = dataclasses.replace(self.design, cycles=cycles)

    def finish(self) -> None:
        self.design = dataclasses.replace(
            self.design, warnings=self.design.warnings + self._shortfalls()
        )

    def _shortfalls(self) -> tuple[str, ...]:
        cycles = self.design.cycles[len(self.design.cycles) - len(self.endings) :]
        ended = zip(cycles, self.endings, strict=True)
        most = self.design.settings.max_steps
        short = [c.position.stop for c, (_, met) in ended if not met and len(c.steps) >= most]
        if not short:
            return ()
        goal = "the RNE target" if self._settings.stopping == "rne" else "the correlation target"
        return (
            f"{len(short)} of {len(cycles)} cycles reached max_steps (Rmax = "
            f"{self._settings.max_steps}) short of {goal}, first at observation {short[0]:,}. "
            "The particles may be poorly mixed; raise max_steps or use more particles.",
        )

    def adaptation(self) -> Adaptation:
        return Adaptation(self.design, self._moves.state(), self.endings)


def increase_for(threshold: float, rss: Callable[[float], float], most: float) -> float:
    """The increase of the power, up to `most`, that brings the RSS down to the threshold."""
    low = high = math.log(most)
    # The answer is seldom far below `most`, so the search works downwards in growing strides.
    for stride in (2, 6, 24, 96, 572):
        high, low = low, low - stride
        if (found := rss(math.exp(low))) > threshold:
            break
    else:
        # Particles with zero density go at any power, and no fraction can spare them.
        threshold, high = threshold * found, math.log(most)
        if rss(most) >= threshold:
            return most
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if rss(math.exp(middle)) > threshold else (low, middle)
    return math.exp(high)
