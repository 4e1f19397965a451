"""From the command line's words to data, models and a cluster."""

import contextlib
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._api.fit import inner_fit
from seqpost._families.regression.files import wanted_by_formula, wanted_by_model
from seqpost._families.regression.formula.design_matrix import Formula
from seqpost._families.regression.likelihood import Regression
from seqpost._ground.errors import InputError
from seqpost._ground.files import require_writable
from seqpost._ground.text import printable
from seqpost._readers.regression_table import Wanted, read_table
from seqpost._sampler.run.update import reading_options

from .specs import build_model, is_regression, regression_options, usual_kind

READING = (
    "column",
    "kind",
    "dayfirst",
    "decimal",
    "sheet",
    "ticker",
    "repair",
    "date_column",
    "frequency",
    "columns",
    "overnight",
)
# Those that a regression's table takes too.
_OF_TABLES = ("decimal", "sheet", "dayfirst", "date_column")
_USUAL = ("garch:t", "gjr:t", "egarch:1,2", "egarch:2,3")


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def with_flags(text: str) -> str:
    """Rewords the options that a message names as the command line spells them."""
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    text = text.replace("date_column=", "--date-column")
    text = re.sub(r" \(as a position, .*?\)", "", text)
    options = r"\b(column|kind|decimal|sheet|ticker|frequency|overnight)=('[^']*')?"
    return re.sub(r"(--\w+)  ", r"\1 ", re.sub(options, r"--\1 \2", text)).strip()


@contextlib.contextmanager
def _in_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(with_flags(str(error))) from None


def read(path: Path, given: dict[str, Any], specs: list[str] | None = None) -> Any:
    """One series or several, as these models take them."""
    with _in_flags():
        given = given | {"kind": given.get("kind") or usual_kind(specs)}
        options: dict[str, Any] = {name: given.get(name) for name in READING}
        is_alone = not any(given.get(name) for name in ("also", "ticker", "column", "columns"))
        if is_alone and specs and all(re.match(r"(dcc|var)\b", spec.lower()) for spec in specs):
            options["columns"] = "all"
        for name in ("columns", "ticker"):
            if isinstance(options[name], str) and "," in options[name]:
                options[name] = [part.strip() for part in options[name].split(",")]
        return sp.read_returns([path, *given["also"]] if given.get("also") else path, **options)


def _table(path: Path, wanted: Wanted, given: dict[str, Any]) -> pd.DataFrame:
    _refuse_flags("a regression", given, [name for name in READING if name not in _OF_TABLES])
    with _in_flags():
        return read_table(path, wanted, *map(given.get, _OF_TABLES))


def _refuse_flags(subject: str, given: dict[str, Any], names: Iterable[str]) -> None:
    """A flag that was ignored would leave its user thinking that it had worked."""
    for name in (*names, "also"):
        if given.get(name) not in (None, [], ()):
            raise InputError(f"{subject} takes no --{name.replace('_', '-')}")


def is_mod(path: Path) -> bool:
    return path.suffix.lower() in (".mod", ".dyn")


def model_of(
    file: Path,
    data: Path | None,
    spec: str,
    formula: str | None,
    drop_missing: bool,
    given: dict[str, Any],
) -> tuple[sp.Model, Any]:
    """With the table that was read for it, if any."""
    if is_mod(file):
        _refuse_flags("a .mod file", given | {"formula": formula}, [*READING, "formula"])
        return sp.DSGE(file, data), None
    if data:
        raise InputError(f"--data is for a .mod file, and {file} is data itself")
    if formula and is_regression(spec):
        table = _table(file, wanted_by_formula(formula, regression_options(spec)), given)
    elif formula or is_regression(spec):
        raise InputError(f"{spec} {'takes no' if formula else 'needs'} --formula")
    else:
        table = read(file, given, [spec])
    return build_model(spec, table, formula, drop_missing), table


def weights_file(text: str | None) -> Path | None:
    return None if text is None or "=" in text else Path(text)


def weights(text: str | None) -> Any:
    if text is None:
        return None
    if file := weights_file(text):
        return sp.read_returns(file, columns="all", kind="level")
    try:
        names, shares = zip(*(part.rsplit("=", 1) for part in text.split(",")), strict=True)
        # A Series keeps a name that is given twice, so that it can be refused.
        return pd.Series(list(map(float, shares)), [name.strip() for name in names])
    except ValueError:
        raise InputError(f"--weights looks like A=0.6,B=0.4, not {text!r}") from None


def signs(texts: list[str] | None) -> dict[str, dict[str, int]] | None:
    found = {}
    for text in texts or ():
        name, _, rest = text.partition(":")
        if not all(part.strip()[:1] in ("+", "-") for part in rest.split(",")):
            raise InputError(f"--sign looks like monetary:+rate,-prices, not {text!r}")
        if name in found:
            raise InputError(f"--sign names the shock {name!r} twice; list its signs together")
        found[name] = {part.strip()[1:]: int(part.strip()[0] + "1") for part in rest.split(",")}
    return found or None


@contextlib.contextmanager
def telling_notes(data: Any) -> Iterator[None]:
    """Says how the file was read. Someone watching hears first; a script gets an error alone."""
    notes, watched = getattr(data, "attrs", {}).get("notes", []), sys.stderr.isatty()
    for note in notes if watched else []:
        tell(with_flags(note))
    yield
    for note in [] if watched else notes:
        tell(with_flags(note))


def size_of(fit: sp.Fit) -> int:
    return inner_fit(fit).results.size


def new_data(
    fit: sp.Fit, file: Path, formula: str | None, given: dict[str, Any]
) -> tuple[Any, Any]:
    """What `update` takes, and the table that was read for it, as the fit's own data were."""
    model = inner_fit(fit).model
    if formula and not isinstance(model, Regression):
        raise InputError("this fit's update takes no --formula")
    if isinstance(fit.model, sp.DSGE):
        _refuse_flags("a DSGE fit", given, READING)
        return file, None
    given = reading_options(model) | given
    if not isinstance(model, Regression):
        # A fit that was made from a frame has no record of how a file is to be read.
        from_file = "file" in getattr(model, "options", {}).get("origin", {})
        kinds = {sp.VAR: "var", sp.DCC: "dcc", sp.UnobservedComponents: "uc"}
        specs = [spec for kind, spec in kinds.items() if isinstance(fit.model, kind)]
        series = read(file, given, None if from_file else specs)
        return series, series
    kept = model.options.get("recipe", {}).get("text")
    if not (formula or kept):
        raise InputError("this fit's update needs its --formula")
    if not formula or formula == kept:
        table = _table(file, wanted_by_model(model), given)
        return table, table
    # Format version 1 kept nothing of a formula, so its regressions are given theirs again.
    if re.search(r"\b(center|scale|standardize|poly|bs|cr|cs|cc)\(", formula):
        raise InputError("that formula's transforms depend on the first data; fit afresh instead")
    table = _table(file, wanted_by_formula(formula), given)
    X, y = Formula.read(formula, table).learn(table)[0][:2]
    # That release's command line named the level 2 as 2.0.
    own = {name.replace(".0]", "]"): name for name in model.options["columns"]}
    return (X.rename(columns=own), y), table


def future_rows(fit: sp.Fit, file: Path) -> pd.DataFrame:
    model = inner_fit(fit).model
    assert model is not None
    return _table(file, wanted_by_model(model), {})


@contextlib.contextmanager
def resuming(checkpoint: Path | None) -> Iterator[None]:
    was_there = checkpoint is not None and checkpoint.exists()
    if was_there and sys.stderr.isatty():
        tell(f"Resuming from the checkpoint {checkpoint}.")
    try:
        yield
    except KeyboardInterrupt:
        if checkpoint and checkpoint.exists():
            tell(f"Interrupted. The checkpoint is {checkpoint}; run the same command to resume.")
        else:
            tell(
                "Interrupted before any checkpoint."
                if checkpoint
                else "Interrupted. --checkpoint FILE would let a run resume."
            )
        raise
    if was_there and not sys.stderr.isatty():  # A script gets an error alone.
        tell(f"Resumed from the checkpoint {checkpoint}.")


def models_of(
    file: Path,
    specs: list[str] | None,
    formulas: list[str] | None,
    drop_missing: bool,
    given: dict[str, Any],
) -> tuple[dict[str, sp.Model], Any]:
    """By name, with a table that was read for them."""
    if not formulas:
        series = read(file, given, specs)
        specs = specs or list(_USUAL)
        return {spec: build_model(spec, series, None, drop_missing) for spec in specs}, series
    if not specs or (len(specs) != len(formulas) and min(len(specs), len(formulas)) > 1):
        raise InputError("give one --model for all the formulas, one --formula for all, or pairs")
    count, models = max(len(specs), len(formulas)), {}
    for spec, formula in zip((specs * count)[:count], (formulas * count)[:count], strict=True):
        # Each reads for itself, since one formula's number may be another's label.
        model, table = model_of(file, None, spec, formula, drop_missing, given)
        models[f"{spec}: {formula}"] = model
    return models, table


def when(text: str | None) -> int | str | None:
    """Eight digits are a date, and fewer are a count."""
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,7}", text) else text


def require_outputs(inputs: Iterable[Path | None], *outputs: Path | None) -> None:
    """Before the work: each can be written, and none would replace an input or another output."""
    taken = {path.expanduser().resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if (target := require_writable(path)) in taken:
            raise InputError(
                f"{path} is given twice, so it would be overwritten; choose another path"
            )
        taken.add(target)


def load_fit(path: Path) -> sp.Fit:
    found = sp.load(path)
    if not isinstance(found, sp.Fit):
        raise InputError(f"{path} holds a design, not a fit")
    return found


@contextlib.contextmanager
def sampling(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments for `sample`, with a client that lasts as long as the block."""
    make = sp.Settings.paper if given["paper"] else sp.Settings
    same = ("groups", "particles", "nse", "seed", "threads", "precision", "hybrid")
    options = {name: given[name] for name in same} | {
        "settings": make(tempering=given["tempering"]),
        "device": given["device"].split(","),
        "burn_in": when(given["burn_in"]),
        "progress": True,
    }
    if given["scheduler"] is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install seqpost with the extra [cluster]"
        ) from None
    try:
        client = Client(given["scheduler"], timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {given['scheduler']}: {error}"
        ) from None
    with client:
        yield options | {"client": client}
