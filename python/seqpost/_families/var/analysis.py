"""Works out a fitted VAR's coefficients and the effects of its shocks, from exact draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import number_between
from seqpost._ground.labels import grid_index
from seqpost._ground.seeds import host_generator
from seqpost._results.abilities import Identification
from seqpost._results.quantiles import summarise_draws
from seqpost._results.tables import some_theta
from seqpost._sampler.run.inner_fit import InnerFit

from .draws import Draws
from .identification import Identified, identify, values_to_identify
from .shocks import USUAL_DRAWS, Effects, affordable_draws, variance_shares

if TYPE_CHECKING:
    from .inner import InnerVAR


def posterior_draws(
    model: InnerVAR,
    fit: InnerFit,
    purpose: str,
    values: int,
    *,
    most: int = USUAL_DRAWS,
    work: int = 0,
    seed: int | None = None,
) -> tuple[Draws, np.random.Generator]:
    """Returns draws of the whole VAR, ordered by group, and the generator to go on with.

    `purpose`, `values`, `most` and `work` are as for `affordable_draws`. The seed is the fit's own
    unless one is given.
    """
    values = max(values, model.system.width * len(model.outcomes) // 2)
    theta = some_theta(fit, affordable_draws(purpose, values, most, work))
    rng = host_generator(fit.results.seed if seed is None else seed, "coefficients")
    natural, _ = model.prior.constrain(theta.reshape(len(theta), -1))
    return model.draw_coefficients(natural, rng, groups=theta.shape[1]), rng


def coefficient_table(model: InnerVAR, fit: InnerFit, level: float) -> pd.DataFrame:
    """Summarises each coefficient, by the series that it explains and by its regressor."""
    system = model.system
    draws, _ = posterior_draws(model, fit, "coefficients", system.width * system.series_count)
    lagged = [f"lag({name}, {lag})" for lag in range(1, system.lags + 1) for name in system.names]
    exog = [name or f"x{column}" for column, name in enumerate(model.exog_names)]
    return summarise_draws(
        draws.coefficients.T.reshape(-1, len(draws)),
        len(fit.results.log_weights),
        number_between("level", level, 0, 1),
        grid_index(series=model.outcomes, regressor=[*lagged, "Intercept", *exog]),
    )


def _identified_draws(
    model: InnerVAR, fit: InnerFit, how: Identification, purpose: str, values: int
) -> Identified:
    values = max(values, values_to_identify(how, model.system))
    draws, rng = posterior_draws(model, fit, purpose, values)
    return identify(model.at_usual_volatility(draws), how, model.published(), rng)


def response_draws(model: InnerVAR, fit: InnerFit, horizon: int, how: Identification) -> Effects:
    """Returns the series' responses to each identified shock."""
    values = (horizon + 1) * len(model.outcomes) ** 2
    draws, impacts, shocks, remarks = _identified_draws(
        model, fit, how, "impulse_responses", values
    )
    return Effects(draws.responses(impacts, horizon), shocks, model.series_names, remarks)


def variance_share_draws(
    model: InnerVAR, fit: InnerFit, horizon: int, how: Identification, cumulative: Any
) -> Effects:
    """Returns each identified shock's share of the forecast error's variance."""
    values = (horizon + 1) * len(model.outcomes) ** 2
    draws, impacts, shocks, remarks = _identified_draws(
        model, fit, how, "variance_decomposition", values
    )
    names = model.series_names
    responses = Effects(draws.responses(impacts, horizon), shocks, names, remarks)
    # Only some of the shocks may be identified, so the total comes from the Cholesky ones.
    to_every_shock = Effects(draws.responses(draws.roots, horizon), names, names)
    shares = variance_shares(
        responses.cumulated(cumulative).values, to_every_shock.cumulated(cumulative).values
    )
    return responses._replace(values=shares)


def contribution_draws(model: InnerVAR, fit: InnerFit, how: Identification) -> Effects:
    """Splits each error among the shocks, and carries each part forward through the VAR."""
    count = len(model.outcomes)
    values = model.size * count * (count + 1)
    draws, impacts, shocks, remarks = _identified_draws(
        model, fit, how, "historical_decomposition", values
    )
    errors = draws.errors()
    # The shocks are uncorrelated and of unit variance, so a regression on the errors gives each.
    covariances = draws.roots @ draws.roots.swapaxes(1, 2)
    shock_sizes = errors @ np.linalg.solve(covariances, impacts)
    parts = shock_sizes[..., None] * impacts.swapaxes(1, 2)[:, None]
    if len(shocks) < count:
        unexplained = errors - parts.sum(axis=2)
        parts = np.concatenate([parts, unexplained[:, :, None]], axis=2)
        shocks = [*shocks, "other shocks"]
    return Effects(draws.propagate(parts), shocks, model.series_names, remarks)
