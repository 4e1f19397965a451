"""The host's side of the mixtures that the engine fits. csrc/core/fitting.h has the steps of a fit."""

import math

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats

from ..particles.lockstep import Lockstep
from ..particles.rules import Rules
from ..smc.design import Mixture
from ..smc.mixtures import cholesky, room_for_components

# A slab that is learning has this many groups. They only share out the sums over its particles.
GROUPS = 8
# A fit adds one component for each so many that it has room for.
_ROOM_PER_NEW = 8


def fit_rules(rules: Rules, draws: int, dims: int, is_averaged: bool = True) -> _core.FitRules:
    """Returns the rules for a fit to so many draws, which can bear only so many components.

    Unless it `is_averaged` with earlier fits, the mixture goes all the way to each new one.
    """
    room = min(room_for_components(draws, dims), rules.most_components)
    return _core.FitRules(
        rules.most_fitting_variance,
        rules.chain_variance,
        rules.most_emphasis,
        rules.least_excess,
        rules.longest_step if is_averaged else 1,
        rules.least_share,
        rules.defensive_share,
        rules.em_steps,
        min(rules.new_components, math.ceil((room - 1) / _ROOM_PER_NEW)),
        room,
    )


def fitted_mixtures(lockstep: Lockstep, numbers: list[int], with_defence: bool) -> list[Mixture]:
    """Fetches these targets' mixtures from the device."""
    mixtures, dims = [], lockstep.dims
    with_defence = with_defence and lockstep.rules.defensive_share > 0
    for native in lockstep.engine.fitted(numbers, with_defence):
        count = native.components
        weights, means, factors = np.split(native.numbers, [count, count * (1 + dims)])
        means, factors = means.reshape(1, count, dims), factors.reshape(1, count, dims, dims)
        mixtures.append(Mixture(weights[None] / weights.sum(), means, factors, native.dof))
    return mixtures


def outline(theta: Floats, dof: int) -> Mixture:
    """Returns one component with the centre and the spread of the middle half of (dims, n) draws."""
    lower, median, upper = np.nan_to_num(np.quantile(theta, [0.25, 0.5, 0.75], axis=1))
    with np.errstate(over="ignore"):
        factor = cholesky(np.diag((upper - lower) ** 2), median)
    return Mixture(np.ones((1, 1)), median[None, None], factor[None, None], dof)
