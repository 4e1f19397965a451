"""Measures how fast a device runs the paper's egarch_23, for `seqpost doctor`."""

import time
from collections.abc import Callable
from typing import Any

import seqpost
from seqpost import datasets
from seqpost._model.model import Model, inner_model
from seqpost._native.hardware import Device
from seqpost._sampler.particles.job import USUAL_GROUPS, USUAL_PARTICLES, Job
from seqpost._sampler.smc import mixtures
from seqpost._sampler.smc.design import Position, Step
from seqpost._sampler.smc.population import Batch, Population

# A measurement that takes this many seconds is long enough to trust.
_LONG_ENOUGH = 0.2
# A default run evaluates about this many particle-observations.
_RUN_EVALUATIONS = 1.5e10
# It is timed only if those would take under this many seconds.
_RUN_SECONDS = 15
_TIMED_STEPS = 4


def _egarch() -> Model:
    return seqpost.EGARCH(datasets.sp500(), 2, 3)


def _egarch_job(precision: str = "mixed") -> Job:
    model = inner_model(_egarch())
    return Job(model, 1, USUAL_GROUPS, USUAL_PARTICLES, precision, None, {}, sized=False)


def _time_at_growing_sizes(
    job: Job, device: Device, time_once: Callable[[Population, int], float]
) -> tuple[int, int, float]:
    """Enlarges a measurement until it is long enough, or has the default size.

    Returns its particles, its observations and its seconds.
    """
    groups, particles, observations = 2, 32, 16
    while True:
        batch = Batch(1, 1, 0, groups, particles)
        population = Population(job.model, batch, device, job.precision, False)
        population.draw_prior()
        time_once(population, observations)  # The first call finds how long a launch may be.
        seconds = time_once(population, observations)
        if seconds > _LONG_ENOUGH or particles == job.particles:
            return groups * particles, observations, seconds
        if observations < job.model.size:
            observations = min(4 * observations, job.model.size)
        elif groups < job.groups:
            groups *= 4
        else:
            particles = min(4 * particles, job.particles)


def likelihood_rate(device: Device, precision: str) -> float:
    """Returns the particle-observations that the likelihood's kernel evaluates in a second."""

    def time_once(population: Population, observations: int) -> float:
        before = population.likelihood_seconds
        population.open_tail(0, observations)
        return population.likelihood_seconds - before

    job = _egarch_job(precision)
    particles, observations, seconds = _time_at_growing_sizes(job, device, time_once)
    return particles * observations / seconds


def _time_metropolis_step(device: Device) -> dict[str, float]:
    """Returns the size and the seconds of one step, and the likelihood's share of them."""
    likelihood_shares = []

    def time_once(population: Population, observations: int) -> float:
        proposal = mixtures.add_defensive_component(mixtures.fit_gaussian(population, 1, 10))
        steps = [Step("independent", 1.0, proposal) for _ in range(_TIMED_STEPS)]
        names = population.model.prior.theta_names
        before, started = population.likelihood_seconds, time.perf_counter()
        population.mutate(steps, Position.whole(observations), range(_TIMED_STEPS), names)
        seconds = time.perf_counter() - started
        likelihood_shares.append((population.likelihood_seconds - before) / seconds)
        return seconds

    particles, observations, seconds = _time_at_growing_sizes(_egarch_job(), device, time_once)
    return {
        "particles": particles,
        "observations": observations,
        "seconds": seconds / _TIMED_STEPS,
        "likelihood_share": likelihood_shares[-1],
    }


def measure(device: Device) -> dict[str, Any]:
    """Times the likelihood, a Metropolis step and, on a device that is fast enough, a whole run."""
    rates = {precision: likelihood_rate(device, precision) for precision in ("mixed", "double")}
    run = None
    if _RUN_EVALUATIONS / rates["mixed"] < _RUN_SECONDS:
        name = f"cuda:{device.ordinal}" if device.is_cuda else "cpu"
        fit = seqpost.sample(_egarch(), seed=1, device=name, threads=device.threads, progress=False)
        nse = fit.log_ml.nse if fit.reliable else None  # JSON cannot hold an infinity.
        run = {"seconds": fit.seconds, "log_ml": fit.log_ml.value, "nse": nse}
    return {
        "particle_observations_per_second": rates,
        "metropolis_step": _time_metropolis_step(device),
        "default_run": run,
    }
