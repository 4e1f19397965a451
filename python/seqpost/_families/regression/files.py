"""What a regression wants from its file: which columns, in which roles, and with which known labels."""

import collections
import functools
import re
from typing import Any

from seqpost._model.inner import InnerModel
from seqpost._readers.regression_table import Wanted

from .formula.categories import label
from .formula.roles import column_roles, mentioned_names
from .formula.syntax import coded_column
from .rows import RegressionRows


def wanted_by_formula(formula: str, options: dict[str, Any] | None = None) -> Wanted:
    roles = functools.partial(column_roles, formula, options=options)
    return Wanted(mentioned_names(formula), roles)


def wanted_by_model(model: InnerModel) -> Wanted:
    """For further rows. A model with no formula picks its columns by name, and checks them itself."""
    if not (isinstance(model, RegressionRows) and model.options.get("recipe", {}).get("text")):
        return Wanted(roles=lambda columns: dict.fromkeys(columns, "clue"))
    return Wanted(mentioned_names(model.reader.text), model.column_roles, _known_labels(model))


def _known_labels(model: RegressionRows) -> dict[str, list[str]]:
    known, recipe = collections.defaultdict[str, list[str]](list), model.options["recipe"]
    blocks = model.layout.blocks if model.layout else []
    for each in (recipe, *(block.recipe for block in blocks)):
        for factor, levels in each["levels"].items():
            known[coded_column(factor) or factor] += levels
    for block in blocks:
        for level in block.levels:
            # A combination's label joins its variables' with colons, and escapes their own.
            parts = re.split(r"(?<!\\):", level) if len(block.variables) > 1 else [level]
            for name, part in zip(block.variables, parts, strict=False):
                known[name].append(part.replace("\\:", ":"))
    for name in model.reader.timeline.unit:
        known[name] += map(label, model.options.get("history", {}).get(name, ()))
    known[recipe["outcome"].strip("`")] += model.options.get("outcomes", ())
    return known
