"""Fits in files."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._models.compiled import CompiledModel
from .._models.model import Model
from .._results.fit import Detached, Fit
from .._results.results import Results
from .._sampler.design import Design
from .._sampler.plan import Plan
from .._types import PathLike, Tree
from . import netcdf


def save_fit(fit: Fit, path: PathLike) -> None:
    model = fit.model
    tree = _pass_tree(fit) | {"dates": None if fit._dates is None else fit._dates.asi8}
    if isinstance(model, CompiledModel):
        built_in = _built_in_name(model) if model._is_storable() else None
        tree["model"] = (
            model._to_tree() | {"class": built_in} if built_in else {"rows": model._rows}
        )
    if fit.first_pass:
        first = _pass_tree(fit.first_pass)
        del first["results"]["plan"]  # It is the second pass's too.
        tree["first_pass"] = first
    netcdf.write(path, "fit", tree)


def load(path: PathLike, *, model: Model | None = None) -> Any:
    """Reads a `Fit` or a `Design` that was saved. Nothing in the file is run or compiled.

    A fit of a built-in model comes back whole. One of your own model has all its results, and needs
    that `model` again to be updated or to forecast.
    """
    kind, tree = netcdf.read(path, ("fit", "design"))
    with netcdf.parsing(path):
        if kind == "design":
            return Design(Plan.from_tree(tree))
        stored = tree["dates"]
        dates = None if stored is None else pd.DatetimeIndex(stored.astype("M8[us]"), name="date")
        if model is not None:
            if not isinstance(model, Model):
                raise InputError(f"model must be a seqpost model, not {model!r}")
            if reason := model._difference(tree["results"]["plan"]["model"]):
                raise InputError(f"{path} is a fit of {reason}")
        elif name := tree.get("model", {}).get("class"):
            model = _built_in_class(name)._from_tree(tree["model"], dates)
        first = tree.get("first_pass")
        if first:
            first["results"]["plan"] = tree["results"]["plan"]
        owner = model or Detached(dates)
        return _pass_from(tree, owner, _pass_from(first, owner, None) if first else None)


def _pass_tree(fit: Fit) -> Tree:
    values = {"names": list(fit._values), "draws": np.array(list(fit._values.values()))}
    return {"results": fit._results.to_tree(), "values": values}


def _pass_from(tree: Tree, model: Model | Detached, first_pass: Fit | None) -> Fit:
    values = dict(zip(tree["values"]["names"], tree["values"]["draws"], strict=True))
    return Fit(Results.from_tree(tree["results"]), model, {}, first_pass, values)


def _built_in_name(model: CompiledModel) -> str:
    return next(kind.__name__ for kind in type(model).__mro__ if kind.__module__ == "seqpost")


def _built_in_class(name: str) -> type[CompiledModel]:
    import seqpost

    found = getattr(seqpost, name) if name in seqpost.__all__ else None
    if not (isinstance(found, type) and issubclass(found, CompiledModel)):
        raise InputError(f"this version of seqpost has no model {name}; upgrade to open the file")
    return found
