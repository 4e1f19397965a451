"""What the figures share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from seqpost._ground.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Makes an empty figure from Matplotlib's options: through pyplot for a user, and without it for a report.
MakeFigure = Callable[..., "Figure"]

INK, ACCENT, QUIET = "#1f5c99", "#c8452c", "#9aa5b1"


def with_pyplot(**options: Any) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def plain(text: object) -> str:
    """Users' text is never read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def new_axes(
    make: Callable[..., Figure], size: tuple[float, float], rows: int = 1, columns: int = 1
) -> tuple[Figure, Any]:
    figure = make(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def legend(axes: Any, **options: Any) -> None:
    axes.legend(
        frameon=False,
        fontsize=8,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        **options,
    )


def time_axis(axes: Any, index: pd.Index) -> pd.Index:
    import matplotlib.dates as mdates

    if isinstance(index, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("observation")
    axes.margins(x=0.005)
    return index
