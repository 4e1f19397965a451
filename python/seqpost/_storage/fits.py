"""Fits in files."""

import dataclasses

import numpy as np
import pandas as pd

from seqpost._api.registry import BUILT_IN
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, PathLike, Tree
from seqpost._model.abilities import Noisy, as_before
from seqpost._model.compiled import Compiled, is_storable, rebuilt
from seqpost._model.identity import difference, sketch
from seqpost._model.model import Model, inner_model
from seqpost._priors.prior import Prior
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.results import Results
from seqpost._sampler.smc.design import InnerDesign

from . import migrations, netcdf
from .designs import unpack_design
from .results import pack_results, unpack_results


def save_fit(fit: InnerFit, face: Model | None, path: PathLike) -> None:
    tree: Tree = _pass_tree(fit) | {"dates": None if fit.dates is None else fit.dates.asi8}
    if isinstance(model := fit.model, Compiled):
        name = next((name for name, kind in BUILT_IN.items() if isinstance(face, kind)), None)
        tree["model"] = (
            model.to_tree() | {"class": name} if model.is_storable() else {"rows": model.rows}
        )
    if fit.first_pass:
        tree["first_pass"] = _pass_tree(fit.first_pass)
        del tree["first_pass"]["results"]["plan"]  # It is the second pass's too.
    netcdf.write(path, "fit", tree)


def load_design(path: PathLike) -> InnerDesign:
    found, _ = load_file(path, None)
    return found if isinstance(found, InnerDesign) else found.results.design


def load_file(path: PathLike, face: Model | None) -> tuple[InnerFit | InnerDesign, Model | None]:
    kind, tree = migrations.read(path, ("fit", "design"))
    with netcdf.parsing(path):
        if kind == "design":
            return unpack_design(tree), None
        stored, design, own = tree["dates"], unpack_design(tree["results"]["plan"]), None
        dates = None if stored is None else pd.DatetimeIndex(stored.astype("M8[us]"), name="date")
        if name := tree.get("model", {}).get("class"):
            if name not in BUILT_IN:
                raise InputError(
                    f"this version of seqpost has no model {name}; upgrade to open the file"
                )
            own = rebuilt(BUILT_IN[name], tree["model"], dates)
            # Format version 1 stored no sketch.
            known = design.model._replace(sketch=sketch(inner_model(own), own.size))
            design = dataclasses.replace(design, model=known)
        if face and (reason := difference(inner_model(face), design.model)):
            raise InputError(f"{path} is a fit of {reason}")
        face = face or own
        model = None
        if face:
            model = as_before(inner_model(face), inner_model(own or face), design.model.tuning)

        def one_pass(part: Tree, first_pass: InnerFit | None) -> InnerFit:
            results, held = unpack_results(part["results"], design), part["values"]
            values = dict(zip(held.get("kept", held["names"]), held["draws"], strict=True))
            if "kept" in held:
                values = _natural(results) | values
                values = {name: values[name] for name in held["names"]}
            return InnerFit(results, model, dates, {}, first_pass, values)

        return one_pass(
            tree, one_pass(tree["first_pass"], None) if "first_pass" in tree else None
        ), face


def _natural(results: Results) -> dict[str, Floats]:
    prior = Prior.from_tree(results.design.model.prior)
    rows = prior.constrain(results.cloud[: prior.dims].reshape(prior.dims, -1))[0]
    return dict(zip(prior.names, rows.reshape(-1, *results.log_weights.shape), strict=True))


def _pass_tree(fit: InnerFit) -> Tree:
    results, is_large = pack_results(fit.results), fit.results.design.by_flow
    # A large model's parameters follow from its particles and its prior, so they are not kept twice.
    known = _natural(fit.results) if is_large and fit.model and fit.model.prior.is_storable else {}
    own = {
        name: v
        for name, v in fit.values.items()
        if not (name in known and np.array_equal(known[name], v))
    }
    values = {"names": list(fit.values), "draws": np.array(list(own.values()))}
    values |= {"kept": list(own)} if known else {}
    if fit.model and not (is_storable(fit.model) or is_large or isinstance(fit.model, Noisy)):
        # Without code it cannot be made later.
        results["predictive"] = fit.in_order.predictive._asdict()
    return {"results": results, "values": values}
