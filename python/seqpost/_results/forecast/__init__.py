"""Forecasts: a `request` is met by simulated `paths`, which `tables` and `edge` summarise.

Simulated draws are always laid out as (steps, outcomes, groups, draws), and their weights as
(groups, draws), with each group's summing to one.
"""

from .edge import (
    fan_chart_tables,
    fan_tables_of,
    has_ragged_edge,
    nowcast,
    nowcast_table,
    paths_over_edge,
)
from .paths import Outlook, joint_paths, last_dates, paths_ahead
from .request import Request, forecast_names, tail_level
from .tables import by_date, forecast, is_return, summarise_paths

__all__ = [
    "Outlook",
    "Request",
    "by_date",
    "fan_chart_tables",
    "fan_tables_of",
    "forecast",
    "forecast_names",
    "has_ragged_edge",
    "is_return",
    "joint_paths",
    "last_dates",
    "nowcast",
    "nowcast_table",
    "paths_ahead",
    "paths_over_edge",
    "summarise_paths",
    "tail_level",
]
