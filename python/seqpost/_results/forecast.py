"""The predictive distribution, by simulating paths from every particle."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from seqpost._families.regression.likelihood import Regression
from seqpost._families.regression.predictions import class_probabilities, labels_of
from seqpost._families.var.conditional import conditional_paths
from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.estimate import standard_error
from seqpost._ground.seeds import stream_key
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import cpu, require_memory
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.smc.statistics import normalised

from .portfolio import Portfolio
from .quantiles import WeightedDraws
from .tables import some_theta, with_nse

if TYPE_CHECKING:
    import xarray

RISK = ("value_at_risk", "expected_shortfall")
_LONGEST_HORIZON, _MOST_PATHS, _MOST_DRAWS, _MOST_QUANTILES = 100_000, 10_000, 10**7, 1000


@dataclasses.dataclass(frozen=True)
class Request:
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


def tail_level(level: float) -> float:
    if number_between("level", level, 0, 1) > 0.5:
        raise InputError(f"level is the tail's probability, so use {1 - level:.3g}, not {level}")
    return float(level)


def is_return(model: InnerModel | None) -> bool:
    """Whether a loss means something: where a model does not say, whether zero is near the middle."""
    if model is None or model.is_return is not None:
        return bool(model and model.is_return)
    y = model.observed()
    return y is not None and bool(
        (np.abs(np.nanmean(y, axis=0)) < 0.35 * np.nanstd(y, axis=0)).all()
    )


def has_classes(model: InnerModel | None) -> bool:
    return isinstance(model, Regression) and "outcomes" in model.options


def _require_room(fit: InnerFit, asked: Request) -> None:
    model, particles = fit.job("forecast").model, fit.results.log_weights.size
    values = whole_number("horizon", asked.horizon, 1) * len(model.outcome_names())
    if model.most_paths:
        # Its paths are made in NumPy, all at once.
        held = min(particles, model.most_paths * asked.paths // Request.paths) * 6 * values
    else:
        # Each step's table sorts its draws, and a portfolio's gains take three more arrays.
        copies = 1 if asked.weights is None else 4
        held = particles * (asked.paths * (copies * values + 10) + 3 * values)
    require_memory(8 * held, f"a horizon of {asked.horizon:,} with so many paths")
    whole_number("horizon", asked.horizon, 1, _LONGEST_HORIZON)


def _simulated(fit: InnerFit, asked: Request) -> tuple[Floats, Floats]:
    """(horizon, outcomes, groups, draws), and the draws' weights."""
    _require_room(fit, asked)
    model, horizon, paths = fit.job("forecast").model, asked.horizon, asked.paths
    outcomes, (groups, particles) = len(model.outcome_names()), fit.results.log_weights.shape
    most = (model.most_paths or 0) * paths // Request.paths
    rows = model.future_rows(horizon, asked.exog)
    seed = fit.results.seed if asked.seed is None else whole_number("seed", asked.seed, 0)
    key = stream_key(seed, "forecast")
    if asked.given is not None:
        draws = conditional_paths(fit, rows, asked.given, most, seed)
    elif model.most_paths:
        theta = some_theta(fit, most)
        engine = model.at(theta.reshape(len(theta), -1), cpu(), "double")[0]
        draws = model.paths(engine, rows, 0, model.size, key).reshape(horizon, outcomes, groups, -1)
    else:
        population = fit.population(asked.device, "forecast", seed)
        population.refresh_natural()
        whole = np.empty((horizon, outcomes, groups, paths, particles))
        for path in range(paths):
            whole[:, :, :, path] = model.paths(
                population.engine, rows, path * horizon, model.size, key
            )
        draws = whole.reshape(horizon, outcomes, groups, -1)
    if asked.cumulative:
        np.cumsum(draws, axis=0, out=draws)
    if model.most_paths:
        return draws, np.full(draws.shape[2:], 1 / draws.shape[3])
    return draws, np.tile(normalised(fit.results.log_weights), paths) / paths


def joint_paths(fit: InnerFit, asked: Request, count: int) -> "xarray.DataArray":
    """Equally likely, and taken evenly from the groups."""
    import xarray

    model, count = fit.job("paths").model, whole_number("draws", count, 1, _MOST_DRAWS)
    values = whole_number("horizon", asked.horizon, 1) * len(model.outcome_names())
    require_memory(24 * count * (values + 2), f"{count:,} paths of {asked.horizon:,} steps")
    each = math.ceil(count / fit.results.log_weights.size)
    each = math.ceil(Request.paths * count / model.most_paths) if model.most_paths else each
    draws, weights = _simulated(fit, dataclasses.replace(asked, paths=each))
    cumulative = weights.ravel().cumsum()
    chosen = cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1])
    labels = {"step": np.arange(1, len(draws) + 1), "series": list(model.outcome_names())}
    return xarray.DataArray(
        np.moveaxis(draws.reshape(*draws.shape[:2], -1)[..., chosen], 2, 0),
        labels,
        ("draw", "step", "series"),
    )


def _of_a_portfolio(
    model: InnerModel, draws: Floats, weights: Floats, asked: Request
) -> pd.DataFrame:
    """With each series' share of the expected shortfall: its mean loss in the portfolio's tail."""
    gains = Portfolio.of(model, asked.weights, asked.percent).gains(draws, -1)
    total = gains.sum(axis=1, keepdims=True)
    table, parts = _table(model, total, weights, asked, is_portfolio=True), []
    for own, whole, (_, row) in zip(gains, total[:, 0], table.iterrows(), strict=True):
        in_tail = np.where(weights > 0, whole <= -row["value_at_risk"], 0) * weights
        losses = -(np.where(in_tail > 0, own, 0) * in_tail).sum(axis=2)
        shares = losses.sum(axis=1) / losses.sum()
        errors = (
            standard_error(losses - shares[:, None] * losses.sum(axis=0))
            / losses.sum(axis=0).mean()
        )
        errors = np.hypot(
            errors * row["expected_shortfall"], shares * row["expected_shortfall_nse"]
        )
        pairs = zip(shares * row["expected_shortfall"], errors, strict=True)
        parts.append(
            with_nse(
                {
                    f"contribution[{name}]": pair
                    for name, pair in zip(model.outcome_names(), pairs, strict=True)
                }
            )
        )
    return table.join(pd.DataFrame(parts, table.index))


def _table(
    model: InnerModel, draws: Floats, weights: Floats, asked: Request, is_portfolio: bool = False
) -> pd.DataFrame:
    if asked.weights is not None and not is_portfolio:
        return _of_a_portfolio(model, draws, weights, asked)
    level, names, table = tail_level(asked.level), model.outcome_names()[: draws.shape[1]], []
    probabilities = [
        number_between("a quantile", q, 0, 1) for q in np.ravel(asked.quantiles).tolist()
    ]
    for row, values in enumerate(draws.reshape(-1, *draws.shape[2:])):
        if not (np.abs(values[weights > 0]) < 1e150).all():
            raise InputError(
                f"simulated paths overflow by step {row // len(names) + 1}: the posterior allows "
                "explosive parameters. Use a shorter horizon, more data or a tighter prior"
            )
        sample = WeightedDraws(values, weights)
        worst, worst_nse = sample.quantile(level)
        figures = {"mean": sample.mean(), "volatility": sample.sd()}
        figures |= {
            f"q{probability:g}": sample.quantile(probability) for probability in probabilities
        }
        if (
            is_portfolio
            or is_return(model)
            or (isinstance(model, Compiled) and model.always_gives_risk)
        ):
            figures |= dict(zip(RISK, [(-worst, worst_nse), sample.shortfall(level)], strict=True))
        table.append(with_nse(figures))
    index = pd.RangeIndex(1, len(draws) + 1, name="step")
    if len(names) > 1:
        index = pd.MultiIndex.from_product([index, names], names=["step", "outcome"])
    return pd.DataFrame(table, index=index)


def _of_classes(fit: InnerFit, model: Regression, asked: Request) -> pd.DataFrame:
    """The probabilities. Programs may read the usual columns too, which are NaN where meaningless."""
    draws, weights = _simulated(fit, dataclasses.replace(asked, cumulative=False))
    labels = labels_of(model)
    are_numbers = all(isinstance(label, int) for label in labels)
    if are_numbers:
        draws = np.array(labels, float)[draws.astype(int)]
    table = _table(model, draws.cumsum(axis=0) if asked.cumulative else draws, weights, asked)
    table.loc[:, table.columns.str.startswith(RISK if are_numbers or len(labels) == 2 else "")] = (
        np.nan
    )
    return class_probabilities(fit, model.future_rows(asked.horizon, asked.exog)).join(table)


def _require_valid(asked: Request) -> None:
    """Before anything is simulated."""
    tail_level(asked.level)
    whole_number("paths", asked.paths, 1, _MOST_PATHS)
    if (count := np.size(asked.quantiles)) > _MOST_QUANTILES:
        raise InputError(f"there are {count:,} quantiles, and the limit is {_MOST_QUANTILES:,}")


def forecast(fit: InnerFit, asked: Request) -> pd.DataFrame:
    model = fit.job("forecast").model
    _require_valid(asked)
    if isinstance(model, Regression) and has_classes(model):
        return _of_classes(fit, model, asked)
    return _table(model, *_simulated(fit, asked), asked)


def _order_of_series(model: InnerModel, first: InnerModel) -> list[int]:
    """Where `model` has each series of `first`. Their data tell, since an array has no names."""
    names, wanted = model.outcome_names(), first.outcome_names()
    own, other = model.observed(), first.observed()
    if len(names) == len(wanted) == 1:
        return [0]
    if own is not None and other is not None and own.shape[1] == len(names) == len(wanted):
        return [int(np.nansum(abs(own - series[:, None]), axis=0).argmin()) for series in other.T]
    if set(names) != set(wanted):
        raise InputError(
            f"one model forecasts {', '.join(wanted)} and another {', '.join(names)}, so they "
            "cannot be averaged"
        )
    return [names.index(name) for name in wanted]


def averaged(fits: Sequence[InnerFit], asked: Request) -> pd.DataFrame:
    """The mixture of the models' predictive distributions, weighted by their probabilities."""
    _require_valid(asked)
    log_ml, nse = np.array([dataclasses.astuple(f.results.estimates.evidence)[:2] for f in fits]).T
    chances = softmax(log_ml)
    model, *_ = models = [fit.job("forecast").model for fit in fits]
    if any(map(has_classes, models)):
        tables = [forecast(fit, asked).filter(like="probability_") for fit in fits]
        if any(set(table) != set(tables[0]) for table in tables):
            raise InputError(
                "the models do not name the same classes, so their forecasts cannot be averaged"
            )
        tables = [table[tables[0].columns] for table in tables]
        found = pd.DataFrame(np.tensordot(chances, tables, 1), tables[0].index, tables[0].columns)
        for name in tables[0].columns[::2]:
            spreads = [(t[name] - found[name]) * e for t, e in zip(tables, nse, strict=True)]
            errors = np.hypot(spreads, [table[f"{name}_nse"] for table in tables])
            found[f"{name}_nse"] = np.linalg.norm(chances[:, None] * errors, axis=0)
        return found
    kept: list[int] = np.flatnonzero(chances > 1e-9).tolist()
    orders = [_order_of_series(models[i], model) for i in kept]
    parts = [_simulated(fits[i], asked) for i in kept]
    groups, rng = min(len(weights) for _, weights in parts), np.random.default_rng(0)
    # Each group has its own probabilities, spread so that their error shows in the NSE.
    scores = ndtri((np.arange(groups) + 0.5) / groups)
    shocks = np.array([nse[i] * np.sqrt(groups) * rng.permutation(scores) for i in kept])
    shares = chances[kept, None] * (1 + shocks - chances[kept] @ shocks).clip(0)
    shares /= shares.sum(axis=0)
    copies = 2 if asked.weights is None else 4
    require_memory(copies * sum(part.nbytes for part, _ in parts), "the average of these forecasts")
    draws = np.concatenate(
        [part[:, order, :groups] for (part, _), order in zip(parts, orders, strict=True)], axis=3
    )
    weights = np.hstack(
        [w[:groups] * share[:, None] for (_, w), share in zip(parts, shares, strict=True)]
    )
    return _table(model, draws, weights, asked)
