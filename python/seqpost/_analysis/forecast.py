"""The predictive distribution, by simulating paths from every particle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._algorithm.statistics import normalised
from .._ground.errors import InputError, number_between, whole_number
from .._models.compiled import Compiled
from .._native.hardware import free_host_bytes
from .._runs.fitted import Fitted
from .quantiles import WeightedDraws


def simulating_model(fit: Fitted, purpose: str) -> Compiled:
    model = fit.job(purpose).model
    if not isinstance(model, Compiled) or not model.description().has_simulate:
        raise InputError(
            f"{purpose} needs a .cu model with a simulate method; {model.name} has none"
        )
    return model


def tail_level(level: float) -> float:
    if number_between("level", level, 0, 1) > 0.5:
        raise InputError(f"level is the tail's probability, so use {1 - level:.3g}, not {level}")
    return float(level)


def forecast(
    fit: Fitted,
    horizon: int,
    level: float,
    quantiles: Sequence[float],
    cumulative: bool,
    paths: int,
    exog: Any,
    seed: int | None,
    device: str,
) -> pd.DataFrame:
    model, level = simulating_model(fit, "forecast"), tail_level(level)
    horizon, paths = whole_number("horizon", horizon, 1), whole_number("paths", paths, 1)
    probabilities = [number_between("a quantile", q, 0, 1) for q in np.ravel(quantiles).tolist()]
    groups, particles = fit.results.log_weights.shape
    if (needed := 8 * groups * particles * (horizon + 8) * (paths + 2)) > free_host_bytes():
        raise InputError(
            f"that forecast needs {needed / 1e9:,.1f} GB of memory; lower horizon or paths"
        )
    rows = model.future_rows(horizon, exog)
    population = fit.population(
        device, "forecast", None if seed is None else whole_number("seed", seed, 0)
    )
    population.refresh_natural()
    draws = np.empty((horizon, groups, paths, particles))
    for path in range(paths):
        draws[:, :, path] = model.paths(population.engine, rows, path * horizon, model.size, 1)[:, 0]
    if cumulative:
        np.cumsum(draws, axis=0, out=draws)
    weights = np.tile(normalised(fit.results.log_weights), paths) / paths

    table = []
    for step, values in enumerate(draws.reshape(horizon, groups, -1), 1):
        if not (np.abs(values[weights > 0]) < 1e150).all():
            raise InputError(
                f"simulated paths overflow by step {step}: the posterior allows explosive "
                "parameters. Use a shorter horizon, more data or a tighter prior"
            )
        sample = WeightedDraws(values, weights)
        worst, worst_nse = sample.quantile(level)
        figures = {"mean": sample.mean(), "volatility": sample.sd()}
        figures |= {
            f"q{probability:g}": sample.quantile(probability) for probability in probabilities
        }
        figures |= {
            "value_at_risk": (-worst, worst_nse),
            "expected_shortfall": sample.shortfall(level),
        }
        table.append(
            {
                n + end: v
                for n, pair in figures.items()
                for end, v in zip(("", "_nse"), pair, strict=True)
            }
        )
    return pd.DataFrame(table, index=pd.RangeIndex(1, horizon + 1, name="step"))
