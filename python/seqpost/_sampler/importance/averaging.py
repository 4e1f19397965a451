"""Finds each group's posterior means and variances from weighted draws, a round at a time."""

from typing import NamedTuple

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasRegimes

from ..particles.lockstep import Lockstep
from ..particles.statistics import group_moments, normalised_weights
from ..particles.user_functions import read_reported_rows, reported_values
from .weights import log_mean


class GroupMoments(NamedTuple):
    """Each group's log mean weight, and its mean and variance of each reported quantity."""

    log_weight: Floats
    names: list[str]
    moments: Floats


def with_life(log_weights: Floats) -> Floats:
    """Gives equal weights to a group with none. It has no say in any estimate, but needs particles."""
    return np.where(log_weights.max(axis=-1, keepdims=True) > -np.inf, log_weights, 0)


def reported_moments(lockstep: Lockstep, slabs: list[int]) -> dict[int, GroupMoments]:
    """Returns these slabs' moments, from their particles as they are now weighted."""
    if not slabs:
        return {}
    log_weights = lockstep.log_weights()
    lockstep.engine.constrain(Array.current, False)
    rows = lockstep.by_slab(read_reported_rows(lockstep.model, lockstep.engine))
    by_slab = {}
    for slab in slabs:
        job, weights = lockstep.targets[slab].job, normalised_weights(with_life(log_weights[slab]))
        values = reported_values(job.model, rows[slab], job.functions, weights)
        moments = np.array([group_moments(one, weights) for one in values.values()])
        by_slab[slab] = GroupMoments(log_mean(log_weights[slab], 1), list(values), moments)
    return by_slab


@np.errstate(all="ignore")
def join_rounds(rounds: list[GroupMoments]) -> GroupMoments:
    """Pools the rounds' moments, each in proportion to its weight.

    Rounds are added one at a time, since NumPy's order of summing would depend on the batch's shape.
    """
    log_total = np.logaddexp.reduce([one.log_weight for one in rounds])
    shares = [np.nan_to_num(np.exp(one.log_weight - log_total)) for one in rounds]
    moments = [
        np.where(share > 0, one.moments, 0) for share, one in zip(shares, rounds, strict=True)
    ]
    # Offsets from the first round's mean keep a constant exactly as it is.
    origin = moments[0][:, 0]
    pairs = list(zip(shares, moments, strict=True))
    mean = origin + sum(share * (one[:, 0] - origin) for share, one in pairs)
    variance = sum(share * (one[:, 1] + (one[:, 0] - mean) ** 2) for share, one in pairs)
    return GroupMoments(log_total, rounds[0].names, np.stack([mean, variance], axis=1))


def parameter_moments(lockstep: Lockstep) -> GroupMoments:
    """Returns those of a lone target's natural parameters, which the device sums."""
    lockstep.engine.constrain(Array.current, False)
    sums = lockstep.engine.weighted_moments()
    log_weight = sums[0, :, 2] - np.log(lockstep.particles)
    return GroupMoments(log_weight, list(lockstep.model.prior.names), sums[..., :2].swapaxes(1, 2))


def with_parameters(kept: GroupMoments, of_all: GroupMoments, lockstep: Lockstep) -> GroupMoments:
    """Takes from `of_all` the moments of each quantity that is a parameter, under whatever name."""
    model = lockstep.model
    if isinstance(model, HasRegimes):
        # Its parameters trade places from one draw to the next before they are reported.
        return kept
    rows = list(lockstep.engine.read(Array.natural, 0, len(of_all.names)))
    places = {id(row): place for place, row in enumerate(rows)}
    with np.errstate(all="ignore"):
        reported = model.reported(dict(zip(of_all.names, rows, strict=True)))
    moments = kept.moments.copy()
    for number, name in enumerate(kept.names):
        if id(reported.get(name)) in places:
            moments[number] = of_all.moments[places[id(reported[name])]]
    # A group with no weight has no moments of its own.
    return kept._replace(moments=np.where(of_all.log_weight > -np.inf, moments, kept.moments))
