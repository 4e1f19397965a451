"""Summarises simulated paths as the table of a forecast: moments, quantiles and risk."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from seqpost._data.future_dates import dates_of_steps
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel
from seqpost._sampler.run.inner_fit import InnerFit

from ..abilities import HasClasses
from ..available import has_classes, model_with
from ..moments import withholding_moments
from ..portfolio import Portfolio
from ..quantiles import WeightedDraws
from ..tables import as_believed, checked_probabilities, with_nse
from .paths import last_dates, paths_ahead, require_room
from .request import Request, forecast_names, tail_level

# A series is taken for a return if its mean is within so many standard deviations of zero.
_LARGEST_MEAN_OF_A_RETURN = 0.35
# The square of a larger draw would overflow in the variance.
_LARGEST_DRAW = 1e150


def is_return(model: InnerModel | None) -> bool:
    """Whether the outcome is a return, so that a loss means something.

    Where the model does not say, a return is a series whose mean is near zero.
    """
    if model is None:
        return False
    if model.is_return is not None:
        return model.is_return
    outcomes = model.observed()
    if outcomes is None:
        return False
    means, sds = np.nanmean(outcomes, axis=0), np.nanstd(outcomes, axis=0)
    return bool((np.abs(means) < _LARGEST_MEAN_OF_A_RETURN * sds).all())


def distribution_table(
    draws: Floats, weights: Floats, names: Sequence[str], request: Request, with_risk: bool
) -> pd.DataFrame:
    """Returns the mean, volatility, quantiles and perhaps the risk of each step and outcome."""
    level, probabilities = tail_level(request.level), checked_probabilities(request.quantiles)
    rows = []
    for row, values in enumerate(draws.reshape(-1, *draws.shape[2:])):
        if not (np.abs(values[weights > 0]) < _LARGEST_DRAW).all():
            raise InputError(
                f"simulated paths overflow by step {row // len(names) + 1}: the posterior allows "
                "explosive parameters. Use a shorter horizon, more data or a tighter prior"
            )
        sample = WeightedDraws(values, weights)
        figures = {"mean": sample.mean(), "volatility": sample.sd()}
        if np.ptp(values[weights > 0]) == 0:
            # A scenario has fixed this value, and the sums would only add their rounding to it.
            figures = {"mean": (values[weights > 0][0], 0.0), "volatility": (0.0, 0.0)}
        for probability in probabilities:
            figures[f"q{probability:g}"] = sample.quantile(probability)
        if with_risk:
            quantile, nse = sample.quantile(level)
            figures["value_at_risk"] = (-quantile, nse)
            figures["expected_shortfall"] = sample.shortfall(level)
        rows.append(with_nse(figures))
    index = pd.RangeIndex(1, len(draws) + 1, name="step")
    if len(names) > 1:
        index = pd.MultiIndex.from_product([index, names], names=["step", "outcome"])
    return pd.DataFrame(rows, index=index)


def _shortfall_contributions(
    gains: Floats, total: Floats, weights: Floats, risk: pd.Series
) -> tuple[Floats, Floats]:
    """Returns each holding's part of one step's expected shortfall, and the NSE of that part.

    A holding's part is its mean loss in the portfolio's tail. `gains` is (holdings, groups, draws).
    """
    tail_weights = np.where(weights > 0, total <= -risk["value_at_risk"], 0) * weights
    losses = -(np.where(tail_weights > 0, gains, 0) * tail_weights).sum(axis=2)
    group_losses = losses.sum(axis=0)
    shares = losses.sum(axis=1) / losses.sum()
    # A share is a ratio of two means, so its error comes from the delta method.
    share_errors = standard_error(losses - shares[:, None] * group_losses) / group_losses.mean()
    shortfall, shortfall_nse = risk["expected_shortfall"], risk["expected_shortfall_nse"]
    # A holding with no share has no error, even where the shortfall's own is withheld.
    carried_errors = shares * np.where(shares == 0, 0, shortfall_nse)
    return shares * shortfall, np.hypot(share_errors * shortfall, carried_errors)


def _portfolio_table(
    model: InnerModel, draws: Floats, weights: Floats, request: Request
) -> pd.DataFrame:
    """Returns the distribution of a portfolio's return, with each series' part of the shortfall."""
    gains = Portfolio.of(model, request.weights, request.percent).gains(draws, -1)
    total = gains.sum(axis=1, keepdims=True)
    table = distribution_table(total, weights, ["portfolio"], request, with_risk=True)
    columns = [f"contribution[{name}]" for name in model.outcome_names()]
    rows = []
    for step, (_, risk) in enumerate(table.iterrows()):
        parts, errors = _shortfall_contributions(gains[step], total[step, 0], weights, risk)
        rows.append(with_nse(dict(zip(columns, zip(parts, errors, strict=True), strict=True))))
    return table.join(pd.DataFrame(rows, table.index))


def summarise_paths(
    model: InnerModel, draws: Floats, weights: Floats, request: Request
) -> pd.DataFrame:
    """Returns the table of `Fit.forecast` from simulated paths."""
    if request.weights is not None:
        table = _portfolio_table(model, draws, weights, request)
    else:
        with_risk = request.is_of_the_series and is_return(model)
        names = forecast_names(model, request)
        table = distribution_table(draws, weights, names, request, with_risk)
    return by_date(model, table) if request.dates else table


def by_date(model: InnerModel, table: pd.DataFrame) -> pd.DataFrame:
    """Returns a table by step with the steps' dates in their place."""
    if isinstance(table.index, pd.MultiIndex):
        dates = dates_of_steps(last_dates(model), table.index.levels[0].tolist())
        return table.set_axis(table.index.set_levels(dates, level=0).set_names("date", level=0))
    return table.set_axis(dates_of_steps(last_dates(model), table.index.tolist()))


def _class_table(fit: InnerFit, request: Request) -> pd.DataFrame:
    """Returns each class's probability at each step, which needs no simulated paths."""
    has_options = request.cumulative or request.weights is not None or request.scenario_argument
    if has_options or not request.is_of_the_series:
        raise InputError(
            "the forecast of an outcome in classes is each class's probability, so it takes no "
            "cumulative=, weights=, given= or transform=. fit.paths() draws the outcomes themselves"
        )
    require_room(fit, request)
    model = fit.job("forecast").model
    rows = model.future_rows(request.horizon, request.exog)
    table = model_with(HasClasses, fit, "forecast").class_probabilities(fit, rows)
    return by_date(model, table) if request.dates else table


def forecast(fit: InnerFit, request: Request) -> pd.DataFrame:
    """Returns the table of `Fit.forecast`."""
    model = fit.job("forecast").model
    request.require_valid()
    if has_classes(model):
        return as_believed(fit, _class_table(fit, request))
    outlook = paths_ahead(fit, request)
    table = as_believed(fit, summarise_paths(model, outlook.draws, outlook.weights, request))
    if outlook.units:
        table.attrs["units"] = outlook.units
    return withholding_moments(table, [model])
