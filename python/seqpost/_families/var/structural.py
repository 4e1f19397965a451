"""Forwards to the models' own methods."""

from typing import Any

from seqpost._results.abilities import Identification as Identification


def responses(fit: Any, horizon: int, how: Any, level: float, as_shares: bool) -> Any:
    from seqpost._ground.errors import InputError

    model = fit.job("impulse_responses").model
    if not hasattr(model, "impulse_responses"):
        raise InputError("impulse_responses is for sp.VAR and sp.DSGE")
    method = model.variance_decomposition if as_shares else model.impulse_responses
    return method(fit, horizon, how, level)


def history(fit: Any, how: Any, level: float) -> Any:
    return fit.job("historical_decomposition").model.historical_decomposition(fit, how, level)


def coefficients(fit: Any, level: float) -> Any:
    return fit.job("coefficients").model.coefficient_table(fit, level)
