"""Simulates a VAR's future, given the future values of some of its series."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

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

from .analysis import posterior_draws
from .draws import CHUNK_VALUES, Draws
from .identification import series_indices

if TYPE_CHECKING:
    from .likelihood import VARLikelihood

# Each draw factorises a matrix with a column for each fixed value, so their number is limited.
_MOST_FIXED_VALUES = 1000
# That matrix has a row for each shock up to the last fixed step, so this is limited too.
_FURTHEST_STEP = 250
_USE_A_LIST = "Give the path as a list from step 1 on, with NaN for a free step"


def simulate_given(
    model: VARLikelihood, fit: InnerFit, rows: Floats, given: Any, most: int, seed: int
) -> Floats:
    """Returns up to `most` paths through the rows to come, as (steps, series, groups, draws).

    For each draw of the coefficients, the shocks are drawn given the fixed values (Waggoner and
    Zha, 1999). That is a free draw of the shocks, plus the least change that meets those values.
    """
    targets = _read_targets(given, model.outcomes, model.dates, len(rows))
    is_fixed = np.isfinite(targets)
    fixed_steps, fixed_series = np.nonzero(is_fixed)
    steps, count = int(fixed_steps.max(initial=0)) + 1, len(model.outcomes)
    if len(fixed_steps) > _MOST_FIXED_VALUES or steps > _FURTHEST_STEP:
        raise InputError(
            f"given fixes {len(fixed_steps):,} values, up to step {steps:,}, and the limit is "
            f"{_MOST_FIXED_VALUES:,} values within {_FURTHEST_STEP:,} steps"
        )
    work = max(len(fixed_steps), count) * steps * count  # The values in one draw's matrix.
    require_memory(48 * max(work, CHUNK_VALUES), "that path in given")

    draws, rng = posterior_draws(
        model, fit, "given=", targets.size, most=most, work=work, seed=seed
    )
    shocks = rng.standard_normal((len(draws), *targets.shape))
    if is_fixed.any():
        gaps = (targets - draws.simulate(rows, shocks))[:, fixed_steps, fixed_series]
        chunks = min(math.ceil(len(draws) * work / CHUNK_VALUES), len(draws))
        for chunk in np.array_split(np.arange(len(draws)), chunks):
            shocks[chunk, :steps] += _least_change(
                draws.take(chunk), fixed_steps, fixed_series, gaps[chunk]
            )
    paths = np.where(is_fixed, targets, draws.simulate(rows, shocks))
    groups = len(fit.results.log_weights)
    return np.moveaxis(paths, 0, 2).reshape(*targets.shape, groups, -1)


def _least_change(
    draws: Draws, fixed_steps: np.ndarray, fixed_series: np.ndarray, gaps: Floats
) -> Floats:
    """Returns the smallest change in the shocks that closes the gaps: (draws, steps, shocks).

    `gaps` is (draws, fixed values), and says how far each path falls short of each fixed value.
    """
    steps = int(fixed_steps.max()) + 1
    delays = fixed_steps[:, None] - np.arange(steps)
    # These are the effects of each shock on each fixed value: (draws, fixed values, steps, shocks).
    responses = draws.responses(draws.roots, steps).swapaxes(2, 3)
    effects = responses[:, delays.clip(0), fixed_series[:, None]]
    effects *= (delays >= 0)[..., None]  # A later shock has no effect on an earlier value.
    effects *= draws.future_volatility(steps)[:, None, :, None]
    # Normal equations would lose the digits of a long path with a root above one, so we use QR.
    basis, upper = np.linalg.qr(effects.reshape(len(gaps), len(fixed_steps), -1).swapaxes(1, 2))
    change = basis @ np.linalg.solve(upper.swapaxes(1, 2), gaps[..., None])
    return np.asarray(change.reshape(len(gaps), steps, -1))


def _read_targets(
    given: Any, names: tuple[str, ...], sample_dates: pd.DatetimeIndex | None, horizon: int
) -> Floats:
    """Returns `given` as (horizon, series), with NaN for a free value.

    A path with dates is placed by them, and any other starts at step 1.
    """
    paths = _paths_by_name(given, names)
    columns = series_indices(names, [name for name, _ in paths], "given")
    targets = np.full((horizon, len(names)), np.nan)
    for column, (name, path) in zip(columns, paths, strict=True):
        table = finite_table(path, f"given's {name}", allow_missing=True)
        if min(table.shape) > 1:
            raise InputError(f"given's {name} must be one path, not of shape {table.shape}")
        values, dates = table.ravel(), dates_of(path)
        steps = np.arange(1, len(values) + 1)
        if dates is not None:
            steps = _steps_ahead(dates, sample_dates)
        is_fixed = np.isfinite(values)
        _require_within_horizon(
            name, steps[is_fixed], None if dates is None else dates[is_fixed], horizon
        )
        targets[steps[is_fixed] - 1, column] = values[is_fixed]
    return targets


def _paths_by_name(given: Any, names: tuple[str, ...]) -> list[tuple[Any, Any]]:
    """Returns each name with its path. A path keeps its own index, since their dates may differ."""
    if isinstance(given, Mapping):
        return [
            (name, pd.Series(path) if isinstance(path, Mapping) else as_pandas(path))
            for name, path in given.items()
        ]
    table = row_as_table(as_pandas(as_table(given, "given")), names)
    if np.ndim(table) not in (1, 2):
        raise InputError(f'given must hold paths by name, as in {{"{names[0]}": [1, 2]}}')
    return list(pd.DataFrame(table).items())


def _require_within_horizon(
    name: str, steps: np.ndarray, dates: pd.DatetimeIndex | None, horizon: int
) -> None:
    """Refuses a value that is fixed within the sample, or beyond the horizon."""
    is_outside = (steps < 1) | (steps > horizon)
    if not is_outside.any():
        return
    first = is_outside.argmax()
    when = f"step {steps[first]:,}" if dates is None else date_text(dates[first])
    if steps[first] < 1:
        raise InputError(
            f"given fixes {name} at {when}, which is not after the sample; give only the rows "
            "that follow it"
        )
    raise InputError(
        f"given fixes {name} at {when}, but the horizon is {horizon:,}; that path needs "
        f"{steps.max():,}"
    )


def _steps_ahead(dates: pd.DatetimeIndex, sample_dates: pd.DatetimeIndex | None) -> np.ndarray:
    """Returns each date's step, where the period after the sample is step 1."""
    if dates.hasnans:
        raise InputError(f"the date of given at position {dates.isna().argmax()} is missing")
    if sample_dates is None:
        raise InputError(f"given has dates, but the fit's data have none. {_USE_A_LIST}")
    period = step_of(sample_dates) or business_days(sample_dates)
    if not period:
        raise InputError(f"given has dates, but the sample's are not evenly spaced. {_USE_A_LIST}")
    steps = np.asarray(period.places(dates) - period.places(sample_dates[-1:]))

    if period.unit == "business day":
        weekends = dates[dates.day_of_week > 4]
        if len(weekends):
            raise InputError(f"given has {date_text(weekends[0])}, but the sample has no weekends")
        # A weekday that the path skips might be a holiday, which would not count as a step.
        has_holidays = (np.diff(period.places(sample_dates)) > 1).any()
        if has_holidays and len(np.unique(steps[steps > 0])) < steps.max():
            raise InputError(
                "given skips a weekday, and the sample has holidays, so its steps cannot be "
                f"counted. {_USE_A_LIST}"
            )
    repeated = dates[pd.Index(steps).duplicated()]
    if len(repeated):
        raise InputError(f"given has two rows in the period of {date_text(repeated[0])}")
    return steps
