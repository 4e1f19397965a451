"""Hidden states and residuals at each date, over the final posterior of the parameters."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from seqpost._ground.errors import number_between
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasResiduals, HasStates
from seqpost._model.rows import by_observation
from seqpost._sampler.run.inner_fit import InnerFit

from .available import missing_method_error
from .checks import normal_scores
from .tables import flat_theta, observation_index

# A state is held for every date and draw at once, so a long sample gets fewer draws.
_MOST_VALUES = 2 * 10**6
_MOST_DRAWS = 1024
_FEWEST_DRAWS = 64
# Residuals that come from the distribution function average it over so many draws.
_CDF_DRAWS = 256
# Each bisection halves a bracket of at least 16 standard deviations, so these leave a millionth of one.
_BISECTIONS = 24


def _parameter_draws(fit: InnerFit) -> Floats:
    count = max(_MOST_VALUES // fit.results.size, _FEWEST_DRAWS)
    return flat_theta(fit, min(count, _MOST_DRAWS))


def _normal_mixture_quantile(means: Floats, sds: Floats, probability: float) -> Floats:
    """Returns a quantile of each row's equally weighted mixture of normals, by bisection."""
    low, high = (means - 8 * sds).min(axis=1), (means + 8 * sds).max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        mass_below = ndtr((middle[:, None] - means) / np.maximum(sds, 1e-100)).mean(axis=1)
        is_too_low = mass_below < probability
        low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
    return np.asarray((low + high) / 2)


def _quantile(bands: Bands, probability: float) -> Floats:
    """Returns a quantile of the state at each date."""
    values, sds, weights = bands
    if weights is not None:
        # Weighted values are the points of a grid, which every date shares.
        order = np.argsort(values[0])
        is_reached = weights[:, order].cumsum(axis=1) >= probability
        return np.asarray(values[0, order[is_reached.argmax(axis=1)]])
    if sds is None:
        return np.asarray(np.nanquantile(values, probability, axis=1))
    return _normal_mixture_quantile(values, sds, probability)


def _mean(bands: Bands) -> Floats:
    """Returns the mean of the state at each date."""
    if bands.weights is None:
        # pandas skips NaN, and does not warn of a date that has nothing else.
        return np.asarray(pd.DataFrame(bands.values).mean(axis=1))
    return np.asarray((bands.values * bands.weights).sum(axis=1))


def states(fit: InnerFit, level: float) -> pd.DataFrame:
    """Returns three columns for each state: its mean, and the ends of its band."""
    model = fit.job("states").model
    tail = (1 - number_between("level", level, 0, 1)) / 2
    bands_by_state = {}
    if isinstance(model, HasStates):
        with np.errstate(all="ignore"):
            bands_by_state = model.hidden_states(_parameter_draws(fit))
    if not bands_by_state:
        raise missing_method_error(
            fit, "states, which needs a hidden state or function of interest,"
        )
    columns = {}
    for name, bands in bands_by_state.items():
        columns[name] = _mean(bands)
        columns[f"{name}_lower"] = _quantile(bands, tail)
        columns[f"{name}_upper"] = _quantile(bands, 1 - tail)
    return pd.DataFrame(columns, index=observation_index(model.size, fit.dates))


def residuals(fit: InnerFit) -> pd.Series | pd.DataFrame:
    """Returns the model's own standardised residuals, or else the normal scores of its cdf."""
    model, theta = fit.job("residuals").model, _parameter_draws(fit)
    by_draw = model.residuals(theta) if isinstance(model, HasResiduals) else None
    if by_draw is None:
        cdf = by_observation(model, theta[:, :_CDF_DRAWS], of_cdf=True)
        values = normal_scores(cdf.mean(axis=1))
    else:
        values = by_draw.mean(axis=-1)
    index = observation_index(model.size, fit.dates)
    if values.ndim > 1:
        return pd.DataFrame(values, index, list(model.outcome_names()))
    return pd.Series(values, index=index, name="residual")
