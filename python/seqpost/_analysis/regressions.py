"""Predictions and marginal effects of a regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError, number_between, one_of
from .._ground.estimate import standard_error
from .._ground.types import Floats
from .._library.expressions import widened
from .._library.predictor import Predictor
from .._library.regression import Regression
from .._native.devices import choose_device
from .._reading.frames import as_pandas
from .._reading.labels import as_table
from .._runs.inner_fit import InnerFit
from .tables import some_theta, with_nse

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


# A name, the rows before and after a change, and its size.
Contrast = tuple[str, Floats, Floats, float]


def _by_column(model: Regression) -> Iterator[Contrast]:
    columns = model.options["columns"]
    for j, name in enumerate(columns, model.rows.shape[1] - len(columns)):
        x, before, after = model.rows[:, j], model.rows.copy(), model.rows.copy()
        if not np.ptp(x):
            continue
        step = 1.0 if np.isin(x, (0, 1)).all() else 1e-4 * float(x.std())
        before[:, j], after[:, j] = (0, 1) if step == 1 else (x - step / 2, x + step / 2)
        yield name, before, after, step


def _by_variable(model: Regression, data: pd.DataFrame) -> Iterator[Contrast]:
    """Through the formula, so that x moves its square and its interactions too."""

    def rows(name: str, values: Any, dtype: Any = None) -> Floats:
        changed = data.assign(**{name: pd.Series(values, data.index, dtype)})
        found = model.rows_for(changed, "data", False)[0]
        found[:, :head] = usual[:, :head]
        return found

    usual, recipe = model.rows_for(data, "data", False)[0], model.options["recipe"]
    layout = model.layout or model.plain_layout()
    head, right = (
        layout.head,
        " ".join([*model.reader.factors, *(g.partition("|")[0] for g in model.reader.groups)]),
    )
    for name in (c for c in model.reader.variables(data) if isinstance(c, str) and c in right):
        if name in model.reader.timeline.unit and name not in model.reader.factors:
            continue
        x = widened(data[name])
        is_coded = any(key.startswith((f"C({name})", f"C({name},")) for key in recipe["levels"])
        if x.dtype.kind in "fiu" and not is_coded and not x.isin([0, 1]).all():
            step = 1e-4 * (float(x.std()) if x.nunique() > 1 else 1.0)
            found = [(name, rows(name, x - step / 2), rows(name, x + step / 2), step)]
        else:
            base, *others = pd.Categorical(x).remove_unused_categories().categories
            labels = (
                [name]
                if x.dtype.kind in "fiub" and not is_coded
                else [f"{name}[{v}]" for v in others]
            )
            found = [
                (label, rows(name, base, x.dtype), rows(name, value, x.dtype), 1.0)
                for label, value in zip(labels, others, strict=False)
            ]
        yield from (contrast for contrast in found if (contrast[1] != contrast[2]).any())


def marginal_effects(fit: InnerFit, data: Any, level: float, groups: str = "known") -> pd.DataFrame:
    model = regression_of(fit, "marginal_effects")
    data = model.frame if data is None else as_pandas(as_table(data, "data"), dated=False)
    if data is not None and not ("recipe" in model.options and isinstance(data, pd.DataFrame)):
        raise InputError("data is for a model from a formula, and is a DataFrame")
    if (
        data is None
        and model.layout
        and any(b.columns != ["Intercept"] for b in model.layout.blocks)
    ):
        raise InputError("slopes vary by group in this model, so its marginal effects need data=")
    labels, table, predictor = labels_of(model), {}, None
    level, first = number_between("level", level, 0, 1), int(len(labels) == 2)
    for name, *sides, step in _by_column(model) if data is None else _by_variable(model, data):
        before, after = (with_groups(model, rows, groups) for rows in sides)
        if predictor is None:
            (predictor, count), weights = (
                predictor_of(fit, "marginal_effects", _EFFECT_DRAWS, before),
                model.weights(before),
            )
        if model.law.startswith("binomial"):  # The effect is on the chance in one trial.
            before[:, 1] = after[:, 1] = 1
        for i, label in list(enumerate(labels or [None]))[first:]:
            high, low = (
                predictor.total(_as_class(rows, i, labels), weights) for rows in (after, before)
            )
            mean, nse = mean_of(effect := (high - low) / step / weights.sum(), count)
            table[(name, label) if len(labels) > 2 else name] = [
                mean,
                effect.std(),
                nse,
                *ends(effect, level),
            ]
    found = pd.DataFrame(table, ["mean", "sd", "nse", "lower", "upper"], dtype=float).T
    if model.has_groups and table:
        found["groups"] = " and ".join(kinds_of(model, before).unique())
    return found.rename_axis(["variable", "outcome"][: found.index.nlevels])
