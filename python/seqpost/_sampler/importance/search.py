"""Finds a posterior's peaks, and makes a mixture of them. A cheap likelihood buys a longer search."""

import math

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy
from seqpost._priors.terms import CUSTOM, JOINT

from ..smc import mixtures
from ..smc.design import Mixture
from ..smc.population import Population
from . import climber
from .climber import Peak
from .evaluator import Evaluator

_MOST_STARTS, _CLIMB_ROUNDS = 256, 60
# So many peaks are kept however light, and any more rivals: those within so many nats of the heaviest.
_USUAL_PEAKS, _MOST_PEAKS, _RIVAL = 12, 48, 3
_CLIMBS_PER_RIVAL, _MOST_BATCHES, _FEWEST_OTHERS = 12, 8, 8
_HARD_STARTS, _HARD_CLIMB = 32, 4
# Draws from the prior are screened in batches, and a few of each become starts.
_MOST_SCREENED, _BATCH, _CHOSEN = 1 << 21, 1 << 18, 16
_MOST_SLOW_DRAWS = 1 << 13
# Without a gradient Newton's method takes dims^2 evaluations, so above this the curvature is BFGS's own.
_NEWTON_DIMS = 300


class Search:
    """After `count` observations, with this `share` of the budget."""

    def __init__(
        self,
        population: Population,
        evaluator: Evaluator,
        count: int,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        model, dims = population.model, population.dims
        self._population, self._count, self._share, self._rng = population, count, share, rng
        self._budget = share * model.most_evaluations / (1000 * model.size)
        self._budget *= not model.has_one_peak()
        is_hard = model.is_hard and share >= 1
        starts = max(self._budget / (dims * _CLIMB_ROUNDS), _HARD_STARTS if is_hard else 2)
        self._starts = int(min(starts, max(share * _MOST_STARTS, 2)))
        self._longest = (_CLIMB_ROUNDS + 2 * dims) * (_HARD_CLIMB if is_hard else 1)
        self._height = evaluator.log_posterior(count)
        self._evaluator = evaluator
        self._found: list[Peak] = []

    def peaks(self, known: list[Mixture]) -> list[Mixture]:
        """A mixture of them, unless none is found."""
        model, starts = self._population.model, self._starts
        if isinstance(model, Noisy):
            return []
        centres = [one.means[0, np.argsort(-one.weights[0])[:starts]].T for one in known]
        first = climber.prior_starts(model, self._height, starts, self._rng)
        found = self._with_screening(self._with_climbs([], np.hstack([first, *centres])), 1)
        # The more rivals have been found, the likelier it is that there are others.
        if self._are_apart(found):
            found = self._with_screening(found, _MOST_BATCHES - 1)
        for batch in range(1, _MOST_BATCHES):
            if batch * starts >= _CLIMBS_PER_RIVAL * (_rivals(found) - 1):
                break
            found = self._with_climbs(found, model.prior.draw(starts, self._rng))
        self._found = found
        return [_laplace(found)] if found else []

    def others(self) -> list[Mixture]:
        """If those peaks were rivals, a mixture of the ones that new climbs reach, to check them by."""
        if _rivals(self._found) < 2:
            return []
        number = min(max(self._starts, _FEWEST_OTHERS), _MOST_PEAKS)
        found = self._with_climbs([], self._population.model.prior.draw(number, self._rng))
        return [_laplace(found)] if found else []

    def _are_apart(self, peaks: list[Peak]) -> bool:
        """Whether a valley parts the heaviest from a rival. Climbs can also stop short on one hill."""
        if (count := _rivals(peaks)) < 2:
            return False
        top, *rest = sorted(peaks, key=lambda peak: -peak.log_mass)[:count]
        halfway = self._height(np.array([(top.theta + peak.theta) / 2 for peak in rest]).T)
        return bool((halfway < np.minimum(top.value, [peak.value for peak in rest]) - 1).any())

    def _with_screening(self, peaks: list[Peak], times: int) -> list[Peak]:
        """Climbs from the draws that the peaks explain worst, of so many times the usual number."""
        prior = self._population.model.prior
        # A user's own prior, and PyMC's, may make its draws one at a time.
        is_slow = any(term.family in (CUSTOM, JOINT) for term in prior.terms)
        most = self._share * (_MOST_SLOW_DRAWS if is_slow else _MOST_SCREENED)
        usual = min(self._budget, most) / max(prior.dims / 10, 1) ** 2
        batches = math.ceil(times * usual / _BATCH) if peaks and usual > 64 * _CHOSEN else 0
        for _ in range(batches):
            draws = prior.draw(int(times * usual / batches), self._rng)
            surprise = _unexplained(peaks, draws, self._height(draws))
            peaks = self._with_climbs(
                peaks, draws[:, np.argpartition(-surprise, _CHOSEN)[:_CHOSEN]]
            )
        return peaks

    def _with_climbs(self, peaks: list[Peak], starts: Floats) -> list[Peak]:
        population, height = self._population, self._height
        exact = self._evaluator.gradient(self._count)
        scale = climber.first_scale(population.model)
        found = climber.climb(height, starts, scale, self._longest, exact)
        found = climber.distinct(peaks + [_in_order(population, p) for p in found], _MOST_PEAKS)
        found.sort(key=lambda peak: -peak.log_mass)
        found = found[: max(min(_USUAL_PEAKS, self._starts), _rivals(found))]
        rounds, old = int(population.dims <= _NEWTON_DIMS or bool(exact)), set(map(id, peaks))
        return [p if id(p) in old else climber.polished(height, p, rounds, exact) for p in found]


def _rivals(peaks: list[Peak]) -> int:
    masses = np.array([peak.log_mass for peak in peaks])
    return int((masses > masses.max(initial=-np.inf) - _RIVAL).sum())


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
