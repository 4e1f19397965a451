"""Figures along the sample: hidden states, and a backtest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._model.abilities import HasStates
from seqpost._sampler.run.inner_fit import InnerFit

from ..states import states
from .several import state_families
from .style import ACCENT, INK, QUIET, legend, new_axes, plain, time_axis, with_pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_OUR_WORDS = ("volatility", "level", "trend", "seasonal")


def states_figure(
    fit: InnerFit, make: Callable[..., Figure], wanted: Sequence[str] | None = None
) -> Figure:
    table, model = states(fit, 0.95), fit.job("the plot").model
    observed = model.observed()
    known = [name for name in table.columns[::3] if f"{name}_smoothed" not in table]
    usual = model.shown_states if isinstance(model, HasStates) else ()
    if wanted := [wanted] if isinstance(wanted, str) else wanted or usual:
        kinds = {name.removesuffix("_smoothed"): name for name in known}
        if unknown := [name for name in wanted if name not in kinds]:
            raise InputError(f"there is no state {unknown[0]!r}; they are {', '.join(kinds)}")
        table = table[[kinds[name] + end for name in wanted for end in ("", "_lower", "_upper")]]
    if (
        sum("[" in name for name in table.columns[::3]) > 1
        and observed is not None
        and observed.shape[1] > 1
    ):
        return state_families(table, make)
    names = [name for name in table.columns[::3] if f"{name}_smoothed" not in table][:_MOST_PANELS]
    figure, grid = new_axes(make, (9, 3.4 if len(names) == 1 else 1.9 * len(names)), len(names))
    for axes, name in zip(grid.flat, names, strict=True):
        index, kind = time_axis(axes, table.index), name.removesuffix("_smoothed")
        if observed is not None and kind in ("volatility", "level"):
            y, label = (
                (np.abs(observed), "absolute return")
                if kind == "volatility"
                else (observed, "data")
            )
            size = 2.5 if len(y) > 500 else 8
            axes.scatter(index, y[:, 0], s=size, color=QUIET, alpha=0.8, linewidths=0, label=label)
        band = table[f"{name}_lower"], table[f"{name}_upper"]
        axes.fill_between(index, *band, color=INK, alpha=0.3, linewidth=0, label="95% band")
        axes.plot(index, table[name].to_numpy(), color=INK, linewidth=0.7, label="mean")
        if kind == "volatility":
            axes.set_ylim(bottom=0)
        title = (
            f"Probability of {kind.replace('_', ' ')}"
            if kind.startswith("regime")
            else kind.capitalize()
            if kind in _OUR_WORDS
            else kind
        )
        axes.set_title(plain(title + ", smoothed" * (name != kind)), loc="left")
    legend(grid[0, 0], ncols=3, markerscale=2)
    return figure


def backtest_figure(
    table: pd.DataFrame, level: float, horizon: int, make: Callable[..., Figure] = with_pyplot
) -> Figure:
    figure, grid = new_axes(make, (9, 3.4))
    axes, hits = grid[0, 0], table[table["exceeded"]]
    index = time_axis(axes, table.index)
    axes.scatter(index, table["outcome"], s=3, color=QUIET, linewidths=0, label="outcome")
    axes.plot(index, -table["value_at_risk"], color=INK, linewidth=0.7, label="value at risk")
    axes.plot(
        index, -table["expected_shortfall"], color=INK, linewidth=0.5, alpha=0.45, label="shortfall"
    )
    axes.scatter(
        hits.index, hits["outcome"], s=12, color=ACCENT, linewidths=0, zorder=3, label="exceeded"
    )
    axes.set_title(f"{horizon}-step risk at {100 * level:g}%", loc="left")
    legend(axes, ncols=4)
    return figure
