"""Moments and their numerical accuracy, from the groups' own means and variances."""

import numpy as np

from seqpost._ground.types import Floats


def combine(
    mean: Floats, between: Floats, within: Floats, groups: int, particles: int
) -> tuple[Floats, Floats, Floats]:
    """The SD, NSE and RNE (Section 2.3) of a grand mean.

    `between` sums the squared deviations of the groups' means and `within` sums their variances.
    A constant function has no RNE.
    """
    total = groups * particles
    with np.errstate(all="ignore"):
        variance = (between + within) / groups * total / (total - 1)
        squared_error = between / (groups * (groups - 1))
        varies = variance > (1e-13 * mean) ** 2
        rne = np.where(varies, variance / (total * squared_error), np.nan)
    return np.sqrt(variance), np.sqrt(squared_error), rne


def summarise(means: Floats, variances: Floats, particles: int) -> Floats:
    """Rows of mean, SD, NSE and RNE, from (functions, groups) arrays."""
    with np.errstate(all="ignore"):
        mean = means.mean(axis=-1)
        between = ((means - mean[:, None]) ** 2).sum(axis=-1)
        within = variances.sum(axis=-1)
    return np.column_stack([mean, *combine(mean, between, within, means.shape[-1], particles)])


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to one in each group."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def group_moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    values = np.where(weights > 0, values, 0)  # A particle without weight may have overflowed.
    with np.errstate(all="ignore"):
        mean = (weights * values).sum(axis=-1)
        return mean, (weights * (values - mean[:, None]) ** 2).sum(axis=-1)


def largest_correlation(sums: Floats, particles: int) -> float:
    """The largest correlation of any row, from the engine's sums by row and group.

    Deviations are from the mean of all groups, so a group that sits in one mode shows as unmoved.
    The median group speaks for a row: more steps cannot free one group that is caught on a spike,
    and the NSE shows that group for what it is.
    """
    mean, squares, other_mean, other_squares, cross = np.moveaxis(sums, -1, 0)
    with np.errstate(all="ignore"):
        offset = mean - mean.mean(axis=1, keepdims=True)
        other = other_mean - other_mean.mean(axis=1, keepdims=True)
        spread, other_spread = squares + particles * offset**2, other_squares + particles * other**2
        by_group = (cross + particles * offset * other) / np.sqrt(spread) / np.sqrt(other_spread)
        varies = np.minimum(spread, other_spread) > particles * (1e-12 * mean) ** 2
    rows = np.where(varies & np.isfinite(by_group), by_group, 1.0)[varies.any(axis=1)]
    return float(np.median(rows, axis=1).max()) if rows.size else 1.0
