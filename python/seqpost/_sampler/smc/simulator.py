"""The simulator's loop: correction, selection and mutation, as a policy directs."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from seqpost import _core
from seqpost._data.calendar import date_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Functions

from .design import Position, Step
from .policies import Adaptation, Adaptive, Policy, Then, test_functions
from .population import Population, Tallies, Tuning, Weights
from .record import AFTER, SQUARES, GroupMoments, Record
from .statistics import group_moments, normalised

# The log weight of a group that has died, where its particles may yet be moved back to life.
_NOTHING = -1e7


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """A batch of groups between two cycles, or at the end. Random numbers are counted, so have no state."""

    position: Position
    cycle: int
    step: int
    cloud: Floats
    log_weights: Floats
    record: Record = dataclasses.field(default_factory=Record)
    adaptation: Adaptation | None = None
    nan_count: int = 0
    likelihood_seconds: float = 0.0
    device: str = ""
    note: str = ""


class Run:
    def __init__(
        self,
        population: Population,
        policy: Policy,
        functions: Functions,
        saved: Snapshot | None = None,
    ) -> None:
        self.population, self.policy, self._functions = population, policy, functions
        self.position = Position.whole(0)
        self.cycle = self.step = 0
        self.record = Record()
        self._death: InputError | None = None
        self._tested = test_functions(population.model, policy.design.settings)
        if saved:
            population.restore(saved.cloud, saved.log_weights)
            population.likelihood.nan_count, self.record = saved.nan_count, saved.record
            self.position, self.cycle, self.step = saved.position, saved.cycle, saved.step
            return
        design = policy.design
        if design.shortcut:
            population.draw_from(design.cycles[0].steps[0].proposal, design.stops[0], 0)
            self.position = Position(0, design.stops[0], 0.0)
        else:
            population.draw_prior()
        if functions:
            with np.errstate(all="ignore"):
                population.values(functions)  # A faulty function fails now, not last.

    def go(self, after_cycle: Callable[["Run"], None]) -> None:
        while self.position.done < self.population.model.size:
            if self._correct() == Then.RENEW:
                rss = self._rss()
                self.population.resample(self.policy.design.settings.resampler, self.cycle)
                self.policy.mutate(self.cycle, self.position, rss, self._metropolis)
                self._require_life()
                self.record.cycle_ends.add([len(self.record.stage_ends)])
                self.cycle += 1
                if self.position.is_whole and self.position.done in self.policy.design.dates:
                    self._report()
                after_cycle(self)
        if self.position.done not in self.record.reports:
            self._report()
        self.policy.finish()

    def _correct(self) -> Then:
        """One stretch of the C phase."""
        done = self.position.done
        if not self.position.is_whole:
            return self._temper()
        if self.policy.design.tempering == "power":
            return self._split(min(stop for stop in self.policy.design.stops if stop > done))
        end = min(done + _core.MAX_ROWS, self.policy.limit(self.cycle, done))
        weights = self.population.preview(done, end)
        count, then = self.policy.take(self.cycle, done, weights.rss()[1:])
        if count:
            dead = self._note(weights, np.arange(done, done + count) + 1)
            self.population.absorb(done, done + count)
            self.population.mark_dead(dead, _NOTHING)
            self.position = Position.whole(done + count)
        return self._split(done + count + 1, weights.pit[count]) if then == Then.SPLIT else then

    def _split(self, stop: int, pit: Floats | None = None) -> Then:
        self.population.open_tail(self.position.done, stop)
        self.position = Position(self.position.done, stop, 0.0)
        return self._temper(pit)

    def _temper(self, pit: Floats | None = None) -> Then:
        population, at = self.population, self.position
        power, then = self.policy.temper(
            self.cycle, at, lambda increase: float(population.preview_tail(increase).rss()[1])
        )
        weights = population.preview_tail(power - at.power)
        if pit is not None:
            weights.pit[0] = pit
        dead = self._note(weights, np.array([at.stop]))
        population.engine.absorb_tail(power - at.power)
        if power == 1:
            population.engine.close_tail()
        population.mark_dead(dead, _NOTHING)
        self.position = Position.whole(at.stop) if power == 1 else at._replace(power=power)
        return then

    def _note(self, weights: Weights, ends: np.ndarray) -> np.ndarray:
        """Records these stages, and returns which groups have no weight left."""
        count = len(ends)
        before, after = weights.log_mean[:count], weights.log_mean[1 : count + 1]
        squares = weights.log_mean_square[1 : count + 1]
        if (dead := np.argwhere(after == -np.inf)).size:
            self._death = self._death or self._dead_group(int(ends[dead[0, 0]]), int(dead[0, 1]))
            if not self.policy.design.settings.evidence:  # Then every group is part of the answer.
                raise self._death
            before, after = (np.where(x > -np.inf, x, _NOTHING) for x in (before, after))
            squares = np.where(squares > -np.inf, squares, 2 * _NOTHING)
        self._last_stage = np.stack([before, after, squares, weights.pit[:count]], axis=1)
        self.record.stages.add(self._last_stage)
        self.record.stage_ends.add(ends)
        return np.asarray(weights.log_mean[count] == -np.inf)

    def _require_life(self) -> None:
        """A replay's design has shown that the data are possible, whatever befalls one batch."""
        death, self._death = self._death, None
        adapting = isinstance(self.policy, Adaptive)
        if death and adapting and not np.isfinite(self.population.log_target(self.position)).any():
            raise death

    def _rss(self) -> float:
        last = self._last_stage[-1]
        return float(Weights(last[AFTER], last[SQUARES], last[AFTER]).rss())

    def _metropolis(
        self,
        steps: Sequence[Step],
        tuning: Tuning | None = None,
        bounds: Floats | None = None,
    ) -> Tallies:
        numbers = range(self.step, self.step + len(steps))
        found = self.population.mutate(steps, self.position, numbers, self._tested, tuning, bounds)
        self.record.steps.add(found.statistics)
        self.step = numbers.stop
        return found

    def _report(self) -> None:
        values = self.population.values(self._functions)
        weights = normalised(self.population.engine.read(_core.Array.log_weights, 0, 1)[0])
        moments = np.array([group_moments(value, weights) for value in values.values()])
        self.record.reports[self.position.done] = GroupMoments(list(values), moments)

    def _dead_group(self, count: int, group: int) -> InputError:
        model, nans = self.population.model, self.population.likelihood.nan_count
        when = "" if model.dates is None else f" ({date_text(model.dates[count - 1])})"
        cause = f" The log density was NaN {nans:,} times." if nans else ""
        return InputError(
            f"every particle of group {self.population.batch.first_group + group} has zero weight "
            f"by observation {count:,}{when}: the data are impossible, or overflow, wherever the "
            f"prior put it.{cause} Check the data and their scale, widen the prior, or use more "
            f"particles; sp.check_model finds faults in a model. {' '.join(model.warnings)}".strip()
        )

    def snapshot(self) -> Snapshot:
        population, device = self.population, self.population.device
        return Snapshot(
            self.position,
            self.cycle,
            self.step,
            *population.dump(),
            self.record,
            self.policy.adaptation(),
            population.likelihood.nan_count,
            population.likelihood_seconds,
            str(device),
            device.note,
        )
