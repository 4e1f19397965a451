"""A VAR's paths, given the future values of some of its series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, dates_of
from seqpost._data.frames import as_pandas
from seqpost._data.labels import as_table, row_as_table
from seqpost._data.series import finite_table
from seqpost._data.steps import business_days, step_of
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._native.hardware import require_memory
from seqpost._sampler.run.inner_fit import InnerFit

from .draws import Draws
from .structural import autoregression_of, coefficient_draws, places_of

# `given` may fix this many values, and reach this many steps ahead.
_MOST_GIVEN, _FURTHEST_STEP = 1000, 250
# Draws are conditioned so many values at a time.
_CHUNK_VALUES = 1 << 22


def _paths_by_name(given: Any, names: tuple[str, ...]) -> list[tuple[Any, Any]]:
    """Each path keeps its own index, since they need not cover the same dates."""
    if isinstance(given, Mapping):
        return [
            (name, pd.Series(path) if isinstance(path, Mapping) else as_pandas(path))
            for name, path in given.items()
        ]
    table = row_as_table(as_pandas(as_table(given, "given")), names)
    if np.ndim(table) not in (1, 2):
        raise InputError(f'given must hold paths by name, as in {{"{names[0]}": [1, 2]}}')
    return list(pd.DataFrame(table).items())


def _steps_ahead(dates: pd.DatetimeIndex, sample: pd.DatetimeIndex | None) -> np.ndarray:
    """Each date's step, where the period after the sample is step 1."""
    by_position = "Give the path as a list from step 1 on, with NaN for a free step"
    if dates.hasnans:
        raise InputError(f"the date of given at position {dates.isna().argmax()} is missing")
    if sample is None:
        raise InputError(f"given has dates, but the fit's data have none. {by_position}")
    if not (step := step_of(sample) or business_days(sample)):
        raise InputError(f"given has dates, but the sample's are not evenly spaced. {by_position}")
    steps = np.asarray(step.places(dates) - step.places(sample[-1:]))
    if step.unit == "business day":
        if (is_weekend := dates.day_of_week > 4).any():
            raise InputError(
                f"given has {date_text(dates[is_weekend][0])}, but the sample has no weekends"
            )
        has_holidays = (np.diff(step.places(sample)) > 1).any()
        if has_holidays and len(np.unique(steps[steps > 0])) < steps.max():
            raise InputError(
                "given skips a weekday, and the sample has holidays, so its steps cannot be "
                f"counted. {by_position}"
            )
    if (is_repeated := pd.Index(steps).duplicated()).any():
        raise InputError(f"given has two rows in the period of {date_text(dates[is_repeated][0])}")
    return steps


def _conditions(
    given: Any, names: tuple[str, ...], sample: pd.DatetimeIndex | None, horizon: int
) -> Floats:
    """(horizon, series), with NaN for a free value. A dated path goes by date, and others by position."""
    paths, wanted = _paths_by_name(given, names), np.full((horizon, len(names)), np.nan)
    columns = places_of(names, [name for name, _ in paths], "given")
    for column, (name, path) in zip(columns, paths, strict=True):
        values = finite_table(path, f"given's {name}", allow_missing=True)
        if min(values.shape) > 1:
            raise InputError(f"given's {name} must be one path, not of shape {values.shape}")
        values, dates = values.ravel(), dates_of(path)
        steps = np.arange(1, len(values) + 1) if dates is None else _steps_ahead(dates, sample)
        is_fixed = np.isfinite(values)
        for row in np.flatnonzero(is_fixed & ((steps < 1) | (steps > horizon)))[:1]:
            when = f"step {steps[row]:,}" if dates is None else date_text(dates[row])
            if steps[row] < 1:
                raise InputError(
                    f"given fixes {name} at {when}, which is not after the sample; give only the "
                    "rows that follow it"
                )
            raise InputError(
                f"given fixes {name} at {when}, but the horizon is {horizon:,}; that path needs "
                f"{steps[is_fixed].max():,}"
            )
        wanted[steps[is_fixed] - 1, column] = values[is_fixed]
    return wanted


def _correction(draws: Draws, at: np.ndarray, series: np.ndarray, gaps: Floats) -> Floats:
    """The least change in the shocks that closes these (draws, conditions) gaps."""
    steps = int(at.max()) + 1
    since = at[:, None] - np.arange(steps)
    # How each condition moves with each shock: (draws, conditions, steps, shocks).
    effects = draws.responses(draws.roots, steps).swapaxes(2, 3)[:, since.clip(0), series[:, None]]
    effects *= (since >= 0)[..., None]
    effects *= draws.volatility(draws.done, draws.done + steps)[:, None, :, None]
    # Normal equations would lose the digits of a long path with a root above one.
    basis, upper = np.linalg.qr(effects.reshape(len(gaps), len(at), -1).swapaxes(1, 2))
    change = basis @ np.linalg.solve(upper.swapaxes(1, 2), gaps[..., None])
    return np.asarray(change.reshape(len(gaps), steps, -1))


def conditional_paths(fit: InnerFit, rows: Floats, given: Any, most: int, seed: int) -> Floats:
    """Shocks are drawn given the path, for each draw of the coefficients (Waggoner and Zha, 1999).

    The result is (steps, series, groups, draws), with `most` draws in all or fewer.
    """
    model = autoregression_of(fit, "given=")
    wanted = _conditions(given, model.outcomes, model.dates, len(rows))
    at, series = np.nonzero(np.isfinite(wanted))
    steps = int(at.max(initial=0)) + 1
    if len(at) > _MOST_GIVEN or steps > _FURTHEST_STEP:
        raise InputError(
            f"given fixes {len(at):,} values, up to step {steps:,}, and the limit is "
            f"{_MOST_GIVEN:,} values within {_FURTHEST_STEP:,} steps"
        )
    each = max(len(at), wanted.shape[1]) * steps * wanted.shape[1]
    require_memory(48 * max(each, _CHUNK_VALUES), "that path in given")
    draws, rng = coefficient_draws(fit, "given=", wanted.size, most, seed, work=each)
    shocks = rng.standard_normal((len(draws.roots), *wanted.shape))
    if len(at):
        gaps = (wanted - draws.paths(rows, shocks))[:, at, series]
        chunks = min(-(-len(gaps) * each // _CHUNK_VALUES), len(gaps))
        for own in np.array_split(np.arange(len(gaps)), chunks):
            shocks[own, :steps] += _correction(draws.chosen(own), at, series, gaps[own])
    found = np.where(np.isfinite(wanted), wanted, draws.paths(rows, shocks))
    return np.moveaxis(found, 0, 2).reshape(*wanted.shape, len(fit.results.log_weights), -1)
