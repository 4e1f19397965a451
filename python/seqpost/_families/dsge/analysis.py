"""Works out a fitted DSGE model's hidden states and the effects of its shocks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from seqpost._families.state_space import smoother
from seqpost._families.var.shocks import FEWEST_DRAWS, Effects, affordable_draws
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands
from seqpost._results.abilities import Identification
from seqpost._results.tables import flat_theta
from seqpost._sampler.run.inner_fit import InnerFit

from .kernel import MOST_STATES
from .modfile.options import Start

if TYPE_CHECKING:
    from .likelihood import DSGELikelihood

# The smoother's state also holds the shocks, so it may be a little larger than the filter's.
_MOST_SMOOTHED_STATES = MOST_STATES + 20


def state_moments(model: DSGELikelihood, theta: Floats) -> smoother.Moments:
    """Returns the filtered and smoothed states, at as many of the first draws as can be afforded.

    The states are the variables' deviations, any correlated measurement errors, and then the shocks.
    """
    sizes = model.kernel.sizes
    states = sizes.smoothed + sizes.error_states + sizes.shocks
    if states > _MOST_SMOOTHED_STATES:
        raise InputError(
            f"smoothing {model.name} takes {states} states and shocks, and the limit is "
            f"{_MOST_SMOOTHED_STATES}"
        )
    is_diffuse = model.estimation.start == Start.DIFFUSE
    moments = smoother.moments(model, smoother.Recorded("recorded", states, is_diffuse), theta)
    units = model.kernel.units[: sizes.smoothed, None, None]
    for mean in (moments.mean, moments.smoothed_mean):
        mean[: sizes.smoothed] *= units
    for variance in (moments.variance, moments.smoothed_variance):
        variance[: sizes.smoothed] *= units**2
    return moments


def hidden_states(model: DSGELikelihood, theta: Floats) -> dict[str, Bands]:
    """Returns the shocks, and the variables at their levels or, under loglinear, at their logs."""
    kernel, sizes = model.kernel, model.kernel.sizes
    moments = state_moments(model, theta)
    solutions = model.solve_draws(theta[:, : moments.mean.shape[2]])
    steady = solutions.steady.T[: sizes.smoothed, None]
    for mean in (moments.mean, moments.smoothed_mean):
        mean[: sizes.smoothed] += np.log(steady) if model.estimation.is_loglinear else steady

    variables = zip(model.file.variables, kernel.indices(model.file.variables), strict=True)
    indices = {name: index for name, index in variables if index < sizes.smoothed}
    first_shock = sizes.smoothed + sizes.error_states
    indices |= {name: first_shock + index for index, name in enumerate(kernel.shocks)}
    return moments.bands(indices)


def response_draws(
    model: DSGELikelihood, fit: InnerFit, horizon: int, how: Identification, purpose: str
) -> Effects:
    """Returns the responses of every variable, whether it is observed or not."""
    _refuse_identification(how)
    names = model.file.variables
    values = (horizon + 1) * len(names) * model.kernel.sizes.shocks
    theta = flat_theta(fit, affordable_draws(purpose, values))
    responses, shocks = model.solve_draws(theta).responses(horizon, names)
    return Effects(responses, shocks, names)


def contribution_draws(model: DSGELikelihood, fit: InnerFit, how: Identification) -> Effects:
    """Runs each draw's solution under its smoothed shocks, one shock at a time."""
    _refuse_identification(how)
    count, names = model.kernel.sizes.shocks, list(model.outcomes)
    values = model.size * (count + 1) * max(count, len(names))
    draws = affordable_draws("historical_decomposition", values, most=FEWEST_DRAWS)
    theta = flat_theta(fit, draws)
    shocks = state_moments(model, theta).smoothed_mean[-count:].T
    solutions = model.solve_draws(theta[:, : len(shocks)])
    parts = solutions.propagate(shocks[..., None] * np.eye(count), names)
    return Effects(parts, model.kernel.shocks, names)


def _refuse_identification(how: Identification) -> None:
    if how.order is not None or how.signs is not None:
        raise InputError("a DSGE model's shocks are its own, so it takes no order or signs")
