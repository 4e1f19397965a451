"""The tables that start within the data's ragged edge: a nowcast's, and a fan chart's."""

import dataclasses

import numpy as np
import pandas as pd

from seqpost._data.future_dates import best_labels
from seqpost._data.ragged_edge import edge_start
from seqpost._ground.errors import InputError
from seqpost._ground.labels import grid_index
from seqpost._model.inner import InnerModel
from seqpost._sampler.run.inner_fit import InnerFit

from ..abilities import ForecastsConditionally
from ..available import model_with
from ..moments import withholding_moments
from ..tables import as_believed, observation_index
from .paths import Outlook, known_values, last_dates, paths_ahead, simulate_outlook
from .request import Request, forecast_names
from .tables import distribution_table


def has_ragged_edge(model: InnerModel | None) -> bool:
    """Whether the model is waiting for some values, and can say what they will be."""
    if not isinstance(model, ForecastsConditionally):
        return False
    values = model.published().values
    return edge_start(values) < len(values)


def _edge_and_ahead(model: InnerModel, outlook: Outlook, request: Request) -> pd.DataFrame:
    """Returns an outlook's table by step and outcome, in which the edge has the steps up to 0."""
    names = forecast_names(model, request)
    table = distribution_table(outlook.draws, outlook.weights, names, request, with_risk=False)
    steps = range(1 - outlook.edge, request.horizon + 1)
    table = table.set_axis(grid_index(step=steps, outcome=names))
    table.attrs["units"] = outlook.units
    return table


def fan_chart_tables(fit: InnerFit, request: Request) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the published values, and the distribution over any ragged edge and the horizon."""
    model = fit.job("forecast").model
    request.require_valid()
    return fan_tables_of(model, paths_ahead(fit, request, with_edge=True), request)


def fan_tables_of(
    model: InnerModel, outlook: Outlook, request: Request
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the tables of `fan_chart_tables`, from paths over the edge and the horizon."""
    index = observation_index(len(outlook.past), last_dates(model))
    past = pd.DataFrame(outlook.past, index, forecast_names(model, request))
    return past, _edge_and_ahead(model, outlook, request)


def paths_over_edge(fit: InnerFit, request: Request) -> Outlook:
    """Returns paths over the ragged edge alone, and refuses data that have none."""
    model_with(ForecastsConditionally, fit, "nowcast")
    if not has_ragged_edge(fit.job("nowcast").model):
        raise InputError("the data's last row is complete, so there is nothing to nowcast")
    request.require_valid()
    return simulate_outlook(fit, dataclasses.replace(request, horizon=0), with_edge=True)


def nowcast_table(model: InnerModel, outlook: Outlook, request: Request) -> pd.DataFrame:
    """Returns the distribution of each late value, from paths over the edge."""
    known = known_values(model, model.outcome_names())
    table = _edge_and_ahead(model, outlook, dataclasses.replace(request, horizon=0))
    labels = best_labels(known.dates, range(1 - outlook.edge, 1))
    index = grid_index(**{str(labels.name): labels, "outcome": model.outcome_names()})
    is_late = np.isnan(known.values[-outlook.edge :]).ravel()
    return table.set_axis(index)[is_late]


def nowcast(fit: InnerFit, request: Request) -> pd.DataFrame:
    """Returns the table of `Fit.nowcast`."""
    model = fit.job("nowcast").model
    table = nowcast_table(model, paths_over_edge(fit, request), request)
    return withholding_moments(as_believed(fit, table), [model])
