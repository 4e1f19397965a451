"""Figures of several series: fan charts, their states, and a VAR's shocks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqpost._sampler.run.inner_fit import InnerFit

from ..tables import observation_index
from .style import INK, legend, new_axes, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAN = (0.05, 0.16, 0.5, 0.84, 0.95)
_MOST_LABELS = 10


def _dates_ahead(past: pd.Index, count: int) -> pd.Index:
    if not isinstance(past, pd.DatetimeIndex):
        return pd.RangeIndex(past[-1] + 1, past[-1] + 1 + count)
    months = np.diff(12 * past.year + past.month)
    if len(months) and months.min() > 0:
        return pd.DatetimeIndex(
            [past[-1] + pd.DateOffset(months=int(months.min()) * (i + 1)) for i in range(count)]
        )
    return past[-1] + (past[-1] - past[0]) / max(len(past) - 1, 1) * pd.Index(
        np.arange(1, count + 1)
    )


def fan_charts(fit: InnerFit, table: pd.DataFrame, make: Callable[..., Figure]) -> Figure:
    """Each series' recent past, and its median ahead within 68% and 90% bands."""
    model = fit.job("the plot").model
    names, observed, steps = model.outcome_names(), model.observed(), len(table.index.unique(0))
    past = observation_index(model.size, fit.dates)[-max(3 * steps, 20) :]
    ahead, columns = _dates_ahead(past, steps), min(len(names), 3 if len(names) > 4 else 2)
    figure, grid = new_axes(
        make,
        (9, 2.3 * math.ceil(len(names) / columns) + 0.4),
        math.ceil(len(names) / columns),
        columns,
    )
    for j, (axes, name) in enumerate(zip(grid.flat, names, strict=False)):
        own = table.xs(name, level=1) if len(names) > 1 else table
        low, lower, median, upper, high = (own[f"q{q:g}"].to_numpy() for q in FAN)
        time_axis(axes, past)
        if observed is not None:
            axes.plot(past, observed[-len(past) :, j], color="black", linewidth=0.9)
        axes.fill_between(ahead, low, high, color=INK, alpha=0.15, linewidth=0, label="90%")
        axes.fill_between(ahead, lower, upper, color=INK, alpha=0.3, linewidth=0, label="68%")
        axes.plot(ahead, median, color=INK, linewidth=1.2, label="median")
        axes.set_title(plain(name), loc="left", fontsize=10)
    for axes in grid.flat[len(names) :]:
        axes.set_visible(False)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower right",
        ncols=3,
        frameon=False,
        fontsize=8,
    )
    return figure


def state_families(table: pd.DataFrame, make: Callable[..., Figure]) -> Figure:
    """A panel for each kind of state, with a line for each series or pair."""
    families: dict[str, list[str]] = {}
    for name in table.columns[::3]:
        families.setdefault(name.partition("[")[0], []).append(name)
    figure, grid = new_axes(make, (9, 2.9 * len(families)), len(families))
    for axes, (family, names) in zip(grid.flat, families.items(), strict=True):
        index, is_few = time_axis(axes, table.index), len(names) <= _MOST_LABELS
        for name in names:
            (line,) = axes.plot(
                index,
                table[name],
                linewidth=0.7,
                alpha=1 if is_few else 0.5,
                label=plain(name[len(family) + 1 : -1] or name),
            )
            if is_few:
                axes.fill_between(
                    index,
                    table[f"{name}_lower"],
                    table[f"{name}_upper"],
                    color=line.get_color(),
                    alpha=0.2,
                    linewidth=0,
                )
        axes.set_title(plain(family.capitalize()), loc="left")
        if is_few:
            legend(axes, ncols=min(len(names), 5))
    return figure


def shock_grid(table: pd.DataFrame, make: Callable[..., Figure], are_shares: bool) -> Figure:
    """A row for each series, and a column for each shock."""
    shocks, names = table.index.unique(0), table.index.unique(1)
    figure, grid = new_axes(
        make, (max(1.7 * len(shocks), 4) + 0.5, 1.3 * len(names) + 0.7), len(names), len(shocks)
    )
    for (shock, name), own in table.groupby(level=[0, 1], sort=False):
        axes, steps = (
            grid[names.get_loc(name), shocks.get_loc(shock)],
            own.index.get_level_values(2),
        )
        axes.axhline(0, color="black", linewidth=0.6)
        axes.fill_between(steps, own["lower"], own["upper"], color=INK, alpha=0.25, linewidth=0)
        axes.plot(steps, own["median"], color=INK, linewidth=1.2)
        axes.margins(x=0)
        axes.locator_params(nbins=4)
        axes.locator_params(axis="x", integer=True)
        if are_shares:
            axes.set_ylim(0, 1)
    for axes, shock in zip(grid[0], shocks, strict=True):
        axes.set_title(f"{plain(shock)} shock", fontsize=9)
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(plain(name), fontsize=9)
    figure.supxlabel("steps after impact", fontsize=9)
    figure.align_ylabels()
    return figure


def contributions(table: pd.DataFrame, make: Callable[..., Figure]) -> Figure:
    """Each shock's mean part in each series, stacked, about the path that no shocks would have given."""
    shocks, names = table.index.unique(0)[:-1], table.index.unique(1)
    figure, grid = new_axes(make, (9, 1.9 * len(names) + 0.5), len(names))
    for axes, name in zip(grid.flat, names, strict=True):
        parts = table["mean"].xs(name, level=1).unstack(0)[shocks]
        index, colours = time_axis(axes, parts.index), [f"C{i}" for i in range(len(shocks))]
        axes.stackplot(
            index,
            np.maximum(parts, 0).T,
            colors=colours,
            labels=list(map(plain, shocks)),
            linewidth=0,
            alpha=0.8,
        )
        axes.stackplot(index, np.minimum(parts, 0).T, colors=colours, linewidth=0, alpha=0.8)
        axes.plot(index, parts.sum(axis=1), color="black", linewidth=0.8, label="all shocks")
        axes.set_title(plain(name), loc="left", fontsize=10)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize=8,
    )
    return figure
