"""A VAR's forecasts from a past date, with the density that they give each later outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._sampler.importance.weights import log_mean

from .draws import Draws, Posteriors, posteriors_in_chunks

if TYPE_CHECKING:
    from .inner import InnerVAR

# So many draws are taken through the steps at a time, which keeps them in a CPU's cache.
_DRAWS_AT_A_TIME = 256


def require_scales(model: InnerVAR, start: int) -> None:
    """Raises unless the first `start` rows give the prior of each regressor's effect a scale."""
    exog = np.vstack([model.presample_rows, model.rows[:start]])[:, len(model.outcomes) :]
    for column, name in enumerate(model.exog_names):
        if np.ptp(exog[:, column]) == 0:
            raise InputError(
                f"start has too few rows before it: column {name or column} of exog has not moved "
                "by then, so the prior of its effect has no scale"
            )


def look_ahead(
    model: InnerVAR,
    theta: Floats,
    origin: int,
    horizons: Sequence[int],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Does the work of `LooksAheadOnHost`, under the prior that the rows up to the origin give."""
    known = model.known_after(origin)
    natural, _ = known.prior.constrain(theta)
    hyperparameters = dict(known.hyperparameters(natural, rng, origin, origin + horizons[-1]))
    if model.burst_row is not None and origin <= model.burst_row:
        # Nobody could foresee a burst that had not begun. Without rho there is none.
        del hyperparameters["rho"]
    rows, next_row = model.rows[origin : origin + horizons[-1]], model.system.data()[origin]
    repeats = model.paths_per_particle
    paths, log_densities = [], []
    for chunk in posteriors_in_chunks(
        known.system, hyperparameters, origin, _DRAWS_AT_A_TIME // repeats
    ):
        simulated, by_draw = _simulate(chunk.draw(rng, repeats), rows, rng)
        by_particle = log_mean(by_draw.reshape(-1, repeats, *by_draw.shape[1:]), 1)
        by_particle[:, 0] = _next_log_densities(chunk, next_row)
        paths.append(simulated.reshape(-1, repeats, *simulated.shape[1:]))
        log_densities.append(by_particle[:, np.array(horizons) - 1])
    return (
        np.moveaxis(np.concatenate(paths), (0, 1), (2, 3)),
        np.moveaxis(np.concatenate(log_densities), 0, 2),
    )


def _simulate(draws: Draws, rows: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Returns a path through the rows, and each outcome's log density, as (draws, rows, series).

    Given a draw of the whole VAR, an outcome is normal, and its variance sums the squared responses.
    """
    count, steps = draws.system.series_count, len(rows)
    means = draws.simulate(rows, np.zeros((len(draws), steps, count)))
    volatility, shocks = draws.future_volatility(steps), rng.standard_normal(means.shape)
    # One recursion carries the path's errors, and beside them the response to each shock.
    inputs = np.zeros((len(draws), steps, 1 + count, count))
    inputs[:, :, 0] = shocks @ draws.roots.swapaxes(1, 2) * volatility[..., None]
    inputs[:, 0, 1:] = draws.roots.swapaxes(1, 2)
    propagated = draws.propagate(inputs)
    squares = np.einsum("dtks,dtks->dts", propagated[:, :, 1:], propagated[:, :, 1:])
    # The error of an earlier step reaches this one through the response at their distance.
    distances = np.subtract.outer(np.arange(steps), np.arange(steps))
    variances = np.where(distances >= 0, volatility[:, distances] ** 2, 0) @ squares
    log_densities = (
        -((rows[:, :count] - means) ** 2 / variances + np.log(2 * np.pi * variances)) / 2
    )
    return means + propagated[:, :, 0], log_densities


def _next_log_densities(posteriors: Posteriors, row: Floats) -> Floats:
    """Returns each series' exact log density one step ahead, which is a t, as (particles, series).

    `row` is in the regression's columns.
    """
    upper, system, origin = posteriors.upper, posteriors.system, posteriors.rows_seen
    count = system.series_count
    regressors = system.width - count
    whitened = np.linalg.solve(
        upper[:, :regressors, :regressors].swapaxes(1, 2), row[:regressors, None]
    )
    errors = row[regressors:] - (whitened * upper[:, :regressors, regressors:]).sum(axis=1)
    volatility = system.volatility(posteriors.hyperparameters, origin, origin + 1)
    spreads = (upper[:, regressors:, regressors:] ** 2).sum(axis=1)
    spreads *= volatility**2 + (whitened**2).sum(axis=1)
    dof = posteriors.dof - count + 1
    log_kernels = -(dof + 1) / 2 * np.log1p(errors**2 / spreads)
    return np.asarray(log_kernels - np.log(spreads) / 2 - special.betaln(0.5, dof / 2))
