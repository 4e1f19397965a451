"""Makes rough posteriors, from which a model settles its labels and approximations before a run."""

import dataclasses

import numpy as np

from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy, Refinable
from seqpost._model.identity import identity
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device, cpu

from ..importance.optimizer import Objective
from ..particles.job import ADAPTIVE_PASS, Job
from ..smc.design import InnerDesign
from ..smc.population import Batch
from .simulating import simulate_adaptively

# A rough posterior needs no predictive record and no log ML.
_QUICK = Settings(tempering="power", evidence=False)
# A particle filter is dear, so its rough posterior takes only three steps in each cycle.
_QUICKEST = dataclasses.replace(_QUICK, stopping="fixed", steps=3, steps_multiplier=1)
# This many draws are taken from the normal approximation at a peak.
_DRAWS_ABOUT_PEAK = 64


def rough_posterior(
    job: Job,
    device: Device | None = None,
    settings: Settings = _QUICK,
    shape: tuple[int, int] = (4, 256),
) -> Floats:
    """Returns (dims, n) draws from a small run of the simulator, on a random stream of their own.

    `shape` is its groups and particles.
    """
    end, dims = (job.model.size,), job.model.prior.dims
    design = InnerDesign(identity(job.model), settings, "power", end, end, shape)
    plain_job = dataclasses.replace(job, burn_in=None, functions={})
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, *shape, ("rough",))
    cloud = simulate_adaptively(plain_job, design, batch, device or cpu()).cloud
    return cloud[:dims].reshape(dims, -1)


def refine_approximation(model: InnerModel) -> InnerModel:
    """Lets a model make its quadrature, grid or filter as fine as its posterior needs.

    No seed enters, so a replay comes to the same model.
    """
    if not isinstance(model, Refinable):
        return model
    return model.refined(_draws_by_simulation if isinstance(model, Noisy) else _draws_about_peak)


def _draws_about_peak(model: InnerModel) -> Floats:
    """Returns draws from the normal approximation at the highest peak, or else from the prior."""
    rng = np.random.default_rng(0)
    log_posterior = Objective(model, cpu())
    starts = log_posterior.starts(2, rng)
    peaks = log_posterior.maximize(starts, iterations=120)
    if not peaks:
        return starts
    noise = rng.normal(size=(len(starts), _DRAWS_ABOUT_PEAK))
    return np.asarray(peaks[0].theta[:, None] + peaks[0].root @ noise)


def _draws_by_simulation(model: InnerModel) -> Floats:
    """Returns draws from the simulator, for a likelihood that is too noisy to maximise."""
    job = Job(
        model, seed=0, groups=2, particles=128, precision="double", burn_in=None, functions={}
    )
    return rough_posterior(job, None, _QUICKEST, (job.groups, job.particles))
