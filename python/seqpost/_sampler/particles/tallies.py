"""What Python sees of the particles: the engine's sums over each group, as named arrays."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

# The engine keeps this many sums for each row and group. Of values, the first two are the mean
# and the sum of squared deviations.
_SUMS = 5

# By move: the rate, the target acceptance and the largest size. Within one call to the engine, a
# step's size is the last one's times exp(rate * (acceptance - target)).
Tuning = Mapping[str, tuple[float, float, float]]


class Weights(NamedTuple):
    """The particles' weights at some stages of a C phase. Each array is (stages, groups)."""

    # The logs of each group's mean weight, and of its mean squared weight.
    log_mean: Floats
    log_mean_square: Floats
    # The probability integral transform of the next observation, under those weights.
    pit: Floats

    @classmethod
    def from_sums(cls, sums: Floats, particles: int) -> "Weights":
        """Reads the engine's sums, which are of weights relative to each group's largest."""
        log_largest, total, squares, cdf_sum, cdf_weight = np.moveaxis(sums, -1, 0)
        with np.errstate(all="ignore"):
            log_mean = log_largest + np.log(total / particles)
            log_mean_square = 2 * log_largest + np.log(squares / particles)
            return cls(log_mean, log_mean_square, cdf_sum / cdf_weight)

    def rss(self) -> Floats:
        """Returns the relative sample size, ESS / (J N), of all the groups together at each stage."""
        shift = np.maximum(self.log_mean.max(axis=-1, keepdims=True), np.finfo(float).min / 4)
        with np.errstate(all="ignore"):
            mean = np.exp(self.log_mean - shift).mean(axis=-1)
            rss = mean**2 / np.exp(self.log_mean_square - 2 * shift).mean(axis=-1)
        return np.fmax(rss, 0)  # The ratio is NaN where every weight is zero.


class Tallies(NamedTuple):
    """What some Metropolis steps showed."""

    # The size that each step had.
    sizes: Floats
    # As (steps, rows, groups). The rows are the acceptance rate, then each test function's mean,
    # and then each one's variance.
    statistics: Floats
    # The sums for `largest_correlation` after the last step. They are empty unless bounds were given.
    movement: Floats

    @classmethod
    def from_sums(
        cls, numbers: Floats, steps: int, test_functions: int, groups: int, particles: int
    ) -> "Tallies":
        """Reads the engine's output, which is each step's size and sums, and then any movement."""
        rows = 1 + test_functions
        per_step = 1 + _SUMS * groups * rows
        by_step = numbers[: per_step * steps].reshape(steps, per_step)
        sums = by_step[:, 1:].reshape(steps, rows, groups, _SUMS)
        means, variances = sums[..., 0], sums[:, 1:, :, 1] / particles
        movement = numbers[by_step.size :].reshape(-1, groups, _SUMS)
        return cls(by_step[:, 0], np.concatenate([means, variances], axis=1), movement)

    @property
    def acceptance(self) -> Floats:
        """The acceptance rate of each step, over all the groups."""
        return np.asarray(self.statistics[:, 0].mean(axis=1))
