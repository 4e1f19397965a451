"""From the command line's words to data, models and a cluster."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp

from .._front.fit import record_of
from .._ground.errors import InputError
from .._ground.files import require_writable
from .._ground.text import printable
from .._library.formula import Formula
from .._library.regression import RegressionModel
from .._reading.returns import read_table
from .._runs.update import reading_options
from .options import MODELS

READING = ("column", "kind", "dayfirst", "decimal", "sheet")
_USUAL = ("garch:t", "gjr:t", "egarch:1,2", "egarch:2,3")
_REGRESSIONS = {
    "linear": "LinearRegression",
    "logit": "Logit",
    "poisson": "PoissonRegression",
    "negbin": "NegativeBinomialRegression",
}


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
        text = re.sub(r"\b(column|kind|decimal|sheet)=('[^']*')?", r"--\1 \2", text)
        raise InputError(re.sub(r"(--\w+)  ", r"\1 ", text).strip()) from None


def read(path: Path, given: dict[str, Any], formula: Any = None) -> Any:
    """Returns or, with a formula, a table."""
    with _in_flags():
        if formula:
            return read_table(path, given.get("decimal"), given.get("sheet"))
        return sp.read_returns(path, **{name: given.get(name) for name in READING})


@contextlib.contextmanager
def telling_notes(data: Any) -> Iterator[None]:
    """Says how the file was read. Someone watching hears first; a script gets an error alone."""
    notes, watched = data.attrs["notes"], sys.stderr.isatty()
    for note in notes if watched else []:
        tell(note)
    yield
    for note in [] if watched else notes:
        tell(note)


def reading_of(fit: sp.Fit) -> dict[str, Any]:
    return reading_options(record_of(fit))


def size_of(fit: sp.Fit) -> int:
    return record_of(fit).results.size


def new_data(fit: sp.Fit, data: Any, formula: str | None) -> Any:
    """A file keeps no formula, since that is code, so a regression's update is given it again."""
    if isinstance(fit.model, RegressionModel) != bool(formula):
        raise InputError(f"this fit's update {'takes no' if formula else 'needs its'} --formula")
    if formula and re.search(r"\b(center|scale|standardize|poly|bs|cr|cs|cc)\(", formula):
        raise InputError("that formula's transforms depend on the first data; fit afresh instead")
    return Formula(formula, data).apply(data) if formula else data


def build_models(
    specs: list[str] | None, data: Any, formulas: list[str] | None
) -> dict[str, sp.Model]:
    if not formulas:
        return {spec: build_model(spec, data, None) for spec in specs or _USUAL}
    if not specs or (len(specs) != len(formulas) and min(len(specs), len(formulas)) > 1):
        raise InputError("give one --model for all the formulas, one --formula for all, or pairs")
    count = max(len(specs), len(formulas))
    pairs = zip((specs * count)[:count], (formulas * count)[:count], strict=True)
    return {f"{spec}: {formula}": build_model(spec, data, formula) for spec, formula in pairs}


def build_model(spec: str, data: Any, formula: str | None) -> sp.Model:
    text = spec.lower().replace(" ", "")
    family, errors = text.removesuffix(":t"), "t" if text.endswith(":t") else "normal"
    sizes = re.fullmatch(r"egarch(?:[:_](\d+?),?(\d+))?", text)
    is_regression = family in _REGRESSIONS and (errors == "normal" or family == "linear")
    if not (sizes or is_regression or family in ("garch", "gjr")):
        raise InputError(f"there is no model {spec!r}; choose from {MODELS}")
    if is_regression != isinstance(data, pd.DataFrame):
        raise InputError(f"{spec} {'needs' if is_regression else 'takes no'} --formula")
    if is_regression:
        options = {"errors": errors} if family == "linear" else {}
        model: sp.Model = getattr(sp, _REGRESSIONS[family]).from_formula(formula, data, **options)
        return model
    if sizes:
        return sp.EGARCH(data, int(sizes[1] or 1), int(sizes[2] or 1))
    return sp.GARCH(data, errors, asymmetric=family == "gjr")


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
