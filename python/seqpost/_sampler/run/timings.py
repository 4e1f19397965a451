"""How fast a device runs egarch_23. Each measurement grows until it is long enough to trust."""

import time
from collections.abc import Callable
from typing import Any

from seqpost import datasets
from seqpost._families.volatility.egarch import EGARCH
from seqpost._ground.settings import Settings
from seqpost._model.model import inner_model
from seqpost._native.hardware import Device

from ..smc import mixtures
from ..smc.design import Position, Step
from ..smc.job import USUAL_GROUPS, USUAL_PARTICLES, Job
from ..smc.population import Batch, Population
from . import request
from .passes import adaptive_pass
from .workers import Observers

_LONG_ENOUGH = 0.2
# A default run evaluates about this many particle-observations, and is timed if they take so long.
_RUN_EVALUATIONS, _RUN_SECONDS = 1.5e10, 15


def _job(precision: str = "mixed") -> Job:
    model = inner_model(EGARCH(datasets.sp500(), 2, 3))
    return Job(model, 1, USUAL_GROUPS, USUAL_PARTICLES, precision, None, {}, sized=False)


def _grown(
    job: Job, device: Device, seconds: Callable[[Population, int], float]
) -> tuple[int, int, float]:
    """Particles, observations and seconds, at the default size or the first that is slow enough."""
    groups, particles, size = 2, 32, 16
    while True:
        population = Population(
            job.model, Batch(1, 1, 0, groups, particles), device, job.precision, False
        )
        population.draw_prior()
        seconds(population, size)  # The first call finds how long a launch may be.
        spent = seconds(population, size)
        if spent > _LONG_ENOUGH or particles == job.particles:
            return groups * particles, size, spent
        if size < job.model.size:
            size = min(4 * size, job.model.size)
        elif groups < job.groups:
            groups *= 4
        else:
            particles = min(4 * particles, job.particles)


def likelihood_rate(device: Device, precision: str) -> float:
    def seconds(population: Population, size: int) -> float:
        before = population.likelihood_seconds
        population.open_tail(0, size)
        return population.likelihood_seconds - before

    particles, size, spent = _grown(_job(precision), device, seconds)
    return particles * size / spent


def _step(device: Device) -> dict[str, float]:
    found = {}

    def seconds(population: Population, size: int) -> float:
        steps = [
            Step("independent", 1.0, mixtures.guarded(mixtures.gaussian(population, 1, 10)))
        ] * 4
        before, started = population.likelihood_seconds, time.perf_counter()
        population.mutate(steps, Position.whole(size), range(4), population.model.prior.theta_names)
        spent = time.perf_counter() - started
        found["likelihood_share"] = (population.likelihood_seconds - before) / spent
        return spent

    particles, size, spent = _grown(_job(), device, seconds)
    return {"particles": particles, "observations": size, "seconds": spent / 4} | found


def measure(device: Device) -> dict[str, Any]:
    rates = {precision: likelihood_rate(device, precision) for precision in ("mixed", "double")}
    job, run = _job(), None
    if _RUN_EVALUATIONS / rates["mixed"] < _RUN_SECONDS:
        results = adaptive_pass(
            job, request.new_design(job, Settings(), set()), device, Observers()
        )
        log_ml = results.estimates.log_ml
        run = {"seconds": results.seconds, "log_ml": log_ml.value, "nse": log_ml.nse}
    return {
        "particle_observations_per_second": rates,
        "metropolis_step": _step(device),
        "default_run": run,
    }
