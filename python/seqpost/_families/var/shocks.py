"""Summarises the effects of structural shocks, for VARs and DSGE models alike."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.errors import number_between, whole_number
from seqpost._ground.labels import grid_index
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._native.hardware import require_memory
from seqpost._results.abilities import HasShocks, Identification, Presented, Section
from seqpost._results.quantiles import central_interval
from seqpost._results.tables import observation_index
from seqpost._sampler.run.inner_fit import InnerFit

from . import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seqpost._results.display.style import MakeFigure

LONGEST_HORIZON = 1000
# An analysis takes this many draws from the posterior, unless it is large.
USUAL_DRAWS = 2048
# A large analysis takes fewer, so that they hold about this many values in all.
_VALUES_IN_AN_ANALYSIS = 1 << 24
# With fewer draws than this, the ends of a band would be too rough.
FEWEST_DRAWS = 256
# An analysis holds about this many arrays of its values at once, counting the sorted one.
_COPIES = 6
# A variance below this share of the largest is only rounding, and is not split among the shocks.
_NEGLIGIBLE_VARIANCE = 1e-24

_REPORT_HORIZON = 20
_REPORT_LEVEL = 0.9
# With more series than this, a report's grid of responses would be too small to read.
_MOST_SERIES_IN_A_REPORT = 8


def affordable_draws(purpose: str, values: int, most: int = USUAL_DRAWS, work: int = 0) -> int:
    """Returns how many draws to use, if each holds `values` and passes through `work` more.

    Raises InputError, in the name of `purpose`, if even those would not fit in memory.
    """
    count = min(most, max(_VALUES_IN_AN_ANALYSIS // max(values, work), FEWEST_DRAWS))
    require_memory(8 * _COPIES * count * values, f"{purpose} at this size")
    return count


class Effects(NamedTuple):
    """Draws of each shock's effect on each series. `values` is (draws, steps, shocks, series)."""

    values: Floats
    shocks: list[str]
    series: list[str]


def variance_shares(responses: Floats, to_every_shock: Floats) -> Floats:
    """Returns each shock's share of the forecast error's variance, in the layout of `Effects`.

    `to_every_shock` are the responses to a full set of orthogonal shocks, which give the total.
    """
    total = np.square(to_every_shock).sum(axis=2, keepdims=True).cumsum(axis=1)
    moves = total > _NEGLIGIBLE_VARIANCE * total.max(axis=(1, 3), keepdims=True)
    return np.asarray(np.square(responses).cumsum(axis=1) / np.where(moves, total, np.inf))


def bands(effects: Effects, level: float, steps: pd.Index | None = None) -> pd.DataFrame:
    """Returns the median and the central interval, by shock, series and step.

    The steps are counted from 0, unless an index of them is given.
    """
    step_labels: dict[str, Any] = {"step": range(effects.values.shape[1])}
    if steps is not None:
        step_labels = {str(steps.name): steps}
    index = grid_index(shock=effects.shocks, series=effects.series, **step_labels)
    draws = np.moveaxis(effects.values, 1, 3).reshape(len(effects.values), -1).T
    lower, upper = central_interval(draws, number_between("level", level, 0, 1))
    return pd.DataFrame({"median": np.median(draws, axis=1), "lower": lower, "upper": upper}, index)


class DrivenByShocks(Compiled, HasShocks, Presented):
    """A model with structural shocks. It gives draws of their effects, which this class presents."""

    has_costly_record = True
    reports_fan_charts = True

    @abc.abstractmethod
    def response_draws(self, fit: InnerFit, horizon: int, how: Identification) -> Effects:
        """Returns the responses to shocks of one SD, from step 0 to the horizon."""

    @abc.abstractmethod
    def variance_share_draws(self, fit: InnerFit, horizon: int, how: Identification) -> Effects:
        """Returns each shock's share of the forecast error's variance, at the same steps."""

    @abc.abstractmethod
    def contribution_draws(self, fit: InnerFit, how: Identification) -> Effects:
        """Returns what each shock has added to each observed series, at each row of the sample."""

    def impulse_responses(
        self, fit: InnerFit, horizon: int, identification: Identification, level: float
    ) -> pd.DataFrame:
        horizon = whole_number("horizon", horizon, 0, LONGEST_HORIZON)
        return bands(self.response_draws(fit, horizon, identification), level)

    def variance_decomposition(
        self, fit: InnerFit, horizon: int, identification: Identification, level: float
    ) -> pd.DataFrame:
        horizon = whole_number("horizon", horizon, 0, LONGEST_HORIZON)
        return bands(self.variance_share_draws(fit, horizon, identification), level)

    def historical_decomposition(
        self, fit: InnerFit, identification: Identification, level: float
    ) -> pd.DataFrame:
        """Summarises each shock's part, and adds what is left of the data as "no shocks"."""
        parts, shocks, series = self.contribution_draws(fit, identification)
        without_shocks = self.observed() - parts.sum(axis=2)
        parts = np.concatenate([parts, without_shocks[:, :, None]], axis=2)
        dates = observation_index(self.size, self.dates)
        table = bands(Effects(parts, [*shocks, "no shocks"], series), level, dates)
        return table.assign(mean=np.moveaxis(parts, 1, 3).mean(axis=0).ravel())

    def draw_responses(self, table: pd.DataFrame, make: MakeFigure, are_shares: bool) -> Figure:
        return plots.draw_response_grid(table, make, are_shares)

    def draw_history(self, table: pd.DataFrame, make: MakeFigure) -> Figure:
        return plots.draw_contributions(table, make)

    def responses_sections(self, fit: InnerFit, *remarks: str) -> list[Section]:
        """Returns the report's section on the observed series' responses, if there are few enough."""
        if len(self.outcomes) > _MOST_SERIES_IN_A_REPORT:
            return []

        def draw(make: MakeFigure) -> Figure:
            table = self.impulse_responses(fit, _REPORT_HORIZON, Identification(), _REPORT_LEVEL)
            return self.draw_responses(table.loc[:, list(self.outcomes), :], make, False)

        explanation = (
            "Each panel shows how a series responds to a shock of one standard deviation: the "
            f"posterior median, within a {_REPORT_LEVEL:.0%} band."
        )
        section = Section(
            "Impulse responses",
            [" ".join([explanation, *remarks])],
            draw=draw,
            figure_description="Impulse responses",
            before_posterior=True,
        )
        return [section]

    def history_section(self, fit: InnerFit) -> Section:
        """Returns the report's section on each shock's part in the data."""

        def draw(make: MakeFigure) -> Figure:
            table = self.historical_decomposition(fit, Identification(), _REPORT_LEVEL)
            return self.draw_history(table, make)

        explanation = (
            "The coloured areas are the posterior mean of what each shock has added to a series, "
            "about the path that it would have taken with no shocks."
        )
        return Section(
            "Historical decomposition",
            [explanation],
            draw=draw,
            figure_description="Each shock's part in each series",
            before_posterior=True,
        )
