"""Finds a posterior's peaks, and makes a mixture of them. A cheap likelihood buys a longer search."""

import math

import numpy as np

from .._algorithm import mixtures
from .._algorithm.design import Mixture
from .._algorithm.population import Population
from .._ground.types import Floats
from .._models.abilities import Noisy
from .._priors.terms import CUSTOM, JOINT
from . import climber
from .climber import Peak

_MOST_PEAKS, _MOST_STARTS, _CLIMB_ROUNDS = 12, 256, 60
_HARD_STARTS, _HARD_CLIMB = 32, 4
# Draws from the prior are screened in batches, and a few of each become starts.
_MOST_SCREENED, _BATCH, _CHOSEN = 1 << 21, 1 << 18, 16
_MOST_SLOW_DRAWS = 1 << 13
# Without a gradient Newton's method takes dims^2 evaluations, so above this the curvature is BFGS's own.
_NEWTON_DIMS = 300


def peaks_of(
    population: Population, count: int, share: float, known: list[Mixture], rng: np.random.Generator
) -> list[Mixture]:
    """After `count` observations, with this `share` of the budget. Empty if none is found."""
    model, dims = population.model, population.dims
    if isinstance(model, Noisy):
        return []
    height, scale = (
        climber.log_posterior(model, count, population.device),
        climber.first_scale(model),
    )
    exact = climber.posterior_slopes(model, count, population.device)
    budget = 0 if model.has_one_peak() else share * model.most_evaluations / (1000 * model.size)
    fewest = _HARD_STARTS if model.is_hard and share >= 1 else 2
    number = int(min(max(budget / (dims * _CLIMB_ROUNDS), fewest), max(share * _MOST_STARTS, 2)))

    def with_climbs(peaks: list[Peak], starts: Floats) -> list[Peak]:
        longest = (_CLIMB_ROUNDS + 2 * dims) * (_HARD_CLIMB if model.is_hard and share >= 1 else 1)
        found = climber.climb(height, starts, scale, longest, exact)
        found = climber.distinct(peaks + [_in_order(population, p) for p in found], 4 * _MOST_PEAKS)
        found = sorted(found, key=lambda peak: -peak.log_mass)[: min(_MOST_PEAKS, number)]
        rounds, old = int(dims <= _NEWTON_DIMS or bool(exact)), set(map(id, peaks))
        return [p if id(p) in old else climber.polished(height, p, rounds, exact) for p in found]

    centres = [mixture.means[0, np.argsort(-mixture.weights[0])[:number]].T for mixture in known]
    peaks = with_climbs([], np.hstack([climber.prior_starts(model, height, number, rng), *centres]))
    # A user's own prior, and PyMC's, may make its draws one at a time.
    is_slow = any(term.family in (CUSTOM, JOINT) for term in model.prior.terms)
    screened = (
        min(budget, share * (_MOST_SLOW_DRAWS if is_slow else _MOST_SCREENED))
        / max(dims / 10, 1) ** 2
    )
    batches = math.ceil(screened / _BATCH) if peaks and screened > 64 * _CHOSEN else 0
    for _ in range(batches):
        draws = model.prior.draw(int(screened / batches), rng)
        surprise = _unexplained(peaks, draws, height(draws))
        peaks = with_climbs(peaks, draws[:, np.argpartition(-surprise, _CHOSEN)[:_CHOSEN]])
    return [_laplace(peaks)] if peaks else []


@np.errstate(all="ignore")
def _unexplained(peaks: list[Peak], draws: Floats, heights: Floats) -> Floats:
    """How far each draw is above what the known peaks predict. A narrow mode shows only so."""
    predicted = np.full(len(heights), -np.inf)
    for peak in peaks:
        white = np.linalg.pinv(peak.root) @ (draws - peak.theta[:, None])
        predicted = np.fmax(predicted, peak.value - 0.5 * np.einsum("in,in->n", white, white))
    return np.asarray(np.nan_to_num(heights - predicted, nan=-np.inf, posinf=-np.inf))


def _in_order(population: Population, peak: Peak) -> Peak:
    rows = population.sorting(peak.theta)
    return peak._replace(theta=peak.theta[rows], root=peak.root[rows])


@np.errstate(all="ignore")
def _laplace(peaks: list[Peak]) -> Mixture:
    means, roots = np.array([p.theta for p in peaks]), np.array([p.root for p in peaks])
    masses = np.nan_to_num([peak.log_mass for peak in peaks])
    # Laplace's approximation can be far out, so even a light peak gets draws.
    weights = np.exp(masses - masses.max()) + 0.05
    factors = mixtures.cholesky(roots @ roots.swapaxes(1, 2), means)
    return Mixture(weights[None], means[None], factors[None], 0)
