"""Fits a mixture of Student-t distributions to weighted draws (Cappé and others, 2008)."""

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats

from ..smc import mixtures
from ..smc.design import Mixture
from ..smc.population import Population
from .samples import Sample

# With only one, the weights of a curved posterior keep a heavier tail.
_EM_STEPS = 2
# The kernels take 64 components, which leaves room for new ones and a guard.
_MOST_POOLED = 60
# A component with less of the posterior than this is dropped.
_NEGLIGIBLE = 1e-6
# Each that stays gets about this share of the draws at least, since the light ones hold the tails.
_LEAST_SHARE = 0.015
# So many new components take this share between them, with this much of their neighbour's width.
_MOST_NEW, _NEW_SHARE, _NEW_WIDTH = 2, 0.15, 0.5
# A fit goes at most this far from the last, so that several rounds' draws count; and is this much
# wider, since a proposal that is too narrow costs more than one that is too wide.
_LONGEST_STEP, _WIDENING = 0.5, 1.02
_MANY_DIMS = 40


def pooled(parts: list[Mixture], dof: int) -> Mixture:
    """Equal shares of these mixtures, and of their folds."""
    weights = np.concatenate([m.weights.ravel() / m.weights.sum() for m in parts])
    means = np.concatenate([m.means.reshape(-1, m.means.shape[-1]) for m in parts])
    factors = np.concatenate([m.factors.reshape(-1, *m.factors.shape[-2:]) for m in parts])
    return _reduced(_mixture(weights, means, factors, dof), _MOST_POOLED, weights > 0)


def _mixture(weights: Floats, means: Floats, factors: Floats, dof: int) -> Mixture:
    # The kernels measure from the first mean, so the narrowest comes first, to keep its digits.
    order = np.argsort(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1), kind="stable")
    weights = np.maximum(weights / weights.sum(), _LEAST_SHARE)
    return Mixture(
        weights[None, order] / weights.sum(), means[None, order], factors[None, order], dof
    )


def fitted(
    population: Population,
    start: Mixture,
    sample: Sample,
    most: int,
    grows: bool,
    rng: np.random.Generator,
) -> Mixture:
    """With at most `most` components, and fewer where the draws cannot bear so many."""
    room = min(mixtures.room_for_components(sample.logs.size, population.dims), most)
    most = min(max(room, start.weights.size), most)
    if grow := min(room // 3, _MOST_NEW) * grows:
        start = _grown(population, start, sample.needs.ravel(), grow, rng)
    effective = 1 / float((sample.weights**2).sum())
    with np.errstate(divide="ignore"):
        population.reweigh(np.log(effective * sample.weights))
    new, counts = population.fit_mixture(start, population.batch.groups, _EM_STEPS)
    return _reduced(_shrunk(new, start, effective), most, counts[0] > _NEGLIGIBLE * counts.sum())


def _reduced(mixture: Mixture, most: int, is_kept: np.ndarray) -> Mixture:
    """The most alike are merged, whatever their weights, so that a minor mode stays."""
    weights, means, scales = mixture.weights[0].copy(), mixture.means[0].copy(), mixture.scales[0]
    kept = np.flatnonzero(is_kept if is_kept.any() else weights)
    while len(kept) > most:
        kept = kept[kept != mixtures.merge_cheapest(weights, means, scales, kept, None)]
    factors = mixtures.cholesky(scales[kept], means[kept])
    return _mixture(weights[kept], means[kept], factors, mixture.dof)


def _grown(
    population: Population, mixture: Mixture, chances: Floats, count: int, rng: np.random.Generator
) -> Mixture:
    """New components at particles picked with these chances, each shaped like the nearest one."""
    theta = population.engine.read(Array.current, 0, population.dims).reshape(population.dims, -1)
    points = theta[:, rng.choice(chances.size, count, p=chances / chances.sum())]
    means, factors = mixture.means[0], mixture.factors[0]
    with np.errstate(all="ignore"):
        distances = (np.linalg.solve(factors, points - means[..., None]) ** 2).sum(axis=1)
        heights = -np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        heights = heights - (mixture.dof + len(theta)) / 2 * np.log1p(distances / mixture.dof)
    return _mixture(
        np.append((1 - _NEW_SHARE) * mixture.weights[0], [_NEW_SHARE / count] * count),
        np.vstack([means, points.T]),
        np.vstack([factors, _NEW_WIDTH * factors[heights.argmax(axis=0)]]),
        mixture.dof,
    )


@np.errstate(all="ignore")
def _shrunk(new: Mixture, old: Mixture, effective: float) -> Mixture:
    """Keeps more of each change the more it exceeds its sampling noise (Ledoit and Wolf, 2004).

    So a proposal from the curvature survives a fit to fewer draws than its scale has entries.
    """
    before, dims = old.factors[0], old.means.shape[-1]
    counts = effective * np.maximum(new.weights[0], old.weights[0])

    # Averaging over rounds finds a change that is below the noise, except in many dimensions.
    averages = dims < _MANY_DIMS

    def signal(change: Floats, entries: int) -> Floats:
        squares = (change.reshape(len(change), -1) ** 2).sum(axis=1)
        share = np.fmax(1 - 2 * entries / counts / squares, averages * counts / (counts + entries))
        return np.asarray(np.minimum(share, _LONGEST_STEP))

    shift = (new.means - old.means)[0]
    means = old.means[0] + signal(np.linalg.solve(before, shift[..., None]), dims)[:, None] * shift
    root = np.linalg.solve(before, new.factors[0])
    scale = root @ root.swapaxes(1, 2)
    size = np.trace(scale, axis1=1, axis2=2)[:, None, None] / dims
    shape = scale / size - np.eye(dims)
    scale = size * (np.eye(dims) + signal(shape, dims * (dims + 1))[:, None, None] * shape)
    factors = (
        _WIDENING ** min(14 / dims, 1) * before @ mixtures.cholesky(scale, np.zeros_like(means))
    )
    return Mixture((new.weights + old.weights) / 2, means[None], factors[None], new.dof)
