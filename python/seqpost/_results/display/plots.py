"""Figures. Each method returns a Matplotlib figure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqpost._families.regression import plots as regressions
from seqpost._families.regression.multilevel import effects as multilevel
from seqpost._families.var import structural
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.names import listed
from seqpost._sampler.run.inner_fit import InnerFit

from .. import forecast, tables
from ..checks import autocorrelations, normal_scores, scored_pit
from . import several
from .paths import states_figure
from .style import ACCENT, INK, QUIET, legend, new_axes, plain, time_axis, with_pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARGINALS, _MOST_PAIRS, _PRIOR_DRAWS = 24, 5, 20_000


class FitPlots:
    def __init__(self, fit: InnerFit, make: Callable[..., Figure] = with_pyplot) -> None:
        self._fit, self._make = fit, make

    def __call__(self) -> Figure:
        """The paper's standard output: `rss` above `rne`."""
        self._require_simulator()
        figure, grid = new_axes(self._make, (9, 5.6), 2)
        self._draw_rss(grid[0, 0])
        self._draw_rne(grid[1, 0])
        return figure

    def rss(self) -> Figure:
        """The relative sample size by observation, or by cycle under power tempering."""
        self._require_simulator()
        figure, grid = new_axes(self._make, (9, 2.8))
        self._draw_rss(grid[0, 0])
        return figure

    def rne(self) -> Figure:
        """The test functions' relative numerical efficiency at each Metropolis step."""
        self._require_simulator()
        figure, grid = new_axes(self._make, (9, 2.8))
        self._draw_rne(grid[0, 0])
        return figure

    def _draw_rss(self, axes: Any) -> None:
        fit, rss = self._fit, self._fit.results.predictive.rss
        if fit.results.design.tempering == "power" or len(rss) == 1:
            axes.plot(
                tables.cycles(fit).index,
                tables.cycles(fit)["rss"],
                "o-",
                color=INK,
                markersize=3,
                linewidth=0.8,
            )
            axes.set_xlabel("cycle")
        else:
            axes.plot(
                time_axis(axes, tables.observation_index(fit.results.size, fit.dates)),
                rss,
                color=INK,
                linewidth=0.7,
            )
        axes.axhline(
            fit.results.design.settings.rss_threshold, color=ACCENT, linewidth=0.8, linestyle="--"
        )
        axes.set_ylim(0, 1.02)
        axes.set_title("Relative sample size", loc="left")

    def _draw_rne(self, axes: Any) -> None:
        fit, steps = self._fit, tables.steps(self._fit)
        axes.vlines(
            tables.cycles(fit)["steps"].cumsum() + 0.5,
            0,
            1,
            transform=axes.get_xaxis_transform(),
            color="#e3e7eb",
            linewidth=0.6,
        )
        names = [n for n in fit.results.history.test_functions if steps[f"rne_{n}"].notna().any()]
        shown = (
            {n: steps[f"rne_{n}"] for n in names} if 0 < len(names) <= 4 else {"mean": steps["rne"]}
        )
        lines = [axes.plot(values, linewidth=0.6)[0] for values in shown.values()]
        axes.axhline(
            fit.results.design.settings.rne_target, color="black", linewidth=0.8, linestyle="--"
        )
        axes.set(xlabel="Metropolis step", yscale="log")
        axes.margins(x=0.005)
        axes.set_title("Relative numerical efficiency", loc="left")
        legend(axes, handles=lines, labels=[plain(name) for name in shown], ncols=4)

    def _label(self, name: str) -> str:
        return plain(self._fit.model.captions.get(name, name) if self._fit.model else name)

    def _require_simulator(self) -> None:
        if not self._fit.results.design.has_simulator:
            raise InputError(
                "the simulator did not run in this fit; see fit.diagnostics, or fit.plot.marginals()"
            )

    def _draws(self, names: Sequence[str] | None, most: int) -> dict[str, Floats]:
        draws = tables.draws(self._fit)
        if names is None:
            labels = tables.shown_names(self._fit)
            names = [name for name in labels if draws[name].nunique() > 1][:most] or list(draws)[:1]
        names = [names] if isinstance(names, str) else names
        if not len(names) or not set(names) <= set(draws):
            raise InputError(f"names must be some of {listed(list(draws), 60)}")
        return {name: draws[name].to_numpy() for name in names}

    def marginals(self, names: Sequence[str] | None = None, *, prior: bool = False) -> Figure:
        """A histogram of each parameter and function; by default of the first 24.

        With `prior`, a line shows the prior's density over the same range.
        """
        draws = self._draws(names, _MOST_MARGINALS)
        before = tables.prior_values(self._fit, _PRIOR_DRAWS) if prior else {}
        columns = min(4, len(draws))
        rows = math.ceil(len(draws) / columns)
        figure, grid = new_axes(
            self._make, (max(2.25 * columns, 4.5), 1.6 * rows + 0.3), rows, columns
        )
        for axes, (name, values) in zip(grid.flat, draws.items(), strict=False):
            _histogram(axes, values)
            if name in before:
                counts, edges = np.histogram(before[name], 20, _bulk(values))
                heights = counts * len(values) / len(before[name]) / 2
                axes.plot((edges[1:] + edges[:-1]) / 2, heights, color=ACCENT, linewidth=1.2)
            axes.set_title(self._label(name), fontsize=9)
        for axes in grid.flat[len(draws) :]:
            axes.set_visible(False)
        return figure

    def pairs(self, names: Sequence[str] | None = None) -> Figure:
        """Scatter plots of each pair; by default among the first five."""
        draws = self._draws(names, _MOST_PAIRS)
        side = max(1.7 * len(draws), 4)
        figure, grid = new_axes(self._make, (side, side), len(draws), len(draws))
        for i, (down, y) in enumerate(draws.items()):
            for j, (across, x) in enumerate(draws.items()):
                axes, every = grid[i, j], max(len(x) // 4000, 1)
                axes.set_visible(j <= i)
                if i == j:
                    _histogram(axes, x)
                elif j < i:
                    axes.scatter(x[::every], y[::every], s=2, color=INK, alpha=0.2, linewidths=0)
                    axes.set(xlim=_bulk(x), ylim=_bulk(y))
                    axes.locator_params(nbins=3)
                axes.set_xlabel(self._label(across), fontsize=9)
                axes.set_ylabel(self._label(down) if j < i else "", fontsize=9)
                axes.label_outer()
        return figure

    def group_effects(self, factor: str | None = None, level: float = 0.95) -> Figure:
        """A caterpillar plot: each group's effects with their intervals, from lowest to highest."""
        return regressions.caterpillar(
            multilevel.group_effects(self._fit, factor, level), self._make
        )

    def survival(self, data: Any, level: float = 0.95, *, groups: str = "known") -> Figure:
        """A survival curve with its band for each of the first eight rows of `data`, named by its index."""
        return regressions.survival_curves(
            multilevel.survival(self._fit, data, None, level, groups), self._make
        )

    def forecast(self, horizon: int = 12, **options: Any) -> Figure:
        """A fan chart for each series. `exog` and `given` are as for `Fit.forecast`."""
        if unknown := options.keys() - {"exog", "given", "seed", "paths", "device"}:
            raise InputError(f"a fan chart takes no {' or '.join(sorted(unknown))}")
        table = forecast.forecast(
            self._fit, forecast.Request(horizon, quantiles=several.FAN, **options)
        )
        return several.fan_charts(self._fit, table, self._make)

    def impulse_responses(
        self,
        horizon: int = 20,
        *,
        level: float = 0.9,
        series: Sequence[str] | None = None,
        **identification: Any,
    ) -> Figure:
        """A column for each shock, and a row for each of `series`; by default the observed ones."""
        return self._shocks(horizon, level, series, identification, False)

    def variance_decomposition(
        self,
        horizon: int = 20,
        *,
        level: float = 0.9,
        series: Sequence[str] | None = None,
        **identification: Any,
    ) -> Figure:
        return self._shocks(horizon, level, series, identification, True)

    def _shocks(
        self, horizon: int, level: float, series: Any, how: dict[str, Any], as_shares: bool
    ) -> Figure:
        table = structural.responses(
            self._fit, horizon, structural.Identification(**how), level, as_shares
        )
        names = (
            [series]
            if isinstance(series, str)
            else list(series or self._fit.job("the plot").model.outcome_names())
        )
        if not set(names) <= set(known := table.index.unique(1)):
            raise InputError(f"series must be some of {listed(list(known), 60)}")
        return several.shock_grid(table.loc[:, names, :], self._make, as_shares)

    def historical_decomposition(self, **identification: Any) -> Figure:
        """The shocks' mean parts in each series, stacked."""
        how = structural.Identification(**identification)
        return several.contributions(structural.history(self._fit, how, 0.9), self._make)

    def predictive_check(self) -> Figure:
        """A regression's outcomes, against samples drawn from its posterior."""
        return regressions.predictive_check(self._fit, self._make)

    def volatility(self) -> Figure:
        """Each observation's volatility given those before it, over the final posterior."""
        model = self._fit.job("the volatility plot").model
        if "log_volatility" not in model.functions:
            raise InputError(f"{model.name} has no function of interest named log_volatility")
        return self.states()

    def states(self, names: Sequence[str] | None = None) -> Figure:
        """The hidden states with 95% bands, smoothed where they can be; by default the first twelve."""
        return states_figure(self._fit, self._make, names)

    def pit(self, skip: int | None = None) -> Figure:
        """The PIT's histogram and autocorrelations after the burn-in, or after `skip` observations."""
        pit, bins = scored_pit(self._fit, skip), 20
        if len(pit) < 4:
            raise InputError(f"there are only {len(pit)} PIT values, too few to plot")
        figure, grid = new_axes(self._make, (9, 2.6), 1, 3)
        reach = 1.96 * math.sqrt((bins - 1) / len(pit))
        grid[0, 0].axhspan(
            max(1 - reach, 0), 1 + reach, color=QUIET, alpha=0.35, linewidth=0, zorder=2
        )
        grid[0, 0].hist(
            pit, bins, range=(0, 1), density=True, color=INK, edgecolor="white", linewidth=0.5
        )
        grid[0, 0].set_title("PIT", loc="left")
        z, lags = normal_scores(pit), min(20, len(pit) // 2)
        for axes, values, name in zip(
            grid[0, 1:], (z, z**2), ("normal scores", "their squares"), strict=True
        ):
            reach = 1.96 / math.sqrt(len(pit))
            axes.axhspan(-reach, reach, color=QUIET, alpha=0.35, linewidth=0)
            axes.bar(range(1, lags + 1), autocorrelations(values, lags), 0.6, color=INK)
            axes.set_title(f"Autocorrelation of {name}", loc="left", fontsize=10)
            axes.set_xlabel("lag")
            axes.locator_params(axis="x", integer=True)
        return figure


def _bulk(values: Floats) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0.0, 0.0)
    pad = 0.0 if high - low > 1e-12 * abs(low) else 0.5 * abs(low) or 0.5
    return low - pad, high + pad


def _histogram(axes: Any, values: Floats) -> None:
    axes.hist(
        values[np.isfinite(values)],
        40,
        range=_bulk(values),
        histtype="stepfilled",
        color=INK,
        alpha=0.85,
    )
    axes.set(yticks=[], xlim=_bulk(values))
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=3)


def bayes_factors(scores: dict[str, pd.Series]) -> Figure:
    """From each model's log predictive likelihoods, against the first model's."""
    records = {name: record.to_numpy() for name, record in scores.items()}
    best, reference = next(iter(records.items()))
    figure, grid = new_axes(with_pyplot, (9, 3.4))
    axes, others = grid[0, 0], list(records)[1:]
    index = time_axis(axes, scores[best].index)
    axes.axhline(0, color="black", linewidth=0.8)
    lines = [
        axes.plot(index, (records[name] - reference).cumsum(), linewidth=1)[0] for name in others
    ]
    axes.set_title(f"Cumulative log Bayes factor against {plain(best)}", loc="left")
    if lines:
        axes.legend(lines, map(plain, others), frameon=False, fontsize=8)
    return figure
