"""Adds up the groups' records.

Groups are added one at a time and in order. So the bits do not depend on how they were batched,
and memory does not grow as groups times observations.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from .record import AFTER, BEFORE, PIT, SQUARES, GroupMoments
from .simulator import Snapshot
from .statistics import combine


class Predictive(NamedTuple):
    """By observation or, under power tempering, by block of them."""

    observations: np.ndarray
    log_pl: Floats
    nse: Floats
    pit: Floats
    rss: Floats


@dataclasses.dataclass
class Totals:
    """Of the first `added` groups. `firsts` are the stages at which an observation or block begins."""

    stage_ends: np.ndarray
    firsts: np.ndarray
    cycle_ends: np.ndarray
    by_stage: Floats
    by_observation: Floats
    first_group: Floats
    pit: Floats
    steps: Floats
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
    def shaped_for(cls, batch: Snapshot, groups: int, room_for: Callable[..., Floats]) -> "Totals":
        record, (rows, count, particles) = batch.record, batch.cloud.shape
        ends, steps = record.stage_ends.array().astype(int), record.steps.array()
        firsts = np.flatnonzero(np.diff(ends, prepend=-1))
        return cls(
            stage_ends=ends,
            firsts=firsts,
            cycle_ends=record.cycle_ends.array().astype(int),
            by_stage=np.full((3, len(ends)), -np.inf),
            by_observation=np.full((5, len(firsts)), -np.inf),
            first_group=np.zeros((2, len(firsts))),
            pit=np.zeros((2, len(firsts))),
            steps=np.zeros((2, *steps.shape[:2]) if len(steps) else (2, 0, 1)),
            log_ml=np.zeros(groups),
            log_score=np.zeros(groups),
            cloud=batch.cloud if count == groups else room_for((rows, groups, particles)),
            log_weights=room_for((groups, particles)),
            reports={
                date: GroupMoments(names, np.zeros((len(names), 2, groups)))
                for date, (names, _) in record.reports.items()
            },
        )

    @property
    def groups(self) -> int:
        return len(self.log_ml)

    def add(self, batch: Snapshot, burn_in: int) -> None:
        record, count = batch.record, len(batch.log_weights)
        here = slice(self.added, self.added + count)
        for j in range(count):
            self._add_stages(np.ascontiguousarray(record.stages.array()[..., j]), burn_in)
            if len(record.steps):
                self._add_steps(record.steps.array()[..., j], self.added)
            self.added += 1
        self.cloud[:, here], self.log_weights[here] = batch.cloud, batch.log_weights
        for date, report in record.reports.items():
            self.reports[date].moments[..., here] = report.moments
        self.nan_count += batch.nan_count
        self.likelihood_seconds += batch.likelihood_seconds
        self.devices = tuple(sorted({*self.devices, batch.device}))
        self.notes = tuple(sorted({*self.notes, batch.note} - {""}))

    def _add_stages(self, stages: Floats, burn_in: int) -> None:
        group, firsts = self.added, self.firsts
        gains = stages[:, AFTER] - stages[:, BEFORE]
        self.log_ml[group] = gains.sum()
        self.log_score[group] = gains[self.stage_ends > burn_in].sum()
        np.logaddexp(self.by_stage, stages[:, : SQUARES + 1].T, out=self.by_stage)

        # A predictive likelihood is a ratio of means over groups, mean(a) / mean(b), where b is a
        # group's weight before the observation and a = b times the group's own estimate. Both are
        # taken relative to the first group's, which keeps the logs small and so keeps their digits.
        b, gain = stages[firsts, BEFORE], np.add.reduceat(gains, firsts)
        first = self.first_group = self.first_group if group else np.array([b, gain])
        b = b - first[0]
        a = b + (gain - first[1])
        np.logaddexp(self.by_observation, [a, b, 2 * a, a + b, 2 * b], out=self.by_observation)
        # A running weighted mean, as (log total weight, mean).
        pit, (log_total, mean) = stages[firsts, PIT], self.pit
        log_total[:] = np.logaddexp(log_total, b) if group else b
        share = np.exp(b - log_total)
        # A dead group has no PIT, and no weight either.
        mean[:] = np.where(share == 1, pit, np.where(share > 0, mean + share * (pit - mean), mean))

    def _add_steps(self, steps: Floats, group: int) -> None:
        mean, squares = self.steps
        with np.errstate(all="ignore"):
            offset = steps - mean
            mean += offset / (group + 1)
            squares += offset * (steps - mean)

    def stage_rss(self) -> Floats:
        _, after, squares = self.by_stage
        return np.minimum(np.exp(2 * after - squares) / self.groups, 1.0)

    def predictive(self) -> Predictive:
        before, after, _ = self.by_stage
        a, b, aa, ab, bb = self.by_observation
        spread = np.exp(aa - 2 * a) - 2 * np.exp(ab - a - b) + np.exp(bb - 2 * b)
        return Predictive(
            observations=self.stage_ends[self.firsts],
            log_pl=np.add.reduceat(after - before, self.firsts),
            nse=np.sqrt(np.maximum(spread, 0) * self.groups / (self.groups - 1)),
            pit=np.clip(self.pit[1], 0, 1),
            rss=np.minimum.reduceat(self.stage_rss(), self.firsts),
        )

    def step_statistics(self) -> tuple[Floats, Floats]:
        """The acceptance rate by step, and the RNE by step and test function."""
        mean, squares = self.steps
        means, variances = np.split(mean[:, 1:], 2, axis=1)
        between = np.split(squares[:, 1:], 2, axis=1)[0]
        _, _, rne = combine(means, between, self.groups * variances, *self.log_weights.shape)
        return mean[:, 0], rne
