"""Turns the command line's words into the arguments that the Python functions take."""

import contextlib
import inspect
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._ground.errors import InputError
from seqpost._ground.files import require_writable
from seqpost._readers.command_line import Request
from seqpost._storage.sets import is_folder as is_folder
from seqpost._storage.sets import read_index

from .messages import errors_with_flags
from .options import reading_flags, sampling_flags

_SCHEDULER_TIMEOUT_SECONDS = 10


def make_request(file: Path, flags: dict[str, Any], **details: Any) -> Request:
    """Returns a request with those of a command's flags that are about reading and were given."""
    names = inspect.signature(reading_flags).parameters
    given = {name: flags[name] for name in names if flags.get(name) not in (None, [], ())}
    return Request(file, given, **details)


def data_files(file: Path, flags: dict[str, Any]) -> list[Path]:
    """Returns the command's file, and any from --also."""
    return [file, *(flags["also"] or ())]


def weights_file(text: str | None) -> Path | None:
    """Returns the file that --weights names, or None if it lists the weights itself."""
    return None if text is None or "=" in text else Path(text)


def parse_weights(text: str | None, encoding: str | None = None) -> Any:
    """Returns a portfolio's weights from A=0.6,B=0.4, or from a file of weights by date."""
    if text is None:
        return None
    file = weights_file(text)
    if file:
        with errors_with_flags():
            return sp.read_returns(file, columns="all", kind="level", encoding=encoding)
    try:
        names, shares = zip(*(part.rsplit("=", 1) for part in text.split(",")), strict=True)
        # A Series keeps a name that is given twice, so that it can be refused.
        return pd.Series(list(map(float, shares)), [name.strip() for name in names])
    except ValueError:
        raise InputError(f"--weights looks like A=0.6,B=0.4, not {text!r}") from None


def parse_when(text: str | None) -> int | str | None:
    """Returns up to seven digits as a count of observations. Anything else is left as a date."""
    return int(text) if text and re.fullmatch(r"-?[0-9]{1,7}", text) else text


def require_outputs(inputs: Iterable[Path | None], *outputs: Path | None) -> None:
    """Checks before any work that each output can be written, and would replace no other file given."""
    taken = {path.expanduser().resolve() for path in inputs if path}
    for path in filter(None, outputs):
        target = require_writable(path)
        if target in taken:
            raise InputError(
                f"{path} is given twice, so it would be overwritten; choose another path"
            )
        taken.add(target)


def refuse_flags(subject: str, **flags: Any) -> None:
    """Raises if any of these was given, since ignoring it would let the user think that it worked."""
    for name, value in flags.items():
        if value is not None:
            raise InputError(f"{subject} takes no --{name}")


def load_fit_or_pool(path: Path) -> "sp.Fit | sp.Pool":
    """Returns a saved fit or pool, and refuses a set or any other result."""
    if is_folder(path):
        read_index(path)
        raise InputError(f"{path} is a set of fits, and this needs one fit; give a file in it")
    saved = sp.load(path)
    if not isinstance(saved, sp.Fit | sp.Pool):
        kind = type(saved).__name__.lower()
        raise InputError(f"{path} holds {'an' if kind[0] == 'e' else 'a'} {kind}, not a fit")
    return saved


def load_fit(path: Path) -> sp.Fit:
    """Returns a saved fit, and refuses anything else."""
    saved = load_fit_or_pool(path)
    if isinstance(saved, sp.Pool):
        raise InputError(f"{path} holds a pool, not a fit")
    return saved


def load_rivals(
    files: list[Path], models: list[str] | None, formulas: list[str] | None, unused: dict[str, Any]
) -> dict[str, sp.Fit]:
    """Returns several saved fits by their paths.

    It refuses the flags that would build models, and any of the `unused` ones that was given.
    """
    if models or formulas:
        raise InputError("with --model, give one data file; several files are saved fits")
    defaults = {
        name: parameter.default
        for flag_set in (reading_flags, sampling_flags)
        for name, parameter in inspect.signature(flag_set).parameters.items()
    }
    for name, value in unused.items():
        if value not in (defaults.get(name, False), []):
            flag = "monthfirst" if name == "dayfirst" and not value else name.replace("_", "-")
            raise InputError(f"--{flag} is for fitting a data file, but these are fits already")
    if len({file.resolve() for file in files}) < len(files):
        raise InputError("a saved fit is given twice")
    return {str(file): load_fit(file) for file in files}


def first_fit(saved: "sp.Fit | sp.Pool") -> sp.Fit:
    """Returns a fit, or else the first of a pool's, which stands for the data that they share."""
    return next(iter(saved.fits.values())) if isinstance(saved, sp.Pool) else saved


@contextlib.contextmanager
def sampling_arguments(flags: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Gives the arguments for `sample`, with any Dask client lasting as long as the block."""
    make_settings = sp.Settings.paper if flags["paper"] else sp.Settings
    passed_as_given = ("groups", "particles", "nse", "seed", "threads", "precision", "hybrid")
    arguments = {name: flags[name] for name in passed_as_given} | {
        "settings": make_settings(tempering=flags["tempering"]),
        "device": flags["device"].split(","),
        "burn_in": parse_when(flags["burn_in"]),
        "progress": True,
    }
    if flags["scheduler"] is None:
        yield arguments
    else:
        with _connect(flags["scheduler"]) as client:
            yield arguments | {"client": client}


def _connect(scheduler: str) -> Any:
    """Returns a client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install seqpost with the extra [cluster]"
        ) from None
    try:
        return Client(scheduler, timeout=_SCHEDULER_TIMEOUT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
