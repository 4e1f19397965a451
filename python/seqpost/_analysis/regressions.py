"""Predictions and marginal effects of a regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError, number_between
from .._ground.estimate import standard_error
from .._ground.seeds import stream_key
from .._ground.types import Floats
from .._library.expressions import widened
from .._library.regression import Regression
from .._native.hardware import cpu
from .._reading.frames import as_pandas
from .._reading.labels import as_table
from .._runs.fitted import Fitted
from .tables import some_theta, with_nse

_DRAWS, _EFFECT_DRAWS, _ROWS = 16_384, 4096, 128


def _regression(fit: Fitted, purpose: str) -> Regression:
    if not isinstance(model := fit.job(purpose).model, Regression):
        raise InputError(f"{purpose} is for regressions; {model.name} has forecast")
    return model


def labels_of(model: Regression) -> list[Any]:
    labels: list[str] = model.options.get("outcomes", [])
    return (
        [*map(int, labels)] if all(text.lstrip("-").isdecimal() for text in labels) else [*labels]
    )


def _ends(values: Floats, level: float) -> Floats:
    return np.asarray(np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1))


def _mean(values: Floats, groups: int) -> tuple[Floats, Floats]:
    by_group = values.reshape(*values.shape[:-1], groups, -1).mean(axis=-1)
    return by_group.mean(axis=-1), standard_error(by_group)


def _predicted(fit: Fitted, rows: Floats, level: float) -> pd.DataFrame:
    model, theta = _regression(fit, "predict"), some_theta(fit, _DRAWS)
    groups, theta, labels, blocks = (
        theta.shape[1],
        theta.reshape(len(theta), -1),
        labels_of(model),
        [],
    )
    p, (engine, _) = (
        model.natural(theta),
        model.at(theta, cpu(), "double", stream_key(fit.results.seed, "predict")),
    )
    for first in range(0, len(rows), _ROWS):
        block = rows[first : first + _ROWS]
        expected = model.expected(p, block)
        (means, errors), (lower, upper) = _mean(expected, groups), _ends(expected, level)
        columns: dict[Any, Floats] = dict(zip(labels or ["mean"], means, strict=True))
        if not labels:
            outcomes = model.paths(engine, block, first, 0, 0)[:, 0, 0]
            columns |= dict(zip(("lower", "upper"), _ends(outcomes, level), strict=True))
        for i, label in enumerate(labels or ["mean"]):
            columns |= {
                f"{label}_lower": lower[i],
                f"{label}_upper": upper[i],
                f"{label}_nse": errors[i],
            }
        blocks.append(pd.DataFrame(columns))
    return pd.concat(blocks, ignore_index=True)


def predict(fit: Fitted, data: Any, level: float) -> pd.DataFrame:
    model = _regression(fit, "predict")
    # A frame with its own outcomes has its own lags.
    outcome = model.options.get("recipe", {}).get("outcome")
    has_outcomes = outcome in getattr(as_pandas(data), "columns", ()) and len(data) > 1
    rows, index = model.rows_for(data, "data", not has_outcomes)
    return _predicted(fit, rows, number_between("level", level, 0, 1)).set_axis(index)


def class_probabilities(fit: Fitted, rows: Floats) -> pd.DataFrame:
    labels, found = labels_of(_regression(fit, "forecast")), _predicted(fit, rows, 0.95)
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
        found[:, : -len(model.options["columns"])] = usual[:, : -len(model.options["columns"])]
        return found

    usual, recipe = model.rows_for(data, "data", False)[0], model.options["recipe"]
    right = " ".join(model.reader.factors)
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


def marginal_effects(fit: Fitted, data: Any, level: float) -> pd.DataFrame:
    model, theta = _regression(fit, "marginal_effects"), some_theta(fit, _EFFECT_DRAWS)
    data = model.frame if data is None else as_pandas(as_table(data, "data"), dated=False)
    if data is not None and not ("recipe" in model.options and isinstance(data, pd.DataFrame)):
        raise InputError("data is for a model from a formula, and is a DataFrame")
    p, labels, table = model.natural(theta.reshape(len(theta), -1)), labels_of(model), {}
    for name, before, after, step in (
        _by_column(model) if data is None else _by_variable(model, data)
    ):
        total = np.zeros((len(labels) or 1, theta[0].size))
        for first in range(0, len(before), _ROWS):
            high, low = (model.expected(p, rows[first : first + _ROWS]) for rows in (after, before))
            total += (high - low).sum(axis=1)
        for label, effect in zip(labels or [None], total / step / len(before), strict=True):
            mean, nse = _mean(effect, theta.shape[1])
            ends = _ends(effect, number_between("level", level, 0, 1))
            table[(name, label) if len(labels) > 2 else name] = [mean, effect.std(), nse, *ends]
    found = pd.DataFrame(table, ["mean", "sd", "nse", "lower", "upper"], dtype=float).T
    return found.rename_axis(["variable", "outcome"][: found.index.nlevels])
