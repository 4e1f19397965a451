"""The commands."""

import importlib
import types
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import seqpost as sp
from seqpost._ground.files import locked

from . import options as o
from . import scaffold


def _at_first_use(name: str) -> Any:
    """These modules bring NumPy and pandas, for which --help should not wait."""
    lazy = types.ModuleType(name)
    vars(lazy)["__getattr__"] = lambda x: getattr(importlib.import_module(name, __package__), x)
    return lazy


if TYPE_CHECKING:
    from . import doctor as examination
    from . import inputs, output
else:
    examination, inputs, output = map(_at_first_use, (".doctor", ".inputs", ".output"))

app = typer.Typer(
    help="Bayesian inference by sequential posterior simulation, with honest numerical errors.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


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
    groups: o.Groups = None,
    particles: o.Particles = None,
    nse: o.Nse = None,
    seed: o.Seed = 1,
    device: o.Device = "auto",
    threads: o.Threads = None,
    out: Annotated[Path | None, Option(help="Save the fit here.")] = None,
    report: o.Report = None,
    json: o.Json = False,
) -> None:
    """Fit the paper's egarch_23 to twenty years of S&P 500 returns."""
    inputs.require_outputs([], out, report)
    found = sp.sample(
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
    output.deliver(found, json, out, report)


@app.command()
@o.taking(o.reading)
def data(
    file: o.DataFile,
    out: Annotated[Path | None, Option(help="Write the log returns here as CSV.")] = None,
    json: o.Json = False,
    **given: Any,
) -> None:
    """Show how a file of prices or returns is read."""
    inputs.require_outputs([file, *(given["also"] or ())], out)
    returns = inputs.read(file, given)
    if out:
        output.write_returns(returns, out)
    output.show_returns(returns, json)


@app.command()
@o.taking(o.reading, o.sampling)
def fit(
    file: o.DataFile,
    model: Annotated[str, Option(help=o.MODELS)] = "egarch:1,2",
    formula: o.Formula = None,
    out: Annotated[Path | None, Option(help="Save the fit here, to update or forecast.")] = None,
    report: o.Report = None,
    json: o.Json = False,
    report_at: Annotated[
        list[str] | None, Option(help="A further date or count for moments.")
    ] = None,
    checkpoint: Annotated[Path | None, Option(help="Resume from this file if interrupted.")] = None,
    drop_missing: o.DropMissing = False,
    data: o.Data = None,
    **given: Any,
) -> None:
    """Fit a model to a file of data, or a DSGE model from its .mod file."""
    inputs.require_outputs([file, data, *(given["also"] or ())], out, report, checkpoint)
    chosen, table = inputs.model_of(file, data, model, formula, drop_missing, given)
    with (
        inputs.sampling(given) as options,
        inputs.telling_notes(table),
        inputs.resuming(checkpoint),
    ):
        dates = [inputs.when(text) or 0 for text in report_at or []]
        found = sp.sample(chosen, report_at=dates, checkpoint=checkpoint, **options)
    output.deliver(found, json, out, report)


@app.command()
@o.taking(o.reading, o.sampling)
def compare(
    files: Annotated[list[Path], Argument(help="One data file, or several saved fits.")],
    model: Annotated[list[str] | None, Option(help=f"Repeat for each of {o.MODELS}")] = None,
    formula: Annotated[
        list[str] | None, Option(help="One for all the models, or one each.")
    ] = None,
    json: o.Json = False,
    plot: Annotated[
        Path | None, Option(help="Draw cumulative log Bayes factors to this PNG.")
    ] = None,
    drop_missing: o.DropMissing = False,
    **given: Any,
) -> None:
    """Compare models by Bayes factor and log score."""
    inputs.require_outputs(files, plot)
    if len(files) > 1:
        if model or formula:
            raise sp.InputError("with --model, give one data file; several files are saved fits")
        table = sp.compare({str(path): inputs.load_fit(path) for path in files})
    else:
        models, returns = inputs.models_of(files[0], model, formula, drop_missing, given)
        with inputs.sampling(given) as options, inputs.telling_notes(returns):
            table = sp.compare(models, **options)
    output.show_comparison(table, json, plot)


@app.command()
@o.taking(o.reading)
def update(
    fit: o.FitFile,
    file: o.DataFile,
    out: Annotated[Path | None, Option(help="Save here, and not over the old fit.")] = None,
    report: o.Report = None,
    json: o.Json = False,
    formula: Annotated[
        str | None, Option(help="For a regression whose file lacks it, its formula.")
    ] = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    **given: Any,
) -> None:
    """Continue a saved fit over a file's new rows."""
    given = {name: value for name, value in given.items() if value is not None}
    inputs.require_outputs([file, *given.get("also", ())], out or fit, report)
    inputs.require_outputs([fit], report)
    with locked(out or fit):  # Otherwise two updates would each save without the other's rows.
        old = inputs.load_fit(fit)
        rows, table = inputs.new_data(old, file, formula, given)
        with inputs.telling_notes(table):
            new = old.update(rows, device=device, threads=threads)
        inputs.tell(f"New observations: {inputs.size_of(new) - inputs.size_of(old):,}.")
        output.deliver(new, json, out or (None if new is old else fit), report)


@app.command()
def forecast(
    fit: o.FitFile,
    horizon: Annotated[int, Option(help="Steps ahead.")] = 1,
    level: o.Level = 0.01,
    cumulative: Annotated[bool, Option("--cumulative", help="Of the sum up to each step.")] = False,
    past: Annotated[
        Path | None, Option(help="Write each past date's value at risk as CSV.")
    ] = None,
    seed: o.Seed = None,
    device: o.Device = "auto",
    json: o.Json = False,
    exog: Annotated[
        Path | None, Option(help="A regression's table, with a row for each step.")
    ] = None,
    weights: o.Weights = None,
) -> None:
    """Forecast the outcome and, for returns, value at risk and expected shortfall."""
    inputs.require_outputs([fit, exog, inputs.weights_file(weights)], past)
    found = inputs.load_fit(fit)
    rows = inputs.future_rows(found, exog) if exog else None
    horizon = horizon if rows is None else len(rows)
    table = found.forecast(
        horizon,
        level=level,
        cumulative=cumulative,
        exog=rows,
        seed=seed,
        device=device,
        weights=inputs.weights(weights),
    )
    if past:
        output.write_csv(found.past_value_at_risk(level, device=device), past)
    output.show_forecast(found, table, level, json)


@app.command()
def backtest(
    fit: o.FitFile,
    horizon: Annotated[int, Option(help="Steps in each loss.")] = 1,
    level: o.Level = 0.01,
    out: Annotated[Path | None, Option(help="Write each date's figures as CSV.")] = None,
    device: o.Device = "auto",
    json: o.Json = False,
    weights: o.Weights = None,
) -> None:
    """Test the past value at risk and expected shortfall."""
    inputs.require_outputs([fit, inputs.weights_file(weights)], out)
    found = inputs.load_fit(fit).backtest(
        level, horizon, device=device, weights=inputs.weights(weights)
    )
    if out:
        output.write_csv(found, out)
    output.show_plain(found.tests, json)


@app.command()
def responses(
    fit: o.FitFile,
    horizon: Annotated[int, Option(help="Steps after impact.")] = 20,
    order: Annotated[str | None, Option(help="Identify by this order: A,B,C.")] = None,
    sign: Annotated[
        list[str] | None, Option(help="Or by signs: monetary:+rate,-prices; repeat for each shock.")
    ] = None,
    shares: Annotated[bool, Option("--shares", help="Give the variance decomposition.")] = False,
    out: Annotated[Path | None, Option(help="Write every step as CSV.")] = None,
) -> None:
    """Show the impulse responses of a VAR or a DSGE model: from its fit, or from a .mod file's values."""
    inputs.require_outputs([fit], out)
    if inputs.is_mod(fit):
        if order or sign or shares:
            raise sp.InputError("--order, --sign and --shares are for a saved fit")
        table = sp.DSGE(fit).impulse_responses(horizon)
    else:
        found = inputs.load_fit(fit)
        method = found.variance_decomposition if shares else found.impulse_responses
        table = method(horizon, order=order and order.split(","), signs=inputs.signs(sign))
    if out:
        output.write_csv(table, out)
    steps = sorted({0, min(1, horizon), horizon // 4, horizon // 2, horizon})
    medians = table["median"].unstack("step", sort=False)[steps].add_prefix("step ")
    output.show_plain(medians.set_axis([" to ".join(pair) for pair in medians.index]), False)


@app.command()
def states(
    fit: o.FitFile, out: Annotated[Path | None, Option(help="Write every date as CSV.")] = None
) -> None:
    """Show the latest volatility, regime probabilities or components."""
    inputs.require_outputs([fit], out)
    found = inputs.load_fit(fit).states()
    if out:
        output.write_csv(found, out)
    output.show_plain(found.tail(1).T.rename(columns=str), False)


@app.command()
@o.taking(o.reading)
def optimize(
    file: o.DataFile,
    model: Annotated[str, Option(help=o.MODELS)] = "garch:t",
    formula: o.Formula = None,
    objective: Annotated[str, Option(help="likelihood or posterior.")] = "likelihood",
    seed: o.Seed = None,
    drop_missing: o.DropMissing = False,
    json: o.Json = False,
    data: o.Data = None,
    **given: Any,
) -> None:
    """Find the global maximum of the likelihood or the posterior."""
    chosen, table = inputs.model_of(file, data, model, formula, drop_missing, given)
    with inputs.telling_notes(table):
        found = sp.optimize(chosen, objective, seed=seed)
    output.show_optimum(found, json)


@app.command()
def report(
    fit: o.FitFile,
    out: Annotated[Path | None, Option(help="By default, beside the fit with .html.")] = None,
    json: o.Json = False,
) -> None:
    """Write a saved fit as one HTML page."""
    found = inputs.load_fit(fit)
    out = out or fit.with_suffix(".html")
    inputs.require_outputs([fit], out)
    found.report(out)
    inputs.tell(f"Wrote the report to {out}.")
    if json:
        output.show_json({"report": str(out), "warnings": found.warnings})


@app.command()
def doctor(
    json: o.Json = False,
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
