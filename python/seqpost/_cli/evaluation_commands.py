"""The commands that score past forecasts and pool models. Their work is in modules of its own."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from . import options
from .commands import CommandWithModels, app
from .deferred import inputs, past_forecasts, pools
from .options import reading_flags, sampling_flags, with_flags_of


@app.command()
def evaluate(
    fit: options.FitFile,
    start: Annotated[
        str, Option(help="The last row that the first forecast sees: a count or a date.")
    ],
    horizons: Annotated[str, Option(help="The steps ahead to score, such as 1,4 or 1-8.")] = "1",
    against: Annotated[
        str | None, Option(help="A benchmark: 'random walk', drift, mean, or a saved evaluation.")
    ] = None,
    level: Annotated[float, Option(help="The probability of the intervals.")] = 0.9,
    draws: Annotated[int, Option(help="Paths from each date.")] = 4096,
    out: Annotated[Path | None, Option(help="Save the evaluation here.")] = None,
    table: Annotated[Path | None, Option(help="Write each date's forecasts as CSV.")] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the cumulative gain over the benchmark to this PNG.")
    ] = None,
    report: options.Report = None,
    json: options.Json = False,
    seed: options.Seed = None,
    device: options.Device = "auto",
    threads: options.Threads = None,
) -> None:
    """Score the forecasts that a saved fit or pool would have made at past dates."""
    asked = {"level": level, "draws": draws, "seed": seed, "device": device, "threads": threads}
    files = past_forecasts.Files(out, table, plot, report)
    past_forecasts.evaluate(fit, start, horizons, against, asked, files, json)


@app.command(cls=CommandWithModels)
@with_flags_of(reading_flags, sampling_flags)
def pool(
    files: options.RivalFiles,
    model: options.RivalModels = None,
    formula: options.RivalFormulas = None,
    weights: Annotated[str, Option(help="optimal or equal.")] = "optimal",
    out: Annotated[Path | None, Option(help="Save the pool here, to update or forecast.")] = None,
    table: Annotated[
        Path | None, Option(help="Write each date's weights and log score as CSV.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the weights by date to this PNG.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    drop_missing: options.DropMissing = False,
    **flags: Any,
) -> None:
    """Mix several models' forecasts, with the weights that have forecast best."""
    inputs.require_outputs([*files, *(flags["also"] or ())], out, table, plot, report)
    pooled = pools.make(files, model or [], formula or [], weights, drop_missing, flags)
    pools.save_and_show(pooled, json, out, report, table, plot)
