"""The paper's figures of the sequential simulator's work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from seqpost._ground.errors import InputError
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.results import Results

from .. import tables
from .style import ACCENT, INK, MakeFigure, legend, new_axes, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more test functions than this, only their mean RNE is drawn.
_MOST_LINES = 4


def _simulated(fit: InnerFit) -> Results:
    """Returns the simulator's results, and first runs it if need be."""
    if simulated := fit.simulate():
        return simulated
    raise InputError(
        "the simulator did not run in this fit; see fit.diagnostics, or fit.plot.marginals()"
    )


def draw_rss(axes: Any, fit: InnerFit) -> None:
    """Draws the relative sample size by observation, or by cycle under power tempering."""
    design, rss = _simulated(fit).design, _simulated(fit).predictive.rss
    if design.tempering == "power" or len(rss) == 1:
        cycles = tables.cycles(fit)
        axes.plot(cycles.index, cycles["rss"], "o-", color=INK, markersize=3, linewidth=0.8)
        axes.set_xlabel("cycle")
    else:
        index = time_axis(axes, tables.observation_index(fit.results.size, fit.dates))
        axes.plot(index, rss, color=INK, linewidth=0.7)
    axes.axhline(design.settings.rss_threshold, color=ACCENT, linewidth=0.8, linestyle="--")
    axes.set_ylim(0, 1.02)
    axes.set_title("Relative sample size", loc="left")


def draw_rne(axes: Any, fit: InnerFit) -> None:
    """Draws the relative numerical efficiency by Metropolis step, with a rule after each cycle."""
    steps, cycle_ends = tables.steps(fit), tables.cycles(fit)["steps"].cumsum() + 0.5
    full_height = axes.get_xaxis_transform()
    axes.vlines(cycle_ends, 0, 1, transform=full_height, color="#e3e7eb", linewidth=0.6)
    curves = {name: steps[f"rne_{name}"] for name in _simulated(fit).history.test_functions}
    curves = {name: rne for name, rne in curves.items() if rne.notna().any()}
    if not 0 < len(curves) <= _MOST_LINES:
        curves = {"mean": steps["rne"]}
    lines = [axes.plot(rne, linewidth=0.6)[0] for rne in curves.values()]
    target = fit.results.design.settings.rne_target
    axes.axhline(target, color="black", linewidth=0.8, linestyle="--")
    axes.set(xlabel="Metropolis step", yscale="log")
    axes.margins(x=0.005)
    axes.set_title("Relative numerical efficiency", loc="left")
    legend(axes, handles=lines, labels=[plain(name) for name in curves], ncols=4)


def draw_panels(
    fit: InnerFit, make: MakeFigure, panels: Sequence[Callable[[Any, InnerFit], None]]
) -> Figure:
    """Draws some of the panels above, one under another."""
    # If the simulator cannot run, this raises before there is a figure to leave open.
    _simulated(fit)
    figure, grid = new_axes(make, (9, 2.8 * len(panels)), len(panels))
    for axes, draw in zip(grid.flat, panels, strict=True):
        draw(axes, fit)
    return figure
