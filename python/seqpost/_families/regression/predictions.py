"""Predictions and marginal effects of a regression."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.frames import as_pandas
from seqpost._ground.errors import InputError, number_between, one_of
from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats
from seqpost._native.devices import choose_device
from seqpost._results.tables import some_theta, with_nse
from seqpost._sampler.run.inner_fit import InnerFit

from .contrasts import NoEffect, contrasts
from .likelihood import Regression
from .predictor import Predictor

# A prediction has fewer draws where there are many rows, and all draws of effects must fit in memory.
_DRAWS, _FEW_ROWS, _DRAWS_FOR_MANY, _EFFECT_DRAWS, _MOST_EFFECTS = 16_384, 2048, 2048, 4096, 1 << 23


def regression_of(fit: InnerFit, purpose: str) -> Regression:
    if not isinstance(model := fit.job(purpose).model, Regression):
        raise InputError(f"{purpose} is for regressions; {model.name} has forecast")
    return model


def labels_of(model: Regression) -> list[Any]:
    labels: list[str] = model.options.get("outcomes", [])
    return (
        [*map(int, labels)] if all(text.lstrip("-").isdecimal() for text in labels) else [*labels]
    )


def ends(values: Floats, level: float) -> Floats:
    """Of the central interval, on the last axis. A vectorised sort is quicker here than a selection."""
    place = np.array([1 - level, 1 + level]) / 2 * (values.shape[-1] - 1)
    ordered, low = (
        np.moveaxis(np.sort(values), -1, 0),
        np.minimum(place.astype(int), max(values.shape[-1] - 2, 0)),
    )
    below, above = ordered[low], ordered[np.minimum(low + 1, len(ordered) - 1)]
    with np.errstate(invalid="ignore"):
        between = below + (place - low).reshape(2, *[1] * (values.ndim - 1)) * (above - below)
    return np.where(below == above, below, between)


def mean_of(values: Floats, groups: int) -> tuple[Floats, Floats]:
    by_group = values.reshape(*values.shape[:-1], groups, -1).mean(axis=-1)
    return by_group.mean(axis=-1), standard_error(by_group)


def predictor_of(
    fit: InnerFit, purpose: str, most: int, rows: Floats | None = None
) -> tuple[Predictor, int]:
    """At up to `most` draws, and fewer if there are many effects; and the count of groups of draws."""
    model = regression_of(fit, purpose)
    layout, count = model.layout, 1
    if layout and layout.blocks:
        seen = layout.codes(model.rows if rows is None else np.vstack([model.rows, rows]))
        count = int(seen.max() + 1) * layout.effects
    theta = some_theta(fit, min(most, max(_MOST_EFFECTS // count, 512)))
    natural = model.prior.constrain(theta.reshape(len(theta), -1))[0]
    return model.predictor(
        natural, choose_device("auto", None, model.suits_gpu()), fit.results.seed
    ), theta.shape[1]


def _as_class(rows: Floats, number: int, labels: list[Any]) -> Floats:
    """A law of classes gives the chance of each row's own outcome."""
    return np.column_stack([np.full(len(rows), number), rows[:, 1:]]) if labels else rows


def _predicted(fit: InnerFit, rows: Floats, level: float) -> pd.DataFrame:
    most = _DRAWS if len(rows) <= _FEW_ROWS else _DRAWS_FOR_MANY
    model, (predictor, groups) = (
        regression_of(fit, "predict"),
        predictor_of(fit, "predict", most, rows),
    )
    labels, columns = labels_of(model), dict[Any, Floats]()
    figures = {
        label: np.hstack(
            [
                np.vstack([*mean_of(means, groups), ends(means, level)])
                for means in predictor.by_row(_as_class(rows, i, labels))
            ]
        )
        for i, label in enumerate(labels or [model.centre])
    }
    columns |= {label: found[0] for label, found in figures.items()}
    if not labels:
        columns["lower"], columns["upper"] = np.hstack(
            [ends(y, level) for y in predictor.outcomes(rows)]
        )
    for label, (_, nse, lower, upper) in figures.items():
        columns |= {f"{label}_lower": lower, f"{label}_upper": upper, f"{label}_nse": nse}
    return pd.DataFrame(columns)


def with_groups(model: Regression, rows: Floats, groups: str) -> Floats:
    """The rows with their own groups, with new ones, or with no effects at all."""
    one_of("groups", groups, ("known", "new", "population"))
    if groups == "known" or not (layout := model.layout):
        return rows
    rows, column = rows.copy(), layout.head + 1
    for block in layout.blocks:
        codes = rows[:, column : (column := column + 2 * len(block.columns)) : 2]
        if groups == "new" and (codes < 0).any():
            raise InputError(
                f"groups='new' needs a column of {block.factor}, to say which rows share a group"
            )
        codes[:] = codes + len(block.levels) if groups == "new" else -1
    return rows


def kinds_of(model: Regression, rows: Floats) -> pd.Series:
    """In words, what effects each row has."""
    assert model.layout
    factors = {
        block.factor: np.select(
            [codes < 0, codes < len(block.levels)], ["population", "known"], "new"
        )
        for block, codes in zip(model.layout.blocks, model.layout.codes(rows).T, strict=True)
    }
    return pd.Series(
        [
            row[0]
            if len(set(row)) == 1
            else ", ".join(map(" ".join, zip(row, factors, strict=True)))
            for row in zip(*factors.values(), strict=True)
        ],
        dtype=str,
    )


def predict(fit: InnerFit, data: Any, level: float, groups: str = "known") -> pd.DataFrame:
    model = regression_of(fit, "predict")
    # A frame with its own outcomes has its own lags.
    outcome = model.options.get("recipe", {}).get("outcome")
    has_outcomes = outcome in getattr(as_pandas(data), "columns", ()) and len(data) > 1
    rows, index = model.rows_for(data, "data", not has_outcomes)
    table = _predicted(
        fit, rows := with_groups(model, rows, groups), number_between("level", level, 0, 1)
    )
    return (table.assign(groups=kinds_of(model, rows)) if model.has_groups else table).set_axis(
        index
    )


def class_probabilities(fit: InnerFit, rows: Floats) -> pd.DataFrame:
    labels, found = labels_of(regression_of(fit, "forecast")), _predicted(fit, rows, 0.95)
    figures = {f"probability_{label}": (found[label], found[f"{label}_nse"]) for label in labels}
    return pd.DataFrame(with_nse(figures)).set_axis(pd.RangeIndex(1, len(rows) + 1, name="step"))


def marginal_effects(fit: InnerFit, data: Any, level: float, groups: str = "known") -> pd.DataFrame:
    model, level = regression_of(fit, "marginal_effects"), number_between("level", level, 0, 1)
    rows, each = contrasts(model, data)
    weights, rows = model.outcome_counts(rows), with_groups(model, rows, groups)
    if not weights.any():
        raise InputError("every weight in data is zero")
    predictor, count = predictor_of(fit, "marginal_effects", _EFFECT_DRAWS, rows)
    labels, table, notes = labels_of(model), dict[Any, list[Any]](), dict[str, str]()
    # With two outcomes, the first one's effects are only the negatives of the second's.
    outcomes = list(enumerate(labels or [None]))[int(len(labels) == 2) :]
    for contrast in each:
        keys = [
            (contrast.name, label) if len(labels) > 2 else contrast.name for _, label in outcomes
        ]
        if isinstance(contrast, NoEffect):
            table |= {key: [np.nan] * 5 for key in keys}
            notes[contrast.name] = contrast.reason
            continue
        _, *sides, step = contrast
        before, after = (with_groups(model, side, groups) for side in sides)
        if model.law.startswith("binomial"):  # The effect is on the chance in one trial.
            before[:, 1] = after[:, 1] = 1
        for key, (i, _) in zip(keys, outcomes, strict=True):
            high, low = (
                predictor.total(_as_class(side, i, labels), weights) for side in (after, before)
            )
            mean, nse = mean_of(effect := (high - low) / step / weights.sum(), count)
            table[key] = [mean, effect.std(), nse, *ends(effect, level)]
    found = pd.DataFrame(table, ["mean", "sd", "nse", "lower", "upper"], dtype=float).T
    if model.has_groups and table:
        found["groups"] = " and ".join(kinds_of(model, rows).unique())
    if notes:
        found["note"] = [notes.get(name, "") for name in found.index.get_level_values(0)]
    return found.rename_axis(["variable", "outcome"][: found.index.nlevels])
