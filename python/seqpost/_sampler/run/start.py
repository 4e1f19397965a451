"""Reads posterior draws that were made elsewhere, for the argument `start` of `sample`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.frames import as_pandas
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Reparameterised
from seqpost._model.inner import InnerModel
from seqpost._model.parameters import theta_of_draws
from seqpost._priors.names import element_names

# Fewer distinct draws than this show too little of a posterior to learn from.
_FEWEST_DRAWS = 32
# More than this add nothing to a first proposal, so they are thinned.
_MOST_DRAWS = 8192


def read_start_draws(model: InnerModel, draws: Any) -> Floats:
    """Returns the user's draws on the sampler's scale, as (dims, n), evenly thinned if they are many."""
    try:
        theta = theta_of_draws(model, _rename_stan_elements(_arrays_by_name(draws), model))
    except InputError as error:
        raise InputError(f"start cannot be used: {str(error).replace('theta ', 'it ')}") from None
    distinct = np.unique(theta, axis=1).shape[1]
    if distinct < _FEWEST_DRAWS:
        raise InputError(f"start has {distinct} distinct draws, and needs at least {_FEWEST_DRAWS}")
    is_finite = np.isfinite(theta).all(axis=1)
    if not is_finite.all():
        name = model.prior.theta_names[int(is_finite.argmin())]
        raise InputError(f"start has a draw of {name} on a bound of its prior")
    stride = math.ceil(theta.shape[1] / _MOST_DRAWS)
    return np.ascontiguousarray(theta[:, ::stride])


def _arrays_by_name(draws: Any) -> dict[str, Floats]:
    """Reads a DataFrame, a mapping, or ArviZ's tree or dataset. The draws are on the first axes."""
    draws = as_pandas(draws)
    if isinstance(draws, pd.DataFrame):
        return {str(name): column.to_numpy() for name, column in draws.items()}
    draws = getattr(draws, "posterior", draws)
    if hasattr(draws, "data_vars"):
        draw_dims = [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]
        return {
            str(name): variable.transpose(*draw_dims, ...).to_numpy()
            for name, variable in draws.data_vars.items()
            if set(draw_dims) <= set(variable.dims)
        }
    if not isinstance(draws, Mapping):
        raise InputError(
            "start must hold posterior draws by name, as a DataFrame, a dict or ArviZ's tree, "
            f"not {type(draws).__name__}"
        )
    return {str(name): np.asarray(values) for name, values in draws.items()}


def _rename_stan_elements(draws: dict[str, Floats], model: InnerModel) -> dict[str, Floats]:
    """Gives our names to elements that Stan numbers from 1: as S[1,2], or in CmdStan's files S.1.2."""
    renamed = dict(draws)
    for name, (elements, shape) in _parameter_arrays(model).items():
        if name in draws or draws.keys() >= set(elements):
            continue
        indices = [[str(i + 1) for i in index] for index in np.ndindex(shape)]
        with_brackets = [f"{name}[{','.join(index)}]" for index in indices]
        with_dots = [".".join([name, *index]) for index in indices]
        for stan_names in (with_brackets, with_dots):
            if draws.keys() >= set(stan_names):
                # All are removed first, since Stan's b[1] is another element than ours.
                for stan_name in stan_names:
                    renamed.pop(stan_name, None)
                for element, stan_name in zip(elements, stan_names, strict=True):
                    renamed[element] = draws[stan_name]
    return renamed


def _parameter_arrays(model: InnerModel) -> dict[str, tuple[tuple[str, ...], tuple[int, ...]]]:
    """Returns, for each vector or matrix of parameters, its elements' names in a fit, and its shape."""
    if isinstance(model, Reparameterised):
        return {
            name: (elements, tuple(map(len, axes.values())))
            for name, (elements, axes) in model.arrays().items()
        }
    arrays = {}
    for name, shape in model.prior.shapes.items():
        elements = element_names(name, shape)
        arrays[name] = tuple(model.renamed.get(element, element) for element in elements), shape
    return arrays
