"""Runs the kernels that serve several targets at once, on a GPU and on the CPU from the same state."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

import seqpost
from seqpost import _core
from seqpost._core import Array, CloudRow, Move
from seqpost._ground.types import Floats
from seqpost._model.model import inner_model
from seqpost._native.devices import disagreement
from seqpost._native.hardware import Device, cpu
from seqpost._sampler.importance import sobol
from seqpost._sampler.importance.fitting import fitted_mixtures, outline
from seqpost._sampler.particles.job import Job
from seqpost._sampler.particles.lockstep import Lockstep, Target
from seqpost._sampler.smc.mixtures import FOLDS

# A slab has a group for each fold. Together they have more particles than a team has threads.
_GROUPS = FOLDS
_PARTICLES = 3 * _core.TILE
# A fit takes two steps of EM, adds two components and has room for two, so it must merge a pair.
_FIT_RULES = _core.FitRules(20, 5, 100, 0, 0.5, 0.015, 0.05, 2, 2, 2)
# A summary keeps this many of the largest weights.
_TAIL = 20


class Comparison(NamedTuple):
    """How far a kernel's output on the GPU was from the CPU's."""

    kernel: str
    error: float
    # Whether it works in double precision even in a mixed-precision engine.
    is_exact: bool


class _Pair:
    """The same targets on both devices."""

    def __init__(self, gpu: Device, precision: str) -> None:
        targets = _targets(precision)
        self.host, self.card = (Lockstep(targets, device, False) for device in (cpu(1), gpu))

    def arrange(self, chosen: list[int], particles: int) -> None:
        for lockstep in (self.host, self.card):
            lockstep.arrange(chosen, _GROUPS, particles, "parity")

    def compare(
        self, kernel: str, act: Callable[[Lockstep], list[Floats]], is_exact: bool = True
    ) -> Comparison:
        """Compares what `act` returns, and then gives the card the host's particles."""
        actual, expected = (np.concatenate(act(one), axis=None) for one in (self.card, self.host))
        rows = _cloud_rows(self.host)
        arrays = {
            Array.current: rows,
            Array.proposed: rows,
            Array.log_weights: 1,
            Array.log_proposals: 2,
        }
        for array, count in arrays.items():
            self.card.engine.write(array, 0, self.host.engine.read(array, 0, count))
        # A fit that goes wrong may leave another number of components.
        error = disagreement(actual, expected) if actual.shape == expected.shape else np.inf
        return Comparison(kernel, error, is_exact)


def compare_lockstep_kernels(gpu: Device, precision: str) -> Iterator[Comparison]:
    """Takes three targets through a cycle of the simulator, a round of learning and an estimate."""
    pair = _Pair(gpu, precision)
    pair.arrange([2, 0, 1], _PARTICLES)
    yield pair.compare("targets' priors and data", _start_from_priors, False)
    yield pair.compare("temper", _temper)
    yield pair.compare("summarise", _summarise)
    yield pair.compare("fit by folds", _fit_by_folds)
    yield pair.compare("resample by target", _resample)
    yield pair.compare("carry", _carry)
    yield pair.compare("propose by target", _propose)
    yield pair.compare("accept by target", _accept)
    yield pair.compare("pool", _pool)
    yield pair.compare("fit to a pool", _fit_to_pool)
    yield pair.compare("Sobol' points by target", _draw_sobol_points, False)
    yield pair.compare("keep wide rounds", _keep_wide_rounds)
    yield pair.compare("follow by target", _follow, False)
    # Finite differences would magnify the rounding of mixed precision.
    yield _Pair(gpu, "double").compare("aim and climb", _climb)


def _targets(precision: str) -> list[Target]:
    """Returns two dates of one series, and another series that has its own prior and length."""
    jobs = []
    for seed, size in ((1, 12), (2, 9)):
        y = 0.01 * np.sin(seed * np.arange(1, size + 1) ** 2.0)
        prior = {
            "mu": stats.norm(0, 0.004 * seed),
            "omega": stats.lognorm(1, scale=2e-5 * seed),
        }
        model = inner_model(seqpost.GARCH(y, prior=prior))
        jobs.append(Job(model, seed, _GROUPS, _PARTICLES, precision, None, {}))
    return [Target(jobs[0], 8), Target(jobs[0], 3), Target(jobs[1], 7)]


def _cloud_rows(lockstep: Lockstep) -> int:
    return lockstep.dims + len(CloudRow) + lockstep.model.states()


def _cloud(lockstep: Lockstep, array: Array = Array.current) -> Floats:
    return lockstep.engine.read(array, 0, _cloud_rows(lockstep))


def _prior_draws(lockstep: Lockstep, number: int, count: int) -> Floats:
    target = lockstep.targets[number]
    return target.job.model.prior.draw(count, target.generator("parity"))


def _begin_fitting(lockstep: Lockstep, folds: int) -> None:
    """Starts each target from a mixture with its own degrees of freedom."""
    starts = [outline(_prior_draws(lockstep, n, 100), 4 + n).native() for n in lockstep.at_work]
    lockstep.engine.begin_fitting(starts, folds, _FIT_RULES)


def _fitted(lockstep: Lockstep) -> list[Floats]:
    """Returns the mixtures, and their densities as the other kernels compute them."""
    lockstep.engine.log_proposal()
    numbers = [lockstep.engine.read(Array.log_proposals, 0, 1)]
    for mixture in fitted_mixtures(lockstep, lockstep.at_work, with_defence=True):
        numbers += [mixture.weights, mixture.means, mixture.factors]
    return numbers


def _start_from_priors(lockstep: Lockstep) -> list[Floats]:
    draws = [_prior_draws(lockstep, number, _GROUPS * _PARTICLES) for number in lockstep.at_work]
    lockstep.place(np.hstack(draws).reshape(lockstep.dims, -1, _PARTICLES), CloudRow.log_tail)
    return [_cloud(lockstep)]


def _temper(lockstep: Lockstep) -> list[Floats]:
    lockstep.engine.set_levels([0, 0.3, 0.99], [0.5, 0.6, 0.7])
    return [lockstep.engine.temper(0.5), lockstep.log_weights()]


def _summarise(lockstep: Lockstep) -> list[Floats]:
    return [lockstep.engine.summarise(_TAIL)]


def _fit_by_folds(lockstep: Lockstep) -> list[Floats]:
    _begin_fitting(lockstep, FOLDS)
    lockstep.engine.refit(Array.current, _FIT_RULES, 0)
    return _fitted(lockstep)


def _resample(lockstep: Lockstep) -> list[Floats]:
    lockstep.engine.resample(_core.Resampler.systematic, 0)
    return [_cloud(lockstep)]


def _carry(lockstep: Lockstep) -> list[Floats]:
    """One target leaves, and the others change places and grow."""
    lockstep.engine.close_tail()
    lockstep.arrange([0, 2], _GROUPS, _PARTICLES + _core.TILE, "parity", carry=True)
    return [_cloud(lockstep)]


def _propose(lockstep: Lockstep) -> list[Floats]:
    _begin_fitting(lockstep, 1)
    lockstep.engine.set_levels([0.5, 1], [0.4, 0.8])
    numbers = []
    for step, move in enumerate((Move.crank_nicolson, Move.independent)):
        lockstep.engine.propose(move, 1, step)
        numbers.append(lockstep.engine.read(Array.proposed, 0, lockstep.dims + 1))
        numbers.append(lockstep.engine.read(Array.log_correction, 0, 1))
    lockstep.evaluate()
    return numbers


def _accept(lockstep: Lockstep) -> list[Floats]:
    lockstep.engine.accept(1, 0)
    return [_cloud(lockstep), lockstep.acceptance()]


def _pool(lockstep: Lockstep) -> list[Floats]:
    summaries = lockstep.engine.pool(_FIT_RULES, _TAIL, 0)
    return [summaries, _cloud(lockstep, Array.proposed), lockstep.log_weights()]


def _fit_to_pool(lockstep: Lockstep) -> list[Floats]:
    lockstep.engine.refit(Array.proposed, _FIT_RULES, 0)
    return _fitted(lockstep)


def _draw_sobol_points(lockstep: Lockstep) -> list[Floats]:
    engine = lockstep.engine
    mixtures = [outline(_prior_draws(lockstep, n, 100), 20 + n).native() for n in lockstep.at_work]
    engine.set_mixtures(lockstep.at_work, mixtures, True)
    engine.set_directions(sobol.directions())
    engine.propose_sobol(0, 0)
    lockstep.evaluate_on_path()
    engine.adopt()
    engine.absorb_tail(1)
    engine.close_tail()
    return [
        engine.read(Array.current, 0, lockstep.dims + 1),
        engine.read(Array.log_proposals, 1, 1),
    ]


def _keep_wide_rounds(lockstep: Lockstep) -> list[Floats]:
    """The second round serves only the first slab."""
    engine, width = lockstep.engine, 2
    engine.keep(0, width)
    lockstep.retire(1)
    engine.keep(1, width)
    engine.take_kept(width)
    lockstep.particles //= width
    return [_cloud(lockstep), lockstep.log_weights(), engine.read(Array.log_largest, 0, 2)]


def _follow(lockstep: Lockstep) -> list[Floats]:
    return [*lockstep.follow([4, 2], with_pit=True), lockstep.log_weights()]


def _climb(lockstep: Lockstep) -> list[Floats]:
    """The first target's climbs have more points than one tile holds."""
    owners = [0] * 5 + [2]
    points = np.hstack([_prior_draws(lockstep, 0, 5), _prior_draws(lockstep, 2, 1)]).T
    scales = np.tile(0.1 * points.std(axis=0), (len(owners), 1))
    ends = lockstep.engine.climb(owners, points, scales, 5, 0.25, 1e-3, None)
    return [ends]
