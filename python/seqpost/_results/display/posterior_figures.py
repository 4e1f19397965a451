"""Figures of the posterior, and of the PIT that checks the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.names import join_names
from seqpost._sampler.run.inner_fit import InnerFit

from .. import tables
from ..checks import autocorrelations, normal_scores, scored_pit
from .style import ACCENT, INK, QUIET, MakeFigure, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Unless the user names them, a figure shows so many first quantities.
_MOST_MARGINALS = 24
_MOST_PAIRS = 5
# More points in a scatter plot would only hide one another.
_SCATTER_POINTS = 4000
_POSTERIOR_BINS = 40
# Few of the prior's draws fall within the posterior's range, so it has many draws and wider bins.
_PRIOR_DRAWS = 20_000
_PRIOR_BINS = 20
_PIT_BINS = 20
_PIT_LAGS = 20
# An autocorrelation needs a couple of pairs.
_FEWEST_PITS = 4


def _label(fit: InnerFit, name: str) -> str:
    return plain(fit.model.captions.get(name, name) if fit.model else name)


def _chosen_draws(fit: InnerFit, names: Sequence[str] | None, most: int) -> dict[str, Floats]:
    """Returns the draws of the named quantities, or else of the first `most` that vary."""
    draws = tables.draws(fit)
    if names is None:
        varying = [name for name in tables.shown_names(fit) if draws[name].nunique() > 1]
        names = varying[:most] or list(draws)[:1]
    elif isinstance(names, str):
        names = [names]
    if not len(names) or not set(names) <= set(draws):
        raise InputError(f"names must be some of {join_names(list(draws), 60)}")
    return {name: draws[name].to_numpy() for name in names}


def _plotted_range(draws: Floats) -> tuple[float, float]:
    """Returns a range that holds all but the most extreme draws, and has some width."""
    finite = draws[np.isfinite(draws)]
    low, high = np.quantile(finite, [0.001, 0.999]) if finite.size else (0.0, 0.0)
    if high - low > 1e-12 * abs(low):
        return low, high
    padding = 0.5 * abs(low) or 0.5
    return low - padding, high + padding


def _draw_histogram(axes: Any, draws: Floats) -> None:
    finite, limits = draws[np.isfinite(draws)], _plotted_range(draws)
    axes.hist(finite, _POSTERIOR_BINS, range=limits, histtype="stepfilled", color=INK, alpha=0.85)
    axes.set(yticks=[], xlim=limits)
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=3)


def _draw_prior(axes: Any, prior_draws: Floats, posterior_draws: Floats) -> None:
    """Draws the prior's density as a line, on the scale of the posterior's histogram."""
    counts, edges = np.histogram(prior_draws, _PRIOR_BINS, _plotted_range(posterior_draws))
    scale = len(posterior_draws) / len(prior_draws) * _PRIOR_BINS / _POSTERIOR_BINS
    axes.plot((edges[1:] + edges[:-1]) / 2, counts * scale, color=ACCENT, linewidth=1.2)


def draw_marginals(
    fit: InnerFit, make: MakeFigure, names: Sequence[str] | None, with_prior: bool
) -> Figure:
    """Draws a histogram of each quantity's posterior."""
    draws = _chosen_draws(fit, names, _MOST_MARGINALS)
    prior_draws = tables.prior_values(fit, _PRIOR_DRAWS) if with_prior else {}
    columns = min(4, len(draws))
    rows = math.ceil(len(draws) / columns)
    figure, grid = new_axes(make, (max(2.25 * columns, 4.5), 1.6 * rows + 0.3), rows, columns)
    for axes, (name, values) in zip(grid.flat, draws.items(), strict=False):
        _draw_histogram(axes, values)
        if name in prior_draws:
            _draw_prior(axes, prior_draws[name], values)
        axes.set_title(_label(fit, name), fontsize=9)
    for axes in grid.flat[len(draws) :]:
        axes.set_visible(False)
    return figure


def draw_pairs(fit: InnerFit, make: MakeFigure, names: Sequence[str] | None) -> Figure:
    """Draws a scatter plot of each pair of quantities, with their histograms on the diagonal."""
    draws = _chosen_draws(fit, names, _MOST_PAIRS)
    side = max(1.7 * len(draws), 4)
    figure, grid = new_axes(make, (side, side), len(draws), len(draws))
    for row, (y_name, y) in enumerate(draws.items()):
        for column, (x_name, x) in enumerate(draws.items()):
            axes = grid[row, column]
            if column > row:
                axes.set_visible(False)
                continue
            if column == row:
                _draw_histogram(axes, x)
            else:
                stride = max(len(x) // _SCATTER_POINTS, 1)
                axes.scatter(x[::stride], y[::stride], s=2, color=INK, alpha=0.2, linewidths=0)
                axes.set(xlim=_plotted_range(x), ylim=_plotted_range(y))
                axes.locator_params(nbins=3)
                axes.set_ylabel(_label(fit, y_name), fontsize=9)
            axes.set_xlabel(_label(fit, x_name), fontsize=9)
            axes.label_outer()
    return figure


def draw_pit(fit: InnerFit, make: MakeFigure, skip: int | None) -> Figure:
    """Draws the PIT's histogram and autocorrelations. Grey bands hold 95% of a right model's bars."""
    pit = scored_pit(fit, skip)
    if len(pit) < _FEWEST_PITS:
        raise InputError(f"there are only {len(pit)} PIT values, too few to plot")
    figure, grid = new_axes(make, (9, 2.6), 1, 3)

    axes, margin = grid[0, 0], 1.96 * math.sqrt((_PIT_BINS - 1) / len(pit))
    axes.axhspan(max(1 - margin, 0), 1 + margin, color=QUIET, alpha=0.35, linewidth=0, zorder=2)
    axes.hist(
        pit, _PIT_BINS, range=(0, 1), density=True, color=INK, edgecolor="white", linewidth=0.5
    )
    axes.set_title("PIT", loc="left")

    scores, lags = normal_scores(pit), min(_PIT_LAGS, len(pit) // 2)
    margin = 1.96 / math.sqrt(len(pit))
    panels = {"normal scores": scores, "their squares": scores**2}
    for axes, (name, series) in zip(grid[0, 1:], panels.items(), strict=True):
        axes.axhspan(-margin, margin, color=QUIET, alpha=0.35, linewidth=0)
        axes.bar(range(1, lags + 1), autocorrelations(series, lags), 0.6, color=INK)
        axes.set_title(f"Autocorrelation of {name}", loc="left", fontsize=10)
        axes.set_xlabel("lag")
        axes.locator_params(axis="x", integer=True)
    return figure
