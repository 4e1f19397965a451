"""Opens a saved fit, design or set of fits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqpost._ground.errors import InputError, SeqpostError
from seqpost._ground.types import PathLike
from seqpost._model.model import Model
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage import sets
from seqpost._storage.fits import read_fit_or_design

from .design import Design
from .fit import Fit
from .fits import Fits, warn_of_failures
from .registry import built_in_class


def load(path: PathLike, *, model: Model | Mapping[Any, Model] | None = None) -> Any:
    """Reads a `Fit`, a `Design` or a set of `Fits` that was saved. Nothing in a file is run or compiled.

    A fit of a built-in model comes back whole. A file holds no code, so a fit of your own model
    comes back with all its results, but needs `model` again to be updated or to forecast.

    Args:
        path: a file that `fit.save` or `design.save` wrote, in this release or an earlier one. Or
            the folder of a set.
        model: the model that was fitted. It is checked against the file. For a set, it maps names
            to their models.

    Returns:
        The `Fit` or the `Design` that the file holds. For a folder, the `Fits`, in which a fit that
        cannot be read is among the `failed`.

    Examples:
        >>> import seqpost as sp
        >>> import tempfile
        >>> model = sp.GARCH(sp.datasets.sp500()[:100])
        >>> fit = sp.sample(model, groups=4, particles=128, seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     again = sp.load(f"{folder}/fit.nc")
        >>> again.log_ml == fit.log_ml
        True
    """
    if sets.is_folder(path):
        fits = _load_set(path, {} if model is None else model)
        warn_of_failures(fits)
        return fits
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a seqpost model, not {model!r}")
    contents, model = read_fit_or_design(path, model, built_in_class)
    if isinstance(contents, InnerDesign):
        return Design(contents)
    return Fit(contents, model)


def _load_set(path: PathLike, models: Any) -> Fits:
    is_mapping = isinstance(models, Mapping)
    if not is_mapping or not all(isinstance(model, Model) for model in models.values()):
        raise InputError(f"{path} is a set of fits, so model must map their names to models")
    outcomes: dict[sets.Name, Fit | Exception] = {}
    with sets.holding(source=path):
        for name, entry in sets.read_index(path).items():
            try:
                outcomes[name] = load_entry(entry, models.get(name))
            except SeqpostError as error:
                outcomes[name] = error
    return Fits(outcomes)


def load_entry(entry: Path | str, model: Model | None = None) -> Fit:
    """Returns the fit of an entry in a set's index, or raises the reason why it has none."""
    if isinstance(entry, str):
        raise SeqpostError(entry)
    contents, model = read_fit_or_design(entry, model, built_in_class)
    if isinstance(contents, InnerDesign):
        raise InputError(f"{entry} holds a design, not a fit")
    return Fit(contents, model)
