"""Writes fits to files, and reads them back.

A file names the public class of a built-in model. This package knows no such class, so the caller
gives the name when it writes, and finds the class when it reads.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, PathLike, Tree
from seqpost._model.abilities import Noisy, with_earlier_choices
from seqpost._model.compiled import Compiled, CompiledModel, restore_model
from seqpost._model.identity import difference
from seqpost._model.inner import InnerModel
from seqpost._model.late_values import edge_after_sample
from seqpost._model.model import Model, inner_model
from seqpost._priors.prior import Prior
from seqpost._sampler.importance.record import MOST_DIMS
from seqpost._sampler.run.inner_fit import InnerFit, Made
from seqpost._sampler.run.results import Results
from seqpost._sampler.smc.design import InnerDesign

from . import migrations, netcdf
from .designs import pack_design, unpack_design
from .results import pack_results, unpack_record, unpack_results

ClassFinder = Callable[[str], type[CompiledModel]]


def write_fit(fit: InnerFit, class_name: str | None, path: PathLike) -> None:
    """Writes a fit. `class_name` is that of its model's public class, if the model is built in."""
    netcdf.write(path, "fit", pack_fit(fit, class_name))


def pack_fit(fit: InnerFit, class_name: str | None) -> Tree:
    """Returns the tree that `write_fit` writes."""
    tree = _pack_pass(fit)
    tree["dates"] = None if fit.dates is None else fit.dates.asi8
    if isinstance(fit.model, Compiled):
        if fit.model.is_storable():
            tree["model"] = fit.model.to_tree() | {"class": class_name}
        else:
            tree["model"] = {"rows": fit.model.rows}
    if (edge := edge_after_sample(fit.model)) is not None:
        tree["edge"] = edge
    if fit.first_pass:
        tree["first_pass"] = _pack_pass(fit.first_pass)
        # A design that both passes share is kept once.
        if fit.first_pass.results.design is fit.results.design:
            del tree["first_pass"]["results"]["plan"]
    return tree


def write_design(design: InnerDesign, path: PathLike) -> None:
    """Writes a design alone."""
    netcdf.write(path, "design", pack_design(design))


def read_design(path: PathLike) -> InnerDesign:
    """Reads a saved design, or the design of a saved fit."""
    kind, tree = migrations.read(path, ("fit", "design"))
    with netcdf.parsing(path):
        return unpack_design(tree if kind == "design" else tree["results"]["plan"])


def unpack_fit_or_design(
    path: PathLike, kind: str, tree: Tree, given_model: Model | None, find_class: ClassFinder
) -> tuple[InnerFit | InnerDesign, Model | None]:
    """Returns what the file's tree holds and, for a fit, its public model.

    That model is `given_model`, which must be the one that was fitted. Failing that it is the
    file's own, or None if the file could not hold it.
    """
    with netcdf.parsing(path):
        if kind == "design":
            return unpack_design(tree), None
        design = unpack_design(tree["results"]["plan"])
        dates = unpack_dates(tree["dates"])
        class_name = tree.get("model", {}).get("class")
        stored_model = None
        if class_name:
            stored_model = restore_model(find_class(class_name), tree["model"], dates)
        if given_model:
            reason = difference(inner_model(given_model), design.model)
            if reason:
                raise InputError(f"{path} is a fit of {reason}")
            if not _is_same_edge(edge_after_sample(inner_model(given_model)), tree.get("edge")):
                raise InputError(f"{path} is a fit of other data (the incomplete last rows differ)")

        model = given_model or stored_model
        inner = None
        if model:
            fitted = inner_model(stored_model or model)
            inner = with_earlier_choices(inner_model(model), fitted, design.model.tuning)
        first_pass = None
        if "first_pass" in tree:
            plan = tree["first_pass"]["results"].get("plan")
            first_design = unpack_design(plan) if plan else design
            first_pass = _unpack_pass(tree["first_pass"], first_design, inner, dates, None)
        return _unpack_pass(tree, design, inner, dates, first_pass), model


def _is_same_edge(edge: Floats | None, stored: Floats | None) -> bool:
    """Compares what follows two samples. A model's identity leaves that out, but log ML does not."""
    if edge is None or stored is None:
        return edge is stored
    return edge.shape == stored.shape and np.allclose(edge, stored, 1e-9, 0, equal_nan=True)


def unpack_dates(microseconds: np.ndarray | None) -> pd.DatetimeIndex | None:
    """Returns the dates that a file keeps as microseconds since 1970."""
    if microseconds is None:
        return None
    return pd.DatetimeIndex(microseconds.astype("M8[us]"), name="date")


def _pack_pass(fit: InnerFit) -> Tree:
    """Packs the results of one pass, what it has made since, and its draws on their natural scale."""
    if fit.model and not fit.model.is_storable():
        _make_what_needs_the_model(fit, fit.model)
    made: Tree = {}
    if fit.made.record:
        made["record"] = fit.made.record._asdict()
    if fit.made.simulator:
        made["simulator"] = pack_results(fit.made.simulator)

    # A large model's parameters follow from its particles and its prior, so they are left out.
    derivable: dict[str, Floats] = {}
    if fit.is_large and fit.model and fit.model.prior.is_storable:
        derivable = _natural_parameters(fit.results)
    kept = {
        name: draws
        for name, draws in fit.values.items()
        if not (name in derivable and np.array_equal(derivable[name], draws))
    }
    values = {"names": list(fit.values), "draws": np.array(list(kept.values()))}
    if derivable:
        values["kept"] = list(kept)
    return {"results": pack_results(fit.results), "values": values, **made}


def _make_what_needs_the_model(fit: InnerFit, model: InnerModel) -> None:
    """Makes the record and runs the simulator, since the file will not hold the code for them."""
    if model.prior.dims <= MOST_DIMS:
        fit.record()
    # The simulator costs a particle filter far more than its fit did.
    if not isinstance(model, Noisy):
        fit.simulate()


def _unpack_pass(
    tree: Tree,
    design: InnerDesign,
    model: InnerModel | None,
    dates: pd.DatetimeIndex | None,
    first_pass: InnerFit | None,
) -> InnerFit:
    """Reverses `_pack_pass`."""
    results = unpack_results(tree["results"], design)
    packed = tree["values"]
    if "kept" in packed:
        kept = dict(zip(packed["kept"], packed["draws"], strict=True))
        available = _natural_parameters(results) | kept
        values = {name: available[name] for name in packed["names"]}
    else:
        values = dict(zip(packed["names"], packed["draws"], strict=True))
    made = Made(
        record=unpack_record(tree["record"]) if "record" in tree else None,
        simulator=unpack_results(tree["simulator"]) if "simulator" in tree else None,
    )
    return InnerFit(results, model, dates, {}, first_pass, values, made)


def _natural_parameters(results: Results) -> dict[str, Floats]:
    """Returns each parameter on its natural scale, as (groups, particles)."""
    prior = Prior.from_tree(results.design.model.prior)
    theta = results.cloud[: prior.dims].reshape(prior.dims, -1)
    natural = prior.constrain(theta)[0].reshape(-1, *results.log_weights.shape)
    return dict(zip(prior.names, natural, strict=True))
