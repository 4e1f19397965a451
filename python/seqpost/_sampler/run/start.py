"""Reads posterior draws that were made elsewhere."""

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

_FEWEST, _MOST = 32, 8192


def _by_name(draws: Any) -> dict[str, Floats]:
    if isinstance(draws := as_pandas(draws), pd.DataFrame):
        return {str(name): column.to_numpy() for name, column in draws.items()}
    draws = getattr(draws, "posterior", draws)
    if hasattr(draws, "data_vars"):
        first = [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]
        return {
            str(k): v.transpose(*first, ...).to_numpy()
            for k, v in draws.data_vars.items()
            if set(first) <= set(v.dims)
        }
    if not isinstance(draws, Mapping):
        raise InputError(
            "start must hold posterior draws by name, as a DataFrame, a dict or ArviZ's tree, "
            f"not {type(draws).__name__}"
        )
    return {str(name): np.asarray(values) for name, values in draws.items()}


def _without_stan_names(draws: dict[str, Floats], model: InnerModel) -> dict[str, Floats]:
    """Stan numbers elements from 1: as S[1,2], or in CmdStan's files as S.1.2."""
    renamed = dict(draws)
    for name, (elements, shape) in _arrays(model).items():
        if name in draws or draws.keys() >= set(elements):
            continue
        places = [[str(i + 1) for i in place] for place in np.ndindex(shape)]
        for stan_names in (
            [f"{name}[{','.join(place)}]" for place in places],
            [".".join([name, *place]) for place in places],
        ):
            if draws.keys() >= set(stan_names):
                for stan_name in stan_names:
                    renamed.pop(stan_name, None)
                renamed |= {own: draws[n] for own, n in zip(elements, stan_names, strict=True)}
    return renamed


def _arrays(model: InnerModel) -> dict[str, tuple[tuple[str, ...], tuple[int, ...]]]:
    """For each vector or matrix of parameters, the names that fits give its elements, and its shape."""
    if isinstance(model, Reparameterised):
        return {
            name: (elements, tuple(map(len, axes.values())))
            for name, (elements, axes) in model.arrays().items()
        }
    return {
        name: (tuple(model.renamed.get(e, e) for e in element_names(name, shape)), shape)
        for name, shape in model.prior.shapes.items()
    }


def start_of(model: InnerModel, draws: Any) -> Floats:
    """An even share of them on the sampler's scale, (dims, n)."""
    try:
        theta = theta_of_draws(model, _without_stan_names(_by_name(draws), model))
    except InputError as error:
        raise InputError(f"start cannot be used: {str(error).replace('theta ', 'it ')}") from None
    if (count := np.unique(theta, axis=1).shape[1]) < _FEWEST:
        raise InputError(f"start has {count} distinct draws, and needs at least {_FEWEST}")
    if not (is_finite := np.isfinite(theta).all(axis=1)).all():
        name = model.prior.theta_names[int(is_finite.argmin())]
        raise InputError(f"start has a draw of {name} on a bound of its prior")
    return np.ascontiguousarray(theta[:, :: -(-theta.shape[1] // _MOST)])
