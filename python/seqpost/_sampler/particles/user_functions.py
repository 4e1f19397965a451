"""Evaluates what a fit reports: its parameters, the model's functions of interest, and the user's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._core import Array, Engine
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Functions
from seqpost._model.abilities import HasRegimes
from seqpost._model.inner import InnerModel
from seqpost._priors.names import Parameters, Shapes, element_names, join_names


def read_reported_rows(model: InnerModel, engine: Engine) -> Floats:
    """Returns the natural parameters, which must be up to date, and then the model's functions."""
    rows = engine.read(Array.natural, 0, len(model.prior.names))
    if not model.functions:
        return rows
    engine.interest(False)
    return np.concatenate([rows, engine.read(Array.functions, 0, len(model.functions))])


def reported_values(
    model: InnerModel, rows: Floats, functions: Functions, weights: Floats | None
) -> dict[str, Floats]:
    """Returns every reported quantity by name, from one target's `read_reported_rows`.

    Given `weights`, the user's `functions` are spared the particles that have none.
    """
    count = len(model.prior.names)
    natural = dict(zip(model.prior.names, rows[:count], strict=True))
    with np.errstate(all="ignore"):
        values = dict(model.reported(natural))
    values |= dict(zip(model.functions, rows[count:], strict=True))
    if taken := values.keys() & functions.keys():
        raise InputError(f"the model already reports {', '.join(sorted(taken))}; rename it")
    if isinstance(model, HasRegimes):
        values = model.relabelled(values)
    return values | _function_values(functions, natural | values, model.prior.shapes, weights)


def _function_values(
    functions: Functions, arguments: dict[str, Floats], shapes: Shapes, weights: Floats | None
) -> dict[str, Floats]:
    """Returns each element of each function by name. All the arrays are (groups, particles)."""
    if functions and weights is not None:
        # A draw without weight may be so wild that a function fails on it. So its group's heaviest
        # draw stands in for it.
        heaviest = weights.argmax(axis=1)[:, None]
        used = np.where(weights > 0, np.arange(weights.shape[1]), heaviest)
        arguments = {name: np.take_along_axis(one, used, 1) for name, one in arguments.items()}
    values: dict[str, Floats] = {}
    for name, function in functions.items():
        values |= _apply(name, function, arguments, shapes)
    return values


def _apply(
    name: str,
    function: Callable[[Mapping[str, Floats]], Any],
    arguments: dict[str, Floats],
    shapes: Shapes,
) -> dict[str, Floats]:
    """Calls one function on a group at a time, so that batching cannot change its bits."""
    groups, particles = next(iter(arguments.values())).shape
    by_group: list[Floats] = []
    for group in range(groups):
        try:
            given = Parameters(((key, one[group].copy()) for key, one in arguments.items()), shapes)
            values = np.asarray(function(given), dtype=float)
        except Exception as error:
            raise InputError(
                f"the function {name!r} raised {type(error).__name__}: {error}. "
                f"Its argument maps these names to arrays: {join_names(list(arguments), 40)}"
            ) from error
        if values.shape[:1] != (particles,) or (by_group and values.shape != by_group[0].shape):
            raise InputError(
                f"the function {name!r} returned shape {values.shape}, not {(particles,)} "
                "or that with further axes"
            )
        by_group.append(values)
    elements = np.moveaxis(np.array(by_group).reshape(groups, particles, -1), 2, 0)
    return dict(zip(element_names(name, by_group[0].shape[1:]), elements, strict=True))
