"""Who decides when a phase ends: the particles (Algorithm 2), or a plan (Algorithm 1)."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .._ground.types import Floats, Tree
from .moves import GaussianMoves, MixtureMoves, Moves, movement_bounds, tuned
from .plan import Cycle, Plan, Position, Step
from .population import Population, Tallies, Tuning
from .statistics import largest_correlation, summarise
from .stopping import Rule, for_a_guide

# With fractional observations, a cycle never ends below this share of the RSS threshold.
_CRASH = 0.8


class Then(enum.Enum):
    CONTINUE = enum.auto()
    RENEW = enum.auto()  # the S and M phases
    SPLIT = enum.auto()  # bring the next observation in by fractions


class Take(Protocol):
    """Takes Metropolis steps, and records them."""

    def __call__(
        self,
        steps: Sequence[Step],
        tuning: Tuning | None = None,
        bounds: Floats | None = None,
    ) -> Tallies: ...


class Policy(Protocol):
    plan: Plan

    def limit(self, cycle: int, done: int) -> int:
        """The furthest that this cycle might go."""

    def take(self, cycle: int, done: int, rss: Floats) -> tuple[int, Then]:
        """How many of the observations in view to take, given the RSS after each."""

    def temper(self, cycle: int, at: Position, rss: Callable[[float], float]) -> tuple[float, Then]:
        """The tail's next power, given the RSS as a function of the increase."""

    def mutate(self, cycle: int, at: Position, rss: float, take: Take) -> None:
        """Runs the M phase through `take`."""

    def finish(self) -> None: ...

    def to_tree(self) -> Tree: ...


class Replay:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def _goal(self, cycle: int) -> Position | None:
        # An updated fit's plan may end with observations that no cycle followed.
        return self.plan.cycles[cycle].position if cycle < len(self.plan.cycles) else None

    def limit(self, cycle: int, done: int) -> int:
        goal = self._goal(cycle)
        return goal.stop if goal else self.plan.stops[-1]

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
        take(self.plan.cycles[cycle].steps)

    def finish(self) -> None:
        """The plan is complete as it is."""

    def to_tree(self) -> Tree:
        return {}


class Adaptive:
    """Decides from the particles, and writes each decision into `plan`."""

    def __init__(self, plan: Plan, population: Population, saved: Tree) -> None:
        self.plan = plan = Plan.from_tree(saved["plan"]) if "plan" in saved else plan
        settings = dataclasses.replace(plan.settings, tempering=plan.tempering)
        self._settings = for_a_guide(settings, population.dims) if plan.guide else settings
        kind = MixtureMoves if settings.proposal == "mixture" else GaussianMoves
        self._population = population
        self._moves: Moves = kind(population, settings, saved.get("moves", {}))
        # For each cycle of this run: the correlation left, and whether the stopping rule was met.
        self.endings: list[list[float]] = list(saved.get("endings", []))

    def limit(self, cycle: int, done: int) -> int:
        return min(stop for stop in self.plan.stops if stop > done)

    def take(self, cycle: int, done: int, rss: Floats) -> tuple[int, Then]:
        threshold = self._settings.rss_threshold
        if not (low := np.flatnonzero(rss < threshold)).size:
            return len(rss), Then.RENEW if done + len(rss) in self.plan.dates else Then.CONTINUE
        if self._settings.fractional and rss[low[0]] < _CRASH * threshold:
            return int(low[0]), Then.SPLIT
        return int(low[0]) + 1, Then.RENEW

    def temper(self, cycle: int, at: Position, rss: Callable[[float], float]) -> tuple[float, Then]:
        threshold, left = self._settings.rss_threshold, 1 - at.power
        in_full = rss(left)
        if in_full < _CRASH * threshold:
            power = at.power + increase_for(threshold, rss, left)
            return min(max(power, math.nextafter(at.power, 1)), 1.0), Then.RENEW
        ends = in_full < threshold or at.stop in self.plan.dates
        return 1.0, Then.RENEW if ends else Then.CONTINUE

    def mutate(self, cycle: int, at: Position, rss: float, take: Take) -> None:
        population, moves, particles = (
            self._population,
            self._moves,
            self._population.batch.particles,
        )
        rule = Rule(self._settings, population, rss, at.is_whole and at.done in self.plan.dates)
        revival: list[Step] = []
        if population.has_dead and self.plan.cycles:
            # The first proposal is nearly the prior, and so reaches past whatever killed them.
            take(revival := [Step("independent", 1.0, self.plan.cycles[0].steps[0].proposal)] * 3)
        population.has_dead, met, steps = False, None, list[Step]()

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
        self.endings.append([left(), float(met)])
        cycles = (*self.plan.cycles, Cycle(at, (*revival, *steps)))
        self.plan = dataclasses.replace(self.plan, cycles=cycles)

    def finish(self) -> None:
        self.plan = dataclasses.replace(self.plan, warnings=self.plan.warnings + self._shortfalls())

    def _shortfalls(self) -> tuple[str, ...]:
        cycles = self.plan.cycles[len(self.plan.cycles) - len(self.endings) :]
        ended = zip(cycles, self.endings, strict=True)
        most = self.plan.settings.max_steps
        short = [c.position.stop for c, (_, met) in ended if not met and len(c.steps) >= most]
        if not short:
            return ()
        goal = "the RNE target" if self._settings.stopping == "rne" else "the correlation target"
        return (
            f"{len(short)} of {len(cycles)} cycles reached max_steps (Rmax = "
            f"{self._settings.max_steps}) short of {goal}, first at observation {short[0]:,}. "
            "The particles may be poorly mixed; raise max_steps or use more particles.",
        )

    def to_tree(self) -> Tree:
        return {
            "plan": self.plan.to_tree(),
            "moves": self._moves.to_tree(),
            "endings": self.endings,
        }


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
