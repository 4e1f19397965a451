"""The one-step value at risk at every past date, from a replay that pauses at each."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core import Array
from .._errors import InputError
from .._sampler.job import REPLAY_PASS
from .._sampler.policies import Replay
from .._sampler.population import Batch
from .._sampler.run import Run
from .._sampler.statistics import normalised
from .forecast import simulating_model, tail_level
from .quantiles import WeightedDraws
from .tables import observation_index

if TYPE_CHECKING:
    from .fit import Fit

_MOST_GROUPS = 64


def past_value_at_risk(fit: "Fit", level: float, device: str) -> pd.DataFrame:
    model, level = simulating_model(fit, "past_value_at_risk"), tail_level(level)
    plan, job = fit._results.plan, fit._job(model, {})
    if plan.settings.tempering != "data":
        raise InputError("past_value_at_risk needs a fit made with tempering='data'")
    batch = Batch(job.seed, REPLAY_PASS, 0, min(job.groups, _MOST_GROUPS), job.particles)
    population = job.population(plan, batch, job.device(device, None))
    figures = np.empty((model.size, 2))

    class Pausing(Replay):
        # The run asks this once before each stretch, when the particles have seen `done` observations.
        def limit(self, cycle: int, done: int) -> int:
            population.refresh_natural()
            draws = model._paths(population.engine, model._rows[[done]], done, done == 0)[0]
            weights = normalised(population.engine.read(Array.log_weights, 0, 1)[0])
            with np.errstate(invalid="ignore"):
                figures[done] = WeightedDraws(draws, weights).quantile(level)
            return done + 1

    run = Run(population, Pausing(plan), {})
    run.start()
    run.go(lambda run: None)
    outcomes = model._rows[:, 0]
    columns = {"value_at_risk": -figures[:, 0], "nse": figures[:, 1], "outcome": outcomes}
    table = pd.DataFrame(columns, index=observation_index(model.size, fit._dates))
    return table.assign(exceeded=outcomes < figures[:, 0])
