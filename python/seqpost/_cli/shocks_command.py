"""The commands `seqpost responses` and `seqpost moments`. Their work is in a module of its own."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import options
from .commands import app
from .deferred import shocks as work
from .options import with_flags_of

FitOrModFile = Annotated[Path, Argument(help="A fit saved with --out, or a .mod file.")]


def identifying_flags(
    order: Annotated[str | None, Option(help="Identify by this order: A,B,C.")] = None,
    long_run: Annotated[
        bool, Option("--long-run", help="Apply the order to the long run, and not to the impact.")
    ] = False,
    sign: Annotated[
        list[str] | None,
        Option(
            help="Or by signs and zeros: monetary:+rate,-prices,0output; repeat for each shock."
        ),
    ] = None,
    periods: Annotated[int, Option(help="The steps for which the signs hold.")] = 1,
    instrument: Annotated[Path | None, Option(help="Or by the instrument in this file.")] = None,
    column: Annotated[
        str | None, Option(help="The instrument's column: a name, or a number from 1.")
    ] = None,
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="How to read its 01/02/2024.")
    ] = None,
    date_column: Annotated[str | None, Option(help="Its column of dates.")] = None,
    decimal: Annotated[str | None, Option(help="Its decimal mark, . or ,")] = None,
    sheet: Annotated[str | None, Option(help="Its sheet of a workbook.")] = None,
) -> None:
    """Declares the flags that tell a VAR's shocks apart."""


@app.command()
@with_flags_of(identifying_flags)
def responses(
    fit: FitOrModFile,
    horizon: Annotated[int, Option(help="Steps after impact.")] = 20,
    cumulative: Annotated[
        str | None, Option(help="Sum these series' responses over the steps: A,B or all.")
    ] = None,
    shares: Annotated[bool, Option("--shares", help="Give the variance decomposition.")] = False,
    unconditional: Annotated[
        bool, Option("--unconditional", help="Give a DSGE model's shares of the whole variance.")
    ] = False,
    history: Annotated[
        bool, Option("--history", help="Give the historical decomposition.")
    ] = False,
    group: Annotated[
        list[str] | None,
        Option(help="Add up shocks: supply:e_a,e_p, repeated for each group; or a block's name."),
    ] = None,
    out: Annotated[Path | None, Option(help="Write every step as CSV.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the table to this PNG.")] = None,
    report: options.Report = None,
    encoding: options.Encoding = None,
    **flags: Any,
) -> None:
    """Show the impulse responses of a VAR or a DSGE model: from its fit, or from a .mod file's values."""
    question = work.choose_question(horizon, cumulative, shares, unconditional, history, group)
    work.run_responses(fit, question, flags, out, plot, report, encoding)


@app.command()
def moments(
    fit: FitOrModFile,
    lags: Annotated[int, Option(help="The number of autocorrelations.")] = 5,
    series: Annotated[str | None, Option(help="Only these variables: A,B,C.")] = None,
    out: Annotated[Path | None, Option(help="Write them as CSV, with the correlations.")] = None,
    encoding: options.Encoding = None,
) -> None:
    """Show the theoretical moments of a DSGE model: from its fit, or from a .mod file's values."""
    work.run_moments(fit, lags, series, out, encoding)
