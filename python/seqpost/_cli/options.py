"""The options that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

MODELS = (
    "egarch:K,I; garch, gjr, aparch or nelson, with options as in gjr:skew_t,p=2,ar=1; markov:2,mean,ar=4; "
    "sv:t,leverage,zero_mean; uc:trend,seasonal=12; for several series: "
    "dcc:normal,constant,asymmetric,target,zero_mean; "
    "var:lags=5,burst=2020-03,estimated,no_sums,no_initial,stationary; with --formula: linear, "
    "linear:t, logit, probit, "
    "logit:trials=COLUMN, ologit, oprobit:order=low<high, tobit:lower=0, poisson, negbin, and weibull, "
    "lognormal, loglogistic or exponential, as in weibull:event=COLUMN"
)

DataFile = Annotated[
    Path,
    Argument(
        help="Prices or returns: CSV, TSV, text, xlsx, Stata or Parquet, perhaps packed. Or a .mod file."
    ),
]
Data = Annotated[Path | None, Option(help="For a .mod file: its data, in place of its datafile.")]
FitFile = Annotated[Path, Argument(help="A fit saved with --out.")]
Json = Annotated[bool, Option("--json", help="Write JSON to standard output.")]

Formula = Annotated[str | None, Option(help="A regression's formula, such as 'y ~ x + C(g)'.")]
DropMissing = Annotated[bool, Option("--drop-missing", help="Leave out rows with a missing value.")]
Weights = Annotated[
    str | None, Option(help="A portfolio: A=0.6,B=0.4, or a file of weights by date.")
]
Level = Annotated[float, Option(help="The tail probability for value at risk.")]

Groups = Annotated[int | None, Option(help="Groups of particles (J).")]
Particles = Annotated[int | None, Option(help="Particles in each group (N).")]
Nse = Annotated[float | None, Option(help="Work until log ML has this numerical error.")]
Seed = Annotated[int | None, Option(help="For the same result again.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:1; to fit, also cuda:0,cuda:1.")]
Threads = Annotated[int | None, Option(help="CPU threads; by default one for each core.")]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]


def reading(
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
) -> None: ...


def sampling(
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
) -> None: ...


def taking(*sets: Any) -> Callable[[Any], Any]:
    """Gives a command these sets of options too, which reach it as `**given`."""

    def extend(command: Any) -> Any:
        own, *more = (list(inspect.signature(f).parameters.values()) for f in (command, *sets))
        command.__signature__ = inspect.Signature(own[:-1] + [p for each in more for p in each])
        return command

    return extend
