"""A regression's figures."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqpost._results.display.style import ACCENT, INK, QUIET, new_axes, plain
from seqpost._sampler.run.inner_fit import InnerFit

from .outcomes.censored import EVENT, Lifetimes
from .predictions import labels_of, predictor_of, regression_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS, _MOST_CURVES, _REPLICATES, _BINS = 45, 8, 256, 20


def caterpillar(table: pd.DataFrame, make: Callable[..., Figure]) -> Figure:
    """A panel for each effect, with the groups in the order of the first."""
    effects = list(table.index.unique(0))
    order = table.loc[effects[0]].sort_values("mean").index
    has_labels, places = len(order) <= _MOST_LABELS, np.arange(len(order))
    figure, grid = new_axes(
        make,
        (1 + 3.6 * len(effects), 1.2 + 0.17 * len(order) if has_labels else 5),
        1,
        len(effects),
    )
    for axes, effect in zip(grid[0], effects, strict=True):
        rows, is_first = table.loc[effect].loc[order], effect == effects[0]
        axes.axvline(0, color="black", linewidth=0.8)
        axes.hlines(
            places, rows["lower"], rows["upper"], color=QUIET, linewidth=1.6 if has_labels else 0.6
        )
        axes.plot(rows["mean"], places, "o", color=INK, markersize=3.5 if has_labels else 1.5)
        shown = has_labels and is_first
        axes.set_yticks(
            places if shown else [], list(map(plain, order)) if shown else [], fontsize=8
        )
        axes.set_title(plain(effect), loc="left")
    grid[0, 0].set_ylabel(plain(str(table.index.names[1])))
    return figure


def survival_curves(table: pd.DataFrame, make: Callable[..., Figure]) -> Figure:
    figure, grid = new_axes(make, (7, 3.8))
    axes = grid[0, 0]
    for label in table.index.unique(0)[:_MOST_CURVES]:
        curve = table.loc[label]
        (line,) = axes.plot(curve.index, curve["survival"], linewidth=1.4, label=plain(str(label)))
        axes.fill_between(
            curve.index,
            curve["lower"],
            curve["upper"],
            color=line.get_color(),
            alpha=0.18,
            linewidth=0,
        )
    axes.set(xlabel="time", ylim=(0, 1.02))
    axes.margins(x=0)
    axes.set_title("Chance of surviving", loc="left")
    axes.legend(frameon=False)
    return figure


def predictive_check(fit: InnerFit, make: Callable[..., Figure]) -> Figure:
    """The outcomes' counts, against those of samples drawn from the posterior at the same regressors."""
    model, (predictor, _) = regression_of(fit, "check"), predictor_of(fit, "check", _REPLICATES)
    seen, weights, labels = model.rows[:, 0], model.weights(), labels_of(model)
    drawn = np.concatenate(list(predictor.outcomes(model.rows)))
    if isinstance(model, Lifetimes):
        return _survival_check(seen, model.rows[:, EVENT], weights, drawn, make)
    low, high = (
        (0, len(labels) - 1) if labels else np.quantile(seen, [0.002, 0.998], method="nearest")
    )
    if (seen == seen.round()).all():
        edges = np.arange(
            low - 0.5,
            high + 1 + (step := np.ceil((high - low + 1) / max(_BINS, len(labels)))) - 1,
            step,
        )
    else:
        edges = np.linspace(low, high, _BINS + 1)
    counts = np.array(
        [np.histogram(y.clip(low, high), edges, weights=weights)[0] for y in (seen, *drawn.T)]
    )
    (lower, middle, upper), centres = (
        np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0),
        (edges[1:] + edges[:-1]) / 2,
    )
    figure, grid = new_axes(make, (7, 2.8))
    axes = grid[0, 0]
    axes.bar(centres, counts[0], 0.9 * np.diff(edges), color=QUIET, label="seen")
    axes.errorbar(
        centres,
        middle,
        [middle - lower, upper - middle],
        fmt="o",
        color=ACCENT,
        markersize=3,
        linewidth=1.2,
        label="replicated, with 95% intervals",
    )
    if labels:
        axes.set_xticks(centres, [plain(str(label)) for label in labels])
    axes.set_title(
        f"Counts of {plain(model.options['origin'].get('column') or 'the outcome')}", loc="left"
    )
    axes.legend(frameon=False, fontsize=8)
    return figure


def _survival_check(
    times: np.ndarray,
    events: np.ndarray,
    weights: np.ndarray,
    drawn: np.ndarray,
    make: Callable[..., Figure],
) -> Figure:
    """Censored times cannot be counted, so Kaplan and Meier's curve stands for the data."""
    grid_times, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, weights)[::-1].cumsum()[::-1]
    curve = np.cumprod(1 - np.bincount(places, weights * events) / np.maximum(at_risk, 1))
    points = np.linspace(0, times.max(), 4 * _BINS)
    lower, upper = np.quantile(
        [weights @ (drawn > t) / weights.sum() for t in points], [0.025, 0.975], axis=1
    )
    figure, grid = new_axes(make, (7, 2.8))
    axes = grid[0, 0]
    axes.fill_between(
        points, lower, upper, color=ACCENT, alpha=0.25, linewidth=0, label="replicated, 95% band"
    )
    axes.step(
        np.append(0, grid_times), np.append(1, curve), where="post", color=INK, label="Kaplan-Meier"
    )
    axes.set_title("Share surviving", loc="left")
    axes.legend(frameon=False, fontsize=8)
    return figure
