"""Simulates paths from the particles, freely or under a scenario, and transforms them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.future_dates import step_text
from seqpost._data.ragged_edge import Rows, edge_start
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import stream_key
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.inner import InnerModel
from seqpost._model.late_values import published
from seqpost._native.hardware import cpu, require_memory
from seqpost._sampler.particles.statistics import normalised_weights
from seqpost._sampler.run.inner_fit import InnerFit

from ..abilities import ForecastsConditionally
from ..available import model_with
from ..scenarios import PATHS_FOR_EACH, Scenario, simulate_scenario
from ..tables import some_theta
from ..transforms import Transform, read_transforms
from .request import LONGEST_HORIZON, MOST_DRAWS, Request, forecast_names

if TYPE_CHECKING:
    import xarray


class Outlook(NamedTuple):
    """Simulated paths, with the published values that lead up to them.

    Attributes:
        draws: at the `edge` newest rows of the data, and then at each step ahead.
        past: each variable's published values, with NaN for any that is unknown.
        units: what each variable that was transformed now measures.
    """

    draws: Floats
    weights: Floats
    edge: int
    past: Floats
    units: dict[str, str]


def _path_budget(model: InnerModel, request: Request) -> int:
    """Returns how many paths to draw in all, for a model whose paths are too dear for every particle."""
    return (model.most_paths or 0) * request.paths // Request.paths


def require_room(fit: InnerFit, request: Request) -> None:
    """Raises if the simulation would not fit in memory."""
    model = fit.job("forecast").model
    particles = fit.results.log_weights.size
    per_path = whole_number("horizon", request.horizon, 1) * len(model.outcome_names())
    if model.most_paths:
        # Its paths are made in NumPy, all at once.
        values = min(particles, _path_budget(model, request)) * 6 * per_path
    else:
        # Each step's table sorts its draws, and a portfolio's gains take three more arrays.
        copies = 1 if request.weights is None else 4
        values = particles * (request.paths * (copies * per_path + 10) + 3 * per_path)
    require_memory(8 * values, f"a horizon of {request.horizon:,} with so many paths")
    whole_number("horizon", request.horizon, 1, LONGEST_HORIZON)


def _paths_from_some_particles(fit: InnerFit, rows: Floats, count: int, seed: int) -> Floats:
    """Returns one path from each of at most `count` equally weighted particles."""
    model, theta = fit.job("forecast").model, some_theta(fit, count)
    engine, _ = model.at(theta.reshape(len(theta), -1), cpu(), "double")
    draws = model.paths(engine, rows, 0, model.size, stream_key(seed, "forecast"))
    return draws.reshape(*draws.shape[:2], theta.shape[1], -1)


def _paths_from_every_particle(fit: InnerFit, rows: Floats, request: Request, seed: int) -> Floats:
    """Returns `request.paths` paths from each particle, which keeps its weight."""
    model, key = fit.job("forecast").model, stream_key(seed, "forecast")
    groups, particles = fit.results.log_weights.shape
    leading_shape = (request.horizon, len(model.outcome_names()), groups)
    population = fit.population(request.device, "forecast", seed)
    population.refresh_natural()
    draws = np.empty((*leading_shape, request.paths, particles))
    for path in range(request.paths):
        first_step = path * request.horizon
        draws[:, :, :, path] = model.paths(population.engine, rows, first_step, model.size, key)
    return draws.reshape(*leading_shape, -1)


def last_dates(model: InnerModel) -> pd.DatetimeIndex | None:
    """Returns the dates that a forecast follows, which include those of any ragged edge."""
    known = published(model)
    return model.dates if known is None else known.dates


def known_values(model: InnerModel, names: Sequence[str]) -> Rows:
    """Returns the published values of these variables, with NaN for all that are unobserved."""
    known = published(model) or Rows(np.empty((model.size, 0)), model.dates)
    series = dict(zip(model.outcome_names(), known.values.T, strict=False))
    unknown = np.full(len(known.values), np.nan)
    return Rows(np.column_stack([series.get(name, unknown) for name in names]), known.dates)


def _transforms(
    model: InnerModel, request: Request, names: Sequence[str], known: Rows
) -> dict[str, Transform]:
    if request.transform is None:
        return {}
    kind = model.data_origin.get("kind", "level") if isinstance(model, Compiled) else "level"
    are_changes = bool(model.is_return) or kind != "level"
    are_logs = isinstance(model, ForecastsConditionally) and model.forecasts_logs()
    return read_transforms(request.transform, request.levels, names, known, are_changes, are_logs)


def _first_row_to_simulate(
    model: InnerModel, request: Request, known: Rows, lag: int, with_edge: bool
) -> int | None:
    """Returns the row from which the paths are conditioned, or None if they need not be.

    A filter's state already allows for a ragged edge in the sample, so that alone is no reason.
    """
    if not isinstance(model, ForecastsConditionally):
        return None
    size, first = len(known.values), edge_start(model.published().values)
    shown_from = first if with_edge else size
    # A change starts from an earlier value, which must be simulated too if it is unknown.
    if lag and np.isnan(known.values[max(shown_from - lag, 0) : first]).any():
        return max(min(first, shown_from - lag), 1)
    shows_edge = first < size and (with_edge or request.transform is not None)
    return first if request.scenario_argument or size > model.size or shows_edge else None


def _free_paths(fit: InnerFit, rows: Floats, request: Request, seed: int) -> tuple[Floats, Floats]:
    """Returns paths that meet no condition, and their weights."""
    model = fit.job("forecast").model
    if model.most_paths:
        draws = _paths_from_some_particles(fit, rows, _path_budget(model, request), seed)
        return draws, np.full(draws.shape[2:], 1 / draws.shape[3])
    weights = np.tile(normalised_weights(fit.results.log_weights), request.paths) / request.paths
    return _paths_from_every_particle(fit, rows, request, seed), weights


def simulate_outlook(fit: InnerFit, request: Request, with_edge: bool) -> Outlook:
    """Returns paths over the horizon and, `with_edge`, over any ragged edge before it.

    With a horizon of 0 they cover only the edge.
    """
    model = fit.job("forecast").model
    if request.scenario_argument:
        model_with(ForecastsConditionally, fit, request.scenario_argument)
    seed = fit.results.seed if request.seed is None else whole_number("seed", request.seed, 0)
    names = forecast_names(model, request)
    known = known_values(model, names)
    transforms = _transforms(model, request, names, known)
    lag = max((transform.lag for transform in transforms.values()), default=0)
    first = _first_row_to_simulate(model, request, known, lag, with_edge)
    rows = model.future_rows(request.horizon, request.exog) if request.horizon else None

    edge = 0
    if first is None:
        assert rows is not None
        first, (draws, weights) = len(known.values), _free_paths(fit, rows, request, seed)
    else:
        assert isinstance(model, ForecastsConditionally)
        rows = model.rows_from(0)[:0] if rows is None else rows
        scenario = Scenario(names, rows, request.given, request.shocks)
        draws = simulate_scenario(fit, model, scenario, first, request.paths, seed)
        weights = np.full(draws.shape[2:], 1 / draws.shape[3])
        if with_edge:
            edge = len(known.values) - edge_start(model.published().values)

    past = known.values.copy()
    for name, transform in transforms.items():
        column = names.index(name)
        values = known.values[:, column]
        past[:, column], draws[:, column] = transform.apply(values, draws[:, column], first)
    draws = draws[len(draws) - request.horizon - edge :]
    for name in transforms:
        _require_defined(name, draws[:, names.index(name)], weights, known, edge)
    units = {name: transform.describe() for name, transform in transforms.items()}
    return Outlook(draws, weights, edge, past, units)


def _require_defined(name: str, draws: Floats, weights: Floats, known: Rows, edge: int) -> None:
    """Refuses a transform that some path has no value of."""
    is_undefined = np.isnan(draws[:, weights > 0]).any(axis=1)
    if is_undefined.any():
        when = step_text(known.dates, int(is_undefined.argmax()) + 1 - edge)
        raise InputError(
            f"the transform of {name} is undefined at {when}, since a level that it starts from is "
            "missing, or is not positive on some path"
        )


def paths_ahead(fit: InnerFit, request: Request, with_edge: bool = False) -> Outlook:
    """Returns the paths of `simulate_outlook`, if there is room, and sums them if that is asked for."""
    require_room(fit, request)
    outlook = simulate_outlook(fit, request, with_edge)
    if request.cumulative:
        np.cumsum(outlook.draws, axis=0, out=outlook.draws)
    return outlook


def joint_paths(fit: InnerFit, request: Request, count: int) -> "xarray.DataArray":
    """Returns `count` equally likely paths, taken evenly from the groups."""
    import xarray

    model = fit.job("paths").model
    count = whole_number("draws", count, 1, MOST_DRAWS)
    request.require_valid()
    names = forecast_names(model, request)
    per_path = whole_number("horizon", request.horizon, 1) * len(names)
    require_memory(24 * count * (per_path + 2), f"{count:,} paths of {request.horizon:,} steps")
    if model.most_paths:
        paths = math.ceil(Request.paths * count / model.most_paths)
    else:
        paths = math.ceil(count / fit.results.log_weights.size)
    if isinstance(model, ForecastsConditionally) and (
        request.scenario_argument or request.transform
    ):
        # Paths that are conditioned come from only some of the particles.
        paths = max(paths, Request.paths, math.ceil(count / PATHS_FOR_EACH))
    draws, weights, *_ = paths_ahead(fit, dataclasses.replace(request, paths=paths))

    # Systematic resampling makes the paths equally likely.
    cumulative = weights.ravel().cumsum()
    chosen = cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1])
    values = np.moveaxis(draws.reshape(*draws.shape[:2], -1)[..., chosen], 2, 0)
    labels = {"step": np.arange(1, len(draws) + 1), "series": names}
    return xarray.DataArray(values, labels, ("draw", "step", "series"))
