"""Decides where each phase ends: from a fixed design (Algorithm 1), or from the particles (2)."""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel

from ..particles.statistics import largest_correlation, summarise
from ..particles.tallies import Tallies, Tuning
from .design import Cycle, InnerDesign, Position, Step
from .moves import GaussianMoves, MixtureMoves, Moves, MoveState, movement_bounds
from .population import Population
from .stopping import StoppingRule, relax_for_guide

# An observation comes in by fractions if, taken whole, it would leave the relative sample size
# (RSS) below this share of its threshold.
_CRASH_SHARE = 0.8
# A dead group is offered this many independent draws from the first cycle's proposal.
_REVIVAL_STEPS = 3
# The log of an increase in the power is sought downwards in these strides, since it is seldom far
# below the largest. Together they reach nearly to the smallest double.
_LOG_POWER_STRIDES = (2, 6, 24, 96, 572)
# Bisection then finds it to within this.
_LOG_POWER_TOLERANCE = 0.02

# The RSS that the particles would have after some increase in the tail's power.
RssAfter = Callable[[float], float]


class Next(enum.Enum):
    """What follows a part of the C phase."""

    CORRECT = enum.auto()  # more of the C phase
    SELECT = enum.auto()  # the S phase, and then the M phase
    TEMPER = enum.auto()  # more of the C phase, with the next observation coming in by fractions


class Ending(NamedTuple):
    """How an M phase ended: the correlation that was left, and whether its stopping rule was met."""

    correlation: float
    is_met: bool


class Adaptation(NamedTuple):
    """What an adaptive run has decided so far, with an ending for each cycle of this run."""

    design: InnerDesign
    moves: MoveState
    endings: list[Ending]


class TakeSteps(Protocol):
    """Takes Metropolis steps, and records them. The arguments are as for `Population.mutate`."""

    def __call__(
        self, steps: Sequence[Step], tuning: Tuning | None = None, bounds: Floats | None = None
    ) -> Tallies: ...


class Policy(Protocol):
    """Answers the simulator's questions. `done` counts the observations that are wholly in."""

    design: InnerDesign

    def limit(self, cycle: int, done: int) -> int:
        """Returns the furthest observation that this cycle might reach."""

    def observations_to_absorb(self, cycle: int, done: int, rss: Floats) -> tuple[int, Next]:
        """Returns how many of the next observations to take in, given the RSS after each."""

    def next_power(self, cycle: int, at: Position, rss_after: RssAfter) -> tuple[float, Next]:
        """Returns the power to which the tail is raised next."""

    def mutate(self, cycle: int, at: Position, rss: float, take_steps: TakeSteps) -> None:
        """Runs the M phase. `rss` is where the C phase ended."""

    def finish(self) -> None:
        """Completes the design, once the run is over."""

    def adaptation(self) -> Adaptation | None:
        """Returns what a checkpoint must keep of the policy."""


def test_functions(model: InnerModel, settings: Settings) -> tuple[str, ...]:
    """Returns the names of the quantities whose RNE the M phase follows.

    They are the model's functions of interest. Theta stands in where there are none, and under the
    movement rule, which watches theta anyway.
    """
    if settings.stopping == "movement" or not model.functions:
        return model.prior.theta_names
    return model.functions


class Replay:
    """Reads each decision from a design, and never looks at the particles."""

    def __init__(self, design: InnerDesign) -> None:
        self.design = design

    def _goal(self, cycle: int) -> Position | None:
        """Returns where a cycle ends, or None for the observations of an update that no cycle followed."""
        return self.design.cycles[cycle].position if cycle < len(self.design.cycles) else None

    def limit(self, cycle: int, done: int) -> int:
        goal = self._goal(cycle)
        return goal.stop if goal else self.design.stops[-1]

    def observations_to_absorb(self, cycle: int, done: int, rss: Floats) -> tuple[int, Next]:
        goal = self._goal(cycle)
        if goal is None or goal.stop > done + len(rss):
            return len(rss), Next.CORRECT
        return goal.done - done, Next.SELECT if goal.is_whole else Next.TEMPER

    def next_power(self, cycle: int, at: Position, rss_after: RssAfter) -> tuple[float, Next]:
        goal = self._goal(cycle)
        if goal is None or goal.stop > at.stop:
            return 1.0, Next.CORRECT
        return 1.0 if goal.is_whole else goal.power, Next.SELECT

    def mutate(self, cycle: int, at: Position, rss: float, take_steps: TakeSteps) -> None:
        take_steps(self.design.cycles[cycle].steps)

    def finish(self) -> None:
        """Does nothing, since the design is complete as it is."""

    def adaptation(self) -> None:
        """Returns None, since a replay has nothing of its own to keep."""


class Adaptive:
    """Decides from the particles, as in Section 3.3, and writes each decision into `design`."""

    def __init__(
        self, design: InnerDesign, population: Population, saved: Adaptation | None
    ) -> None:
        saved = saved or Adaptation(design, MoveState(), [])
        self.design = saved.design
        self.endings = list(saved.endings)
        self._population = population
        settings = dataclasses.replace(self.design.settings, tempering=self.design.tempering)
        moves_class = MixtureMoves if settings.proposal == "mixture" else GaussianMoves
        self._moves: Moves = moves_class(population, settings, saved.moves)
        if self.design.guide:
            settings = relax_for_guide(settings, population.dims)
        self._settings = settings

    def limit(self, cycle: int, done: int) -> int:
        return self.design.next_stop(done)

    def observations_to_absorb(self, cycle: int, done: int, rss: Floats) -> tuple[int, Next]:
        """Ends the C phase at a date of interest, or when the RSS falls below the paper's D1."""
        threshold = self._settings.rss_threshold
        too_low = np.flatnonzero(rss < threshold)
        if not too_low.size:
            is_at_date = done + len(rss) in self.design.dates
            return len(rss), Next.SELECT if is_at_date else Next.CORRECT
        first = int(too_low[0])
        if self._settings.fractional and rss[first] < _CRASH_SHARE * threshold:
            return first, Next.TEMPER
        return first + 1, Next.SELECT

    def next_power(self, cycle: int, at: Position, rss_after: RssAfter) -> tuple[float, Next]:
        """Takes in all of the tail, unless that would leave the RSS well below its threshold."""
        threshold, remaining = self._settings.rss_threshold, 1 - at.power
        rss_in_full = rss_after(remaining)
        if rss_in_full < _CRASH_SHARE * threshold:
            power = at.power + _increase_that_reaches(threshold, rss_after, remaining)
            # The power must rise, even if the increase is lost in rounding.
            return min(max(power, math.nextafter(at.power, 1)), 1.0), Next.SELECT
        if rss_in_full < threshold or at.stop in self.design.dates:
            return 1.0, Next.SELECT
        return 1.0, Next.CORRECT

    def mutate(self, cycle: int, at: Position, rss: float, take_steps: TakeSteps) -> None:
        is_at_date = at.is_whole and at.done in self.design.dates
        rule = StoppingRule(self._settings, self._population, rss, is_at_date)
        revival = self._revive_dead_groups(take_steps)
        steps, ending = self._step_until_stopped(cycle, at, rule, take_steps)
        self.endings.append(ending)
        cycles = (*self.design.cycles, Cycle(at, (*revival, *steps)))
        self.design = dataclasses.replace(self.design, cycles=cycles)

    def _revive_dead_groups(self, take_steps: TakeSteps) -> list[Step]:
        """If a group has died, takes and returns some steps that may bring it back to life."""
        steps: list[Step] = []
        if self._population.has_dead_group and self.design.cycles:
            # The first proposal is nearly the prior, and so reaches past whatever killed the group.
            proposal = self.design.cycles[0].steps[0].proposal
            steps = [Step("independent", 1.0, proposal)] * _REVIVAL_STEPS
            take_steps(steps)
        self._population.has_dead_group = False
        return steps

    def _step_until_stopped(
        self, cycle: int, at: Position, rule: StoppingRule, take_steps: TakeSteps
    ) -> tuple[list[Step], Ending]:
        """Takes Metropolis steps, several at a time, until the rule ends the M phase."""
        population, moves, particles = (
            self._population,
            self._moves,
            self._population.batch.particles,
        )
        steps: list[Step] = []
        correlation, is_met = math.nan, None
        while is_met is None:
            planned = moves.plan(cycle, range(len(steps), rule.next_review), at)
            if not steps:
                bounds = movement_bounds(planned[0].proposal)
            is_review = len(steps) + len(planned) == rule.next_review
            measures_movement = is_review and rule.watches_movement
            tallies = take_steps(planned, moves.TUNING, bounds if measures_movement else None)
            # The engine tunes the sizes as it goes, and the design must have those that it used.
            outcomes = zip(
                planned, tallies.sizes.tolist(), tallies.acceptance.tolist(), strict=True
            )
            for step, size, acceptance in outcomes:
                steps.append(step._replace(size=size))
                moves.tune(steps[-1], acceptance)
            if measures_movement:
                correlation = largest_correlation(tallies.movement, particles)
            if is_review:
                is_met = rule.review(_last_rne(tallies, particles), correlation)
        if not rule.watches_movement:
            # The other rules do not need the correlation, but a fit reports it.
            movement = population.mutate([], at, [], bounds=bounds).movement
            correlation = largest_correlation(movement, particles)
        return steps, Ending(correlation, is_met)

    def finish(self) -> None:
        """Adds a warning to the design if any M phase of this run ran out of steps."""
        cycles = self.design.cycles[len(self.design.cycles) - len(self.endings) :]
        cut_short = [
            cycle
            for cycle, ending in zip(cycles, self.endings, strict=True)
            if not ending.is_met and len(cycle.steps) >= self.design.settings.max_steps
        ]
        if not cut_short:
            return
        goal = "the RNE target" if self._settings.stopping == "rne" else "the correlation target"
        warning = (
            f"{len(cut_short)} of {len(cycles)} cycles reached max_steps (Rmax = "
            f"{self._settings.max_steps}) short of {goal}, first at observation "
            f"{cut_short[0].position.stop:,}. The particles may be poorly mixed; raise max_steps or "
            "use more particles."
        )
        self.design = dataclasses.replace(self.design, warnings=(*self.design.warnings, warning))

    def adaptation(self) -> Adaptation:
        return Adaptation(self.design, self._moves.state(), self.endings)


def _last_rne(tallies: Tallies, particles: int) -> Floats:
    """Returns the RNE, after the last step, of each test function that is not constant."""
    means, variances = np.split(tallies.statistics[-1, 1:], 2)
    rne = summarise(means, variances, particles)[:, 3]
    return rne[~np.isnan(rne)]


def _increase_that_reaches(threshold: float, rss_after: RssAfter, most: float) -> float:
    """Returns the increase in the power, up to `most`, that brings the RSS down to the threshold."""
    low = high = math.log(most)
    for stride in _LOG_POWER_STRIDES:
        high, low = low, low - stride
        rss = rss_after(math.exp(low))
        if rss > threshold:
            break
    else:
        # Particles with zero density are lost at any power, and no fraction can spare them. So the
        # threshold applies to those that remain.
        threshold, high = threshold * rss, math.log(most)
        if rss_after(most) >= threshold:
            return most
    while high - low > _LOG_POWER_TOLERANCE:
        middle = (low + high) / 2
        if rss_after(math.exp(middle)) > threshold:
            low = middle
        else:
            high = middle
    return math.exp(high)
