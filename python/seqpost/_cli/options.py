"""Declares the options that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

DataFile = Annotated[
    Path,
    Argument(
        help="Prices or returns: CSV, TSV, text, xlsx, Stata or Parquet, perhaps packed. Or a .mod file."
    ),
]
Data = Annotated[Path | None, Option(help="For a .mod file: its data, in place of its datafile.")]
FitFile = Annotated[Path, Argument(help="A fit saved with --out.")]
FitOrSet = Annotated[Path, Argument(help="A fit, or a set's folder, saved with --out.")]
SetTable = Annotated[Path | None, Option(help="For a set: write its table here as CSV.")]
Json = Annotated[bool, Option("--json", help="Write JSON to standard output.")]
Encoding = Annotated[
    str | None, Option(help="A text file's encoding, such as cp1252, if it is guessed wrongly.")
]

Model = Annotated[str | None, Option(help="One of the models that are listed below.")]
Formula = Annotated[str | None, Option(help="A regression's formula, such as 'y ~ x + C(g)'.")]
RivalFiles = Annotated[list[Path], Argument(help="One data file, or several saved fits.")]
RivalModels = Annotated[
    list[str] | None, Option(help="One of the models that are listed below; repeat for each.")
]
RivalFormulas = Annotated[list[str] | None, Option(help="One for all the models, or one each.")]
DropMissing = Annotated[bool, Option("--drop-missing", help="Leave out rows with a missing value.")]
Weights = Annotated[
    str | None, Option(help="A portfolio: A=0.6,B=0.4, or a file of weights by date.")
]
By = Annotated[str | None, Option(help="Leave out each group of this column, and not each row.")]
Level = Annotated[float, Option(help="The tail probability for value at risk.")]

Groups = Annotated[int | None, Option(help="Groups of particles (J).")]
Particles = Annotated[int | None, Option(help="Particles in each group (N).")]
Nse = Annotated[float | None, Option(help="Work until log ML has this numerical error.")]
Seed = Annotated[int | None, Option(help="For the same result again.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:1; to fit, also cuda:0,cuda:1.")]
Threads = Annotated[int | None, Option(help="CPU threads; by default one for each core.")]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]


def reading_flags(
    column: Annotated[
        str | None, Option(help="A name, or a number from 1; by default the adjusted close.")
    ] = None,
    kind: Annotated[
        str | None,
        Option(
            help="price, log, log_percent, simple, simple_percent, level, or transformed by its code."
        ),
    ] = None,
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, . or ,")] = None,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    ticker: Annotated[
        str | None, Option(help="Whose rows to take from a file of several: A, or A,B.")
    ] = None,
    columns: Annotated[str | None, Option(help="Several series: A,B,C or all.")] = None,
    also: Annotated[
        list[Path] | None, Option(help="Another series' file; repeat for each.")
    ] = None,
    date_column: Annotated[
        str | None, Option(help="The column of dates: a name, or a number from 1.")
    ] = None,
    frequency: Annotated[
        str | None, Option(help="annual, quarterly or monthly, for a file of several.")
    ] = None,
    repair: Annotated[
        bool | None, Option("--repair", help="Adjust for an apparent split or bad price.")
    ] = None,
    overnight: Annotated[
        str | None, Option(help="For intraday prices: drop (the default) or keep those returns.")
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Declares, by its signature, the flags that say how to read a file."""


def sampling_flags(
    burn_in: Annotated[
        str | None, Option(help="Leave out of the log score: a count or the last date.")
    ] = None,
    groups: Groups = None,
    particles: Particles = None,
    nse: Nse = None,
    seed: Seed = None,
    paper: Annotated[bool, Option("--paper", help="Use the paper's sampler.")] = False,
    tempering: Annotated[
        str, Option(help="data, or power if no predictive record is needed.")
    ] = "data",
    hybrid: Annotated[
        bool, Option("--hybrid", help="Adapt, then replay with fresh particles.")
    ] = False,
    device: Device = "auto",
    threads: Threads = None,
    precision: Annotated[str | None, Option(help="mixed or double.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
) -> None:
    """Declares, by its signature, the flags that control the sampler."""


def with_flags_of(*flag_sets: Callable[..., None]) -> Callable[[Any], Any]:
    """Returns a decorator that gives a command these sets of flags too, as its `**flags`."""

    def extend(command: Any) -> Any:
        *parameters, _ = inspect.signature(command).parameters.values()
        for flag_set in flag_sets:
            parameters += inspect.signature(flag_set).parameters.values()
        command.__signature__ = inspect.Signature(parameters)
        return command

    return extend
