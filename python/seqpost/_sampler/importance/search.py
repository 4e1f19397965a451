"""Finds a posterior's peaks, and makes a mixture of them. A cheap likelihood buys a longer search.

A "rival" is a peak whose mass is close to that of the heaviest, which counts as one itself.
"""

import math

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy
from seqpost._priors.terms import CUSTOM, JOINT

from ..smc import mixtures
from ..smc.design import Mixture
from ..smc.population import Population
from . import optimizer
from .evaluator import Evaluator
from .optimizer import Peak

# A search may spend one part in this many of the model's budget of evaluations.
_BUDGET_DIVISOR = 1000
# The optimizer runs from at most this many starts at once, in a fit of the usual size.
_MOST_STARTS = 256
# BFGS takes up to this many iterations, and two more for each parameter.
_BASE_ITERATIONS = 60
# A model that is known to be hard gets at least this many starts, however dear its likelihood.
_HARD_STARTS = 32
# It also gets this many times the iterations.
_HARD_ITERATIONS_FACTOR = 4
# This many peaks are kept however light, since Laplace's approximation to a mass can be far out.
_USUAL_PEAKS = 12
# Rivals are kept beyond that, up to this many, which leaves a mixture room for other components.
_MOST_PEAKS = 48
# A peak is a rival if its log mass is within this many nats of the heaviest's.
_RIVAL_NATS = 3
# The more rivals there are, the likelier are others. So each but the first buys this many starts.
_STARTS_PER_RIVAL = 12
# Rivals can make the search at most this many times as long.
_MOST_REPEATS = 8
# The check for modes that the proposal lacks runs the optimizer from at least this many new starts.
_FEWEST_CHECK_STARTS = 8
# At most this many draws from the prior are screened for signs of a narrow mode.
_MOST_SCREENED = 1 << 21
# A user's own prior, and PyMC's, may make its draws one at a time, so it has a lower limit.
_MOST_SCREENED_IF_SLOW = 1 << 13
# Draws are screened in batches of at most this many, which bounds their memory.
_SCREENING_BATCH = 1 << 18
# This many draws of each batch become starts.
_STARTS_PER_BATCH = 16
# Without a gradient, Newton's method takes dims^2 evaluations. Above this many parameters, a peak
# keeps the Hessian that BFGS left.
_MOST_NEWTON_DIMS = 300
# Each peak gets at least about this share of the heaviest's draws, in case its mass is understated.
_LEAST_PEAK_WEIGHT = 0.05


class Search:
    """Searches the posterior after `count` observations, with this `share` of the usual budget."""

    def __init__(
        self,
        population: Population,
        evaluator: Evaluator,
        count: int,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        model, dims = population.model, population.dims
        self._population, self._evaluator, self._rng = population, evaluator, rng
        self._count, self._share = count, share
        self._log_posterior = evaluator.log_posterior(count)
        self._peaks: list[Peak] = []

        # The budget is in evaluations of the whole likelihood.
        self._budget = share * model.most_evaluations / (_BUDGET_DIVISOR * model.size)
        if model.has_one_peak():
            self._budget = 0.0
        fewest_starts = 2
        self._iterations = _BASE_ITERATIONS + 2 * dims
        if model.is_hard and share >= 1:
            fewest_starts = _HARD_STARTS
            self._iterations *= _HARD_ITERATIONS_FACTOR
        starts = max(self._budget / (dims * _BASE_ITERATIONS), fewest_starts)
        self._start_count = int(min(starts, max(share * _MOST_STARTS, 2)))

    def find_peaks(self, known: list[Mixture]) -> Mixture | None:
        """Returns a mixture with a component at each peak, or None if there is none to be found.

        The search starts from the prior, and from the heaviest components of the `known` mixtures.
        """
        model, count = self._population.model, self._start_count
        if isinstance(model, Noisy):
            return None
        centres = [mixture.means[0, np.argsort(-mixture.weights[0])[:count]].T for mixture in known]
        from_prior = optimizer.prior_starts(model, self._log_posterior, count, self._rng)
        peaks = self._add_peaks([], np.hstack([from_prior, *centres]))
        peaks = self._screen_prior(peaks, 1)
        if self._has_separate_rival(peaks):
            peaks = self._screen_prior(peaks, _MOST_REPEATS - 1)
        for repeat in range(1, _MOST_REPEATS):
            if repeat * count >= _STARTS_PER_RIVAL * (_count_rivals(peaks) - 1):
                break
            peaks = self._add_peaks(peaks, model.prior.draw(count, self._rng))
        self._peaks = peaks
        return _laplace_mixture(peaks) if peaks else None

    def find_peaks_afresh(self) -> Mixture | None:
        """Returns a mixture of the peaks that new starts reach, by which to check the proposal.

        Returns None unless `find_peaks` found several rivals.
        """
        if _count_rivals(self._peaks) < 2:
            return None
        count = min(max(self._start_count, _FEWEST_CHECK_STARTS), _MOST_PEAKS)
        peaks = self._add_peaks([], self._population.model.prior.draw(count, self._rng))
        return _laplace_mixture(peaks) if peaks else None

    def _has_separate_rival(self, peaks: list[Peak]) -> bool:
        """Returns whether the density dips by a nat halfway from the heaviest peak to a rival.

        Otherwise they may be one mode, on which the optimizer stopped short in several places.
        """
        count = _count_rivals(peaks)
        if count < 2:
            return False
        heaviest, *rivals = sorted(peaks, key=lambda peak: -peak.log_mass)[:count]
        midpoints = np.array([(heaviest.theta + rival.theta) / 2 for rival in rivals]).T
        lower_ends = np.minimum(heaviest.value, [rival.value for rival in rivals])
        return bool((self._log_posterior(midpoints) < lower_ends - 1).any())

    def _screen_prior(self, peaks: list[Peak], times: int) -> list[Peak]:
        """Adds the peaks reached from those draws of the prior that the known peaks explain worst.

        It screens so many `times` the usual number of draws.
        """
        prior = self._population.model.prior
        is_slow = any(term.family in (CUSTOM, JOINT) for term in prior.terms)
        most = self._share * (_MOST_SCREENED_IF_SLOW if is_slow else _MOST_SCREENED)
        usual = min(self._budget, most) / max(prior.dims / 10, 1) ** 2
        # With so few draws, the chosen ones would be little better than any others.
        if not peaks or usual <= 64 * _STARTS_PER_BATCH:
            return peaks
        batches = math.ceil(times * usual / _SCREENING_BATCH)
        for _ in range(batches):
            draws = prior.draw(int(times * usual / batches), self._rng)
            excess = _excess_log_density(peaks, draws, self._log_posterior(draws))
            chosen = np.argpartition(-excess, _STARTS_PER_BATCH)[:_STARTS_PER_BATCH]
            peaks = self._add_peaks(peaks, draws[:, chosen])
        return peaks

    def _add_peaks(self, known: list[Peak], starts: Floats) -> list[Peak]:
        """Maximises from these starts, and returns the heaviest of the known and the new peaks."""
        population, log_posterior = self._population, self._log_posterior
        gradient = self._evaluator.gradient(self._count)
        scale = optimizer.initial_scale(population.model)
        reached = optimizer.maximize(
            log_posterior, starts, gradient, scale=scale, iterations=self._iterations
        )
        reached = [_in_label_order(population, peak) for peak in reached]
        peaks = optimizer.distinct_peaks(known + reached, _MOST_PEAKS)
        peaks.sort(key=lambda peak: -peak.log_mass)
        peaks = peaks[: max(min(_USUAL_PEAKS, self._start_count), _count_rivals(peaks))]
        if gradient or population.dims <= _MOST_NEWTON_DIMS:
            # One step of Newton's method gives each new peak its whole Hessian.
            for i, peak in enumerate(peaks):
                if not any(peak is old for old in known):
                    peaks[i] = optimizer.refine_by_newton(log_posterior, peak, 1, gradient)
        return peaks


def _count_rivals(peaks: list[Peak]) -> int:
    log_masses = np.array([peak.log_mass for peak in peaks])
    return int((log_masses > log_masses.max(initial=-np.inf) - _RIVAL_NATS).sum())


@np.errstate(all="ignore")
def _excess_log_density(peaks: list[Peak], draws: Floats, log_densities: Floats) -> Floats:
    """Returns how far each draw lies above what normals at the known peaks predict.

    A narrow mode shows only in this way, since the draws near it are still far below its top.
    """
    predicted = np.full(len(log_densities), -np.inf)
    for peak in peaks:
        whitened = np.linalg.pinv(peak.root) @ (draws - peak.theta[:, None])
        squared_distances = np.einsum("in,in->n", whitened, whitened)
        predicted = np.fmax(predicted, peak.value - 0.5 * squared_distances)
    return np.asarray(np.nan_to_num(log_densities - predicted, nan=-np.inf, posinf=-np.inf))


def _in_label_order(population: Population, peak: Peak) -> Peak:
    """Returns the peak's mirror image that has its exchangeable blocks in order."""
    rows = population.ordering.permutation(peak.theta)
    return peak._replace(theta=peak.theta[rows], root=peak.root[rows])


@np.errstate(all="ignore")
def _laplace_mixture(peaks: list[Peak]) -> Mixture:
    """Returns a mixture of the peaks' normal approximations, whose weights need not sum to one."""
    means = np.array([peak.theta for peak in peaks])
    roots = np.array([peak.root for peak in peaks])
    log_masses = np.nan_to_num([peak.log_mass for peak in peaks])
    weights = np.exp(log_masses - log_masses.max()) + _LEAST_PEAK_WEIGHT
    factors = mixtures.cholesky(roots @ roots.swapaxes(1, 2), means)
    return Mixture(weights[None], means[None], factors[None], 0)
