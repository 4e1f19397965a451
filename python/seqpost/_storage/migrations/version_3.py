"""Takes a tree from format 3 to format 4."""

import re
from typing import Any

import numpy as np

from seqpost._ground.types import Tree
from seqpost._model.identity import sketch_of_data

from .. import netcdf
from .dsge import upgrade_dsge
from .parts import designs_in, is_checkpoint, results_in
from .regression import upgrade_regression
from .sampler import upgrade_design, upgrade_results, upgrade_state

# The reader used to join the header of a FRED-MD file to its row of codes, as in "INDPRO | 5".
# FRED-QD has a row of factors too, as in "GDPC1 | 0 | 5".
_FRED_CODE = re.compile(r"( \| \d)? \| [1-7]$")


def upgrade(tree: Tree) -> None:
    """Changes the tree in place."""
    if is_checkpoint(tree):
        del tree["call"]["settings"]["retry"]
        _allow_for_rounding_in_pymc(tree["model"])
    for design in designs_in(tree):
        # A replay's checkpoint knows its design by this checksum, so take it before any change.
        # The designs inside a checkpoint are unfinished, and nothing refers to them.
        if not is_checkpoint(tree):
            design["origin"] = design["origin"] or netcdf.checksum(design)
        del design["settings"]["retry"]
        upgrade_design(design)
        _allow_for_rounding_in_pymc(design["model"])
    if is_checkpoint(tree):
        upgrade_state(tree["state"], tree["call"]["settings"]["evidence"])
    for results in results_in(tree):
        # A fit's first pass shares the second's design.
        design = results["plan"] if "plan" in results else tree["results"]["plan"]
        _move_evidence_to_checks(results, design["model"]["size"])
        upgrade_results(results, design)
    if "options" in tree.get("model", {}):
        _upgrade_fit_of_built_in_model(tree)


def _allow_for_rounding_in_pymc(identity: Tree) -> None:
    """Lets a PyMC model be known again, though its constants were then computed in single precision."""
    if identity["probe"] and any(
        "unconstrained[0]" in names for names, *_ in identity["prior"]["terms"]
    ):
        identity["probe"]["tolerance"] = 1e-5


def _move_evidence_to_checks(results: Tree, size: int) -> None:
    """Drops the estimate called evidence, but keeps it readable if it does not just repeat log ML.

    In a fit that was first saved in format 1, it is a separate estimate, by importance sampling.
    It and its NSE become two rows of the diagnostics, which have no limit and so pass.
    """
    value, nse, _ = results["estimates"].pop("evidence")
    if value == results["estimates"]["log_ml"][0]:
        return
    checks = results["checks"]
    checks["names"] += ["importance_log_ml", "importance_log_ml_nse"]
    rows = [[size, value, np.inf], [size, nse, np.inf]]
    checks["numbers"] = np.vstack([checks["numbers"], rows])


def _upgrade_fit_of_built_in_model(fit: Tree) -> None:
    """Changes what a fit keeps of its model."""
    options = fit["model"]["options"]
    if "before" in options:
        # A VAR had a name of its own for the rows before its sample.
        options["held"] = options.pop("before")
    if fit["model"]["class"] == "GARCH" and "form" not in options:
        options["form"] = _plain_garch_form(fit["model"]["entry"])
    if fit["model"]["class"] == "DSGE":
        upgrade_dsge(fit["model"])
    upgrade_regression(options)
    _keep_reading_defaults(options)
    _add_sketch(fit)
    if fit["dates"] is not None:
        _drop_fred_codes(fit)


def _plain_garch_form(entry: str) -> Tree:
    """Returns the form of a GARCH that was first saved in format 1, from an entry such as "gjr_t"."""
    family, errors = entry.split("_")
    return {
        "variance": "garch",
        "p": 1,
        "q": 1,
        "asymmetric": family == "gjr",
        "errors": errors,
        "ar": 0,
        "ma": 0,
        "in_mean": False,
        "exog": [],
        "variance_exog": [],
    }


def _keep_reading_defaults(options: Tree) -> None:
    """Makes an update read its file as the fit's own was read, though the defaults have changed.

    Overnight returns were kept then, and a FRED-MD series was not transformed by its code.
    """
    origin = options.get("origin", {})
    if "file" not in origin or "kind" not in origin:
        return
    reading = options.setdefault("reading", {})
    reading.setdefault("overnight", "keep")
    if _FRED_CODE.search(str(origin.get("column"))):
        reading.setdefault("kind", origin["kind"])


def _add_sketch(fit: Tree) -> None:
    """Lets the fit's design know its data again within rounding.

    A design from format 1 has no sketch of the data, nor has a later fit that replayed one.
    """
    identity = fit["results"]["plan"]["model"]
    if "sketch" not in identity:
        model = fit["model"]
        constants = np.array(model["constants"], float)
        identity["sketch"] = sketch_of_data(model["rows"], fit["dates"], constants)._asdict()


def _drop_fred_codes(fit: Tree) -> None:
    """Gives each FRED-MD series the name that the reader gives it now, so that an update finds it.

    The name changes throughout the fit, since it is also a part of its parameters' names.
    """
    options = fit["model"]["options"]
    reading = options.get("reading", {})
    places = [options.get(key) for key in ("series", "exog", "regressors", "columns")]
    places += [reading.get("column"), reading.get("columns")]
    places.append(options.get("origin", {}).get("column"))
    coded_names = {name for name in _texts_in(places) if _FRED_CODE.search(name)}
    # The shortest go first, since the origin's column may be a list of the others.
    for name in sorted(coded_names, key=len):
        fit.update(_with_text_replaced(fit, name, _FRED_CODE.sub("", name)))


def _texts_in(node: Any) -> list[str]:
    """Returns the strings in these nested lists."""
    if isinstance(node, list):
        return [text for item in node for text in _texts_in(item)]
    return [node] if isinstance(node, str) else []


def _with_text_replaced(node: Any, old: str, new: str) -> Any:
    """Returns a copy of the tree, with `old` replaced by `new` in each string and key."""
    if isinstance(node, str):
        return node.replace(old, new)
    if isinstance(node, list):
        return [_with_text_replaced(item, old, new) for item in node]
    if isinstance(node, dict):
        return {
            key.replace(old, new): _with_text_replaced(value, old, new)
            for key, value in node.items()
        }
    return node
