"""Computes moments and their numerical accuracy, from the groups' own means and variances."""

import numpy as np

from seqpost._ground.types import Floats


def sd_nse_and_rne(
    mean: Floats, between: Floats, within: Floats, groups: int, particles: int
) -> tuple[Floats, Floats, Floats]:
    """Returns a quantity's SD, and the NSE and RNE of its grand mean, as in Section 2.3.

    `between` is the sum of the squared deviations of the groups' means, and `within` is the sum of
    their variances. A quantity that is constant but for rounding has no RNE.
    """
    total = groups * particles
    with np.errstate(all="ignore"):
        variance = (between + within) / groups * total / (total - 1)
        squared_nse = between / (groups * (groups - 1))
        varies = variance > (1e-13 * mean) ** 2
        rne = np.where(varies, variance / (total * squared_nse), np.nan)
    return np.sqrt(variance), np.sqrt(squared_nse), rne


def summarise(means: Floats, variances: Floats, particles: int) -> Floats:
    """Returns a row of mean, SD, NSE and RNE for each quantity, from (quantities, groups) arrays."""
    with np.errstate(all="ignore"):
        mean = means.mean(axis=-1)
        between = ((means - mean[:, None]) ** 2).sum(axis=-1)
        within = variances.sum(axis=-1)
    groups = means.shape[-1]
    return np.column_stack([mean, *sd_nse_and_rne(mean, between, within, groups, particles)])


def normalised_weights(log_weights: Floats) -> Floats:
    """Returns the weights that have these logs, scaled to sum to one in each group."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def group_moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Returns each group's mean and variance, under weights that sum to one in each."""
    values = np.where(weights > 0, values, 0)  # A particle without weight may have overflowed.
    with np.errstate(all="ignore"):
        mean = (weights * values).sum(axis=-1)
        return mean, (weights * (values - mean[:, None]) ** 2).sum(axis=-1)


def largest_correlation(sums: Floats, particles: int) -> float:
    """Returns the largest correlation of any row of the cloud with its value after resampling.

    `sums` are the engine's, by row and group. Deviations are taken from the mean of all the groups,
    so a group that sits in one mode shows as unmoved. The median group speaks for a row: more steps
    cannot free one group that is caught on a spike, and the NSE shows that group for what it is.
    """
    mean_x, squares_x, mean_y, squares_y, products = np.moveaxis(sums, -1, 0)
    with np.errstate(all="ignore"):
        offset_x = mean_x - mean_x.mean(axis=1, keepdims=True)
        offset_y = mean_y - mean_y.mean(axis=1, keepdims=True)
        squares_x = squares_x + particles * offset_x**2
        squares_y = squares_y + particles * offset_y**2
        products = products + particles * offset_x * offset_y
        correlations = products / np.sqrt(squares_x) / np.sqrt(squares_y)
        varies = np.minimum(squares_x, squares_y) > particles * (1e-12 * mean_x) ** 2
    # A group that is constant counts as unmoved, but a row that is constant in all is left out.
    correlations = np.where(varies & np.isfinite(correlations), correlations, 1.0)
    correlations = correlations[varies.any(axis=1)]
    return float(np.median(correlations, axis=1).max()) if correlations.size else 1.0
