"""Opens a saved fit or design."""

from typing import Any

from seqpost._ground.errors import InputError
from seqpost._ground.types import PathLike
from seqpost._model.model import Model
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage.fits import read_fit_or_design

from .design import Design
from .fit import Fit
from .registry import built_in_class


def load(path: PathLike, *, model: Model | None = None) -> Any:
    """Reads a `Fit` or a `Design` that was saved. Nothing in the file is run or compiled.

    A fit of a built-in model comes back whole. A file holds no code, so a fit of your own model
    comes back with all its results, but needs `model` again to be updated or to forecast.

    Args:
        path: a file that `fit.save` or `design.save` wrote, in this release or an earlier one.
        model: the model that was fitted. It is checked against the file.

    Returns:
        The `Fit` or the `Design` that the file holds.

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
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a seqpost model, not {model!r}")
    contents, model = read_fit_or_design(path, model, built_in_class)
    if isinstance(contents, InnerDesign):
        return Design(contents)
    return Fit(contents, model)
