"""Adds up the groups' records.

Groups are added one at a time and in order. So the bits do not depend on how they were batched,
and memory does not grow as groups times observations.
"""

from collections.abc import Callable

import numpy as np

from .._ground.types import Floats, Tree
from .record import AFTER, BEFORE, PIT, SQUARES
from .statistics import combine


class Totals:
    """`sums` is a plain tree, so that a checkpoint can hold it."""

    def __init__(
        self,
        groups: int,
        burn_in: int,
        room_for: Callable[..., Floats],
        saved: Tree | None,
    ) -> None:
        self.groups, self._burn_in, self._room_for = groups, burn_in, room_for
        self.sums: Tree = saved or {"added": 0}

    @property
    def added(self) -> int:
        return int(self.sums["added"])

    def add(self, batch: Tree) -> None:
        record, count = batch["record"], batch["log_weights"].shape[0]
        if not self.added:
            self._begin(batch)
        sums, here = self.sums, slice(self.added, self.added + count)
        for j in range(count):
            self._add_stages(np.ascontiguousarray(record["stages"][..., j]), self.added)
            if len(record["steps"]):
                self._add_steps(record["steps"][..., j], self.added)
            sums["added"] += 1
        sums["cloud"][:, here] = batch["cloud"]
        sums["log_weights"][here] = batch["log_weights"]
        for key, report in record["reports"].items():
            sums["reports"][key]["moments"][..., here] = report["moments"]
        for name in ("nan_count", "likelihood_seconds"):
            sums[name] += batch[name]
        for name in ("device", "note"):
            sums[name] = sorted({*sums[name], batch[name]} - {""})

    def _begin(self, batch: Tree) -> None:
        record, (rows, count, particles) = batch["record"], batch["cloud"].shape
        ends = record["stage_ends"].astype(int)
        firsts = np.flatnonzero(np.diff(ends, prepend=-1))
        steps = record["steps"]
        self.sums |= {
            "stage_ends": ends,
            "firsts": firsts,
            "cycle_ends": record["cycle_ends"].astype(int),
            "by_stage": np.full((3, len(ends)), -np.inf),
            "by_observation": np.full((5, len(firsts)), -np.inf),
            "pit": np.zeros((2, len(firsts))),
            "steps": np.zeros((2, *steps.shape[:2]) if len(steps) else (2, 0, 1)),
            "log_ml": np.zeros(self.groups),
            "log_score": np.zeros(self.groups),
            "cloud": batch["cloud"]
            if count == self.groups
            else self._room_for((rows, self.groups, particles)),
            "log_weights": self._room_for((self.groups, particles)),
            "reports": {
                key: report | {"moments": np.zeros((len(report["names"]), 2, self.groups))}
                for key, report in record["reports"].items()
            },
            "nan_count": 0,
            "likelihood_seconds": 0.0,
            "device": [],
            "note": [],
        }

    def _add_stages(self, stages: Floats, group: int) -> None:
        sums, firsts = self.sums, self.sums["firsts"]
        gains = stages[:, AFTER] - stages[:, BEFORE]
        sums["log_ml"][group] = gains.sum()
        sums["log_score"][group] = gains[sums["stage_ends"] > self._burn_in].sum()
        np.logaddexp(sums["by_stage"], stages[:, : SQUARES + 1].T, out=sums["by_stage"])

        # A predictive likelihood is a ratio of means over groups, mean(a) / mean(b), where b is a
        # group's weight before the observation and a = b times the group's own estimate. Both are
        # taken relative to the first group's, which keeps the logs small and so keeps their digits.
        b, gain = stages[firsts, BEFORE], np.add.reduceat(gains, firsts)
        first = sums.setdefault("first_group", np.array([b, gain]))
        b = b - first[0]
        a = b + (gain - first[1])
        np.logaddexp(
            sums["by_observation"], [a, b, 2 * a, a + b, 2 * b], out=sums["by_observation"]
        )
        # A running weighted mean, as (log total weight, mean).
        pit, (log_total, mean) = stages[firsts, PIT], sums["pit"]
        log_total[:] = np.logaddexp(log_total, b) if group else b
        share = np.exp(b - log_total)
        # A dead group has no PIT, and no weight either.
        mean[:] = np.where(share == 1, pit, np.where(share > 0, mean + share * (pit - mean), mean))

    def _add_steps(self, steps: Floats, group: int) -> None:
        mean, squares = self.sums["steps"]
        with np.errstate(all="ignore"):
            offset = steps - mean
            mean += offset / (group + 1)
            squares += offset * (steps - mean)

    def stage_rss(self) -> Floats:
        _, after, squares = self.sums["by_stage"]
        return np.minimum(np.exp(2 * after - squares) / self.groups, 1.0)

    def predictive(self) -> Tree:
        """By observation or, under power tempering, by block of them."""
        sums, groups = self.sums, self.groups
        before, after, _ = sums["by_stage"]
        a, b, aa, ab, bb = sums["by_observation"]
        spread = np.exp(aa - 2 * a) - 2 * np.exp(ab - a - b) + np.exp(bb - 2 * b)
        return {
            "observations": sums["stage_ends"][sums["firsts"]],
            "log_pl": np.add.reduceat(after - before, sums["firsts"]),
            "nse": np.sqrt(np.maximum(spread, 0) * groups / (groups - 1)),
            "pit": np.clip(sums["pit"][1], 0, 1),
            "rss": np.minimum.reduceat(self.stage_rss(), sums["firsts"]),
        }

    def step_statistics(self) -> tuple[Floats, Floats]:
        """The acceptance rate by step, and the RNE by step and test function."""
        mean, squares = self.sums["steps"]
        means, variances = np.split(mean[:, 1:], 2, axis=1)
        between = np.split(squares[:, 1:], 2, axis=1)[0]
        particles = self.sums["log_weights"].shape[1]
        return mean[:, 0], combine(means, between, self.groups * variances, self.groups, particles)[
            2
        ]
