"""Evaluates the functions of interest that a user passes to `sample`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Functions
from seqpost._priors.names import Parameters, Shapes, element_names, join_names


def function_values(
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
