"""Hidden states and residuals at each date, over the final posterior of the parameters."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from seqpost._ground.errors import InputError, number_between
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasResiduals, HasStates
from seqpost._model.rows import by_observation
from seqpost._sampler.run.inner_fit import InnerFit

from .checks import normal_scores
from .tables import flat_theta, observation_index

_DRAWS, _MOST_VALUES = 1024, 2 * 10**6


def _draws(fit: InnerFit) -> Floats:
    return flat_theta(fit, min(max(_MOST_VALUES // fit.results.size, 64), _DRAWS))


def _quantile(bands: Bands, probability: float) -> Floats:
    values, sd, weights = bands
    if weights is not None:
        order = np.argsort(values[0])
        return np.asarray(
            values[0, order[(weights[:, order].cumsum(axis=1) >= probability).argmax(axis=1)]]
        )
    if sd is None:
        return np.asarray(np.nanquantile(values, probability, axis=1))
    low, high = (values - 8 * sd).min(axis=1), (values + 8 * sd).max(axis=1)
    for _ in range(24):
        middle = (low + high) / 2
        below = ndtr((middle[:, None] - values) / np.maximum(sd, 1e-100)).mean(axis=1) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.asarray((low + high) / 2)


def states(fit: InnerFit, level: float) -> pd.DataFrame:
    model, tail = fit.job("states").model, (1 - number_between("level", level, 0, 1)) / 2
    with np.errstate(all="ignore"):
        found = model.hidden_states(_draws(fit)) if isinstance(model, HasStates) else {}
    if not found:
        raise InputError(f"{model.name} has no hidden state, nor a function of interest")
    columns = {}
    for name, bands in found.items():
        columns[name] = (
            pd.DataFrame(bands.values).mean(axis=1).to_numpy()
            if bands.weights is None
            else (bands.values * bands.weights).sum(axis=1)
        )
        columns |= {
            f"{name}_lower": _quantile(bands, tail),
            f"{name}_upper": _quantile(bands, 1 - tail),
        }
    return pd.DataFrame(columns, index=observation_index(model.size, fit.dates))


def residuals(fit: InnerFit) -> pd.Series | pd.DataFrame:
    model, theta = fit.job("residuals").model, _draws(fit)
    if isinstance(model, HasResiduals) and (found := model.residuals(theta)) is not None:
        values = found.mean(axis=-1)
    else:
        values = normal_scores(by_observation(model, theta[:, :256], of_cdf=True).mean(axis=1))
    if values.ndim > 1:
        return pd.DataFrame(
            values, observation_index(model.size, fit.dates), list(model.outcome_names())
        )
    return pd.Series(values, index=observation_index(model.size, fit.dates), name="residual")
