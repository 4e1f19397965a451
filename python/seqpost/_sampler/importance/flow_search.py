"""Searches for modes by Hamiltonian chains from the whole prior, and ranks them by a rough mass.

Each chain tunes its own scales on the device, as csrc/core/chains.h describes. None is dropped for
its height alone, since in many dimensions a low, wide mode often holds most of the mass.
"""

import numpy as np

from seqpost._ground.types import Floats

from .flow_chains import Chains, Readings

# The trajectories grow from one leapfrog step to this many.
_MOST_LEAPFROG_STEPS = 8
# The chains are read after each of so many last trajectories.
_READINGS = 8
# The rough mass errs by up to about a nat for each parameter, and a chain is dropped only if it is
# this many nats lower still.
_MARGIN = 20


def search(chains: Chains, known: Floats) -> Readings:
    """Returns the last readings of the chains that may be in a mode that matters, best first.

    Besides those from the prior, a chain starts at each of the (dims, n) points that are `known`.
    """
    lockstep, engine, rules = chains.lockstep, chains.lockstep.engine, chains.lockstep.rules
    chains.place(np.hstack([_starting_points(chains, rules.search_chains - known.shape[1]), known]))
    lengths = np.linspace(1, _MOST_LEAPFROG_STEPS, rules.search_trajectories).round()
    readings = []
    for number, length in enumerate(lengths):
        engine.propose_search(int(length), chains.count, number, lockstep.add_host_gradient)
        lockstep.evaluate()
        engine.accept(1.0, number)
        # A reading leaves the gradient at each chain's place, which is what its tuning expects.
        if number >= len(lengths) - _READINGS:
            readings.append(chains.read())
    ends = Readings.joined(readings)

    with np.errstate(all="ignore"):
        masses = ends.log_posterior.mean(axis=0) + np.log(rough_sds(ends)).sum(axis=0)
    best = masses[chains.alive(masses)].max()
    ranked = np.argsort(-masses, kind="stable")
    return ends.of_chains(ranked[masses[ranked] >= best - _MARGIN - lockstep.dims])


def rough_sds(readings: Readings) -> Floats:
    """Returns each chain's guess at the SDs, as (dims, chains). A normal's gradient has SD 1 / SD."""
    return np.asarray(1 / np.sqrt(np.square(readings.gradients).mean(axis=1) + 1e-30))


def _starting_points(chains: Chains, count: int) -> Floats:
    """Returns draws from the prior, of which half are shrunk towards its centre.

    They are shrunk, each by another factor, because a vague prior's draws are wild.
    """
    draws = chains.lockstep.model.prior.draw(count, chains.rng)
    median = np.median(draws, axis=1, keepdims=True).clip(-1e100, 1e100)
    with np.errstate(all="ignore"):
        centre = np.where(abs(median) > draws.std(axis=1, keepdims=True), median, 0)
    factors = np.append(np.geomspace(0.002, 0.7, count // 2), np.ones(count - count // 2))
    return np.asarray(centre + factors * (draws - centre))
