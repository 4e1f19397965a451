"""Lets a mixture of many components converge on a curved posterior.

Its components have just been split, and one batch of draws is too few to place them all. So fits
to fresh batches are averaged, as in stochastic approximation EM.
"""

import dataclasses
import math

import numpy as np

from .._algorithm import mixtures
from .._algorithm.plan import Mixture, Position, Station
from .._ground.types import Floats
from .proposals import Bench, floored
from .weights import divergence, flattened, level_and_variance, log_mean

# The tails go on improving after the divergence has settled, so there is no sign to stop on.
_BATCHES = 15
# Weights to a power above 1 draw the fit to where it is thin, which is where the variance arises.
_TILT = 1.4
# No weight counts for more than this many of the mean, so that a fluke sways neither fit nor verdict.
_MOST_WEIGHT = 100
_LEAST_RSS, _WIDENING = 0.02, 1.03
# Tails this heavy reach round the bends that no component follows. They may add this much divergence.
_DOF, _WORTH = 4, 0.35
# Beyond this divergence too few draws count, and refitting adds only noise.
_HOPELESS = 1.2


def refined(bench: Bench, station: Station) -> Station:
    """The station stays as it is where refitting cannot help, or has done harm."""
    at, fitted = Position.whole(station.count), station.proposal
    logs = bench.draw(fitted, at)
    if logs.max() == -math.inf or (own := divergence(_capped(logs))) > _HOPELESS:
        return station
    fitted = dataclasses.replace(fitted, dof=min(fitted.dof, _DOF))
    for _ in range(_BATCHES):
        bench.population.adopt(flattened(_TILT * _capped(logs), _LEAST_RSS))
        bench.population.resample("systematic", next(bench.numbers))
        fitted = floored(_averaged(fitted, bench.em(fitted, 2)))
        proposal = bench.guarded(dataclasses.replace(fitted, factors=_WIDENING * fitted.factors))
        if (logs := bench.draw(proposal, at)).max() == -math.inf:
            return station
    if divergence(_capped(logs)) > own + _WORTH:
        return station
    level, variance = level_and_variance(logs)
    return station._replace(proposal=proposal, level=level, variance=variance)


def _capped(logs: Floats) -> Floats:
    return np.minimum(logs - log_mean(logs), math.log(_MOST_WEIGHT))


def _averaged(old: Mixture, new: Mixture) -> Mixture:
    """Each component gets the moments of itself in both fits."""
    weights = old.weights + new.weights
    share, gap = (new.weights / weights)[..., None], new.means - old.means
    means, share = old.means + share * gap, share[..., None]
    between = share * gap[..., None] * gap[..., None, :]
    scales = (1 - share) * (old.scales + between) + share * new.scales
    return Mixture(weights / 2, means, mixtures.cholesky(scales, means), old.dof)
