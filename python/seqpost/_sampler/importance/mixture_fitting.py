"""Fits a mixture of Student-t distributions to weighted draws (Cappé and others, 2008)."""

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats

from ..smc import mixtures
from ..smc.design import Mixture
from ..smc.population import Population
from .training import TrainingSample

# The steps of EM in a round. With only one, a curved posterior's weights keep a heavier tail.
_EM_STEPS = 2
# The kernels take 64 components. This many leave room for new ones and for the defensive one.
_MOST_POOLED = 60
# A component with less than this share of the posterior is dropped.
_NEGLIGIBLE_SHARE = 1e-6
# Each that stays gets about this share of the draws at least, since the light ones hold the tails.
_LEAST_SHARE = 0.015
# A round adds at most this many components.
_MOST_NEW = 2
# The new components take this share of the draws between them.
_NEW_SHARE = 0.15
# Each begins with this share of its nearest neighbour's width.
_NEW_WIDTH = 0.5
# A component goes at most this share of the way to its new fit, so that several rounds' draws count.
_LONGEST_STEP = 0.5
# Each fit is widened by this factor, since a proposal that is too narrow costs more than one that
# is too wide.
_WIDENING = 1.02
# Above this many parameters the widening shrinks, so that its effect on the volume stays the same.
_FULL_WIDENING_DIMS = 14
# Below this many parameters, averaging over rounds finds even a change that is within the noise.
_MOST_AVERAGED_DIMS = 40


def pool(parts: list[Mixture], dof: int) -> Mixture:
    """Joins mixtures in equal shares, with all their folds, into one of `dof` degrees of freedom."""
    weights = np.concatenate([part.weights.ravel() / part.weights.sum() for part in parts])
    means = np.concatenate([part.means.reshape(-1, part.means.shape[-1]) for part in parts])
    factors = np.concatenate([part.factors.reshape(-1, *part.factors.shape[-2:]) for part in parts])
    return _reduce(_assemble(weights, means, factors, dof), _MOST_POOLED, weights > 0)


def refit(
    population: Population,
    start: Mixture,
    sample: TrainingSample,
    most_components: int,
    may_grow: bool,
    rng: np.random.Generator,
) -> Mixture:
    """Takes one round of weighted EM from `start`, on the sample that the population holds.

    The mixture grows only to as many components as the draws can bear.
    """
    room = min(mixtures.room_for_components(sample.weights.size, population.dims), most_components)
    most_components = min(max(room, start.weights.size), most_components)
    new_count = min(room // 3, _MOST_NEW)
    if may_grow and new_count:
        start = _add_components(population, start, sample.variance_shares.ravel(), new_count, rng)
    # EM reads a weight as a count of draws, so the weights sum to the effective sample size.
    effective_size = 1 / float((sample.weights**2).sum())
    with np.errstate(divide="ignore"):
        population.set_log_weights(np.log(effective_size * sample.weights))
    fitted, counts = population.fit_mixture(start, population.batch.groups, _EM_STEPS)
    is_kept = counts[0] > _NEGLIGIBLE_SHARE * counts.sum()
    return _reduce(_shrink_towards_old(fitted, start, effective_size), most_components, is_kept)


def _assemble(weights: Floats, means: Floats, factors: Floats, dof: int) -> Mixture:
    """Makes a mixture of one fold from these components, and gives each its least share."""
    # The kernels measure from the first mean, so the narrowest comes first, to keep its digits.
    order = np.argsort(_log_determinants(factors), kind="stable")
    weights = np.maximum(weights / weights.sum(), _LEAST_SHARE)
    return Mixture(
        weights[None, order] / weights.sum(), means[None, order], factors[None, order], dof
    )


def _log_determinants(factors: Floats) -> Floats:
    return np.asarray(np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1))


def _reduce(mixture: Mixture, most_components: int, is_kept: np.ndarray) -> Mixture:
    """Drops the components that are not kept, and merges others until few enough remain.

    The most alike are merged, whatever their weights, so that a minor mode stays.
    """
    weights, means, scales = mixture.weights[0].copy(), mixture.means[0].copy(), mixture.scales[0]
    kept = np.flatnonzero(is_kept if is_kept.any() else weights)
    while len(kept) > most_components:
        freed = mixtures.merge_cheapest(weights, means, scales, kept, None)
        kept = kept[kept != freed]
    factors = mixtures.cholesky(scales[kept], means[kept])
    return _assemble(weights[kept], means[kept], factors, mixture.dof)


def _add_components(
    population: Population, mixture: Mixture, chances: Floats, count: int, rng: np.random.Generator
) -> Mixture:
    """Adds components at particles picked with these chances, each shaped like the nearest one."""
    dims, dof = population.dims, mixture.dof
    theta = population.engine.read(Array.current, 0, dims).reshape(dims, -1)
    centres = theta[:, rng.choice(chances.size, count, p=chances / chances.sum())]
    means, factors = mixture.means[0], mixture.factors[0]
    with np.errstate(all="ignore"):
        squared_distances = (np.linalg.solve(factors, centres - means[..., None]) ** 2).sum(axis=1)
        log_kernels = (dof + dims) / 2 * np.log1p(squared_distances / dof)
        log_densities = -_log_determinants(factors)[:, None] - log_kernels
    nearest = log_densities.argmax(axis=0)
    return _assemble(
        np.append((1 - _NEW_SHARE) * mixture.weights[0], np.full(count, _NEW_SHARE / count)),
        np.vstack([means, centres.T]),
        np.vstack([factors, _NEW_WIDTH * factors[nearest]]),
        dof,
    )


@np.errstate(all="ignore")
def _shrink_towards_old(new: Mixture, old: Mixture, effective_size: float) -> Mixture:
    """Keeps more of each change the more it exceeds its sampling noise (Ledoit and Wolf, 2004).

    So a proposal from the Hessian survives a fit to fewer draws than its scale matrix has entries.
    Changes are measured in each old component's own coordinates, where its scale is the identity.
    """
    old_factors, dims = old.factors[0], old.means.shape[-1]
    counts = effective_size * np.maximum(new.weights[0], old.weights[0])

    def kept_share(change: Floats, entries: int) -> Floats:
        squares = (change.reshape(len(change), -1) ** 2).sum(axis=1)
        above_noise = 1 - 2 * entries / counts / squares
        least = counts / (counts + entries) if dims < _MOST_AVERAGED_DIMS else 0.0
        return np.asarray(np.minimum(np.fmax(above_noise, least), _LONGEST_STEP))

    shift = (new.means - old.means)[0]
    shift_share = kept_share(np.linalg.solve(old_factors, shift[..., None]), dims)
    means = old.means[0] + shift_share[:, None] * shift

    # The scale's overall size is taken as fitted, and only its shape is shrunk.
    root = np.linalg.solve(old_factors, new.factors[0])
    scale = root @ root.swapaxes(1, 2)
    size = np.trace(scale, axis1=1, axis2=2)[:, None, None] / dims
    shape = scale / size - np.eye(dims)
    scale = size * (np.eye(dims) + kept_share(shape, dims * (dims + 1))[:, None, None] * shape)
    widening = _WIDENING ** min(_FULL_WIDENING_DIMS / dims, 1)
    factors = widening * old_factors @ mixtures.cholesky(scale, np.zeros_like(means))
    return Mixture((new.weights + old.weights) / 2, means[None], factors[None], new.dof)
