"""Fits proposals to the particles. The engine does the sums, so the particles stay on the device.

A proposal that is fitted to the particles that it then moves biases log ML. All the groups share
that bias, so the NSE hides it. So a mixture has two "folds": the even groups' is fitted to the odd
groups, and the reverse.
"""

import dataclasses

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats

from .design import Mixture
from .population import Population

FOLDS = 2
# More particles than this add little to a fit.
_MOST_FITTED_PARTICLES = 1 << 15
# A first fit takes this many steps of EM as one component, which discounts outliers before the
# cloud is divided. It takes as many again afterwards.
_FIRST_EM_STEPS = 4
# The defensive component takes this share of the simulator's proposals.
_DEFENSIVE_SHARE = 0.03
# It is this many times as wide as the whole mixture, so that it covers the cloud and beyond.
_DEFENSIVE_WIDTH = 1.5


def cholesky(covariance: Floats, mean: Floats) -> Floats:
    """Returns lower Cholesky factors, even of matrices that are singular or not finite.

    A collapsed cloud gets a tiny spread to grow from, in proportion to its `mean`.
    """
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    if not np.isfinite(covariance).all():
        variance = np.nan_to_num(variance, posinf=1e300)
    sd = np.sqrt(np.maximum(variance, (1e-14 * mean) ** 2 + 1e-280))
    identity = np.eye(sd.shape[-1])
    with np.errstate(all="ignore"):
        correlation = covariance / sd[..., None] / sd[..., None, :]
    correlation = np.where(np.isnan(correlation), 0, correlation).clip(-1, 1)
    correlation = np.where(identity, 1.0, correlation)
    try:
        return sd[..., None] * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        least_eigenvalue = np.linalg.eigvalsh(correlation)[..., :1, None]
        ridge = np.where(least_eigenvalue < 1e-14, 1e-10 - least_eigenvalue, 0.0)
        return sd[..., None] * np.linalg.cholesky(correlation + ridge * identity)


def fit_gaussian(population: Population, folds: int = 1, dof: int = 0) -> Mixture:
    """Returns one component with the particles' sample mean and variance.

    With one fold and no `dof`, that is the paper's proposal.
    """
    dims = population.dims
    group_means = population.engine.moments(Array.current, dims)[..., 0]
    centres = np.array(
        [group_means[:, (fold + 1) % folds :: folds].mean(axis=1) for fold in range(folds)]
    )
    # These are the sums of the outer products of (theta - centre, 1).
    sums = population.engine.scatter(centres)
    count = sums[..., dims, dims]
    with np.errstate(all="ignore"):
        averages = sums / np.maximum(count, 1e-300)[..., None, None]
        shift = averages[..., dims, :dims]
        covariance = averages[..., :dims, :dims] - shift[..., None] * shift[..., None, :]
    covariance *= (count / np.maximum(count - 1, 1))[..., None, None]
    means = centres[:, None] + shift
    return Mixture(np.ones((folds, 1)), means, cholesky(covariance, means), dof)


class MixtureFitter:
    """Fits a mixture of Student-t distributions to a population by EM, with two folds."""

    def __init__(self, population: Population, most_components: int, dof: int) -> None:
        batch = population.batch
        self._population, self._dof = population, dof
        self._groups = min(batch.groups, max(FOLDS, _MOST_FITTED_PARTICLES // batch.particles))
        per_fold = self._groups // FOLDS * batch.particles
        self._components = min(room_for_components(per_fold, population.dims), most_components)

    def fit(self, last: Mixture | None, iterations: int, rng: np.random.Generator) -> Mixture:
        """Returns a new fit, which starts from the `last` one if there is any."""
        if last is None:
            whole = fit_gaussian(self._population, FOLDS, self._dof)
            start = self._divide(self._run_em(whole, _FIRST_EM_STEPS), rng)
            return self._run_em(start, iterations + _FIRST_EM_STEPS)
        return self._run_em(_rebalance(last, rng), iterations)

    def _run_em(self, start: Mixture, iterations: int) -> Mixture:
        mixture, _ = self._population.fit_mixture(start, self._groups, iterations)
        return mixture

    def _divide(self, whole: Mixture, rng: np.random.Generator) -> Mixture:
        """Returns copies of one component, each shifted at random by about one scale."""
        count, dims = self._components, self._population.dims
        noise = rng.standard_normal((FOLDS, count, dims, 1)) / np.sqrt(dims)
        means = whole.means + (whole.factors @ noise)[..., 0] if count > 1 else whole.means
        factors = np.repeat(whole.factors, count, axis=1)
        return Mixture(np.full((FOLDS, count), 1 / count), means, factors, self._dof)


def room_for_components(particles: int, dims: int) -> int:
    """Returns how many components these particles can fit, with several for each entry of a scale."""
    return max(particles // (2 * dims**2 + 100), 1)


def _rebalance(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """Moves components from where the cloud was to where it is.

    As the cloud moves on, one component inherits most of it, and EM leaves the others behind. So
    the pair that is cheapest to merge gives up a component, which takes half of the heaviest.
    """
    count = mixture.weights.shape[1]
    if count < 3:
        return mixture
    all_weights, all_means, all_scales = (
        mixture.weights.copy(),
        mixture.means.copy(),
        mixture.scales,
    )
    for weights, means, scales in zip(all_weights, all_means, all_scales, strict=True):
        for _ in range(count // 3):
            heaviest = int(weights.argmax())
            is_balanced = weights[heaviest] < 2 / count and weights.min() > 0.1 / count
            if is_balanced:
                break
            others = np.delete(np.arange(count), heaviest)
            freed = merge_cheapest(weights, means, scales, others, weights[heaviest])
            if freed is None:
                break
            _split(weights, means, scales, heaviest, freed, rng)
    return Mixture(all_weights, all_means, cholesky(all_scales, all_means), mixture.dof)


def _split(
    weights: Floats, means: Floats, scales: Floats, heavy: int, free: int, rng: np.random.Generator
) -> None:
    """Halves the component `heavy`, in place, between itself and the place `free`."""
    dims = means.shape[1]
    direction = rng.standard_normal(dims)
    offset = cholesky(scales[heavy], means[heavy]) @ direction / (2 * np.linalg.norm(direction))
    # The halves differ in width as well as place, which lets EM follow a narrowing tail.
    ratio = np.exp(1 / np.sqrt(dims))
    weights[[free, heavy]] = weights[heavy] / 2
    means[[free, heavy]] = means[heavy] + offset, means[heavy] - offset
    scales[[free, heavy]] = scales[heavy] / ratio, scales[heavy] * ratio


def merge_cheapest(
    weights: Floats, means: Floats, scales: Floats, among: np.ndarray, cost_limit: float | None
) -> int | None:
    """Merges a pair of one fold's components in place, and returns the index that it frees.

    Returns None if even the cheapest pair costs `cost_limit`. The cost bounds twice the log
    likelihood lost per particle (Runnalls, 2007). With no limit, the pair is the most alike
    however light it is, so that a minor mode stays apart.
    """
    a, b = (among[side] for side in np.triu_indices(len(among), 1))
    share_of_a = (weights[a] / (weights[a] + weights[b]))[:, None, None]
    gap = means[a] - means[b]
    with np.errstate(all="ignore"):
        between = share_of_a * (1 - share_of_a) * gap[:, None] * gap[..., None]
        merged = share_of_a * scales[a] + (1 - share_of_a) * scales[b] + between
        log_volumes, merged_log_volumes = np.linalg.slogdet(scales)[1], np.linalg.slogdet(merged)[1]
        growth_of_a = merged_log_volumes - log_volumes[a]
        growth_of_b = merged_log_volumes - log_volumes[b]
        if cost_limit is None:
            costs = abs(growth_of_a) + abs(growth_of_b)
        else:
            costs = weights[a] * growth_of_a + weights[b] * growth_of_b
    best = int(np.nan_to_num(costs, nan=np.inf).argmin())
    if cost_limit is not None and not costs[best] < cost_limit:
        return None
    kept, freed = a[best], b[best]
    means[kept] = means[freed] + share_of_a[best, 0] * gap[best]
    scales[kept] = merged[best]
    weights[kept] += weights[freed]
    return int(freed)


def average_component(mixture: Mixture) -> Mixture:
    """Returns one normal with the components' average mean and scale, which suits a random walk."""
    scale = np.einsum("fc,fcij->fij", mixture.weights, mixture.scales)[:, None]
    mean = np.einsum("fc,fci->fi", mixture.weights, mixture.means)[:, None]
    return Mixture(np.ones((len(mean), 1)), mean, cholesky(scale, mean), 0)


def add_defensive_component(
    mixture: Mixture, share: float = _DEFENSIVE_SHARE, average: Mixture | None = None
) -> Mixture:
    """Adds a light, wide component, which bounds the weight of a point that the fit missed.

    A caller that already has the mixture's `average_component` may pass it.
    """
    average = average or average_component(mixture)
    offsets = mixture.means - average.means
    between = np.einsum("fc,fci,fcj->fij", mixture.weights, offsets, offsets)[:, None]
    factors = _DEFENSIVE_WIDTH * cholesky(average.scales + between, average.means)
    return blend(mixture, dataclasses.replace(average, factors=factors), share)


def blend(main: Mixture, extra: Mixture, share: float) -> Mixture:
    """Returns a mixture that takes this share from `extra`, with the degrees of freedom of `main`."""
    return Mixture(
        np.concatenate([(1 - share) * main.weights, share * extra.weights], axis=1),
        np.concatenate([main.means, extra.means], axis=1),
        np.concatenate([main.factors, extra.factors], axis=1),
        main.dof,
    )
