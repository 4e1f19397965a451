"""The commands. Typer shows each one's docstring as its help."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import seqpost as sp
from seqpost._ground.files import locked

from . import options, scaffold
from .deferred import doctor as examination
from .deferred import inputs, models, output, pools, sets
from .messages import errors_with_flags, tell, telling_notes, telling_of_checkpoint
from .options import reading_flags, sampling_flags, with_flags_of

app = typer.Typer(
    help="Bayesian inference by sequential posterior simulation, with honest numerical errors.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


class CommandWithModels(TyperCommand):
    """A command whose help ends with the models that --model takes.

    Listing them imports every family, so that is put off until this command's help is asked for.
    """

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Models, with any options after a colon and between commas"):
            formatter.write_dl(list(models.help_by_name().items()))
        if defaults := models.default_models(ctx.info_name):
            formatter.write_paragraph()
            formatter.write_text(f"Without --model: {'; '.join(defaults)}.")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(sp.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    groups: options.Groups = None,
    particles: options.Particles = None,
    nse: options.Nse = None,
    seed: options.Seed = 1,
    device: options.Device = "auto",
    threads: options.Threads = None,
    out: Annotated[Path | None, Option(help="Save the fit here.")] = None,
    report: options.Report = None,
    json: options.Json = False,
) -> None:
    """Fit the paper's egarch_23 to twenty years of S&P 500 returns."""
    inputs.require_outputs([], out, report)
    fitted = sp.sample(
        sp.EGARCH(sp.datasets.sp500(), factors=2, components=3),
        groups=groups,
        particles=particles,
        nse=nse,
        seed=seed,
        device=device,
        threads=threads,
        burn_in="1991-12-31",
        progress=True,
    )
    output.save_and_show(fitted, json, out, report)


@app.command()
@with_flags_of(reading_flags)
def data(
    file: options.DataFile,
    out: Annotated[Path | None, Option(help="Write the log returns here as CSV.")] = None,
    json: options.Json = False,
    **flags: Any,
) -> None:
    """Show how a file of prices or returns is read."""
    inputs.require_outputs(inputs.data_files(file, flags), out)
    with errors_with_flags():
        returns = inputs.make_request(file, flags).read_series()
    if out:
        output.write_returns(returns, out)
    output.show_returns(returns, json)


@app.command(cls=CommandWithModels)
@with_flags_of(reading_flags, sampling_flags)
def fit(
    file: options.DataFile,
    model: options.Model = None,
    formula: options.Formula = None,
    out: Annotated[Path | None, Option(help="Save the fit here, to update or forecast.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    report_at: Annotated[
        list[str] | None, Option(help="A further date or count for moments.")
    ] = None,
    checkpoint: Annotated[Path | None, Option(help="Resume from this file if interrupted.")] = None,
    drop_missing: options.DropMissing = False,
    data: options.Data = None,
    each: Annotated[
        bool, Option("--each", help="Fit each series alone, as a set; --out is then a folder.")
    ] = False,
    table: options.SetTable = None,
    **flags: Any,
) -> None:
    """Fit a model to a file of data, or a DSGE model from its .mod file."""
    if model is None:
        (model,) = models.default_models("fit")
    request = inputs.make_request(
        file, flags, model=model, formula=formula, data=data, drop_missing=drop_missing
    )
    dates = [inputs.parse_when(text) or 0 for text in report_at or []]
    if each:
        inputs.refuse_flags("--each", report=report, checkpoint=checkpoint, formula=formula)
        raise typer.Exit(sets.fit(request, flags, dates, out, table, json))
    inputs.refuse_flags("a fit without --each", table=table)
    inputs.require_outputs([*inputs.data_files(file, flags), data], out, report, checkpoint)
    built, was_read = models.build_model(request)
    with (
        inputs.sampling_arguments(flags) as arguments,
        telling_notes(was_read),
        telling_of_checkpoint(checkpoint),
    ):
        fitted = sp.sample(built, report_at=dates, checkpoint=checkpoint, **arguments)
    output.save_and_show(fitted, json, out, report)


@app.command(cls=CommandWithModels)
@with_flags_of(reading_flags, sampling_flags)
def compare(
    files: options.RivalFiles,
    model: options.RivalModels = None,
    formula: options.RivalFormulas = None,
    json: options.Json = False,
    plot: Annotated[
        Path | None, Option(help="Draw cumulative log Bayes factors to this PNG.")
    ] = None,
    drop_missing: options.DropMissing = False,
    loo: Annotated[bool, Option("--loo", help="Cross-validate each model too.")] = False,
    by: options.By = None,
    **flags: Any,
) -> None:
    """Compare models by Bayes factor and log score."""
    inputs.require_outputs([*files, *(flags["also"] or ())], plot)
    if len(files) > 1:
        unused = flags | {"drop_missing": drop_missing}
        for_refits = {name: unused.pop(name) for name in ("device", "threads") if loo}
        with errors_with_flags():
            fits = inputs.load_rivals(files, model, formula, unused)
            comparison = sp.compare(fits, loo=loo, by=by, **for_refits)
    else:
        request = inputs.make_request(files[0], flags, drop_missing=drop_missing)
        rivals, table = models.build_rivals(request, model or [], formula or [])
        with (
            inputs.sampling_arguments(flags) as arguments,
            telling_notes(table),
            errors_with_flags(),
        ):
            comparison = sp.compare(rivals, loo=loo, by=by, **arguments)
    output.show_comparison(comparison, json, plot)


@app.command()
@with_flags_of(reading_flags)
def update(
    fit: options.FitOrSet,
    file: options.DataFile,
    out: Annotated[Path | None, Option(help="Save here, and not over the old fit.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    formula: Annotated[
        str | None, Option(help="For a regression whose file lacks it, its formula.")
    ] = None,
    device: options.Device = "auto",
    threads: options.Threads = None,
    table: options.SetTable = None,
    **flags: Any,
) -> None:
    """Continue a saved fit or pool, or each fit of a set, over a file's new rows."""
    request = inputs.make_request(file, flags, formula=formula)
    if inputs.is_folder(fit):
        inputs.refuse_flags("a set", report=report)
        status = sets.update(fit, request, out or fit, table, json, device=device, threads=threads)
        raise typer.Exit(status)
    inputs.refuse_flags("one fit", table=table)
    inputs.require_outputs(inputs.data_files(file, flags), out or fit, report)
    inputs.require_outputs([fit], report)
    with locked(out or fit):  # Otherwise two updates would each save without the other's rows.
        old = inputs.load_fit_or_pool(fit)
        new: sp.Fit | sp.Pool
        if isinstance(old, sp.Pool):
            new = pools.update(old, request, device=device, threads=threads)
        else:
            rows, was_read = models.read_update(old, request)
            with telling_notes(was_read):
                new = old.update(rows, device=device, threads=threads)
        before, after = (output.sample_size(inputs.first_fit(one)) for one in (old, new))
        tell(f"New observations: {after - before:,}.")
        if out is None and new is not old:
            out = fit
        if isinstance(new, sp.Pool):
            pools.save_and_show(new, json, out, report)
        else:
            output.save_and_show(new, json, out, report)


@app.command()
def backtest(
    fit: options.FitFile,
    horizon: Annotated[int, Option(help="Steps in each loss.")] = 1,
    level: options.Level = 0.01,
    out: Annotated[Path | None, Option(help="Write each date's figures as CSV.")] = None,
    device: options.Device = "auto",
    json: options.Json = False,
    weights: options.Weights = None,
    encoding: options.Encoding = None,
) -> None:
    """Test the past value at risk and expected shortfall."""
    inputs.require_outputs([fit, inputs.weights_file(weights)], out)
    record = inputs.load_fit_or_pool(fit).backtest(
        level, horizon, device=device, weights=inputs.parse_weights(weights, encoding)
    )
    if out:
        output.write_csv(record, out)
    output.show_plain(record.tests, json)


@app.command()
def states(
    fit: options.FitFile,
    out: Annotated[Path | None, Option(help="Write every date as CSV.")] = None,
) -> None:
    """Show the latest volatility, regime probabilities or components."""
    inputs.require_outputs([fit], out)
    table = inputs.load_fit(fit).states()
    if out:
        output.write_csv(table, out)
    output.show_plain(table.tail(1).T.rename(columns=str), as_json=False)


@app.command(cls=CommandWithModels)
@with_flags_of(reading_flags)
def optimize(
    file: options.DataFile,
    model: options.Model = None,
    formula: options.Formula = None,
    objective: Annotated[str, Option(help="likelihood or posterior.")] = "likelihood",
    seed: options.Seed = None,
    drop_missing: options.DropMissing = False,
    json: options.Json = False,
    data: options.Data = None,
    **flags: Any,
) -> None:
    """Find the global maximum of the likelihood or the posterior."""
    if model is None:
        (model,) = models.default_models("optimize")
    request = inputs.make_request(
        file, flags, model=model, formula=formula, data=data, drop_missing=drop_missing
    )
    built, table = models.build_model(request)
    with telling_notes(table):
        optimum = sp.optimize(built, objective, seed=seed)
    output.show_optimum(optimum, json)


@app.command()
def report(
    fit: options.FitFile,
    out: Annotated[Path | None, Option(help="By default, beside the fit with .html.")] = None,
    json: options.Json = False,
) -> None:
    """Write a saved fit or pool as one HTML page."""
    fitted = inputs.load_fit_or_pool(fit)
    out = out or fit.with_suffix(".html")
    inputs.require_outputs([fit], out)
    output.write_report(fitted, out)
    if json:
        output.show_json({"report": str(out), "warnings": fitted.warnings})


@app.command()
def doctor(
    json: options.Json = False,
    benchmark: Annotated[
        bool, Option("--benchmark", help="Add a minute of timings, and write JSON.")
    ] = False,
    require_gpu: Annotated[
        bool,
        Option("--require-gpu", help="Fail unless a physical GPU is here and agrees with the CPU."),
    ] = False,
) -> None:
    """Describe this installation, and check any GPU against the CPU."""
    if not examination.examine(json, benchmark, require_gpu):
        raise typer.Exit(1)


@app.command()
def new_model(
    name: Annotated[str, Argument(help="Letters, digits and underscores.")],
    folder: Annotated[Path, Option(help="Where to write the two files.")] = Path(),
) -> None:
    """Write a working NAME.cu and NAME.py to start a model from."""
    source, script = scaffold.write_pair(name, folder)
    print(f"Wrote {source} and {script}. Try them with: python {script}")
