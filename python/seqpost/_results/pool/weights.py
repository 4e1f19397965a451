"""Finds the weights that maximise a pool's log score, and carries the scores' errors over to them.

Log scores are laid out as (rows, models).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from seqpost._ground.types import Floats

from .errors import ScoreErrors

# At the maximum no model's density, relative to the pool's, has a mean above one by more than this.
_TOLERANCE = 1e-10
# Newton's method takes a few steps from a good start, and about one more for each halving of a weight.
_MOST_STEPS = 100
_MOST_HALVINGS = 40
# A start is drawn towards equal weights by this much if it gives some row less than this share of
# the best model's density.
_LEAST_SHARE = 1e-3


class Weights(NamedTuple):
    """A pool's weights, and the covariance of their numerical errors. There may be an axis of dates first."""

    values: Floats
    covariance: Floats

    @property
    def nse(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, 0, -2, -1).clip(0))

    @property
    def shifts(self) -> Floats:
        """How far each of some independent, standard errors moves the weights: (models, errors)."""
        return _root(self.covariance)


class History(NamedTuple):
    """How a pool fared with the weights that were known at each row.

    Attributes:
        weights: before each row, and after the last.
        log_scores: of each row.
        sensitivities: the derivative of their sum in each model's log score of each row.
    """

    weights: Weights
    log_scores: Floats
    sensitivities: Floats


def _root(matrix: Floats) -> Floats:
    """Returns the symmetric square root of a matrix that may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)


def _densities(log_scores: Floats) -> Floats:
    """Returns each density over the best of its row, which changes no weight."""
    return np.exp(log_scores - log_scores.max(axis=1, keepdims=True))


def _maximise(densities: Floats, start: Floats) -> Floats:
    """Returns the weights with the highest log score, by Newton's method on the simplex.

    With S the densities over the pool's, the score's quadratic approximation is highest where
    |(S - 2) w| is least. That is a problem of non-negative least squares, so a weight can be exactly 0.
    """
    rows, models = densities.shape
    weights, target = start, np.append(np.zeros(models), 1)
    if (densities @ weights).min() < _LEAST_SHARE:
        weights = (1 - _LEAST_SHARE) * weights + _LEAST_SHARE / models
    for _ in range(_MOST_STEPS):
        relative = densities / (densities @ weights)[:, None]
        if (np.ones(rows) @ relative).max() < rows * (1 + _TOLERANCE):
            break
        shifted = relative - 2
        # The last row asks for a sum of one. It only scales the solution, and that is undone.
        system = np.vstack([_root(shifted.T @ shifted / rows), np.ones(models)])
        aim = optimize.nnls(system, target)[0]
        step = aim / aim.sum() - weights
        for _ in range(_MOST_HALVINGS):
            changes = relative @ step
            if changes.min() > _LEAST_SHARE - 1 and np.log1p(changes).sum() > 0:
                break
            step /= 2
        else:
            break  # What is left to gain is only rounding.
        weights = (weights + step).clip(0)
    return weights


class _Optimum:
    """The best weights for some rows, and how they move with those rows' log scores.

    At the maximum each used model's column of S sums to the number of rows. Differentiating that gives
    the movements, in which S'S is minus the score's second derivative.
    """

    def __init__(self, densities: Floats, start: Floats) -> None:
        self.weights = _maximise(densities, start)
        self._relative = densities * (self.weights > 0) / (densities @ self.weights)[:, None]
        self._inverse = np.linalg.pinv(self._relative.T @ self._relative, hermitian=True)

    def covariance(self, errors: ScoreErrors) -> Floats:
        """Returns the covariance of the weights' errors, given those of the log scores."""
        slopes = [self.sensitivities(one) for one in np.eye(len(self.weights))]
        return errors.covariance(np.array(slopes))

    def sensitivities(self, slopes: Floats) -> Floats:
        """Returns the derivative in each log score of a function with these slopes in the weights."""
        solved = self._inverse @ slopes
        return self._relative * (solved - np.outer(self._relative @ solved, self.weights))


def equal_weights(models: int) -> Weights:
    return Weights(np.full(models, 1 / models), np.zeros((models, models)))


def optimal_weights(log_scores: Floats, errors: ScoreErrors) -> Weights:
    """Returns the weights that give these rows the highest log score."""
    optimum = _Optimum(_densities(log_scores), equal_weights(log_scores.shape[1]).values)
    return Weights(optimum.weights, optimum.covariance(errors))


def history(log_scores: Floats, errors: ScoreErrors, is_optimal: bool) -> History:
    """Scores each row with equal weights or else with the best for the rows before it."""
    (rows, models), densities = log_scores.shape, _densities(log_scores)
    values, covariance = (
        np.full((rows + 1, models), 1 / models),
        np.zeros((rows + 1, models, models)),
    )
    sensitivities = np.zeros((rows, models))
    for seen in range(1, rows + 1) if is_optimal else ():
        optimum = _Optimum(densities[:seen], values[seen - 1])
        values[seen], covariance[seen] = (
            optimum.weights,
            optimum.covariance(errors.rows(slice(seen))),
        )
        if seen < rows:
            # An earlier row's log score also moves this row's, through the weights.
            used = np.where(optimum.weights > 0, log_scores[seen], -np.inf)
            slopes = np.exp(used - np.logaddexp.reduce(used + np.log(optimum.weights.clip(1e-300))))
            sensitivities[:seen] += optimum.sensitivities(slopes)
    with np.errstate(divide="ignore"):
        terms = log_scores + np.log(values[:-1])
    pooled = special.logsumexp(terms, axis=1)
    sensitivities += np.exp(terms - pooled[:, None])
    return History(Weights(values, covariance), pooled, sensitivities)
