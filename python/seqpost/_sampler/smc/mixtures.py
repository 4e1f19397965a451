"""Fits proposals to the particles. The engine does the sums, so the particles stay on the device.

A proposal fitted to the particles that it then moves biases log ML, and all the groups share the
bias, so the NSE hides it. So the even groups' mixture is fitted to the odd groups, and the reverse.
"""

import dataclasses

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats

from .design import Mixture
from .population import Population

FOLDS = 2
# More particles than this add little to a fit.
_MOST_PARTICLES = 1 << 15
# The share and the relative width of a component that covers the whole cloud and beyond.
_GUARD_WEIGHT = 0.03
_GUARD_WIDTH = 1.5


def cholesky(covariance: Floats, mean: Floats) -> Floats:
    """Lower factors, also of singular matrices: a collapsed cloud gets a tiny spread to grow from."""
    is_finite = np.isfinite(covariance).all()
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    variance = variance if is_finite else np.nan_to_num(variance, posinf=1e300)
    sd = np.sqrt(np.maximum(variance, (1e-14 * mean) ** 2 + 1e-280))
    identity = np.eye(sd.shape[-1])
    with np.errstate(all="ignore"):
        correlation = covariance / sd[..., None] / sd[..., None, :]
    correlation = np.where(correlation == correlation, correlation, 0).clip(-1, 1)
    correlation = np.where(identity, 1.0, correlation)
    try:
        return sd[..., None] * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(correlation)[..., :1, None]
        ridge = np.where(least < 1e-14, 1e-10 - least, 0.0)
        return sd[..., None] * np.linalg.cholesky(correlation + ridge * identity)


def gaussian(population: Population, folds: int = 1, dof: int = 0) -> Mixture:
    """The particles' sample mean and variance. With one fold, that is the paper's proposal."""
    by_group = population.engine.moments(Array.current, population.dims)[..., 0]
    centres = np.array(
        [by_group[:, (fold + 1) % folds :: folds].mean(axis=1) for fold in range(folds)]
    )
    sums, dims = population.engine.scatter(centres), population.dims
    count = sums[..., dims, dims]
    with np.errstate(all="ignore"):
        scaled = sums / np.maximum(count, 1e-300)[..., None, None]
        shift = scaled[..., dims, :dims]
        covariance = scaled[..., :dims, :dims] - shift[..., None] * shift[..., None, :]
    covariance *= (count / np.maximum(count - 1, 1))[..., None, None]
    means = centres[:, None] + shift
    return Mixture(np.ones((folds, 1)), means, cholesky(covariance, means), dof)


class MixtureFitter:
    """EM for a mixture of Student-t distributions, each fit starting from the last."""

    def __init__(self, population: Population, most_components: int, dof: int) -> None:
        batch, dims = population.batch, population.dims
        self._population, self._dof = population, dof
        self._groups = min(batch.groups, max(FOLDS, _MOST_PARTICLES // batch.particles))
        per_fold = self._groups // FOLDS * batch.particles
        self._components = min(room_for_components(per_fold, dims), most_components)

    def fit(self, start: Mixture | None, iterations: int, rng: np.random.Generator) -> Mixture:
        if start is None:
            start = gaussian(self._population, FOLDS, self._dof)
            # EM discounts outliers before the cloud is divided.
            start = self._divided(self._population.fit_mixture(start, self._groups, 4)[0], rng)
            iterations += 4
        else:
            start = _rebalanced(start, rng)
        return self._population.fit_mixture(start, self._groups, iterations)[0]

    def _divided(self, whole: Mixture, rng: np.random.Generator) -> Mixture:
        count, dims = self._components, self._population.dims
        noise = rng.standard_normal((FOLDS, count, dims, 1)) * (count > 1) / np.sqrt(dims)
        means = whole.means + (whole.factors @ noise)[..., 0]
        factors = np.repeat(whole.factors, count, axis=1)
        return Mixture(np.full((FOLDS, count), 1 / count), means, factors, self._dof)


def room_for_components(particles: int, dims: int) -> int:
    """Each needs several particles for each entry of its scale matrix."""
    return max(particles // (2 * dims**2 + 100), 1)


def _rebalanced(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """As the cloud moves on, one component inherits most of it and EM leaves the others behind.

    So the pair that is cheapest to merge gives up a component, which takes half of the heaviest.
    """
    if (count := mixture.weights.shape[1]) < 3:
        return mixture
    weights, means, scales = mixture.weights.copy(), mixture.means.copy(), mixture.scales
    for weight, mean, scale in zip(weights, means, scales, strict=True):
        for _ in range(count // 3):
            heaviest = int(weight.argmax())
            if weight[heaviest] < 2 / count and weight.min() > 0.1 / count:
                break
            others = np.delete(np.arange(count), heaviest)
            freed = merge_cheapest(weight, mean, scale, others, weight[heaviest])
            if freed is None:
                break
            split(weight, mean, scale, heaviest, freed, rng)
    return Mixture(weights, means, cholesky(scales, means), mixture.dof)


def split(
    weight: Floats, mean: Floats, scale: Floats, one: int, free: int, rng: np.random.Generator
) -> None:
    """Halves component `one`, in place, between itself and `free`."""
    direction = rng.standard_normal(mean.shape[1])
    offset = cholesky(scale[one], mean[one]) @ direction / (2 * np.linalg.norm(direction))
    # The halves differ in width as well as place, which lets EM follow a narrowing tail.
    spread = np.exp(1 / np.sqrt(mean.shape[1]))
    weight[[free, one]] = weight[one] / 2
    mean[[free, one]] = mean[one] + offset, mean[one] - offset
    scale[[free, one]] = scale[one] / spread, scale[one] * spread


def merge_cheapest(
    weight: Floats, mean: Floats, scale: Floats, among: np.ndarray, most: float | None
) -> int | None:
    """Merges a pair in place and returns the freed index, unless even the cheapest costs `most`.

    The cost bounds twice the log likelihood lost per particle (Runnalls, 2007). With no `most`, the
    pair is the most alike, however light, so that a minor mode stays apart.
    """
    a, b = (among[side] for side in np.triu_indices(len(among), 1))
    share, gap = (weight[a] / (weight[a] + weight[b]))[:, None, None], mean[a] - mean[b]
    with np.errstate(all="ignore"):
        between = share * (1 - share) * gap[:, None] * gap[..., None]
        merged = share * scale[a] + (1 - share) * scale[b] + between
        volume, merged_volume = np.linalg.slogdet(scale)[1], np.linalg.slogdet(merged)[1]
        one, other = merged_volume - volume[a], merged_volume - volume[b]
        cost = abs(one) + abs(other) if most is None else weight[a] * one + weight[b] * other
    best = int(np.nan_to_num(cost, nan=np.inf).argmin())
    if most is not None and not cost[best] < most:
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


def guarded(
    mixture: Mixture, share: float = _GUARD_WEIGHT, local: Mixture | None = None
) -> Mixture:
    """Adds a light, wide component, which bounds the weight of a point that the fit missed."""
    local = local or within(mixture)
    offsets = mixture.means - local.means
    scale = local.scales + np.einsum("fc,fci,fcj->fij", mixture.weights, offsets, offsets)[:, None]
    guard = dataclasses.replace(local, factors=_GUARD_WIDTH * cholesky(scale, local.means))
    return blend(mixture, guard, share)


def blend(main: Mixture, extra: Mixture, share: float) -> Mixture:
    return Mixture(
        np.concatenate([(1 - share) * main.weights, share * extra.weights], axis=1),
        np.concatenate([main.means, extra.means], axis=1),
        np.concatenate([main.factors, extra.factors], axis=1),
        main.dof,
    )
