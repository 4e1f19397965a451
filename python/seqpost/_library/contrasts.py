"""The rows over which a marginal effect is averaged, before and after each variable changes.

The sample says what kind each variable is, and what its levels are. So any subset of rows has the
same contrasts, even one in which a variable does not vary.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._reading.frames import as_pandas
from .._reading.labels import as_table
from .._reading.timeline import TIME
from .categories import label
from .expressions import widened
from .fitted_frame import FittedFrame
from .formula import Formula
from .formula_syntax import coded_column, columns_in
from .regression import Regression

# A derivative's step, and the least that it may be, in SDs of the variable.
_STEP = 1e-4
_LEAST_STEP = 1e-9
# A positive variable may be under a log, so its step is at most this share of its least value.
_SHARE_OF_LEAST = 0.01
# Over so small a step, a column that moves by more of its SD than this has jumped.
_JUMP = 1e-3


class Contrast(NamedTuple):
    name: str
    before: Floats
    after: Floats
    step: float


def contrasts(model: Regression, data: Any) -> tuple[Floats, Iterator[Contrast]]:
    """The rows as they are, and each contrast. With no `data`, the rows are the sample's."""
    if "recipe" not in model.options:
        rows = model.rows if data is None else model.rows_for(data, "data")[0]
        return rows, _by_column(model, rows)
    sample = model.fitted_frame()
    if data is not None:
        at, rows = _at_data(model, sample, data)
    elif sample is None:
        raise InputError(
            "this fit did not keep the variables of its formula, so its marginal effects need data="
        )
    else:
        at, rows = sample, model.rows
    return rows, _by_variable(model, sample, at, rows)


def _step(x: Any) -> float:
    spread = float(np.std(x)) if np.ptp(x) else 1.0
    if np.min(x) <= 0:
        return _STEP * spread
    return float(np.clip(_SHARE_OF_LEAST * np.min(x), _LEAST_STEP * spread, _STEP * spread))


def _by_column(model: Regression, rows: Floats) -> Iterator[Contrast]:
    columns = model.options["columns"]
    for j, name in enumerate(columns, rows.shape[1] - len(columns)):
        x, before, after = model.rows[:, j], rows.copy(), rows.copy()
        if not np.ptp(x):
            continue
        if np.isin(x, (0, 1)).all():
            before[:, j], after[:, j], step = 0, 1, 1.0
        else:
            step = _STEP * float(x.std())
            before[:, j], after[:, j] = rows[:, j] - step / 2, rows[:, j] + step / 2
        yield Contrast(name, before, after, step)


def _at_data(
    model: Regression, sample: FittedFrame | None, data: Any
) -> tuple[FittedFrame, Floats]:
    """A user's frame with whatever its lags need, and the model's rows for it."""
    data = as_pandas(as_table(data, "data"), dated=False)
    if not isinstance(data, pd.DataFrame):
        raise InputError("data for a model from a formula must be a DataFrame")
    if not model.options["recipe"]["offset"]:
        model.split_offset(data, "data")  # It raises if the offset was no column of the data.
    formula = model.reader
    frame = own = formula.marked(data := model.without_gaps(data)[0])
    if sample and formula.has_lags:
        frame = sample.around(own, formula)
        skips_rows = data.index.dtype.kind in "iu" and (np.diff(data.index) != 1).any()
        if TIME not in own and skips_rows and len(own) < len(sample.frame):
            raise InputError(
                "data skips some rows and has no dates, so its lags cannot be found. Give the "
                "data a column of dates, or make each lag a column"
            )
    first = len(frame) - len(own)
    found = formula.rows(frame, {}, False, wanted=np.arange(len(frame)) >= first)
    is_used = found.kept >= first
    if formula.has_lags:
        is_used &= found.X.notna().all(axis=1).to_numpy()
    if not is_used.any():
        raise InputError("no row of data has the values that its lags need")
    found = found.only(is_used)
    extras = own.set_axis(range(first, len(frame))).loc[found.kept].assign(**found.extras)
    design = found.X.set_axis(model.options["columns"], axis=1)
    return FittedFrame(frame, found.kept), model.assembled(design, extras, found.offset, "data")


def _variables(model: Regression, columns: Any) -> list[str]:
    """Those of the columns that move the index."""
    blocks = model.layout.blocks if model.layout else []
    slopes = [f for b in blocks for f in Formula.from_tree(b.recipe, b.columns).factors]
    formula = model.reader
    names = columns_in([*formula.factors, *slopes], columns)
    return [name for name in names if name not in formula.timeline.unit or name in formula.factors]


def _by_variable(
    model: Regression, sample: FittedFrame | None, at: FittedFrame, rows: Floats
) -> Iterator[Contrast]:
    """Through the formula, so that x moves its square, its interactions and its groups' slopes too."""
    formula, wanted = model.reader.of_regressors(), np.zeros(len(at.frame), bool)
    wanted[at.places] = model.counts(rows) > 0

    def rows_at(name: str, values: Any) -> Floats:
        frame, changed = at.frame.assign(**{name: values}), rows.copy()
        found = formula.rows(frame, {}, False, wanted=wanted)
        model.regressors(changed)[:] = found.X.loc[at.places]
        _set_slopes(model, changed, frame.iloc[at.places])
        if not np.isfinite(changed).all():
            raise InputError(
                f"the formula has no value once {name} changes, so its effect is undefined"
            )
        return changed

    for name in _variables(model, at.frame.columns):
        if sample and name in sample.frame:
            seen = sample.frame[name].iloc[sample.places[model.counts(model.rows) > 0]].dropna()
        else:
            seen = at.frame[name].dropna()
        for found in _contrasts_of(model, seen, at.frame[name], rows, rows_at):
            # A number that enters only by steps, as in I(age >= 65), has no slope to report.
            if found.step == 1 or name in formula.factors or (found.before != found.after).any():
                yield found


def _set_slopes(model: Regression, rows: Floats, frame: pd.DataFrame) -> None:
    """Puts in the values that each group's effects multiply. The groups stay as they are."""
    if not (layout := model.layout):
        return
    start = layout.head + 1
    for block, codes in zip(layout.blocks, layout.codes(rows).T, strict=True):
        end = start + 2 * len(block.columns)
        if (codes >= 0).any():
            rows[:, start + 1 : end : 2] = block.values(frame)
        start = end


def _contrasts_of(
    model: Regression,
    seen: pd.Series,
    column: pd.Series,
    rows: Floats,
    rows_at: Callable[[str, Any], Floats],
) -> Iterator[Contrast]:
    name, formula = str(column.name), model.reader
    factor = next((f for f in formula.levels if name in (f, coded_column(f))), None)
    if factor is None and (seen.dtype.kind in "mM" or isinstance(seen.dtype, pd.PeriodDtype)):
        return  # A date whose month or year is used has neither a slope nor a base.
    if factor is None and (numbers := widened(seen)).dtype.kind in "biuf":
        if numbers.isin([0, 1]).all():
            off, on = np.array([0, 1], numbers.dtype)
            yield Contrast(name, rows_at(name, off), rows_at(name, on), 1.0)
        else:
            x, step = column.astype(float), _step(numbers.to_numpy(float))
            if any(text.startswith("bs(") for text in formula.state):
                # A B-spline ends where the sample does, so its slope there is taken just inside.
                x = x.mask(x == numbers.min(), x + step).mask(x == numbers.max(), x - step)
            low, middle, high = (rows_at(name, x + side * step / 2) for side in (-1, 0, 1))
            change = _smooth_change(middle - low, high - middle, model.rows.std(axis=0))
            yield Contrast(name, rows - change, rows + change, step)
        return

    def at_level(value: Any) -> Floats:
        is_declared = isinstance(seen.dtype, pd.CategoricalDtype) and value in seen.cat.categories
        return rows_at(name, pd.Series(value, column.index, seen.dtype if is_declared else None))

    base, *others = _levels(model, factor, seen)
    before = at_level(base)
    for value in others:
        yield Contrast(f"{name}[{value}]", before, at_level(value), 1.0)


def _levels(model: Regression, factor: str | None, seen: pd.Series) -> list[Any]:
    """A category's values, with its base first: the one that has no coefficient of its own."""
    values = pd.Categorical(seen).remove_unused_categories().categories
    if factor is None:
        return list(values)
    by_label, formula = {label(value): value for value in values}, model.reader
    pairs = zip(formula.levels[factor], formula.shown[factor], strict=True)
    columns = set(model.options["columns"])
    ordered = sorted(pairs, key=lambda pair: f"{factor}[T.{pair[1]}]" in columns)
    return [by_label.get(text, text) for text, _ in ordered]


def _smooth_change(below: Floats, above: Floats, spreads: Floats) -> Floats:
    """Each column's change over half a step. A jump, as I(age >= 65) has at 65, is no slope."""
    size = np.maximum(np.abs(below), np.abs(above))
    limit = _JUMP * np.where(spreads > 0, spreads, np.inf)
    jumps = np.abs(above - below) > np.maximum(size / 2, limit)
    one_sided = np.where(np.abs(below) < np.abs(above), below, above)
    one_sided[np.abs(one_sided) > limit] = 0
    return np.where(jumps, one_sided, (below + above) / 2)
