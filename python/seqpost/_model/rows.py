"""A model's observations one by one: the densities of those seen, and the rows of those to come."""

from typing import Any

import numpy as np

from seqpost import _core
from seqpost._data.labels import after_the_sample, by_name
from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._native.hardware import cpu

from .inner import InnerModel


def by_observation(model: InnerModel, theta: Floats, of_cdf: bool = False) -> Floats:
    """Each observation's log density, or its distribution function: (size, n)."""
    engine, likelihood = model.at(theta, cpu(), "double")
    likelihood.cdf_particles = theta.shape[1] * bool(of_cdf and likelihood.cdf_particles)
    if of_cdf and not likelihood.cdf_particles:
        raise InputError(f"{model.name} has no cdf")
    found, array = (
        np.empty((model.size, theta.shape[1])),
        _core.Array["cdf" if of_cdf else "densities"],
    )
    for begin in range(0, model.size, _core.MAX_ROWS):
        likelihood.view(begin, end := min(begin + _core.MAX_ROWS, model.size))
        found[begin:end] = engine.read(array, 0, end - begin)[:, 0]
        likelihood.advance(begin, end)
    return found


def rows_to_come(model: InnerModel, labels: list[list[str]], count: int, exog: Any) -> Floats:
    """Rows whose first values, the outcomes, are yet to be drawn."""
    drawn, names = len(model.outcome_names()), [name for part in labels for name in part]
    width, names = len(names), names[drawn:]
    given = np.empty((count, 0))
    if exog is not None:
        exog = after_the_sample(by_name(exog, names, "exog"), model.dates, "exog", True)
        given = finite_table(exog, "exog")
    if given.shape != (count, width - drawn):
        raise InputError(
            f"{model.name} needs exog with {count} rows of {width - drawn} regressors"
            + ("" if exog is None else f", not of shape {given.shape}")
        )
    return np.column_stack([np.full((count, drawn), np.nan), given])
