"""The commands that weigh hypotheses and priors. Their work is in `answers`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from . import options
from .commands import CommandWithModels, app
from .deferred import answers, inputs
from .options import reading_flags, sampling_flags, with_flags_of


class _CommandWithHypotheses(TyperCommand):
    """A command for which a text such as "-0.1 < a < 0.1" is an argument, and no flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spaced = [f" {one}" if re.match(r"-[^-].*[<>=]", one) else one for one in args]
        return super().parse_args(ctx, spaced)


@app.command(cls=_CommandWithHypotheses)
def hypothesis(
    fit: options.FitFile,
    texts: Annotated[
        list[str], Argument(metavar="HYPOTHESIS...", help="Such as 'a > b > 0', or 'a = 0'.")
    ],
    nse: Annotated[float, Option(help="The error to aim for in a log probability.")] = 0.02,
    seed: options.Seed = None,
    out: Annotated[Path | None, Option(help="Save the result of one hypothesis here.")] = None,
    report: options.Report = None,
    json: options.Json = False,
    device: options.Device = "auto",
    threads: options.Threads = None,
) -> None:
    """Give the probability of each hypothesis about a saved fit, and the Bayes factor for it."""
    asked = {"nse": nse, "seed": seed, "device": device, "threads": threads}
    answers.weigh_hypotheses(fit, texts, asked, out, report, json)


@app.command(cls=CommandWithModels)
@with_flags_of(reading_flags, sampling_flags)
def sensitivity(
    file: options.DataFile,
    prior: Annotated[
        list[str],
        Option(help="With {} for the value: 'GPrior({})', or 'x=norm(0, {})'. It may be repeated."),
    ],
    values: Annotated[
        str, Option(help="A list, as 0.1,0.3,1. Or 0.1:10:20, for 20 of them on a log scale.")
    ],
    model: options.Model = None,
    formula: options.Formula = None,
    against: Annotated[
        str | None, Option(help="The rival: another formula, another --model, or a saved fit.")
    ] = None,
    label: Annotated[str, Option(help="What to call the value.")] = "value",
    plot: Annotated[Path | None, Option(help="Draw the curve to this PNG.")] = None,
    table: Annotated[Path | None, Option(help="Write the table here as CSV.")] = None,
    out: Annotated[Path | None, Option(help="Save the curve here.")] = None,
    json: options.Json = False,
    drop_missing: options.DropMissing = False,
    data: options.Data = None,
    **flags: Any,
) -> None:
    """Follow log ML and a Bayes factor along a range of priors."""
    request = answers.curve_request(
        file, flags, model, formula=formula, data=data, drop_missing=drop_missing
    )
    saved_rival = answers.saved_rival(against)
    inputs.require_outputs([*inputs.data_files(file, flags), data, saved_rival], plot, table, out)
    curve = answers.follow_priors(request, prior, values, against, label, flags)
    answers.save_and_show_curve(curve, json, plot, table, out)
