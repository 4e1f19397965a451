"""Takes a VAR's ragged edge into the posterior of its parameters.

The posterior is conjugate only on complete rows. So each draw completes the edge a row at a time,
from the predictive distribution given what is published of that row, and is weighted by the density
of the published part. This is the sequential imputation of Kong, Liu and Wong (1994). The
coefficients and the covariance are integrated out of those densities, so the weights vary little.
Their mean is the density of the edge given the complete rows, which is its part of log ML.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import gammaln

from seqpost._data.calendar import date_text
from seqpost._data.ragged_edge import LONGEST_EDGE, Rows, rows_to_last_complete
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._sampler.particles.statistics import normalised_weights

from .draws import Draws, Posteriors, posteriors_in_chunks
from .system import Hyperparameters, System

# More candidates make up for weights that raise the variance of a mean by up to this factor.
MOST_INEFFICIENCY = 32


def split_off_edge(rows: Rows, names: list[str]) -> tuple[Rows, Rows]:
    """Returns an update's complete rows and the edge after them, and refuses any other gap."""
    complete = rows_to_last_complete(rows.values)
    for row, column in np.argwhere(np.isnan(rows.values[:complete]))[:1]:
        when = f"new row {row + 1}" if rows.dates is None else date_text(rows.dates[row])
        raise InputError(
            f"{names[column]} has no value at {when}, though a later row is complete. A VAR takes "
            "missing values only in its newest rows"
        )
    edge = rows.part(slice(complete, None))
    if len(edge.values) > LONGEST_EDGE:
        latest = names[int(np.isnan(edge.values).sum(axis=0).argmax())]
        raise InputError(
            f"{latest} leaves the last {len(edge.values):,} rows incomplete, and a VAR takes up to "
            f"{LONGEST_EDGE} such rows"
        )
    return rows.part(slice(complete)), edge


def stored_dates(dates: pd.DatetimeIndex | None) -> list[str] | None:
    """Returns dates as a saved fit can hold them."""
    return None if dates is None else [date.isoformat() for date in dates]


def inefficiency(log_weights: Floats) -> float:
    """Returns the factor by which these weights, (groups, draws), raise the variance of a mean."""
    squares = np.square(normalised_weights(log_weights)).sum(axis=1)
    return float(squares.mean() * log_weights.shape[1])


def draw_given_edge(
    system: System,
    edge: Floats,
    hyperparameters: Callable[[], Hyperparameters],
    rng: np.random.Generator,
    groups: int,
) -> Draws:
    """Makes as many equally likely draws as there are of the hyperparameters, given the edge too.

    Each group's are resampled from its own candidates. There are more of those the less even their
    weights are, so that they are worth at least half of the draws that are wanted. Each round of
    candidates asks for the hyperparameters again, since they may include a random future volatility.
    """
    rounds, log_weights = [], np.empty((groups, 0))
    for count in range(1, MOST_INEFFICIENCY // 2 + 1):
        candidates, own_weights = weighted_draws(system, edge, hyperparameters(), rng)
        rounds.append(candidates)
        log_weights = np.hstack([log_weights, own_weights.reshape(groups, -1)])
        if inefficiency(log_weights) <= 2 * count:
            break

    size = len(candidates) // groups
    cumulative = normalised_weights(log_weights).cumsum(axis=1)
    points = (np.arange(size) + rng.random((groups, 1))) / size * cumulative[:, -1:]
    chosen_rounds, places = np.divmod(list(map(np.searchsorted, cumulative, points)), size)
    columns = (places + size * np.arange(groups)[:, None]).ravel()
    chosen = candidates.take(columns)
    for number, earlier in enumerate(rounds[:-1]):
        is_from_it = chosen_rounds.ravel() == number
        chosen.coefficients[is_from_it] = earlier.coefficients[columns[is_from_it]]
        chosen.roots[is_from_it] = earlier.roots[columns[is_from_it]]
        for name, draws in earlier.hyperparameters.items():
            chosen.hyperparameters[name][is_from_it] = draws[columns[is_from_it]]
    return chosen


def weighted_draws(
    system: System, edge: Floats, hyperparameters: Hyperparameters, rng: np.random.Generator
) -> tuple[Draws, Floats]:
    """Makes a draw of the whole VAR per draw of the hyperparameters, and returns their log weights too."""
    parts, log_weights = [], []
    for posteriors in posteriors_in_chunks(system, hyperparameters, len(system.rows)):
        completed, own_weights = _absorb(posteriors, edge, rng)
        parts.append(completed.draw(rng))
        log_weights.append(own_weights)
    coefficients = np.concatenate([part.coefficients for part in parts])
    roots = np.concatenate([part.roots for part in parts])
    draws = Draws(system, hyperparameters, len(system.rows), coefficients, roots)
    return draws, np.concatenate(log_weights)


def edge_log_densities(
    system: System, edge: Floats, hyperparameters: Hyperparameters, rng: np.random.Generator
) -> Floats:
    """Returns those log weights alone, which need no draw of the coefficients."""
    chunks = posteriors_in_chunks(system, hyperparameters, len(system.rows))
    return np.concatenate([_absorb(posteriors, edge, rng)[1] for posteriors in chunks])


def _absorb(
    posteriors: Posteriors, edge: Floats, rng: np.random.Generator
) -> tuple[Posteriors, Floats]:
    """Returns the posteriors given one completion of the edge each, and their log weights."""
    system, upper, dof = posteriors.system, posteriors.upper, posteriors.dof
    first = posteriors.rows_seen
    volatility = system.volatility(posteriors.hyperparameters, first, first + len(edge))
    draws, count = len(upper), system.series_count
    width = system.width - count  # The number of regressors.
    lags = np.tile(system.all_series()[: -system.lags - 1 : -1].ravel(), (draws, 1))
    log_weights = np.zeros(draws)
    for step, row in enumerate(edge):
        regressors = np.hstack([lags, np.tile([1, *row[count:]], (draws, 1))])
        prior_mean = lags[:, :count] * system.own_lag_means
        whitened = np.linalg.solve(upper[:, :width, :width].swapaxes(1, 2), regressors[..., None])
        mean = prior_mean + (whitened * upper[:, :width, width:]).sum(axis=1)
        spread = np.sqrt(volatility[:, step] ** 2 + np.square(whitened).sum(axis=(1, 2)))
        scale = spread[:, None, None] * upper[:, width:, width:]
        series, log_density = _complete(row[:count], mean, scale, dof + step - count + 1, rng)
        log_weights += log_density
        added = np.hstack([regressors, series - prior_mean]) / volatility[:, step, None]
        upper = np.asarray(np.linalg.qr(np.concatenate([upper, added[:, None]], axis=1), mode="r"))
        lags = np.hstack([series, lags[:, :-count]])
    return dataclasses.replace(posteriors, upper=upper, dof=dof + len(edge)), log_weights


def _complete(
    values: Floats, mean: Floats, scale: Floats, dof: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws a row's missing values from a multivariate t, given the others.

    The t's scale matrix is `scale` transposed, times `scale`, over `dof`. Returns the completed rows,
    and the log density of the published values.
    """
    order, known = np.argsort(np.isnan(values), kind="stable"), int(np.isfinite(values).sum())
    lower = np.asarray(np.linalg.qr(scale[..., order], mode="r")).swapaxes(1, 2)
    errors = (values - mean)[:, order[:known], None]
    scores = np.linalg.solve(lower[:, :known, :known], errors)[..., 0]
    distance = 1 + np.square(scores).sum(axis=1)
    log_volume = np.log(abs(np.diagonal(lower, 0, 1, 2)[:, :known])).sum(axis=1)

    noise = rng.standard_normal((len(mean), len(values) - known))
    noise *= np.sqrt(distance / rng.chisquare(dof + known, len(mean)))[:, None]
    completed = mean.copy()
    completed[:, order] += (lower @ np.hstack([scores, noise])[..., None])[..., 0]
    constant = gammaln((dof + known) / 2) - gammaln(dof / 2) - known / 2 * np.log(np.pi)
    return completed, constant - log_volume - (dof + known) / 2 * np.log(distance)
