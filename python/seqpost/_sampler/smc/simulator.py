"""The simulator's loop, which is Algorithm 1 of Durham and Geweke (2013).

J groups of N particles start from the prior. Then each cycle has three phases:

- Correction (C) multiplies each particle's weight by the density of each new observation.
- Selection (S) resamples within each group, so that the groups stay independent.
- Mutation (M) moves each particle by Metropolis steps that leave the current posterior invariant.

A policy says where each cycle ends (the paper's t_l) and which steps it takes (lambda_l). `Replay`
reads both from a design that was fixed beforehand, as Algorithm 1 requires. `Adaptive` decides
from the particles, which makes this Algorithm 2.

One thing is not in the paper: a C phase may take in only a power of the next observations' density.
Those observations are then the "tail". That is how a single outlier comes in over several cycles,
and how power tempering brings in the whole sample.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from seqpost import _core
from seqpost._data.calendar import date_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Functions

from ..particles.statistics import group_moments, normalised_weights
from ..particles.tallies import Tallies, Tuning, Weights
from .design import Position, Step
from .policies import Adaptation, Adaptive, Next, Policy, test_functions
from .population import Population
from .record import GroupMoments, Record

# The log weight of a group that has died. It is finite, since the M phase may yet revive the group.
_DEAD_LOG_WEIGHT = -1e7


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of a batch of groups between two cycles, or at the end.

    Random numbers are counted by cycle and step, so no generator's state is needed to go on.
    """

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
    """Takes one batch of groups from the prior, or from a `saved` snapshot, to the posterior."""

    def __init__(
        self,
        population: Population,
        policy: Policy,
        functions: Functions,
        saved: Snapshot | None = None,
    ) -> None:
        self.population, self.policy = population, policy
        self.position = Position.whole(0)
        # These count the cycles and the Metropolis steps so far.
        self.cycle = 0
        self.step = 0
        self.record = Record()
        self._functions = functions
        self._test_functions = test_functions(population.model, policy.design.settings)
        # The error that describes the first group to die in this cycle.
        self._death: InputError | None = None
        if saved:
            self._resume(saved)
        else:
            # Step 1: the particles start from the prior.
            population.draw_prior()

    def go(self, after_cycle: Callable[["Run"], None]) -> None:
        """Runs cycles until all the observations are in, and calls `after_cycle` after each."""
        while self._has_data_left() and self._correct():
            self._select()
            self._mutate()
            self._end_cycle()
            after_cycle(self)
        if self.position.done not in self.record.reports:
            self._record_moments()
        self.policy.finish()

    def _correct(self) -> bool:
        """Step 2(a), the C phase: reweights the particles until the policy ends the cycle.

        Returns False if the data ran out first, as they can in an update.
        """
        while self._has_data_left():
            if not self.position.is_whole:
                decision = self._raise_power()
            elif self.policy.design.tempering == "power":
                decision = self._begin_tail(self.policy.design.next_stop(self.position.done))
            else:
                decision = self._absorb_observations()
            if decision == Next.SELECT:
                return True
        return False

    def _select(self) -> None:
        """Step 2(b), the S phase: resamples within each group."""
        self.population.resample(self.policy.design.settings.resampler, self.cycle)

    def _mutate(self) -> None:
        """Step 2(c), the M phase: takes the Metropolis steps that the policy chooses."""
        self.policy.mutate(self.cycle, self.position, self.record.last_rss(), self._take_steps)

    def _end_cycle(self) -> None:
        """Records the cycle, with the posterior's moments if it ends on a date of interest."""
        self._require_survivors()
        self.record.cycle_ends.add([len(self.record.stage_ends)])
        self.cycle += 1
        if self.position.is_whole and self.position.done in self.policy.design.dates:
            self._record_moments()

    # The parts of the C phase.

    def _has_data_left(self) -> bool:
        return self.position.done < self.population.model.size

    def _absorb_observations(self) -> Next:
        """Weighs a block of observations at once, and takes in as many as the policy chooses."""
        done = self.position.done
        end = min(done + _core.MAX_ROWS, self.policy.limit(self.cycle, done))
        weights = self.population.preview(done, end)
        count, decision = self.policy.observations_to_absorb(self.cycle, done, weights.rss()[1:])
        if count:
            is_dead = self._record_stages(weights, np.arange(done, done + count) + 1)
            self.population.absorb(done, done + count)
            self.population.mark_dead(is_dead, _DEAD_LOG_WEIGHT)
            self.position = Position.whole(done + count)
        if decision == Next.TEMPER:
            return self._begin_tail(done + count + 1, weights.pit[count])
        return decision

    def _begin_tail(self, stop: int, pit: Floats | None = None) -> Next:
        """Makes the observations up to `stop` the tail, and takes in a first power of it.

        `pit` is that of a single observation, which is known only before any of it is taken in.
        """
        self.population.open_tail(self.position.done, stop)
        self.position = Position(self.position.done, stop, 0.0)
        return self._raise_power(pit)

    def _raise_power(self, pit: Floats | None = None) -> Next:
        """Raises the tail's power to the one that the policy chooses."""
        population, at = self.population, self.position

        def rss_after(increase: float) -> float:
            return float(population.preview_tail(increase).rss()[1])

        power, decision = self.policy.next_power(self.cycle, at, rss_after)
        weights = population.preview_tail(power - at.power)
        if pit is not None:
            weights.pit[0] = pit
        is_dead = self._record_stages(weights, np.array([at.stop]))
        population.engine.absorb_tail(power - at.power)
        if power == 1:
            population.engine.close_tail()
            self.position = Position.whole(at.stop)
        else:
            self.position = at._replace(power=power)
        population.mark_dead(is_dead, _DEAD_LOG_WEIGHT)
        return decision

    def _record_stages(self, weights: Weights, ends: np.ndarray) -> np.ndarray:
        """Records the reweightings that reach these observations, and returns which groups died."""
        count = len(ends)
        before, after = weights.log_mean[:count], weights.log_mean[1 : count + 1]
        squares = weights.log_mean_square[1 : count + 1]
        deaths = np.argwhere(after == -np.inf)
        if deaths.size:
            stage, group = deaths[0]
            self._death = self._death or self._dead_group_error(int(ends[stage]), int(group))
            # Without importance sampling, every group is a part of the answer.
            if not self.policy.design.settings.evidence:
                raise self._death
            before = np.where(before > -np.inf, before, _DEAD_LOG_WEIGHT)
            after = np.where(after > -np.inf, after, _DEAD_LOG_WEIGHT)
            squares = np.where(squares > -np.inf, squares, 2 * _DEAD_LOG_WEIGHT)
        self.record.stages.add(np.stack([before, after, squares, weights.pit[:count]], axis=1))
        self.record.stage_ends.add(ends)
        return np.asarray(weights.log_mean[count] == -np.inf)

    def _dead_group_error(self, count: int, group: int) -> InputError:
        model, nans = self.population.model, self.population.likelihood.nan_count
        when = "" if model.dates is None else f" ({date_text(model.dates[count - 1])})"
        cause = f" The log density was NaN {nans:,} times." if nans else ""
        return InputError(
            f"every particle of group {self.population.batch.first_group + group} has zero weight "
            f"by observation {count:,}{when}: the data are impossible, or overflow, wherever the "
            f"prior put it.{cause} Check the data and their scale, widen the prior, or use more "
            f"particles; sp.check_model finds faults in a model. {' '.join(model.warnings)}".strip()
        )

    # The parts of the M phase, and the record.

    def _take_steps(
        self, steps: Sequence[Step], tuning: Tuning | None = None, bounds: Floats | None = None
    ) -> Tallies:
        numbers = range(self.step, self.step + len(steps))
        tallies = self.population.mutate(
            steps, self.position, numbers, self._test_functions, tuning, bounds
        )
        self.record.steps.add(tallies.statistics)
        self.step = numbers.stop
        return tallies

    def _require_survivors(self) -> None:
        """Raises if groups died in an adaptive cycle, and its M phase left no particle alive.

        A replay goes on, since its design has shown that the data are possible.
        """
        death, self._death = self._death, None
        if not death or not isinstance(self.policy, Adaptive):
            return
        if not np.isfinite(self.population.log_target(self.position)).any():
            raise death

    def _record_moments(self) -> None:
        values = self.population.values(self._functions)
        weights = normalised_weights(self.population.engine.read(_core.Array.log_weights, 0, 1)[0])
        moments = np.array([group_moments(value, weights) for value in values.values()])
        self.record.reports[self.position.done] = GroupMoments(list(values), moments)

    # Stopping and resuming.

    def snapshot(self) -> Snapshot:
        """Returns all that a run needs in order to go on from here, with a copy of the particles."""
        population = self.population
        cloud, log_weights = population.dump()
        return Snapshot(
            position=self.position,
            cycle=self.cycle,
            step=self.step,
            cloud=cloud,
            log_weights=log_weights,
            record=self.record,
            adaptation=self.policy.adaptation(),
            nan_count=population.likelihood.nan_count,
            likelihood_seconds=population.likelihood_seconds,
            device=str(population.device),
            note=population.device.note,
        )

    def _resume(self, saved: Snapshot) -> None:
        self.population.restore(saved.cloud, saved.log_weights)
        self.population.likelihood.nan_count = saved.nan_count
        self.position, self.cycle, self.step = saved.position, saved.cycle, saved.step
        self.record = saved.record
