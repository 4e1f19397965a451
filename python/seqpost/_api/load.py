"""Opens what was saved."""

from typing import Any

from seqpost._ground.errors import InputError
from seqpost._ground.types import PathLike
from seqpost._model.model import Model
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage.fits import load_file

from .design import Design
from .fit import Fit


def load(path: PathLike, *, model: Model | None = None) -> Any:
    """Reads a `Fit` or a `Design` that was saved. Nothing in the file is run or compiled.

    A fit of a built-in model comes back whole. One of your own model has all its results, and needs
    that `model` again to be updated or to forecast.
    """
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a seqpost model, not {model!r}")
    found, model = load_file(path, model)
    return Design(found) if isinstance(found, InnerDesign) else Fit(found, model)
