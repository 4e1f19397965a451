"""A run's record as DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import count_through
from seqpost._ground.errors import InputError, number_between
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats, When
from seqpost._model.abilities import Grouped
from seqpost._model.inner import LONG_ARRAY
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.smc.statistics import normalised

from .quantiles import WeightedDraws

_MOST_PRIOR_VALUES, _MOST_SHOWN = 1 << 23, 60


def observation_index(size: int, dates: pd.DatetimeIndex | None) -> pd.Index:
    return pd.RangeIndex(1, size + 1, name="observation") if dates is None else dates


def moments(fit: InnerFit, at: When | None) -> pd.DataFrame:
    size, reports = fit.results.size, fit.results.reports
    count = size if at is None else count_through(at, fit.dates, size, "at")
    if (report := reports.get(count)) is None:
        known = ", ".join(map(fit.label, fit.report_counts))
        raise InputError(f"there are moments only at {known}; add {at!r} to report_at")
    return pd.DataFrame(report.table, report.names, ["mean", "sd", "nse", "rne"], copy=True)


def long_arrays(fit: InnerFit) -> dict[str, list[str]]:
    """The elements of each array that a summary of many parameters leaves out."""
    names, arrays = fit.results.reports[fit.results.size].names, dict[str, list[str]]()
    for name in names if len(names) > _MOST_SHOWN else ():
        arrays.setdefault(name.partition("[")[0], []).append(name)
    return {array: elements for array, elements in arrays.items() if len(elements) >= LONG_ARRAY}


def shown_names(fit: InnerFit) -> dict[str, str]:
    """The values that matter most, each with the label that a reader sees."""
    names = fit.results.reports[fit.results.size].names
    hidden = {name for elements in long_arrays(fit).values() for name in elements}
    labels = fit.model.captions if fit.model else {}
    return {
        name: labels.get(name, name) for name in [n for n in names if n not in hidden] or names[:4]
    }


def shown(fit: InnerFit, table: pd.DataFrame) -> pd.DataFrame:
    labels = shown_names(fit)
    return table[table.index.isin(labels)].rename(index=labels)


def equally_weighted(fit: InnerFit, values: Floats) -> Floats:
    """After an update the particles carry weights, so they are resampled systematically."""
    if not fit.results.log_weights.any():
        return values
    cumulative = normalised(fit.results.log_weights).cumsum(axis=1)
    points = (np.arange(cumulative.shape[1]) + 0.5) / cumulative.shape[1]
    chosen = np.array([row.searchsorted(points) for row in cumulative])
    return values[..., np.arange(len(chosen))[:, None], chosen]


def theta(fit: InnerFit) -> Floats:
    rows = equally_weighted(fit, fit.results.cloud[: len(fit.results.theta_names)])
    view = np.moveaxis(rows, 0, -1)
    view.flags.writeable = False
    return view


def some_theta(fit: InnerFit, most: int) -> Floats:
    """An even share of each group's particles, (dims, groups, draws), with one at least."""
    whole = theta(fit)
    each = min(max(most // len(whole), 1), whole.shape[1])
    return np.moveaxis(whole[:, np.arange(each) * whole.shape[1] // each], -1, 0)


def flat_theta(fit: InnerFit, most: int) -> Floats:
    """The same as (dims, draws), with the groups taking turns."""
    rows = some_theta(fit, most).swapaxes(1, 2)
    return rows.reshape(len(rows), -1)[:, :most]


def prior_values(fit: InnerFit, count: int) -> dict[str, Floats]:
    """Draws from the prior of the parameters that the fit reports."""
    model = fit.job("the prior").model
    count = min(count, _MOST_PRIOR_VALUES // model.prior.dims)
    with np.errstate(all="ignore"):
        return model.reported(
            model.natural(model.prior.draw(count, host_generator(fit.results.seed, "prior")))
        )


def with_nse(figures: dict[str, tuple[Any, Any]]) -> dict[str, Any]:
    return {
        n + end: v for n, pair in figures.items() for end, v in zip(("", "_nse"), pair, strict=True)
    }


def _weighted(fit: InnerFit) -> dict[str, WeightedDraws]:
    weights = normalised(fit.results.log_weights)
    return {name: WeightedDraws(values, weights) for name, values in fit.values.items()}


def quantiles(fit: InnerFit, probabilities: Any) -> pd.DataFrame:
    wanted = [number_between("a quantile", q, 0, 1) for q in np.ravel(probabilities).tolist()]
    rows = {
        name: with_nse({f"q{q:g}": draws.quantile(q) for q in wanted})
        for name, draws in _weighted(fit).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def hdi(fit: InnerFit, level: float) -> pd.DataFrame:
    level = number_between("level", level, 0, 1)
    rows = {
        name: with_nse(dict(zip(("lower", "upper"), draws.shortest(level), strict=True)))
        for name, draws in _weighted(fit).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def draws(fit: InnerFit) -> pd.DataFrame:
    shape = fit.results.log_weights.shape
    index = pd.MultiIndex.from_product(map(range, shape), names=["group", "particle"])
    return pd.DataFrame({k: equally_weighted(fit, v).ravel() for k, v in fit.values.items()}, index)


def predictive(fit: InnerFit) -> pd.DataFrame:
    """Power tempering sees no single observation, so there every value is NaN."""
    results, dates = fit.in_order, fit.dates
    columns = ["log_pl", "nse", "pit", "rss"]
    index = observation_index(results.size, dates)
    if len(results.predictive.observations) < results.size:
        return pd.DataFrame(np.nan, index=index, columns=columns)
    table = pd.DataFrame({name: getattr(results.predictive, name) for name in columns}, index=index)
    if not isinstance(fit.model, Grouped) or (units := fit.model.units()) is None:
        return table
    # The rows between two groups' own have no density, but may hold a change of draws.
    within = np.searchsorted(units, np.arange(len(table)))
    return (
        table.iloc[units]
        .set_axis(units.index)
        .assign(
            log_pl=np.bincount(within, table["log_pl"]),
            nse=np.sqrt(np.bincount(within, table["nse"] ** 2)),
        )
    )


def diagnostics(fit: InnerFit) -> pd.DataFrame:
    kinds = {"check": str, "at": int, "value": float, "limit": float, "passed": bool}
    rows = [(c.name, c.at, c.value, c.limit, c.passed) for c in fit.results.checks]
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def _mean_rne(rne: np.ndarray) -> np.ndarray:
    return pd.DataFrame(rne).mean(axis=1).to_numpy()


def cycles(fit: InnerFit) -> pd.DataFrame:
    results, dates = fit.results, fit.dates
    planned = results.design.cycles
    reached = np.array([cycle.position.stop for cycle in planned], int)
    counts = np.array([len(cycle.steps) for cycle in planned], int)
    ends = counts.cumsum()
    columns = {
        "observation": reached,
        **({} if dates is None else {"date": dates[reached - 1]}),
        "power": [cycle.position.power or 1.0 for cycle in planned],
        "rss": results.history.rss,
        "steps": counts,
        "acceptance": np.add.reduceat(results.history.acceptance, ends - counts) / counts,
        "rne": _mean_rne(results.history.rne[ends - 1]),
        "correlation": results.history.correlation,
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(planned) + 1, name="cycle"))


def steps(fit: InnerFit) -> pd.DataFrame:
    results = fit.results
    rows = [
        (number, cycle.position.stop, step.move, step.size)
        for number, cycle in enumerate(results.design.cycles, 1)
        for step in cycle.steps
    ]
    rne = results.history.rne
    statistics = {"acceptance": results.history.acceptance, "rne": _mean_rne(rne)}
    statistics |= {
        f"rne_{name}": rne[:, i] for i, name in enumerate(results.history.test_functions)
    }
    table = pd.DataFrame(rows, columns=["cycle", "observation", "move", "step_size"])
    table = pd.concat([table, pd.DataFrame(statistics)], axis=1)
    return table.set_axis(pd.RangeIndex(1, len(rows) + 1, name="step"))
