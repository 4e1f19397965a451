"""Lists all that a program may rely on. Run under a release, it prints that release's list."""

import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import normal_mean
import pandas as pd
import seqpost as sp
import typer
from seqpost._cli import main
from seqpost._cli.commands import app

SMALL = {"groups": 4, "particles": 128, "seed": 1}
# These are made only by seqpost, from private parts.
NOT_CALLED = {"Design", "Fit", "FitPlots", "Model", "Registration"}
PROTOCOLS = {"__bool__", "__call__", "__float__", "__format__", "_repr_html_"}


def arguments(name, function):
    """A required argument is marked, so that a new one shows as a change to the count."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p for p in found if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires {len(required)}"
    for place, p in enumerate(found):
        where = p.kind.name.lower() + f" {place}" * ("POSITIONAL" in p.kind.name)
        yield f"{name}({p.name}) is {where}"
        if p.default is not p.empty:
            yield f"{name}({p.name}) defaults to {p.default!r}"


def members(kind):
    name, own = kind.__name__, [k for k in kind.__mro__ if k.__module__.startswith("seqpost")]
    for base in kind.__mro__[1:-1]:
        if base.__name__ in (*sp.__all__, "ValueError", "DataFrame"):
            yield f"{name} is a {base.__name__}"
    if name not in NOT_CALLED and not issubclass(kind, Exception | pd.DataFrame):
        yield from arguments(name, kind)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in {*fields, *(member for base in own for member in vars(base))}:
        if member in PROTOCOLS or not member.startswith("_"):
            yield f"{name}.{member}"
            if member not in fields and callable(value := getattr(kind, member)):
                yield from arguments(f"{name}.{member}", value)


def library():
    model = sp.GARCH(sp.datasets.sp500()[:60])
    fit = sp.sample(model, burn_in=5, **SMALL)
    for name in sp.__all__:
        yield f"sp.{name}"
        if inspect.isclass(value := getattr(sp, name)):
            yield from members(value)
        elif callable(value):
            yield from arguments(name, value)
    yield from arguments("datasets.sp500", sp.datasets.sp500)
    for made in (fit.plot, sp.check_model(model), normal_mean.register()):
        yield from members(type(made))
    tables = {name: getattr(fit, name) for name in ("predictive", "cycles", "steps")}
    for name in ("moments", "draws", "forecast", "past_value_at_risk", "checks"):
        tables[name] = getattr(fit, name)()
    tables["compare"] = sp.compare({"one": fit})
    yield from (f"compare.fits holds {name}" for name in tables["compare"].fits)
    for name, table in tables.items():
        yield f"{name} is indexed by {list(table.index.names)}"
        yield from (f"{name} has column {column}" for column in table)
    for name in ("moments", "checks"):
        yield from (f"{name} has row {row}" for row in tables[name].index)
    for group, node in fit.to_datatree().children.items():
        yield from (f"to_datatree has {group}/{name}" for name in node.variables)


def flags():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        yield f"seqpost {name} requires {sum(p.required for p in command.params)}"
        for p in command.params:
            yield from (f"seqpost {name} {flag}" for flag in [*p.opts, *p.secondary_opts])
            if p.default is not None and not p.required:
                yield f"seqpost {name} {p.opts[0]} defaults to {p.default}"


def keys(value, path):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield f"{path} {key}"
        yield from keys(inner, f"{path} {key}")


def json_keys():
    small = "--groups 4 --particles 128 --seed 1"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        closes = sp.datasets.sp500(prices=True).rename("Close")
        closes[:60].to_csv("a.csv")
        closes[:62].to_csv("b.csv")
        yield from (f"read_returns has attrs {name}" for name in sp.read_returns("a.csv").attrs)
        for words in [
            "data a.csv",
            f"fit a.csv --model garch --report-at 20 --out fit.nc {small}",
            f"compare a.csv --model garch --model gjr {small}",
            "update fit.nc b.csv",
            "forecast fit.nc",
            "report fit.nc",
            "doctor",
        ]:
            printed, argv = io.StringIO(), sys.argv
            sys.argv = ["seqpost", *words.split(), "--json"]
            with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
                main()
            sys.argv = argv
            found = json.loads(printed.getvalue())
            found.pop("GPU", None)  # Only a machine without one has it.
            yield from keys(found, f"{words.split()[0]} --json has")


def surface():
    return {*library(), *flags(), *json_keys()}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text("\n".join(sorted(surface())) + "\n")
