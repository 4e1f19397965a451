"""Puts one model's posterior in an engine, for tests of the steps that make up a fit."""

from seqpost._core import Array
from seqpost._model.model import inner_model
from seqpost._native.devices import choose_device
from seqpost._sampler.particles.job import Job
from seqpost._sampler.particles.lockstep import Lockstep, Target


def target_of(model, groups=8, particles=64, count=None, seed=1, precision="double", **options):
    inner = inner_model(model)
    job = Job(inner, seed, groups, particles, precision, None, {}, **options)
    return Target(job, inner.size if count is None else count)


def lockstep_of(model, device, groups, particles, count=None):
    target = target_of(model, groups, particles, count)
    lockstep = Lockstep([target], choose_device(device, 1), ordered=False)
    lockstep.arrange([0], groups, particles, "test")
    return lockstep


def cloud_of(lockstep):
    """Returns theta's rows, and then the log prior, the log likelihood and the log of the tail."""
    return lockstep.engine.read(Array.current, 0, lockstep.dims + 3)
