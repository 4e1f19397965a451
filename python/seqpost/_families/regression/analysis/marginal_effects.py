"""Average marginal effects: how far each variable moves the prediction, averaged over the rows."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, number_between
from seqpost._ground.types import Floats
from seqpost._results.quantiles import central_interval, mean_and_nse
from seqpost._sampler.run.inner_fit import InnerFit

from ..likelihood import Regression
from .contrasts import NoEffect, contrasts
from .groups import describe_groups, with_groups
from .posterior import draw_posterior
from .predictions import with_class

_DRAWS = 4096
_COLUMNS = ["mean", "sd", "nse", "lower", "upper"]


def marginal_effects(
    model: Regression, fit: InnerFit, data: Any, level: float, groups: str
) -> pd.DataFrame:
    """Returns the table of `Fit.marginal_effects`."""
    level = number_between("level", level, 0, 1)
    rows, all_contrasts = contrasts(model, data)
    weights = model.outcome_counts(rows)
    rows = with_groups(model, rows, groups)
    if not weights.any():
        raise InputError("every weight in data is zero")
    predictor, particle_groups = draw_posterior(model, fit, _DRAWS, rows)

    def total(side: Floats, class_number: int) -> Floats:
        side = model.with_one_trial(with_groups(model, side, groups))
        return predictor.total(with_class(model, side, class_number), weights)

    figures: dict[Any, list[Any]] = {}
    notes: dict[str, str] = {}
    for contrast in all_contrasts:
        for key, number in _table_keys(contrast.name, model.class_labels()).items():
            if isinstance(contrast, NoEffect):
                figures[key] = [np.nan] * len(_COLUMNS)
                notes[contrast.name] = contrast.reason
                continue
            change = total(contrast.after, number) - total(contrast.before, number)
            effect = change / contrast.step / weights.sum()
            mean, nse = mean_and_nse(effect, particle_groups)
            figures[key] = [mean, effect.std(), nse, *central_interval(effect, level)]

    table = pd.DataFrame(figures, _COLUMNS, dtype=float).T
    if model.has_groups and figures:
        table["groups"] = " and ".join(describe_groups(model, rows).unique())
    if notes:
        table["note"] = [notes.get(name, "") for name in table.index.get_level_values(0)]
    return table.rename_axis(["variable", "outcome"][: table.index.nlevels])


def _table_keys(variable: str, classes: list[Any]) -> dict[Any, int]:
    """Returns a variable's rows in the table, each with the number of the class that it is for."""
    if len(classes) > 2:
        return {(variable, label): number for number, label in enumerate(classes)}
    # With two classes, the effects on the first are only the negatives of those on the second.
    return {variable: 1 if classes else 0}
