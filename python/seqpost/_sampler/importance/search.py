"""Climbs to each target's peaks, from draws of its whole prior. A cheap likelihood buys more climbs.

A peak is kept for its mass, and never for its height. A "rival" is one whose mass is close to that of
the heaviest, which counts as one itself.
"""

import math

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats
from seqpost._model import gradients
from seqpost._priors.terms import CUSTOM, JOINT

from ..particles.job import Job
from ..particles.lockstep import Lockstep, Target
from ..particles.ordering import Ordering
from ..smc import mixtures
from ..smc.design import Mixture
from . import optimizer
from .effort import relative_size
from .optimizer import Peak

# A requested NSE above this one shortens the search.
_FULL_SEARCH_NSE = 0.005
# A climb costs about this many evaluations for each parameter.
_CLIMB_COST = 60
# A model that is known to be hard gets at least this many climbs, however dear its likelihood.
_HARD_STARTS = 32
# A peak is a rival if its log mass is within this many nats of the heaviest's.
_RIVAL_NATS = 3
# The more rivals there are, the likelier are others. So each but the first buys this many climbs.
# As many peaks are kept however light, since Laplace's approximation to a mass can be far out.
_STARTS_PER_RIVAL = 12
# A mixture takes at most this many peaks, which leaves it room for other components.
MOST_PEAKS = 48
# Screening fewer draws than this is not worth its launches. A user's own prior, and PyMC's, may make
# its draws one at a time, so it gets no more.
_FEWEST_SCREENED = 1 << 13
# One in this many screened draws becomes a start, and 16 at least.
_SCREENED_PER_START = 1 << 14
# Without a gradient, a Hessian takes dims^2 evaluations. Above this many parameters, a peak keeps
# the one that BFGS left.
_MOST_HESSIAN_DIMS = 300
# Differences are taken at this share of a standard deviation, which must be long enough to pass over
# the likelihood's rounding. Those of a Hessian are twice as long.
_DIFFERENCE_STEPS = {"double": 0.02, "mixed": 0.25}
# A climb's step is idle if it gains fewer nats than this.
_LEAST_GAIN = 1e-3
# With so many degrees of freedom, a component is a normal even far out in its tails.
_NORMAL_DOF = 1 << 20


def search_share(target: Target) -> float:
    """Returns the length of a target's search, as a multiple of the usual one."""
    job = target.job
    loose = min(_FULL_SEARCH_NSE / job.nse, 1) ** 2 if job.nse else 1
    return 0 if target.for_record else max(loose * _share_by_size(job), job.rules.search_floor)


def _share_by_size(job: Job) -> float:
    """Returns the factor on the limits of a search, which only a cheap likelihood reaches."""
    return max(min(relative_size(job), 4), job.rules.search_floor)


def rivals(peaks: list[Peak], nats: float = _RIVAL_NATS) -> list[Peak]:
    """Returns the peaks within so many nats of the heaviest, of some that are in order of mass.

    A climb that was still rising may be on its way to another's peak, so it does not count.
    """
    reached = [peak for peak in peaks if peak.gain <= _LEAST_GAIN]
    return [peak for peak in reached if peak.log_mass > reached[0].log_mass - nats]


def laplace_mixture(peaks: list[Peak], ordering: Ordering, dof: int) -> Mixture:
    """Returns a mixture of the peaks' normal approximations, each with its blocks in order."""
    orders = [ordering.permutation(peak.theta) for peak in peaks]
    means = np.array([peak.theta[rows] for peak, rows in zip(peaks, orders, strict=True)])
    roots = np.array([peak.root[rows] for peak, rows in zip(peaks, orders, strict=True)])
    log_masses = np.nan_to_num([peak.log_mass for peak in peaks])
    with np.errstate(all="ignore"):
        weights = np.exp(log_masses - log_masses.max()).clip(1e-300)
        factors = mixtures.cholesky(roots @ roots.swapaxes(1, 2), means)
    return Mixture(weights[None] / weights.sum(), means[None], factors[None], dof)


class Search:
    """The search of all the targets in a lockstep, which must not keep exchangeable blocks in order.

    A climb would stop at the wall of the ordered region. So the peaks are put in the `ordering` only
    when they are reached. Each climb takes at most so many `iterations`.
    """

    def __init__(self, lockstep: Lockstep, ordering: Ordering, iterations: int) -> None:
        self._lockstep, self._ordering, self._iterations = lockstep, ordering, iterations
        self._targets = lockstep.targets
        self._step = _DIFFERENCE_STEPS[self._targets[0].job.precision]
        self._rngs = [target.generator("search") for target in self._targets]
        self._scales = [optimizer.initial_scale(target.job.model) for target in self._targets]
        self._climbs = [0] * len(self._targets)
        # Each target's peaks so far, the heaviest first.
        self._peaks: list[list[Peak]] = [[] for _ in self._targets]

    def find_peaks(self, known: list[list[Mixture]]) -> list[list[Peak]]:
        """Returns each target's peaks. It also starts from the components of its `known` mixtures."""
        self._add_peaks(self._first_starts(known))
        # The longer screening comes last, since a mode stands out only once the others are known.
        for is_longer in (False, True):
            starts = self._screen_priors(is_longer)
            while starts := self._add_starts_for_rivals(starts):
                self._add_peaks(starts)
                starts = {}
        return self._peaks

    def _budget(self, number: int) -> float:
        """Returns the evaluations that a target's climbs may take, and as many for its screening."""
        target = self._targets[number]
        model = target.job.model
        if model.has_one_peak():
            return 0
        share = target.job.rules.search_share * search_share(target)
        # An early date gets no more, since drawing from the prior would then be most of the cost.
        return share * model.most_evaluations / model.size

    def _first_starts(self, known: list[list[Mixture]]) -> dict[int, Floats]:
        counts, draws = {}, {}
        for number, target in enumerate(self._targets):
            model, share = target.job.model, search_share(target)
            most = target.job.rules.most_starts * _share_by_size(target.job)
            affordable = self._budget(number) / (_CLIMB_COST * model.prior.dims)
            fewest = _HARD_STARTS if model.is_hard and share else 2
            counts[number] = int(max(min(affordable, most), fewest))
            draws[number] = optimizer.candidates(model, counts[number], self._rngs[number])
        starts = {}
        for number, values in self._lockstep.log_densities(draws).items():
            count = counts[number]
            centres = [one.means[0, np.argsort(-one.weights[0])[:count]].T for one in known[number]]
            from_prior = optimizer.choose_starts(draws[number], values.sum(axis=0), count)
            starts[number] = np.hstack([from_prior, *centres])
        return starts

    def _add_starts_for_rivals(self, starts: dict[int, Floats]) -> dict[int, Floats]:
        """Adds draws from the prior to these starts, where rivals call for more climbs."""
        for number, target in enumerate(self._targets):
            count = len(rivals(self._peaks[number]))
            wanted = _STARTS_PER_RIVAL * (count - 1) - self._climbs[number]
            if wanted > 0 and count <= MOST_PEAKS and self._budget(number):
                draws = target.job.model.prior.draw(wanted, self._rngs[number])
                starts[number] = np.hstack([draws, starts.get(number, draws[:, :0])])
        return starts

    def _draws_to_screen(self, number: int, is_longer: bool) -> int:
        target, peaks = self._targets[number], self._peaks[number]
        prior, rules = target.job.model.prior, target.job.rules
        most = rules.most_screened * _share_by_size(target.job)
        # In many dimensions a draw costs more, and is less likely to land near anything.
        draws = min(self._budget(number), most) / max(prior.dims / 10, 1) ** 2
        if not peaks or draws < _FEWEST_SCREENED:
            return 0
        if any(term.family in (CUSTOM, JOINT) for term in prior.terms):
            draws = _FEWEST_SCREENED
        if is_longer:
            draws *= rules.longer_screening - 1 if len(rivals(peaks)) > 1 else 0
        return int(draws)

    def _screen_priors(self, is_longer: bool) -> dict[int, Floats]:
        """Returns the draws from each prior that lie furthest above what its known peaks predict.

        A narrow mode shows only in this way, since the draws near it are still far below its top.
        """
        lockstep, dims = self._lockstep, self._lockstep.dims
        totals = {
            n: count
            for n in range(len(self._targets))
            if (count := self._draws_to_screen(n, is_longer))
        }
        if not totals:
            return {}
        normals = [
            laplace_mixture(self._peaks[number][:MOST_PEAKS], self._ordering, _NORMAL_DOF).native()
            for number in totals
        ]
        lockstep.engine.set_mixtures(list(totals), normals, False)
        # Each column is a draw, with its excess in the last row.
        best = {number: np.empty((dims + 1, 0)) for number in totals}
        batch = lockstep.rules.most_draws_per_fit
        for done in range(0, max(totals.values()), batch):
            draws = {
                number: self._draw_in_order(number, min(total - done, batch))
                for number, total in totals.items()
                if total > done
            }
            values = lockstep.log_densities(draws)
            lockstep.engine.log_proposal()
            for number, predicted in lockstep.at_points(draws, Array.log_proposals, 0, 1).items():
                with np.errstate(invalid="ignore"):
                    excess = values[number].sum(axis=0) - predicted[0]
                excess = np.nan_to_num(excess, nan=-np.inf, posinf=-np.inf)
                count = max(math.ceil(totals[number] / _SCREENED_PER_START), 16)
                is_high = excess >= np.partition(excess, -min(count, len(excess)))[-count:][0]
                chosen = np.vstack([draws[number][:, is_high], excess[is_high]])
                both = np.hstack([best[number], chosen])
                best[number] = both[:, np.argsort(-both[-1], kind="stable")[:count]]
        return {number: chosen[:-1] for number, chosen in best.items()}

    def _draw_in_order(self, number: int, count: int) -> Floats:
        draws = self._targets[number].job.model.prior.draw(count, self._rngs[number])
        return self._ordering.sort(draws)

    def _add_peaks(self, starts: dict[int, Floats]) -> None:
        """Climbs from these starts, and keeps the heaviest of each target's old and new peaks."""
        reached = optimizer.climb(
            self._lockstep, starts, self._scales, self._iterations, self._step, _LEAST_GAIN
        )
        new = {}
        for number, ends in reached.items():
            self._climbs[number] += starts[number].shape[1]
            old = self._peaks[number]
            ordered = [self._in_label_order(peak) for peak in ends]
            peaks = optimizer.distinct_peaks(old + ordered, 4 * MOST_PEAKS, distance=3)
            peaks.sort(key=lambda peak: -peak.log_mass)
            light = min(_STARTS_PER_RIVAL, self._climbs[number] // 2)
            peaks = list(dict.fromkeys(peaks[:light] + rivals(peaks)))
            self._peaks[number] = [peak for peak in peaks if peak in old]
            new[number] = [peak for peak in peaks if peak not in old]
        for number, peaks in self._with_hessians(new).items():
            self._peaks[number] = sorted(self._peaks[number] + peaks, key=lambda one: -one.log_mass)

    def _in_label_order(self, peak: Peak) -> Peak:
        """Returns the peak's mirror image that has its exchangeable blocks in order."""
        rows = self._ordering.permutation(peak.theta)
        return peak.replace(theta=peak.theta[rows], root=peak.root[rows])

    def _with_hessians(self, new: dict[int, list[Peak]]) -> dict[int, list[Peak]]:
        """Gives each of these peaks its whole Hessian, in place of the rough one that BFGS left."""
        step, points = 2 * self._step, {}
        for number, peaks in new.items():
            model, count = self._targets[number].job.model, self._targets[number].count
            if count == model.size and gradients.is_worth_a_gradient(model):
                device = self._lockstep.device
                new[number] = [optimizer.with_exact_hessian(peak, model, device) for peak in peaks]
            elif peaks and model.prior.dims <= _MOST_HESSIAN_DIMS:
                points[number] = np.hstack([optimizer.points_around(peak, step) for peak in peaks])
        for number, values in self._lockstep.log_densities(points).items():
            by_peak = np.split(values.sum(axis=0), len(new[number]))
            new[number] = [
                optimizer.with_hessian(peak, around, step)
                for peak, around in zip(new[number], by_peak, strict=True)
            ]
        return new
