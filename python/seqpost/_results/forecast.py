"""Simulates paths from every particle, and summarises them as the predictive distribution.

Simulated draws are always laid out as (steps, outcomes, groups, draws), and their weights as
(groups, draws), with each group's summing to one.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.estimate import standard_error
from seqpost._ground.seeds import stream_key
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import cpu, require_memory
from seqpost._sampler.particles.statistics import normalised_weights
from seqpost._sampler.run.inner_fit import InnerFit

from .abilities import ForecastsConditionally, HasClasses
from .available import has_classes, model_with
from .portfolio import Portfolio
from .quantiles import WeightedDraws
from .tables import as_believed, checked_probabilities, some_theta, with_nse

if TYPE_CHECKING:
    import xarray

# These limits are far above any real need. They turn a slip of the finger into an error.
_LONGEST_HORIZON = 100_000
_MOST_PATHS = 10_000
_MOST_DRAWS = 10**7
_MOST_QUANTILES = 1000
# A series is taken for a return if its mean is within so many standard deviations of zero.
_LARGEST_MEAN_OF_A_RETURN = 0.35
# The square of a larger draw would overflow in the variance.
_LARGEST_DRAW = 1e150


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `Fit.forecast`."""

    horizon: int = 1
    level: float = 0.01
    quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    cumulative: bool = False
    paths: int = 8
    exog: Any = None
    seed: int | None = None
    device: str = "auto"
    weights: Any = None
    percent: bool | None = None
    given: Any = None

    def require_valid(self) -> None:
        """Raises at a bad argument, before anything is simulated."""
        tail_level(self.level)
        whole_number("paths", self.paths, 1, _MOST_PATHS)
        count = np.size(self.quantiles)
        if count > _MOST_QUANTILES:
            raise InputError(f"there are {count:,} quantiles, and the limit is {_MOST_QUANTILES:,}")


def tail_level(level: float) -> float:
    """Returns the probability of a value at risk's tail, and refuses 0.99 where 0.01 is meant."""
    if number_between("level", level, 0, 1) > 0.5:
        raise InputError(f"level is the tail's probability, so use {1 - level:.3g}, not {level}")
    return float(level)


def is_return(model: InnerModel | None) -> bool:
    """Whether the outcome is a return, so that a loss means something.

    Where the model does not say, a return is a series whose mean is near zero.
    """
    if model is None:
        return False
    if model.is_return is not None:
        return model.is_return
    outcomes = model.observed()
    if outcomes is None:
        return False
    means, sds = np.nanmean(outcomes, axis=0), np.nanstd(outcomes, axis=0)
    return bool((np.abs(means) < _LARGEST_MEAN_OF_A_RETURN * sds).all())


def _path_budget(model: InnerModel, request: Request) -> int:
    """Returns how many paths to draw in all, for a model whose paths are too dear for every particle."""
    return (model.most_paths or 0) * request.paths // Request.paths


def _require_room(fit: InnerFit, request: Request) -> None:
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
    whole_number("horizon", request.horizon, 1, _LONGEST_HORIZON)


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


def simulate_paths(fit: InnerFit, request: Request) -> tuple[Floats, Floats]:
    """Returns draws of the future, and their weights."""
    _require_room(fit, request)
    model = fit.job("forecast").model
    rows = model.future_rows(request.horizon, request.exog)
    seed = fit.results.seed if request.seed is None else whole_number("seed", request.seed, 0)
    budget = _path_budget(model, request)
    if request.given is not None:
        conditional = model_with(ForecastsConditionally, fit, "given=")
        draws = conditional.conditional_paths(fit, rows, request.given, budget, seed)
    elif model.most_paths:
        draws = _paths_from_some_particles(fit, rows, budget, seed)
    else:
        draws = _paths_from_every_particle(fit, rows, request, seed)
    if request.cumulative:
        np.cumsum(draws, axis=0, out=draws)
    if model.most_paths:
        return draws, np.full(draws.shape[2:], 1 / draws.shape[3])
    return draws, np.tile(
        normalised_weights(fit.results.log_weights), request.paths
    ) / request.paths


def joint_paths(fit: InnerFit, request: Request, count: int) -> "xarray.DataArray":
    """Returns `count` equally likely paths, taken evenly from the groups."""
    import xarray

    model = fit.job("paths").model
    count = whole_number("draws", count, 1, _MOST_DRAWS)
    per_path = whole_number("horizon", request.horizon, 1) * len(model.outcome_names())
    require_memory(24 * count * (per_path + 2), f"{count:,} paths of {request.horizon:,} steps")
    if model.most_paths:
        paths = math.ceil(Request.paths * count / model.most_paths)
    else:
        paths = math.ceil(count / fit.results.log_weights.size)
    draws, weights = simulate_paths(fit, dataclasses.replace(request, paths=paths))

    # Systematic resampling makes the paths equally likely.
    cumulative = weights.ravel().cumsum()
    chosen = cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1])
    values = np.moveaxis(draws.reshape(*draws.shape[:2], -1)[..., chosen], 2, 0)
    labels = {"step": np.arange(1, len(draws) + 1), "series": list(model.outcome_names())}
    return xarray.DataArray(values, labels, ("draw", "step", "series"))


def _distribution_table(
    draws: Floats, weights: Floats, names: Sequence[str], request: Request, with_risk: bool
) -> pd.DataFrame:
    """Returns the mean, volatility, quantiles and perhaps the risk of each step and outcome."""
    level, probabilities = tail_level(request.level), checked_probabilities(request.quantiles)
    rows = []
    for row, values in enumerate(draws.reshape(-1, *draws.shape[2:])):
        if not (np.abs(values[weights > 0]) < _LARGEST_DRAW).all():
            raise InputError(
                f"simulated paths overflow by step {row // len(names) + 1}: the posterior allows "
                "explosive parameters. Use a shorter horizon, more data or a tighter prior"
            )
        sample = WeightedDraws(values, weights)
        figures = {"mean": sample.mean(), "volatility": sample.sd()}
        for probability in probabilities:
            figures[f"q{probability:g}"] = sample.quantile(probability)
        if with_risk:
            quantile, nse = sample.quantile(level)
            figures["value_at_risk"] = (-quantile, nse)
            figures["expected_shortfall"] = sample.shortfall(level)
        rows.append(with_nse(figures))
    index = pd.RangeIndex(1, len(draws) + 1, name="step")
    if len(names) > 1:
        index = pd.MultiIndex.from_product([index, names], names=["step", "outcome"])
    return pd.DataFrame(rows, index=index)


def _shortfall_contributions(
    gains: Floats, total: Floats, weights: Floats, risk: pd.Series
) -> tuple[Floats, Floats]:
    """Returns each holding's part of one step's expected shortfall, and the NSE of that part.

    A holding's part is its mean loss in the portfolio's tail. `gains` is (holdings, groups, draws).
    """
    tail_weights = np.where(weights > 0, total <= -risk["value_at_risk"], 0) * weights
    losses = -(np.where(tail_weights > 0, gains, 0) * tail_weights).sum(axis=2)
    group_losses = losses.sum(axis=0)
    shares = losses.sum(axis=1) / losses.sum()
    # A share is a ratio of two means, so its error comes from the delta method.
    share_errors = standard_error(losses - shares[:, None] * group_losses) / group_losses.mean()
    shortfall, shortfall_nse = risk["expected_shortfall"], risk["expected_shortfall_nse"]
    # A holding with no share has no error, even where the shortfall's own is withheld.
    carried_errors = shares * np.where(shares == 0, 0, shortfall_nse)
    return shares * shortfall, np.hypot(share_errors * shortfall, carried_errors)


def _portfolio_table(
    model: InnerModel, draws: Floats, weights: Floats, request: Request
) -> pd.DataFrame:
    """Returns the distribution of a portfolio's return, with each series' part of the shortfall."""
    gains = Portfolio.of(model, request.weights, request.percent).gains(draws, -1)
    total = gains.sum(axis=1, keepdims=True)
    table = _distribution_table(total, weights, ["portfolio"], request, with_risk=True)
    columns = [f"contribution[{name}]" for name in model.outcome_names()]
    rows = []
    for step, (_, risk) in enumerate(table.iterrows()):
        parts, errors = _shortfall_contributions(gains[step], total[step, 0], weights, risk)
        rows.append(with_nse(dict(zip(columns, zip(parts, errors, strict=True), strict=True))))
    return table.join(pd.DataFrame(rows, table.index))


def summarise_paths(
    model: InnerModel, draws: Floats, weights: Floats, request: Request
) -> pd.DataFrame:
    """Returns the table of `Fit.forecast` from simulated paths."""
    if request.weights is not None:
        return _portfolio_table(model, draws, weights, request)
    return _distribution_table(draws, weights, model.outcome_names(), request, is_return(model))


def _class_table(fit: InnerFit, request: Request) -> pd.DataFrame:
    """Returns each class's probability at each step, which needs no simulated paths."""
    if request.cumulative or request.weights is not None or request.given is not None:
        raise InputError(
            "the forecast of an outcome in classes is each class's probability, so it takes no "
            "cumulative=, weights= or given=. fit.paths() draws the outcomes themselves"
        )
    _require_room(fit, request)
    rows = fit.job("forecast").model.future_rows(request.horizon, request.exog)
    return model_with(HasClasses, fit, "forecast").class_probabilities(fit, rows)


def forecast(fit: InnerFit, request: Request) -> pd.DataFrame:
    """Returns the table of `Fit.forecast`."""
    model = fit.job("forecast").model
    request.require_valid()
    if has_classes(model):
        return as_believed(fit, _class_table(fit, request))
    draws, weights = simulate_paths(fit, request)
    return as_believed(fit, summarise_paths(model, draws, weights, request))
