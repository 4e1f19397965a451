"""The commands for choosing among models and hypotheses. Each one's work is in a module of its own."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import options
from .commands import CommandWithModels, app
from .deferred import cross_validation, selection


@app.command()
def loo(
    fit: options.FitFile,
    by: options.By = None,
    data: Annotated[
        Path | None, Option(help="The fitted data, if the fit lacks that column.")
    ] = None,
    refit: Annotated[bool, Option(help="Refit where the importance weights fail.")] = True,
    out: Annotated[Path | None, Option(help="Save the result here.")] = None,
    table: Annotated[
        Path | None, Option(help="Write each row's or group's figures as CSV.")
    ] = None,
    report: options.Report = None,
    json: options.Json = False,
    device: options.Device = "auto",
    threads: options.Threads = None,
) -> None:
    """Cross-validate a saved fit: predict each row, or each group, from the others."""
    cross_validation.run(fit, by, data, refit, out, table, report, json, device, threads)


@app.command(cls=CommandWithModels)
@options.with_flags_of(options.reading_flags)
def select(
    file: Annotated[Path, Argument(help="A table of data, or a selection saved with --out.")],
    model: options.Model = None,
    formula: options.Formula = None,
    always: Annotated[
        list[str] | None, Option(help="A term that every model has; repeat for each.")
    ] = None,
    models: Annotated[str, Option(help="The prior over models: uniform or size.")] = "uniform",
    method: Annotated[str, Option(help="auto, enumerate or simulate.")] = "auto",
    nse: Annotated[float, Option(help="The error to reach in each probability.")] = 0.01,
    seed: options.Seed = None,
    drop_missing: options.DropMissing = False,
    out: Annotated[Path | None, Option(help="Save the selection here.")] = None,
    table: Annotated[Path | None, Option(help="Write the inclusion probabilities as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw them to this PNG.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    device: options.Device = "auto",
    threads: options.Threads = None,
    **flags: Any,
) -> None:
    """Weigh every subset of a regression's terms. For a g-prior, write linear:g=1 or logit:g=jzs."""
    source = {"model": model or "", "formula": formula, "drop_missing": drop_missing}
    search = {"always": always, "models": models, "method": method, "nse": nse, "seed": seed}
    outputs = selection.Outputs(out, table, plot, report, json)
    selection.run(file, flags, source, search | {"device": device, "threads": threads}, outputs)
