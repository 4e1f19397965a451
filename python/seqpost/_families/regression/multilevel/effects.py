"""Group effects, and survival curves."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.series import finite_column
from seqpost._ground.errors import InputError, number_between
from seqpost._sampler.run.inner_fit import InnerFit

from ..outcomes.censored import EVENT, Lifetimes
from ..predictions import ends, mean_of, predictor_of, regression_of, with_groups

_DRAWS, _TIMES = 8192, 100
# The most rows times times. Each point takes the quantiles of all the draws.
_MOST_POINTS = 1_000_000


def group_effects(fit: InnerFit, factor: str | None, level: float) -> pd.DataFrame:
    model, level = regression_of(fit, "group_effects"), number_between("level", level, 0, 1)
    if not (model.layout and model.layout.blocks):
        raise InputError(f"{model.name} has no group term, such as (1 | g)")
    factors = list(dict.fromkeys(block.factor for block in model.layout.blocks))
    if (factor := factors[0] if factor is None and len(factors) == 1 else factor) not in factors:
        raise InputError(f"name one of the factors, which are {', '.join(factors)}")
    (predictor, groups), tables = predictor_of(fit, "group_effects", _DRAWS), {}
    for block, effects in zip(model.layout.blocks, predictor.effects, strict=True):
        for column, draws in zip(block.columns, effects.swapaxes(0, 1), strict=True):
            if block.factor == factor:
                (mean, nse), (lower, upper) = mean_of(draws, groups), ends(draws, level)
                figures = {
                    "mean": mean,
                    "sd": draws.std(axis=1),
                    "nse": nse,
                    "lower": lower,
                    "upper": upper,
                }
                tables[column] = pd.DataFrame(figures, block.levels)
    return pd.concat(tables, names=["effect", factor])


def survival(fit: InnerFit, data: Any, times: Any, level: float, groups: str) -> pd.DataFrame:
    model, level = regression_of(fit, "survival"), number_between("level", level, 0, 1)
    if not isinstance(model, Lifetimes):
        raise InputError(f"survival curves are for sp.Survival, and this is a fit of {model.name}")
    people, index = model.rows_for(data, "data")
    # By its length alone, since a range may be too long to make.
    times = times.reshape(1) if isinstance(times, np.ndarray) and not times.ndim else times
    length = _TIMES + 1 if times is None else len(times) if isinstance(times, Sized) else 1
    if len(people) * length > _MOST_POINTS:
        raise InputError(
            f"{len(people):,} rows at {length:,} times make {len(people) * length:,} points, and the "
            f"limit is {_MOST_POINTS:,}. Ask for fewer times, or for the rows in parts"
        )
    grid = (
        np.linspace(0, model.rows[:, 0].max(), _TIMES + 1)
        if times is None
        else finite_column(times, "times")
    )
    if (grid < 0).any():
        raise InputError(f"times cannot be negative, and one is {grid.min():g}")
    rows = np.repeat(with_groups(model, people, groups), len(grid), axis=0)
    # The chance of outliving a time is the density of being censored then.
    rows[:, 0], rows[:, EVENT] = np.tile(np.maximum(grid, 1e-300), len(people)), 0
    rows[:, 1] = np.log(rows[:, 0])
    predictor, count = predictor_of(fit, "survival", _DRAWS, rows)
    chances = map(np.exp, predictor.by_row(rows, of_mean=False))
    table = np.hstack(
        [np.vstack([*mean_of(block, count), ends(block, level)]) for block in chances]
    )
    labels = pd.MultiIndex.from_product([index, grid], names=[index.name or "row", "time"])
    return pd.DataFrame(table.T, labels, ["survival", "nse", "lower", "upper"])
