"""Fits proposals to the particles. The engine does the sums, so the particles stay on the device.

A proposal fitted to the particles that it then moves biases log ML, and all the groups share the
bias, so the NSE hides it. So the even groups' mixture is fitted to the odd groups, and the reverse.
"""

import dataclasses

import numpy as np

from .._core import Array
from .._ground.settings import MOST_COMPONENTS
from .._ground.types import Floats
from .plan import Mixture
from .population import Population

FOLDS = 2
# More particles than this add little to a fit.
_MOST_PARTICLES = 1 << 15
# The share and the relative width of a component that covers the whole cloud and beyond.
_GUARD_WEIGHT = 0.03
_GUARD_WIDTH = 1.5
# The share of an earlier proposal that is recalled, and the fewest components that it gets.
_RECALL_WEIGHT = 0.25
_RECALL_COMPONENTS = 3


def cholesky(covariance: Floats, mean: Floats) -> Floats:
    """Lower factors, also of singular matrices: a collapsed cloud gets a tiny spread to grow from."""
    variance = np.nan_to_num(np.diagonal(covariance, axis1=-2, axis2=-1), posinf=1e300)
    sd = np.sqrt(np.maximum(variance, (1e-14 * mean) ** 2 + 1e-280))
    identity = np.eye(sd.shape[-1])
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(covariance / sd[..., None] / sd[..., None, :]).clip(-1, 1)
    correlation = np.where(identity, 1.0, correlation)
    try:
        return sd[..., None] * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(correlation)[..., :1, None]
        ridge = np.where(least < 1e-14, 1e-10 - least, 0.0)
        return sd[..., None] * np.linalg.cholesky(correlation + ridge * identity)


def _moments(sums: Floats, centres: Floats) -> tuple[Floats, Floats, Floats]:
    dims = centres.shape[-1]
    count = sums[..., dims, dims]
    with np.errstate(all="ignore"):
        scaled = sums / np.maximum(count, 1e-300)[..., None, None]
        shift = scaled[..., dims, :dims]
        covariance = scaled[..., :dims, :dims] - shift[..., None] * shift[..., None, :]
    return count, centres + shift, covariance


def gaussian(population: Population, folds: int = 1, dof: int = 0) -> Mixture:
    """The particles' sample mean and variance. With one fold, that is the paper's proposal."""
    by_group = population.engine.moments(Array.current, population.dims)[..., 0]
    centres = np.array(
        [by_group[:, (fold + 1) % folds :: folds].mean(axis=1) for fold in range(folds)]
    )
    sums = population.engine.scatter(centres[:, None], population.batch.groups, False)
    count, means, covariance = _moments(sums, centres[:, None])
    covariance *= (count / np.maximum(count - 1, 1))[..., None, None]
    return Mixture(np.ones((folds, 1)), means, cholesky(covariance, means), dof)


class MixtureFitter:
    """EM for a mixture of Student-t distributions, each fit starting from the last."""

    def __init__(self, population: Population, most_components: int, dof: int) -> None:
        batch, dims = population.batch, population.dims
        self._population, self._dof = population, dof
        self._groups = min(batch.groups, max(FOLDS, _MOST_PARTICLES // batch.particles))
        per_fold = self._groups // FOLDS * batch.particles
        # Each component needs several particles for each entry of its scale matrix.
        self._components = int(np.clip(per_fold // (2 * dims**2 + 100), 1, most_components))

    def fit(self, start: Mixture | None, iterations: int, rng: np.random.Generator) -> Mixture:
        if start is None:
            start = gaussian(self._population, FOLDS, self._dof)
            for _ in range(4):  # Discounts outliers before the cloud is divided.
                start = self._iterate(start)
            start = self._divided(start, rng)
            iterations += 4
        else:
            start = _rebalanced(start, rng)
        for _ in range(iterations):
            start = self._iterate(start)
        return start

    def _divided(self, whole: Mixture, rng: np.random.Generator) -> Mixture:
        count, dims = self._components, self._population.dims
        noise = rng.standard_normal((FOLDS, count, dims, 1)) * (count > 1) / np.sqrt(dims)
        means = whole.means + (whole.factors @ noise)[..., 0]
        factors = np.repeat(whole.factors, count, axis=1)
        return Mixture(np.full((FOLDS, count), 1 / count), means, factors, self._dof)

    def _iterate(self, old: Mixture) -> Mixture:
        self._population.use(old)
        sums = self._population.engine.scatter(old.means, self._groups, True)
        count, means, scales = _moments(sums, old.means)
        # A few particles' worth of the last scale keeps a thin component from collapsing.
        trust = (count / (count + self._population.dims + 2))[..., None, None]
        factors = cholesky(trust * scales + (1 - trust) * old.scales, means)
        return Mixture(
            (count + 1) / (count + 1).sum(axis=1, keepdims=True), means, factors, self._dof
        )


def _rebalanced(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """As the cloud moves on, one component inherits most of it and EM leaves the others behind.

    So the pair that is cheapest to merge gives up a component, which takes half of the heaviest.
    """
    weights, means, scales = mixture.weights.copy(), mixture.means.copy(), mixture.scales
    count, dims = means.shape[1:]
    for weight, mean, scale in zip(weights, means, scales, strict=True):
        for _ in range(count // 3):
            heaviest = int(weight.argmax())
            if weight[heaviest] < 2 / count and weight.min() > 0.1 / count:
                break
            freed = _merge_cheapest(weight, mean, scale, heaviest)
            if freed is None:
                break
            direction = rng.standard_normal(dims)
            offset = (
                cholesky(scale[heaviest], mean[heaviest])
                @ direction
                / (2 * np.linalg.norm(direction))
            )
            # The halves differ in width as well as place, which lets EM follow a narrowing tail.
            spread = np.exp(1 / np.sqrt(dims))
            weight[[freed, heaviest]] = weight[heaviest] / 2
            mean[[freed, heaviest]] = mean[heaviest] + offset, mean[heaviest] - offset
            scale[[freed, heaviest]] = scale[heaviest] / spread, scale[heaviest] * spread
    return Mixture(weights, means, cholesky(scales, means), mixture.dof)


def _merge_cheapest(weight: Floats, mean: Floats, scale: Floats, spared: int) -> int | None:
    """Merges in place and returns the freed index, unless even the cheapest merge loses too much."""
    others = np.delete(np.arange(len(weight)), spared)
    a, b = (others[side] for side in np.triu_indices(len(others), 1))
    share, gap = (weight[a] / (weight[a] + weight[b]))[:, None, None], mean[a] - mean[b]
    with np.errstate(all="ignore"):
        merged = (
            share * scale[a]
            + (1 - share) * scale[b]
            + share * (1 - share) * gap[:, None] * gap[..., None]
        )
        volume, merged_volume = np.linalg.slogdet(scale)[1], np.linalg.slogdet(merged)[1]
        # Twice the log likelihood lost per particle, at most (Runnalls, 2007).
        cost = weight[a] * (merged_volume - volume[a]) + weight[b] * (merged_volume - volume[b])
    best = int(np.nan_to_num(cost, nan=np.inf).argmin())
    if not cost[best] < weight[spared]:
        return None
    kept, freed = a[best], b[best]
    mean[kept], scale[kept] = mean[freed] + share[best, 0] * gap[best], merged[best]
    weight[kept] += weight[freed]
    return int(freed)


def within(mixture: Mixture) -> Mixture:
    """One normal with the components' average scale, for a random walk."""
    scale = np.einsum("fc,fcij->fij", mixture.weights, mixture.scales)[:, None]
    mean = np.einsum("fc,fci->fi", mixture.weights, mixture.means)[:, None]
    return Mixture(np.ones((len(mean), 1)), mean, cholesky(scale, mean), 0)


def guarded(mixture: Mixture) -> Mixture:
    """Adds a light, wide component, which bounds the weight of a point that the fit missed."""
    local = within(mixture)
    offsets = mixture.means - local.means
    scale = local.scales + np.einsum("fc,fci,fcj->fij", mixture.weights, offsets, offsets)[:, None]
    guard = dataclasses.replace(local, factors=_GUARD_WIDTH * cholesky(scale, local.means))
    return _blended(mixture, guard, _GUARD_WEIGHT)


def recalling(fitted: Mixture, earlier: Mixture) -> Mixture:
    """The guarded fit, and as much of an earlier proposal as the kernels have room for."""
    new = guarded(_heaviest(fitted, MOST_COMPONENTS - _RECALL_COMPONENTS))
    old = _heaviest(earlier, MOST_COMPONENTS + 1 - new.weights.shape[1])
    return _blended(new, old, _RECALL_WEIGHT)


def _blended(main: Mixture, extra: Mixture, share: float) -> Mixture:
    return Mixture(
        np.hstack([(1 - share) * main.weights, share * extra.weights]),
        np.hstack([main.means, extra.means]),
        np.hstack([main.factors, extra.factors]),
        main.dof,
    )


def _heaviest(mixture: Mixture, count: int) -> Mixture:
    kept = np.arange(FOLDS)[:, None], np.argsort(-mixture.weights, kind="stable")[:, :count]
    weights = mixture.weights[kept]
    shares = weights / weights.sum(axis=1, keepdims=True)
    return Mixture(shares, mixture.means[kept], mixture.factors[kept], mixture.dof)
