"""Rough posteriors, from which a model settles its labels and its approximations before a run."""

import dataclasses

import numpy as np

from .._algorithm.design import InnerDesign
from .._algorithm.job import ADAPTIVE_PASS, Job
from .._algorithm.population import Batch
from .._ground.settings import Settings
from .._ground.types import Floats
from .._importance import climber
from .._importance.evaluator import Evaluator
from .._models.abilities import Noisy, Refinable
from .._models.identity import identity
from .._models.inner import InnerModel
from .._native.hardware import Device, cpu
from .passes import simulate


def rough_posterior(
    job: Job,
    device: Device | None = None,
    settings: Settings | None = None,
    shape: tuple[int, int] = (4, 256),
) -> Floats:
    """A few hundred draws, (dims, n), on a stream of their own."""
    size, settings = job.model.size, settings or Settings(tempering="power", evidence=False)
    design = InnerDesign(identity(job.model), settings, "power", (size,), (size,), shape)
    small = dataclasses.replace(job, burn_in=None, functions={})
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, *shape, ("rough",))
    cloud = simulate(small, design, batch, device or cpu()).cloud
    return cloud[: job.model.prior.dims].reshape(job.model.prior.dims, -1)


def refined(model: InnerModel) -> InnerModel:
    """At draws about its highest peak, or a rough posterior's. No seed enters, so a replay agrees."""

    def about_the_peak(rough: InnerModel) -> Floats:
        height, rng = Evaluator(rough, cpu()).log_posterior(rough.size), np.random.default_rng(0)
        starts = climber.prior_starts(rough, height, 2, rng)
        if not (peaks := climber.climb(height, starts, climber.first_scale(rough), 60)):
            return starts
        return np.asarray(
            peaks[0].theta[:, None] + peaks[0].root @ rng.normal(size=(len(starts), 64))
        )

    def by_simulation(rough: InnerModel) -> Floats:
        few_steps = Settings(
            tempering="power", evidence=False, stopping="fixed", steps=3, steps_multiplier=1
        )
        return rough_posterior(Job(rough, 0, 2, 128, "double", None, {}), None, few_steps, (2, 128))

    if not isinstance(model, Refinable):
        return model
    return model.refined(by_simulation if isinstance(model, Noisy) else about_the_peak)
