"""Adds up the groups' records.

Groups are added one at a time and in order. So the bits do not depend on how they were batched,
and memory does not grow as groups times observations.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from ..particles.statistics import sd_nse_and_rne
from . import row_errors
from .record import AFTER, BEFORE, PIT, SQUARES, GroupMoments
from .simulator import Snapshot


class Predictive(NamedTuple):
    """The predictive record: by observation or, under power tempering, by block of them."""

    # The count of observations at the end of each.
    observations: np.ndarray
    # The log predictive likelihood, and its NSE.
    log_pl: Floats
    nse: Floats
    # The probability integral transform.
    pit: Floats
    # The lowest relative sample size on the way.
    rss: Floats
    # Whether few draws carry the row, so that its NSE is large and itself uncertain.
    rough: np.ndarray
    # Each group's part in each row's error, as `row_errors` describes. It leaves out the error of a
    # log ML that was estimated apart, which only `nse` has.
    errors: Floats

    def rows(self, chosen: slice | np.ndarray) -> "Predictive":
        """Returns the record of the chosen rows alone."""
        return Predictive(*(column[chosen] for column in self))

    @staticmethod
    def joined(parts: Sequence["Predictive"]) -> "Predictive":
        """Returns the rows of these records, one after another."""
        return Predictive(*map(np.concatenate, zip(*parts, strict=True)))


@dataclasses.dataclass
class Totals:
    """Running totals over the first `added` groups. `record` says what a stage is."""

    stage_ends: np.ndarray
    # The stages at which an observation, or a block of them, begins.
    firsts: np.ndarray
    cycle_ends: np.ndarray
    # The logs of the sums over groups of each stage's BEFORE, AFTER and SQUARES.
    by_stage: Floats
    # The logs of the sums of a, b, a^2, ab and b^2, which `_add_observations` defines.
    by_observation: Floats
    # The logs of the sums of a and b again, over the groups of each of the `row_errors` columns.
    by_column: Floats
    # The first group's log weight before each observation, and its log predictive likelihood.
    first_group: Floats
    # The log of the total weight before each observation, and the weighted mean of its PIT.
    pit: Floats
    # The mean over groups of each step's statistics, and the sum of their squared deviations.
    steps: Floats
    # From here on, the arrays have a place for each group.
    log_ml: Floats
    log_score: Floats
    cloud: Floats
    log_weights: Floats
    reports: dict[int, GroupMoments]
    added: int = 0
    nan_count: int = 0
    likelihood_seconds: float = 0.0
    devices: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def empty(
        cls, batch: Snapshot, groups: int, allocate: Callable[[tuple[int, ...]], Floats]
    ) -> "Totals":
        """Returns totals of no groups yet, with room for so many that ran as this batch did."""
        record, (rows, batch_groups, particles) = batch.record, batch.cloud.shape
        stage_ends, steps = record.stage_ends.array().astype(int), record.steps.array()
        firsts = np.flatnonzero(np.diff(stage_ends, prepend=-1))
        return cls(
            stage_ends=stage_ends,
            firsts=firsts,
            cycle_ends=record.cycle_ends.array().astype(int),
            by_stage=np.full((3, len(stage_ends)), -np.inf),
            by_observation=np.full((5, len(firsts)), -np.inf),
            by_column=np.full((row_errors.COLUMNS, 2, len(firsts)), -np.inf),
            first_group=np.zeros((2, len(firsts))),
            pit=np.zeros((2, len(firsts))),
            steps=np.zeros((2, *steps.shape[:2]) if len(steps) else (2, 0, 1)),
            log_ml=np.zeros(groups),
            log_score=np.zeros(groups),
            # If the batch has all the groups, its cloud need not be held twice.
            cloud=batch.cloud if batch_groups == groups else allocate((rows, groups, particles)),
            log_weights=allocate((groups, particles)),
            reports={
                date: GroupMoments(names, np.zeros((len(names), 2, groups)))
                for date, (names, _) in record.reports.items()
            },
        )

    @property
    def groups(self) -> int:
        return len(self.log_ml)

    def add(self, batch: Snapshot, burn_in: int) -> None:
        """Adds the next batch of groups."""
        record, count = batch.record, len(batch.log_weights)
        places = slice(self.added, self.added + count)
        for group in range(count):
            self._add_stages(np.ascontiguousarray(record.stages.array()[..., group]), burn_in)
            if len(record.steps):
                self._add_steps(record.steps.array()[..., group])
            self.added += 1
        self.cloud[:, places] = batch.cloud
        self.log_weights[places] = batch.log_weights
        for date, report in record.reports.items():
            self.reports[date].moments[..., places] = report.moments
        self.nan_count += batch.nan_count
        self.likelihood_seconds += batch.likelihood_seconds
        self.devices = tuple(sorted({*self.devices, batch.device}))
        self.notes = tuple(sorted({*self.notes, batch.note} - {""}))

    def _add_stages(self, stages: Floats, burn_in: int) -> None:
        """Adds one group's stages. Its marginal likelihood is the product of its mean weights' gains."""
        gains = stages[:, AFTER] - stages[:, BEFORE]
        self.log_ml[self.added] = gains.sum()
        self.log_score[self.added] = gains[self.stage_ends > burn_in].sum()
        np.logaddexp(self.by_stage, stages[:, : SQUARES + 1].T, out=self.by_stage)
        log_pl = np.add.reduceat(gains, self.firsts)
        self._add_observations(stages[self.firsts, BEFORE], log_pl, stages[self.firsts, PIT])

    def _add_observations(self, log_weight: Floats, log_pl: Floats, pit: Floats) -> None:
        """Adds one group's part in the NSE of each predictive likelihood, and in each PIT.

        A predictive likelihood is a ratio of means over groups, mean(a) / mean(b). Here b is a
        group's weight before the observation, and a is b times the group's own estimate. Both are
        taken relative to the first group's, which keeps their logs small and so keeps their digits.
        """
        if self.added == 0:
            self.first_group = np.array([log_weight, log_pl])
        log_b = log_weight - self.first_group[0]
        log_a = log_b + (log_pl - self.first_group[1])
        terms = [log_a, log_b, 2 * log_a, log_a + log_b, 2 * log_b]
        np.logaddexp(self.by_observation, terms, out=self.by_observation)
        column = self.by_column[self.added % row_errors.COLUMNS]
        np.logaddexp(column, terms[:2], out=column)

        log_total, mean = self.pit
        log_total[:] = np.logaddexp(log_total, log_b) if self.added else log_b
        share = np.exp(log_b - log_total)
        # A dead group has no PIT, and no weight either, so its NaN must not enter.
        new_mean = np.where(share > 0, mean + share * (pit - mean), mean)
        mean[:] = np.where(share == 1, pit, new_mean)

    def _add_steps(self, steps: Floats) -> None:
        """Adds one group's statistics of the Metropolis steps, by Welford's update."""
        mean, squares = self.steps
        with np.errstate(all="ignore"):
            offset = steps - mean
            mean += offset / (self.added + 1)
            squares += offset * (steps - mean)

    def stage_rss(self) -> Floats:
        """Returns the relative sample size after each stage."""
        log_sum, log_squares = self.by_stage[AFTER], self.by_stage[SQUARES]
        return np.minimum(np.exp(2 * log_sum - log_squares) / self.groups, 1.0)

    def predictive(self) -> Predictive:
        """Returns the predictive record, with each NSE by the delta method."""
        log_a, log_b, log_aa, log_ab, log_bb = self.by_observation
        # This is the sum over groups of (a / sum(a) - b / sum(b))^2.
        squares = (
            np.exp(log_aa - 2 * log_a)
            - 2 * np.exp(log_ab - log_a - log_b)
            + np.exp(log_bb - 2 * log_b)
        )
        nse = np.sqrt(np.maximum(squares, 0) * self.groups / (self.groups - 1))
        with np.errstate(invalid="ignore"):
            shares = np.exp(self.by_column - np.logaddexp.reduce(self.by_column))
        return Predictive(
            observations=self.stage_ends[self.firsts],
            log_pl=np.add.reduceat(self.by_stage[AFTER] - self.by_stage[BEFORE], self.firsts),
            nse=nse,
            pit=np.clip(self.pit[1], 0, 1),
            rss=np.minimum.reduceat(self.stage_rss(), self.firsts),
            rough=np.zeros(len(self.firsts), bool),
            errors=row_errors.in_columns((shares[:, 0] - shares[:, 1]).T, nse),
        )

    def step_statistics(self) -> tuple[Floats, Floats]:
        """Returns the acceptance rate by step, and the RNE by step and test function."""
        mean, squares = self.steps
        means, variances = np.split(mean[:, 1:], 2, axis=1)
        between, _ = np.split(squares[:, 1:], 2, axis=1)
        groups, particles = self.log_weights.shape
        _, _, rne = sd_nse_and_rne(means, between, groups * variances, groups, particles)
        return mean[:, 0], rne
