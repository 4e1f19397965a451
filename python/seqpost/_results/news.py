"""Splits the revision of a forecast among the figures that an update brought.

At given parameters a forecast is linear in the data, so its revision is a sum over the new figures
of a weight times the surprise in each (Banbura and Modugno, 2014). That sum is averaged over the new
posterior. The rest of the revision comes from the change in the posterior itself.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.future_dates import best_labels, label_text
from seqpost._data.ragged_edge import Rows, edge_start
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats
from seqpost._native.hardware import require_memory
from seqpost._sampler.run.inner_fit import InnerFit

from .abilities import ForecastsConditionally
from .available import model_with
from .conditioning import Conditions, LinearSystem, conditional_paths
from .forecast import Request
from .same_fit import log_ml_of, require_made_from
from .scenarios import parameters_by_group
from .tables import as_believed, with_nse

EARLIER, PARAMETERS, NEW = "earlier forecast", "parameters", "new forecast"
# Each new figure takes a path of its own, from every draw of the parameters.
_MOST_FIGURES = 500
_LONGEST_HORIZON = 1000
# The entry in the table's `attrs` by which a report knows whose news it is.
_OWNER = "fit_log_ml"


class _Release(NamedTuple):
    """What was known before an update and after it, from row `first` to the horizon, or else NaN."""

    first: int
    rows: Floats
    before: Floats
    after: Floats

    @property
    def figures(self) -> tuple[np.ndarray, ...]:
        """The step and the series of each new figure."""
        return np.nonzero(np.isfinite(self.after) & np.isnan(self.before))

    def system(self, fit: InnerFit, theta: Floats, rng: np.random.Generator) -> LinearSystem:
        model = model_with(ForecastsConditionally, fit, "news")
        return model.linear_system(theta, self.first, self.rows, model.outcome_names(), [], rng)

    def expected(self, system: LinearSystem) -> Floats:
        """Returns the means given the earlier data, as (steps, series, draws, 1)."""
        conditions = Conditions(np.isfinite(self.before), self.before[..., None, None])
        return conditional_paths(system, conditions, 1, None)

    def effects(self, system: LinearSystem, expected: Floats) -> Floats:
        """Returns what each figure adds if the others are as expected: (steps, series, draws, figures)."""
        steps, series = self.figures
        values = np.repeat(expected, len(steps), axis=3)
        values[steps, series, :, np.arange(len(steps))] = self.after[steps, series, None]
        conditions = Conditions(np.isfinite(self.after), values)
        return conditional_paths(system, conditions, len(steps), None) - expected


def news(
    fit: InnerFit, earlier: InnerFit, horizon: int, exog: Any, seed: int | None
) -> pd.DataFrame:
    """Returns the table of `Fit.news`."""
    model = model_with(ForecastsConditionally, fit, "news")
    release = _read_release(
        fit, earlier, whole_number("horizon", horizon, 1, _LONGEST_HORIZON), exog
    )
    seed = fit.results.seed if seed is None else whole_number("seed", seed, 0)

    # Every array has the groups on its last axis. Both fits take the same random numbers, so that
    # most of the noise cancels from the change between them.
    old_means = np.stack(
        [
            release.expected(release.system(earlier, theta, rng)).mean(axis=2)
            for theta, rng in parameters_by_group(earlier, Request.paths, seed)
        ],
        axis=-1,
    )
    by_group = []
    for theta, rng in parameters_by_group(fit, Request.paths, seed):
        values = release.after.size * theta.shape[1] * len(release.figures[0])
        require_memory(32 * values, "the news in so many figures")
        system = release.system(fit, theta, rng)
        expected = release.expected(system)
        by_group.append(
            np.concatenate([expected, release.effects(system, expected)], 3).mean(axis=2)
        )
    means, effects = np.split(np.stack(by_group, axis=-1), [1], axis=2)

    parts = [
        _estimate(old_means),
        _estimate(effects),
        _difference(means, old_means),
        _estimate(means + effects.sum(axis=2, keepdims=True)),
    ]
    table = _table(model, release, np.concatenate(parts, axis=3), _estimate(means)[..., 0], horizon)
    table.attrs[_OWNER] = log_ml_of(fit)
    return as_believed(earlier, as_believed(fit, table))


def require_news_of(fit: InnerFit, table: Any) -> None:
    """Raises unless the table, or some of its rows, came from this fit's `news`."""
    is_news = isinstance(table, pd.DataFrame) and table.index.names[1:] == ["outcome", "source"]
    if not is_news or _OWNER not in table.attrs:
        raise InputError("news must be a table that fit.news returned")
    require_made_from([fit], [table.attrs[_OWNER]], "news was computed")


def _estimate(by_group: Floats) -> Floats:
    """Returns the mean over the groups and its NSE, along a new first axis."""
    return np.array([by_group.mean(axis=-1), standard_error(by_group)])


def _difference(new: Floats, old: Floats) -> Floats:
    """Returns `_estimate` of a difference. A group's draws in one fit may be tied to those in the other."""
    if new.shape == old.shape:
        return _estimate(new - old)
    (new_mean, new_nse), (old_mean, old_nse) = _estimate(new), _estimate(old)
    # With no pairs to show how the two errors go together, their sum is the safe bound.
    return np.array([new_mean - old_mean, new_nse + old_nse])


def _read_release(fit: InnerFit, earlier: InnerFit, horizon: int, exog: Any) -> _Release:
    """Lines up the two fits' data, and requires the new to continue the old."""
    model, old_model = (model_with(ForecastsConditionally, one, "news") for one in (fit, earlier))
    names = [one.results.design.model.name for one in (fit, earlier)]
    # A hidden path may have gained a parameter for each new row.
    has_parameters = set(earlier.results.theta_names) <= set(fit.results.theta_names)
    has_same_series = model.outcome_names() == old_model.outcome_names()
    if names[0] != names[1] or not (has_parameters and has_same_series):
        raise InputError("news needs an earlier fit of the same model, with the same series")
    new, old = model.published(), old_model.published()
    if not _continues(new, old):
        raise InputError(
            "news needs an earlier fit whose data this one's continue, as after an update, but "
            "this one lacks or revises some of that one's values"
        )
    # The earlier forecast is made from this fit's regressors, so they must be that one's too.
    whole_rows = (Rows(one.rows_from(0), None) for one in (model.as_known_to(old_model), old_model))
    if not _continues(*whole_rows):
        raise InputError("news needs an earlier fit with the same regressors, at the same values")
    first = edge_start(old.values)
    after = np.pad(new.values[first:], [(0, horizon), (0, 0)], constant_values=np.nan)
    before = np.full(after.shape, np.nan)
    before[: len(old.values) - first] = old.values[first:]
    rows = np.vstack([model.rows_from(first), fit.job("news").model.future_rows(horizon, exog)])
    release = _Release(first, rows, before, after)
    count = len(release.figures[0])
    if not 0 < count <= _MOST_FIGURES:
        raise InputError(
            f"news takes from 1 to {_MOST_FIGURES} new figures, and this fit has {count:,} that the "
            "earlier one lacks"
        )
    return release


def _continues(new: Rows, old: Rows) -> bool:
    start = new.part(slice(len(old.values)))
    if start.values.shape != old.values.shape:
        return False
    if start.dates is not None and old.dates is not None and not start.dates.equals(old.dates):
        return False
    # An update lets pass a change this small, as rounding.
    is_same = abs(start.values - old.values) <= 1e-3 * np.nanstd(old.values, axis=0)
    return bool((is_same | np.isnan(old.values)).all())


def _table(
    model: ForecastsConditionally, release: _Release, parts: Floats, expected: Floats, horizon: int
) -> pd.DataFrame:
    """Lays out `parts`, which is (value and NSE, steps, series, sources), for each value still unknown."""
    known, count = model.published(), len(release.after)
    labels = best_labels(known.dates, range(horizon - count + 1, horizon + 1))
    steps, series = release.figures
    figures = [
        f"{model.outcome_names()[column]}, {label_text(labels[step])}"
        for step, column in zip(steps, series, strict=True)
    ]
    sources = [EARLIER, *figures, PARAMETERS, NEW]
    is_open = np.isnan(release.after)
    is_open[: edge_start(known.values) - release.first] = False
    open_steps, open_series = np.nonzero(is_open)

    def beside_figures(values: Floats) -> Floats:
        return np.tile(np.pad(values, (1, 2), constant_values=np.nan), len(open_steps))

    columns = with_nse({"mean": tuple(parts[:, is_open].reshape(2, -1))})
    columns["published"] = beside_figures(release.after[steps, series])
    columns |= with_nse({"expected": tuple(map(beside_figures, expected[:, steps, series]))})
    # With these codes pandas takes the index as sorted, though each level keeps its own order.
    codes = [
        open_steps.repeat(len(sources)),
        open_series.repeat(len(sources)),
        np.tile(np.arange(len(sources)), len(open_steps)),
    ]
    levels = [labels, pd.Index(model.outcome_names()), pd.Index(sources)]
    return pd.DataFrame(
        columns, pd.MultiIndex(levels, codes, names=[labels.name, "outcome", "source"])
    )


def side_by_side(at_date: pd.DataFrame) -> pd.DataFrame:
    """Returns one date's part of the table of `news`, with a column and its NSE for each series."""
    parts = at_date.droplevel(0).groupby(level=0, sort=False)
    figures = {
        str(name): (part["mean"].droplevel(0), part["mean_nse"].droplevel(0))
        for name, part in parts
    }
    return pd.DataFrame(with_nse(figures))
