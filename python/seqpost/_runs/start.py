"""Reads posterior draws that were made elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.inner import InnerModel
from .._models.parameters import theta_of_draws
from .._reading.frames import as_pandas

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


def start_of(model: InnerModel, draws: Any) -> Floats:
    """An even share of them on the sampler's scale, (dims, n)."""
    try:
        theta = theta_of_draws(model, _by_name(draws))
    except InputError as error:
        raise InputError(f"start cannot be used: {str(error).replace('theta ', 'it ')}") from None
    if (count := np.unique(theta, axis=1).shape[1]) < _FEWEST:
        raise InputError(f"start has {count} distinct draws, and needs at least {_FEWEST}")
    if not (is_finite := np.isfinite(theta).all(axis=1)).all():
        name = model.prior.theta_names[int(is_finite.argmin())]
        raise InputError(f"start has a draw of {name} on a bound of its prior")
    return np.ascontiguousarray(theta[:, :: -(-theta.shape[1] // _MOST)])
