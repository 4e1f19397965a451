"""Fits proposals to the particles. The engine does the sums, so the particles stay on the device.

A proposal fitted to the particles that it then moves biases log ML, and all the groups share the
bias, so the NSE hides it. So the even groups' mixture is fitted to the odd groups, and the reverse.
"""

import numpy as np

from .._core import Array
from .._types import Floats
from .plan import Mixture
from .population import Population

FOLDS = 2
# More particles than this add little to a fit.
_MOST_PARTICLES = 1 << 15
# The share and the relative width of a component that covers the whole cloud and beyond.
_GUARD_WEIGHT = 0.03
_GUARD_WIDTH = 1.5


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
    centres = np.array([by_group[:, (fold + 1) % folds :: folds].mean(axis=1) for fold in range(folds)])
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
        self._least_count = 4 * dims + 8

    def fit(self, start: Mixture | None, iterations: int, rng: np.random.Generator) -> Mixture:
        if start is None:
            start = gaussian(self._population, FOLDS, self._dof)
            for _ in range(4):  # Discounts outliers before the cloud is divided.
                start = self._iterate(start, None)
            start = self._divided(start, rng)
            iterations += 4
        for left in reversed(range(iterations)):
            start = self._iterate(start, rng if left > 1 else None)
        return start

    def _divided(self, whole: Mixture, rng: np.random.Generator) -> Mixture:
        count, dims = self._components, self._population.dims
        noise = rng.standard_normal((FOLDS, count, dims, 1)) * (count > 1) / np.sqrt(dims)
        means = whole.means + (whole.factors @ noise)[..., 0]
        factors = np.repeat(whole.factors, count, axis=1)
        return Mixture(np.full((FOLDS, count), 1 / count), means, factors, self._dof)

    def _iterate(self, old: Mixture, rng: np.random.Generator | None) -> Mixture:
        self._population.use(old)
        sums = self._population.engine.scatter(old.means, self._groups, True)
        count, means, scales = _moments(sums, old.means)
        # A few particles' worth of the last scale keeps a thin component from collapsing.
        trust = (count / (count + self._population.dims + 2))[..., None, None]
        factors = cholesky(trust * scales + (1 - trust) * old.scales, means)
        count = count + 1
        if rng is not None:
            for fold in range(FOLDS):
                self._reseed(count[fold], means[fold], factors[fold], rng)
        return Mixture(count / count.sum(axis=1, keepdims=True), means, factors, self._dof)

    def _reseed(self, count: Floats, means: Floats, factors: Floats, rng: np.random.Generator) -> None:
        """Puts each starved component to work on half of the heaviest."""
        for starved in np.flatnonzero(count < self._least_count):
            heaviest = int(count.argmax())
            if count[heaviest] < 4 * self._least_count:
                return
            direction = rng.standard_normal(means.shape[1])
            offset = factors[heaviest] @ (0.5 * direction / np.linalg.norm(direction))
            means[starved] = means[heaviest] + offset
            means[heaviest] -= offset
            factors[starved] = factors[heaviest]
            count[[starved, heaviest]] = count[heaviest] / 2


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
    return Mixture(
        np.hstack([(1 - _GUARD_WEIGHT) * mixture.weights, _GUARD_WEIGHT * local.weights]),
        np.hstack([mixture.means, local.means]),
        np.hstack([mixture.factors, _GUARD_WIDTH * cholesky(scale, local.means)]),
        mixture.dof,
    )
