"""The paper's simulator for many targets at once, small and with power tempering.

It starts from the prior and knows nothing of the climbs. So it finds mass that has no peak, and its
own log ML is a check on that of importance sampling. `smc` has the simulator in full.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._core import Array, CloudRow, Move
from seqpost._ground.estimate import Estimate, log_of_mean
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy

from ..particles.lockstep import Lockstep, Target
from ..smc.design import Mixture
from ..smc.mixtures import FOLDS
from .effort import power_of_two
from .fitting import GROUPS, fit_rules, fitted_mixtures, outline
from .search import search_share

# The simulator's own settings give its threshold for resampling, and the shape of its mixture.
_SETTINGS = Settings()
# Each cycle ends at this variance of the weights, since their relative sample size is 1 / (1 + that).
_CYCLE_VARIANCE = 1 / _SETTINGS.rss_threshold - 1
# It has at least this many particles in a search of the usual length.
_USUAL_PARTICLES = 2048
# It has at most this many, which cannot fit a scale matrix to over 64 parameters.
_MOST_PARTICLES = 4096
# A run that has not reached a power of one after this many cycles is given up.
_MOST_CYCLES = 200
# The size of its Crank-Nicolson steps.
_STEP_SIZE = 0.6


class Tempered(NamedTuple):
    """Where the simulator ended, and its log ML if it reached the posterior."""

    mixture: Mixture
    log_ml: Estimate | None


def simulator_size(target: Target) -> int:
    """Returns the particles of a target's run, or 0 if it needs none or cannot afford one."""
    job, model, dims = target.job, target.job.model, target.job.model.prior.dims
    fewest = GROUPS * _core.TILE
    if job.start is not None or model.has_one_peak():
        return 0
    if isinstance(model, Noisy):
        # No climb can follow a simulated likelihood, so this is its only search.
        return fewest
    wanted = max(6 * dims**2, _USUAL_PARTICLES * search_share(target), fewest)
    particles = min(power_of_two(wanted), _MOST_PARTICLES)
    # A run takes about two cycles for each parameter.
    observations = particles * 2 * dims * job.rules.simulator_steps * target.count
    is_affordable = 0 < observations <= job.rules.simulator_share * model.most_evaluations
    return particles if is_affordable and dims**2 <= particles else 0


def run_simulator(lockstep: Lockstep, numbers: list[int], total: int) -> dict[int, Tempered]:
    """Takes each of these targets from its prior to its posterior, with `total` particles."""
    engine, particles = lockstep.engine, total // GROUPS
    most_draws = min(total // FOLDS, _SETTINGS.components * (2 * lockstep.dims**2 + 100))
    rules = fit_rules(lockstep.rules, most_draws, lockstep.dims, is_averaged=False)
    lockstep.arrange(numbers, GROUPS, particles, "temper")
    _start_from_priors(lockstep, rules)

    log_mls = {number: np.zeros(GROUPS) for number in numbers}
    ended: dict[int, Tempered] = {}
    powers = np.zeros(len(numbers))
    for cycle in range(_MOST_CYCLES):
        # Correction.
        engine.set_levels(powers.tolist(), [_STEP_SIZE] * len(powers))
        corrected = engine.temper(_CYCLE_VARIANCE).reshape(-1, 1 + GROUPS)
        powers = corrected[:, 0]
        for number, gains in zip(lockstep.at_work, corrected[:, 1:], strict=True):
            log_mls[number] += gains
        engine.refit(Array.current, rules, cycle)
        engine.resample(_core.Resampler.systematic, cycle)

        is_over = (powers == 1) | (cycle == _MOST_CYCLES - 1)
        if is_over.any():
            at_work = np.array(lockstep.at_work)
            over = at_work[is_over].tolist()
            mixtures = fitted_mixtures(lockstep, over, with_defence=False)
            for number, mixture, power in zip(over, mixtures, powers[is_over], strict=True):
                has_estimate = power == 1 and log_mls[number].max() > -np.inf
                log_ml = _estimate(log_mls[number], cycle, total) if has_estimate else None
                ended[number] = Tempered(mixture, log_ml)
            if is_over.all():
                break
            lockstep.arrange(at_work[~is_over].tolist(), GROUPS, particles, "temper", carry=True)
            powers = powers[~is_over]

        # Mutation. Independent draws jump between modes, and the other steps move within one.
        engine.set_levels(powers.tolist(), [_STEP_SIZE] * len(powers))
        for step in range(lockstep.rules.simulator_steps):
            move = Move.crank_nicolson if step % 2 else Move.independent
            step_number = cycle * lockstep.rules.simulator_steps + step
            lockstep.metropolis(move, 1, step_number, is_tempered=True)
    return ended


def _estimate(log_mls: Floats, full_cycles: int, particles: int) -> Estimate:
    """Returns log ML from its groups' values, which are so few that they may agree by chance.

    Each full cycle's weights had a known variance, so the NSE is at least what those would give.
    """
    estimate = log_of_mean(log_mls)
    least_nse = math.sqrt(full_cycles * _CYCLE_VARIANCE / particles)
    return dataclasses.replace(estimate, nse=max(estimate.nse, least_nse))


def _start_from_priors(lockstep: Lockstep, rules: _core.FitRules) -> None:
    """Draws each slab's particles from its prior, and begins a mixture around them."""
    draws = []
    for number in lockstep.at_work:
        target = lockstep.targets[number]
        theta = target.job.model.prior.draw(GROUPS * lockstep.particles, target.generator("temper"))
        # Sorted draws from an exchangeable prior are draws from it restricted to the sorted region.
        draws.append(lockstep.ordering.sort(theta.reshape(len(theta), GROUPS, -1)))
    lockstep.place(np.concatenate(draws, axis=1), CloudRow.log_tail)
    starts = [outline(one.reshape(len(one), -1), _SETTINGS.tail_dof).native() for one in draws]
    lockstep.engine.begin_fitting(starts, FOLDS, rules)
