"""The command `seqpost effects`. Its work is in a module of its own."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .commands import app
from .deferred import effects as work


@app.command()
def effects(
    fit: options.FitFile,
    contrasts: Annotated[
        str | None, Option(help="Compare each pair of this category's levels.")
    ] = None,
    curve: Annotated[str | None, Option(help="Give the mean outcome along this variable.")] = None,
    by: Annotated[
        list[str] | None, Option(help="Average apart for each value of this column; may repeat.")
    ] = None,
    data: Annotated[
        Path | None, Option(help="Average over these rows, and not the sample.")
    ] = None,
    groups: Annotated[str, Option(help="Group effects: known, new or population.")] = "known",
    level: Annotated[float, Option(help="The probability within each interval.")] = 0.95,
    out: Annotated[Path | None, Option("--table", "--out", help="Write the table as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the curve over the data to this PNG.")] = None,
    json: options.Json = False,
    encoding: options.Encoding = None,
) -> None:
    """Show a regression's marginal effects, a category's contrasts, or a fitted curve."""
    work.run(
        fit, contrasts, curve, data, out, plot, json, encoding, by=by, groups=groups, level=level
    )
