"""From the command line's words to data, models and a cluster."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import seqpost as sp

from .._front.fit import inner_fit
from .._ground.errors import InputError
from .._ground.files import require_writable
from .._ground.text import printable
from .._library.formula import Formula
from .._library.regression import Regression
from .._reading.regression_table import read_table
from .._runs.update import reading_options
from .specs import build_model, usual_kind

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
)
_USUAL = ("garch:t", "gjr:t", "egarch:1,2", "egarch:2,3")


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def _in_flags() -> Iterator[None]:
    """Rewords the options that an error names as the command line spells them."""
    try:
        yield
    except InputError as error:
        text = (
            str(error)
            .replace("dayfirst=True", "--dayfirst")
            .replace("dayfirst=False", "--monthfirst")
        )
        text = text.replace("date_column=", "--date-column")
        text = re.sub(r" \(as a position, .*?\)", "", text)
        text = re.sub(
            r"\b(column|kind|decimal|sheet|ticker|frequency)=('[^']*')?", r"--\1 \2", text
        )
        raise InputError(re.sub(r"(--\w+)  ", r"\1 ", text).strip()) from None


def read(
    path: Path, given: dict[str, Any], formula: Any = None, specs: list[str] | None = None
) -> Any:
    """Returns or, with a formula, a table."""
    with _in_flags():
        if formula:
            return read_table(
                path, *map(given.get, ("decimal", "sheet", "dayfirst", "date_column"))
            )
        given = given | {"kind": given.get("kind") or usual_kind(specs)}
        options: dict[str, Any] = {name: given.get(name) for name in READING}
        is_alone = not any(given.get(name) for name in ("also", "ticker", "column", "columns"))
        if is_alone and specs and all(re.match(r"(dcc|var)\b", spec.lower()) for spec in specs):
            options["columns"] = "all"
        for name in ("columns", "ticker"):
            if isinstance(options[name], str) and "," in options[name]:
                options[name] = [part.strip() for part in options[name].split(",")]
        return sp.read_returns([path, *given["also"]] if given.get("also") else path, **options)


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
        if unused := [name for name in READING if given.get(name) is not None] + ["formula"] * bool(
            formula
        ):
            raise InputError(f"a .mod file takes no --{unused[0].replace('_', '-')}")
        return sp.DSGE(file, data), None
    if data:
        raise InputError(f"--data is for a .mod file, and {file} is data itself")
    table = read(file, given, formula, [spec])
    return build_model(spec, table, formula, drop_missing), table


def weights(text: str | None) -> Any:
    if text is None:
        return None
    if "=" not in text:
        return sp.read_returns(text, columns="all", kind="level")
    try:
        return {
            name.strip(): float(share)
            for name, share in (part.rsplit("=", 1) for part in text.split(","))
        }
    except ValueError:
        raise InputError(f"--weights looks like A=0.6,B=0.4, not {text!r}") from None


def signs(texts: list[str] | None) -> dict[str, dict[str, int]] | None:
    found = {}
    for text in texts or ():
        name, _, rest = text.partition(":")
        if not all(part.strip()[:1] in ("+", "-") for part in rest.split(",")):
            raise InputError(f"--sign looks like monetary:+rate,-prices, not {text!r}")
        found[name] = {part.strip()[1:]: int(part.strip()[0] + "1") for part in rest.split(",")}
    return found or None


@contextlib.contextmanager
def telling_notes(data: Any) -> Iterator[None]:
    """Says how the file was read. Someone watching hears first; a script gets an error alone."""
    notes, watched = getattr(data, "attrs", {}).get("notes", []), sys.stderr.isatty()
    for note in notes if watched else []:
        tell(note)
    yield
    for note in [] if watched else notes:
        tell(note)


def reading_of(fit: sp.Fit) -> dict[str, Any]:
    return reading_options(inner_fit(fit).model)


def size_of(fit: sp.Fit) -> int:
    return inner_fit(fit).results.size


def formula_of(fit: sp.Fit, given: str | None) -> str | None:
    """Format version 1 kept nothing of a formula, so its regressions are given theirs again."""
    model = inner_fit(fit).model
    if given and not isinstance(model, Regression):
        raise InputError("this fit's update takes no --formula")
    kept = model.options.get("recipe", {}).get("text") if isinstance(model, Regression) else None
    if isinstance(model, Regression) and not (given or kept):
        raise InputError("this fit's update needs its --formula")
    return given or kept


def new_data(fit: sp.Fit, data: Any, formula: str | None) -> Any:
    model = inner_fit(fit).model
    if not formula or (
        isinstance(model, Regression) and formula == model.options.get("recipe", {}).get("text")
    ):
        return data
    if re.search(r"\b(center|scale|standardize|poly|bs|cr|cs|cc)\(", formula):
        raise InputError("that formula's transforms depend on the first data; fit afresh instead")
    return Formula.read(formula, data).learn(data)[0][:2]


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


def build_models(
    specs: list[str] | None, data: Any, formulas: list[str] | None, drop_missing: bool
) -> dict[str, sp.Model]:
    if not formulas:
        return {spec: build_model(spec, data, None, drop_missing) for spec in specs or _USUAL}
    if not specs or (len(specs) != len(formulas) and min(len(specs), len(formulas)) > 1):
        raise InputError("give one --model for all the formulas, one --formula for all, or pairs")
    count = max(len(specs), len(formulas))
    pairs = zip((specs * count)[:count], (formulas * count)[:count], strict=True)
    return {
        f"{spec}: {formula}": build_model(spec, data, formula, drop_missing)
        for spec, formula in pairs
    }


def when(text: str | None) -> int | str | None:
    """Eight digits are a date, and fewer are a count."""
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,7}", text) else text


def require_outputs(inputs: list[Path], *outputs: Path | None) -> None:
    """Before the work: each can be written, and none would replace an input or another output."""
    taken = {path.expanduser().resolve() for path in inputs}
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
