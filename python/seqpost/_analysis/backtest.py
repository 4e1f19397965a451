"""The one-step value at risk at every past date, from particles that pause at each."""

import numpy as np
import pandas as pd

from .._algorithm.job import REPLAY_PASS
from .._algorithm.policies import Replay
from .._algorithm.population import Batch
from .._algorithm.simulator import Run
from .._algorithm.statistics import normalised
from .._core import Array
from .._ground.errors import InputError
from .._importance.weighing import start_from, stretches
from .._runs.fitted import Fitted
from .._runs.memory import device_for, population_for
from .forecast import simulating_model, tail_level
from .quantiles import WeightedDraws
from .tables import observation_index

_MOST_GROUPS = 64


def past_value_at_risk(fit: Fitted, level: float, device: str) -> pd.DataFrame:
    model, level = simulating_model(fit, "past_value_at_risk"), tail_level(level)
    plan, job = fit.in_order.plan, fit.job("past_value_at_risk")
    if plan.settings.tempering != "data":
        raise InputError("past_value_at_risk needs a fit made with tempering='data'")
    batch = Batch(job.seed, REPLAY_PASS, 0, min(job.groups, _MOST_GROUPS), job.particles)
    population = population_for(job, plan, batch, device_for(job, device, None))
    figures = np.empty((model.size, 2))

    def pause(done: int) -> None:
        population.refresh_natural()
        draws = model.paths(population.engine, model.rows[[done]], done, done, 1)[0, 0]
        logs = population.engine.read(Array.log_weights, 0, 1)[0]
        alive = logs.max(axis=1) > -np.inf
        with np.errstate(invalid="ignore"):
            figures[done] = WeightedDraws(draws[alive], normalised(logs[alive])).quantile(level)

    class Pausing(Replay):
        # The run asks this once before each stretch, when the particles have seen `done` observations.
        def limit(self, cycle: int, done: int) -> int:
            pause(done)
            return done + 1

    if plan.stations and (
        any(s.mended for s in plan.stations) or not any(s.is_rough for s in plan.stations)
    ):
        for station, begin, end in stretches(plan.stations, 0, model.size):
            start_from(population, station, begin)
            for done in range(begin, end):
                pause(done)
                population.preview(done, done + 1)
                population.absorb(done, done + 1)
    else:
        Run(population, Pausing(plan), {}).go(lambda run: None)
    outcomes = model.rows[:, 0]
    columns = {"value_at_risk": -figures[:, 0], "nse": figures[:, 1], "outcome": outcomes}
    table = pd.DataFrame(columns, index=observation_index(model.size, fit.dates))
    return table.assign(exceeded=outcomes < figures[:, 0])
