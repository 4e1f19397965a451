"""Fits in files."""

import numpy as np
import pandas as pd

from .._algorithm.plan import Plan
from .._algorithm.results import Results
from .._ground.errors import InputError
from .._ground.types import Floats, PathLike, Tree
from .._library import BUILT_IN
from .._models.compiled import Compiled, rebuilt
from .._models.identity import difference, sketch
from .._models.model import Model, definition_of
from .._priors.prior import Prior
from .._runs.fitted import Fitted
from . import migrations, netcdf


def save_fit(fit: Fitted, face: Model | None, path: PathLike) -> None:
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


def load_plan(path: PathLike) -> Plan:
    found, _ = load_file(path, None)
    return found if isinstance(found, Plan) else found.results.plan


def load_file(path: PathLike, face: Model | None) -> tuple[Fitted | Plan, Model | None]:
    kind, tree = migrations.read(path, ("fit", "design"))
    with netcdf.parsing(path):
        if kind == "design":
            return Plan.from_tree(tree), None
        stored, plan, own = tree["dates"], tree["results"]["plan"], None
        dates = None if stored is None else pd.DatetimeIndex(stored.astype("M8[us]"), name="date")
        if name := tree.get("model", {}).get("class"):
            if name not in BUILT_IN:
                raise InputError(
                    f"this version of seqpost has no model {name}; upgrade to open the file"
                )
            own = rebuilt(BUILT_IN[name], tree["model"], dates)
            plan["model"] |= sketch(definition_of(own), own.size)  # Format version 1 stored none.
        if face and (reason := difference(definition_of(face), plan["model"])):
            raise InputError(f"{path} is a fit of {reason}")
        face = face or own
        model = definition_of(face).labelled_as(definition_of(own or face)) if face else None
        model = model and model.tuned(plan["model"].get("tuning"))

        def one_pass(part: Tree, first_pass: Fitted | None) -> Fitted:
            results, held = Results.from_tree(part["results"] | {"plan": plan}), part["values"]
            values = dict(zip(held.get("kept", held["names"]), held["draws"], strict=True))
            if "kept" in held:
                values = _natural(results) | values
                values = {name: values[name] for name in held["names"]}
            return Fitted(results, model, dates, {}, first_pass, values)

        return one_pass(
            tree, one_pass(tree["first_pass"], None) if "first_pass" in tree else None
        ), face


def _natural(results: Results) -> dict[str, Floats]:
    prior = Prior.from_tree(results.plan.model["prior"])
    rows = prior.constrain(results.cloud[: prior.dims].reshape(prior.dims, -1))[0]
    return dict(zip(prior.names, rows.reshape(-1, *results.log_weights.shape), strict=True))


def _pass_tree(fit: Fitted) -> Tree:
    results, is_large = fit.results.to_tree(), fit.results.plan.by_flow
    # A large model's parameters follow from its particles and its prior, so they are not kept twice.
    known = _natural(fit.results) if is_large and fit.model and fit.model.prior.is_storable else {}
    own = {
        name: v
        for name, v in fit.values.items()
        if not (name in known and np.array_equal(known[name], v))
    }
    values = {"names": list(fit.values), "draws": np.array(list(own.values()))}
    values |= {"kept": list(own)} if known else {}
    if fit.model and not (
        fit.model.is_storable() or is_large or fit.model.is_noisy
    ):  # Without code it cannot be made later.
        results["predictive"] = fit.in_order.predictive
    return {"results": results, "values": values}
