"""Says what a regression wants from a file: which columns, in which roles, with which known labels."""

import collections
import functools
from typing import Any

from seqpost._readers.regression_table import Wanted

from .formula.categories import label_of
from .formula.nodes import coded_column
from .formula.roles import column_roles, mentioned_names
from .rows import RegressionRows


def wanted_by_formula(formula: str, options: dict[str, Any] | None = None) -> Wanted:
    """Returns what a first fit wants. `options` are the other arguments of `from_formula`."""
    roles = functools.partial(column_roles, formula, options=options)
    return Wanted(mentioned_names(formula), roles)


def wanted_by_model(model: RegressionRows) -> Wanted:
    """Returns what a fitted model wants from a file of further rows."""
    if not model.recipe:
        # With no formula it picks its columns by name, and checks them itself.
        return Wanted(roles=lambda columns: dict.fromkeys(columns, "clue"))
    return Wanted(mentioned_names(model.recipe["text"]), model.column_roles, _known_labels(model))


def _known_labels(model: RegressionRows) -> dict[str, list[str]]:
    """Returns, by column, the labels of the sample's categories, groups, units and classes."""
    formula = model.formula
    known = collections.defaultdict[str, list[str]](list)
    for levels in (formula.levels, *(block.recipe["levels"] for block in model.blocks)):
        for factor, labels in levels.items():
            known[coded_column(factor) or factor] += labels
    for block in model.blocks:
        for level in block.levels:
            for name, part in zip(block.variables, block.split_label(level), strict=False):
                known[name].append(part)
    if model.lag_history:
        for name in formula.timeline.unit:
            known[name] += map(label_of, model.lag_history["columns"].get(name, ()))
    known[formula.outcome.strip("`")] += model.outcome_labels
    return known
