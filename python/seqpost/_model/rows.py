"""Evaluates a model's observations one by one, and lays out the rows of those to come."""

from typing import Any

import numpy as np

from seqpost import _core
from seqpost._data.labels import order_future_rows, select_model_columns
from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._native.hardware import cpu

from .inner import InnerModel


def by_observation(model: InnerModel, theta: Floats, of_cdf: bool = False) -> Floats:
    """Returns each observation's log density, or its distribution function, as (size, draws)."""
    draws = theta.shape[1]
    engine, likelihood = model.at(theta, cpu(), "double")
    if of_cdf and not likelihood.cdf_particles:
        raise InputError(f"{model.name} has no cdf")
    likelihood.cdf_particles = draws if of_cdf else 0
    array = _core.Array.cdf if of_cdf else _core.Array.densities
    values = np.empty((model.size, draws))
    for begin in range(0, model.size, _core.MAX_ROWS):
        end = min(begin + _core.MAX_ROWS, model.size)
        likelihood.view(begin, end)
        values[begin:end] = engine.read(array, 0, end - begin)[:, 0]
        likelihood.advance(begin, end)
    return values


def rows_to_come(model: InnerModel, labels: list[list[str]], count: int, exog: Any) -> Floats:
    """Returns `count` future rows: NaN for the outcomes, which are yet to be drawn, and then `exog`.

    `labels` has the names of each data argument's columns, with "" for a column that has none.
    """
    outcomes = len(model.outcome_names())
    column_names = [name for argument in labels for name in argument]
    regressor_count = len(column_names) - outcomes
    regressors = np.empty((count, 0))
    if exog is not None:
        exog = select_model_columns(exog, column_names[outcomes:], "exog")
        exog = order_future_rows(exog, model.dates, "exog", True)
        regressors = finite_table(exog, "exog")
    if regressors.shape != (count, regressor_count):
        message = f"{model.name} needs exog with {count} rows of {regressor_count} regressors"
        if exog is not None:
            message += f", not of shape {regressors.shape}"
        raise InputError(message)
    return np.column_stack([np.full((count, outcomes), np.nan), regressors])
