"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

MODELS = "egarch:K,I, garch, garch:t, gjr, gjr:t; with --formula: linear, linear:t, logit, poisson, negbin"

DataFile = Annotated[Path, Argument(help="Prices or returns: CSV, TSV, text, xlsx or Parquet.")]
FitFile = Annotated[Path, Argument(help="A fit saved with --out.")]
Json = Annotated[bool, Option("--json", help="Write JSON to standard output.")]

Column = Annotated[str | None, Option(help="The column to read; by default the adjusted close.")]
Kind = Annotated[
    str | None, Option(help="What it holds: price, log, log_percent, simple or simple_percent.")
]
DayFirst = Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or ,")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Formula = Annotated[str | None, Option(help="A regression's formula, such as 'y ~ x + C(g)'.")]

Groups = Annotated[int, Option(help="Groups of particles (J).")]
Particles = Annotated[int, Option(help="Particles in each group (N).")]
Seed = Annotated[int | None, Option(help="For the same result again.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:1; to fit, also cuda:0,cuda:1.")]
Threads = Annotated[int | None, Option(help="CPU threads; by default one for each core.")]
Precision = Annotated[str | None, Option(help="mixed or double.")]
Paper = Annotated[bool, Option("--paper", help="Use the paper's sampler.")]
Tempering = Annotated[str, Option(help="data, or power if no predictive record is needed.")]
Hybrid = Annotated[bool, Option("--hybrid", help="Adapt, then replay with fresh particles.")]
BurnIn = Annotated[str | None, Option(help="Leave out of the log score: a count or the last date.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
Report = Annotated[Path | None, Option(help="Also write an HTML report here.")]
