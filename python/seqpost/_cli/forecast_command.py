"""The commands `seqpost forecast` and `seqpost news`. Their work is in a module of its own."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from . import options
from .commands import app
from .deferred import forecasts as work
from .deferred import inputs, models, output, sets

Exog = Annotated[Path | None, Option(help="A regression's table, with a row for each step.")]
Table = Annotated[Path | None, Option("--table", "--out", help="Write the table as CSV.")]


@app.command()
def forecast(
    fit: options.FitOrSet,
    horizon: Annotated[int, Option(help="Steps ahead.")] = 1,
    level: options.Level = 0.01,
    cumulative: Annotated[bool, Option("--cumulative", help="Of the sum up to each step.")] = False,
    past: Annotated[
        Path | None, Option(help="Write each past date's value at risk as CSV.")
    ] = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
    exog: Exog = None,
    weights: options.Weights = None,
    given: Annotated[
        list[str] | None,
        Option(
            help="A path to hold a variable to, rate=2,2,,3, or a dated file of paths; may repeat."
        ),
    ] = None,
    shocks: Annotated[
        str | None, Option(help="A DSGE model's shocks that deliver those paths: A,B.")
    ] = None,
    variables: Annotated[
        str | None, Option(help="What to forecast, whether observed or not: A,B or all.")
    ] = None,
    transform: Annotated[
        str | None, Option(help="level, change, yoy and so on; or by series: A=yoy,B=level.")
    ] = None,
    levels: Annotated[
        Path | None, Option(help="For --transform: a file of the series' original levels.")
    ] = None,
    dates: Annotated[bool, Option("--dates", help="Label every output by date.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the fan charts to this PNG.")] = None,
    encoding: options.Encoding = None,
    out: Table = None,
) -> None:
    """Forecast the outcome, any late series and, for returns, value at risk and expected shortfall."""
    asked: dict[str, Any] = {
        "level": level,
        "cumulative": cumulative,
        "seed": seed,
        "device": device,
    }
    if inputs.is_folder(fit):
        inputs.refuse_flags("a set", past=past, exog=exog, weights=weights, given=given or None)
        inputs.refuse_flags("a set", shocks=shocks, variables=variables, transform=transform)
        inputs.refuse_flags("a set", levels=levels, dates=dates or None, plot=plot)
        raise typer.Exit(sets.forecast(fit, out, json, horizon=horizon, **asked))
    if plot:
        inputs.refuse_flags("--plot", weights=weights, cumulative=cumulative or None)
    files = [fit, exog, inputs.weights_file(weights), levels, *work.given_files(given)]
    inputs.require_outputs(files, past, out, plot)
    saved = inputs.load_fit_or_pool(fit)
    fitted = inputs.first_fit(saved)
    if saved is not fitted:
        inputs.refuse_flags("a pool", past=past)
    future_rows = models.read_future_rows(fitted, exog, encoding) if exog else None
    horizon = horizon if future_rows is None else len(future_rows)
    scenario = {
        "exog": future_rows,
        "given": work.read_given(fitted, given, encoding),
        "shocks": work.parse_names(shocks),
        "variables": work.parse_names(variables),
        "transform": work.parse_transform(transform),
        "levels": work.read_levels(fitted, levels, encoding),
    }
    portfolio = inputs.parse_weights(weights, encoding)
    table = saved.forecast(horizon, weights=portfolio, dates=dates, **scenario, **asked)
    if out:
        output.write_csv(table, out)
    if past:
        output.write_csv(fitted.past_value_at_risk(level, device=device), past)
    if plot:
        output.write_png(
            lambda: saved.plot.forecast(horizon, seed=seed, device=device, **scenario), plot
        )
    late = work.nowcast(saved, scenario, seed)
    work.show_forecast(saved, table, late, level, json)


@app.command()
def news(
    earlier: Annotated[Path, Argument(help="The fit before an update.")],
    fit: Annotated[Path, Argument(help="The fit after it.")],
    horizon: Annotated[int, Option(help="Steps ahead of the later fit.")] = 1,
    exog: Exog = None,
    seed: options.Seed = None,
    json: options.Json = False,
    encoding: options.Encoding = None,
    out: Table = None,
    report: options.Report = None,
) -> None:
    """Show how much of a forecast's revision each new figure explains."""
    inputs.require_outputs([earlier, fit, exog], out, report)
    old, new = inputs.load_fit(earlier), inputs.load_fit(fit)
    future_rows = models.read_future_rows(new, exog, encoding) if exog else None
    horizon = horizon if future_rows is None else len(future_rows)
    table = new.news(old, horizon, exog=future_rows, seed=seed)
    if out:
        output.write_csv(table, out)
    if report:
        new.report(report, news=table)
    work.show_news(table, json)
