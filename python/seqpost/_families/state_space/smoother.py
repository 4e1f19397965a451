"""Filtered and smoothed states, from what the Kalman kernel records at each row.

The backward pass is Koopman and Durbin's (2000), which inverts no matrix.
"""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands
from seqpost._model.compiled import Compiled
from seqpost._native.hardware import cpu

# Values held at once, and multiplications in all.
_MOST_HELD, _MOST_WORK, _FEWEST_DRAWS = 45_000_000, 8e9, 64


class Recorded(NamedTuple):
    """An entry of a model's source whose sp::kalman::Filter has `Records`."""

    entry: str
    states: int
    is_diffuse: bool = False
    # A state with no more diffuse variance than this is known. A solver's matrices leave a trace.
    rounding: float = 1e-8


class Moments(NamedTuple):
    """Each is (states, rows, draws). A variance is NaN where the state is still diffuse."""

    mean: Floats
    variance: Floats
    smoothed_mean: Floats
    smoothed_variance: Floats

    def bands(self, places: Mapping[str, int]) -> dict[str, Bands]:
        return {
            name + kind: Bands(
                np.where(np.isnan(variance[i]), np.nan, mean[i]), np.sqrt(variance[i].clip(0))
            )
            for kind, (mean, variance) in {"": self[:2], "_smoothed": self[2:]}.items()
            for name, i in places.items()
        }


class _Row(NamedTuple):
    """The draws are on the first axis, and the series on the second of `records`."""

    mean: Floats
    covariance: Floats
    diffuse: Floats | None
    is_diffuse: np.ndarray  # by state
    back: Floats  # the transposed transition that led here
    records: Floats


def moments(model: Compiled, recorded: Recorded, theta: Floats) -> Moments:
    """At the first draws of theta, as many as can be afforded."""
    recording, side = copy.copy(model), recorded.states
    recording.entry = recorded.entry
    theta = theta[:, : max(int(_MOST_WORK / (model.size * side**3)), _FEWEST_DRAWS)]
    each = max(_MOST_HELD // (model.size * (recording.states() - side**2)), 8)
    parts = [
        _backwards(_forwards(recording, recorded, theta[:, first : first + each]))
        for first in range(0, theta.shape[1], each)
    ]
    return Moments(*np.concatenate(parts, axis=3))


def _forwards(model: Compiled, recorded: Recorded, theta: Floats) -> list[_Row]:
    (engine, likelihood), side, count = (
        model.at(theta, cpu(), "double"),
        recorded.states,
        theta.shape[1],
    )
    square, rows = side * side, list[_Row]()
    kept = model.states() - square - len(model.outcomes) * (3 * side + 4)
    for t in range(model.size):
        likelihood.advance(t, t + 1)
        state = engine.read(Array.current, len(theta) + len(CloudRow), model.states())[:, 0].T
        lower = np.tril(state[:, side : side + square].reshape(count, side, side))
        covariance = lower + np.tril(lower, -1).swapaxes(1, 2)
        back = state[:, kept : kept + square].reshape(count, side, side)
        back = rows[-1].back if rows and np.array_equal(back, rows[-1].back) else back.copy()
        diffuse, is_diffuse = None, np.zeros((count, side), bool)
        if recorded.is_diffuse and (directions := state[:, side + square :][:, :square]).any():
            directions = directions.reshape(count, side, side)
            diffuse = directions.swapaxes(1, 2) @ directions
            is_diffuse = np.diagonal(diffuse, 0, 1, 2) > recorded.rounding
        records = state[:, kept + square :].reshape(count, -1, 3 * side + 4).copy()
        rows.append(_Row(state[:, :side].copy(), covariance, diffuse, is_diffuse, back, records))
    return rows


def _backwards(rows: list[_Row]) -> Floats:
    """The scores r and their variances N have terms in powers of one over the diffuse variance."""
    count, side = rows[0].mean.shape
    found = np.empty((4, side, len(rows), count))
    scores, weights = np.zeros((1, count, side, 1)), np.zeros((1, count, side, side))
    # A state that is diffuse even at the end is never seen in the data.
    is_unseen = rows[-1].is_diffuse
    for t, row in reversed(list(enumerate(rows))):
        own = row.covariance
        mean, lost = row.mean + (own @ scores[0])[..., 0], (own @ weights[0] * own).sum(axis=2)
        if row.diffuse is not None and len(scores) > 1:
            mean = mean + (row.diffuse @ scores[1])[..., 0]
            lost = lost + (
                row.diffuse @ weights[1] * 2 * own + row.diffuse @ weights[2] * row.diffuse
            ).sum(axis=2)
        variance = np.diagonal(own, 0, 1, 2)
        parts = (
            row.mean,
            np.where(row.is_diffuse, np.nan, variance),
            mean,
            np.where(is_unseen, np.nan, variance - lost),
        )
        found[:, :, t] = np.swapaxes(parts, 1, 2)
        for record in row.records.swapaxes(0, 1)[::-1]:
            if record[:, -1].any() and len(scores) == 1:
                scores, weights = (
                    np.concatenate([scores, 0 * scores]),
                    np.concatenate([weights, 0 * weights, 0 * weights]),
                )
            if record[:, -2:].any():
                scores, weights = _before(record, scores, weights)
        scores, weights = row.back @ scores, row.back @ weights @ row.back.swapaxes(1, 2)
    return found


def _before(record: Floats, scores: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Takes r and N back over one series' value."""
    z, gain, diffuse_gain = np.split(record[:, :-4, None], 3, axis=1)
    error, variance, precision, diffuse_precision = record[:, -4:].T[..., None, None]
    share, across = gain * precision + diffuse_gain * diffuse_precision, z.swapaxes(1, 2)

    def kept(values: Floats) -> Floats:
        return np.asarray(values - z * (share.swapaxes(1, 2) @ values))

    new_scores, new_weights = kept(scores), kept(kept(weights).swapaxes(2, 3))
    new_scores[0] += z * error * precision
    new_weights[0] += z * precision * across
    if len(scores) > 1:
        second = (gain - share * variance) * diffuse_precision
        crossed = kept(weights[:2] @ second) * across
        new_scores[1] += z * (error * diffuse_precision - second.swapaxes(1, 2) @ scores[0])
        new_weights[1:] -= crossed + crossed.swapaxes(2, 3)
        new_weights[1] += z * diffuse_precision * across
        new_weights[2] += (
            z
            * (second.swapaxes(1, 2) @ weights[0] @ second - variance * diffuse_precision**2)
            * across
        )
    return new_scores, new_weights
