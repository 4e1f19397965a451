"""Rough posteriors, from which a model settles its labels and its approximations before a run."""

import dataclasses

import numpy as np

from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats
from seqpost._model.abilities import Noisy, Refinable
from seqpost._model.identity import identity
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device, cpu

from ..importance import optimizer
from ..importance.evaluator import Evaluator
from ..smc.design import InnerDesign
from ..smc.job import ADAPTIVE_PASS, Job
from ..smc.population import Batch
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
        starts = optimizer.prior_starts(rough, height, 2, rng)
        if not (
            peaks := optimizer.maximize(
                height, starts, scale=optimizer.initial_scale(rough), iterations=60
            )
        ):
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
