"""The rows over which a marginal effect is averaged, before and after each variable changes.

The sample says what kind each variable is, and what its levels are. So any subset of rows has the
same contrasts, even one in which a variable does not vary.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.frames import as_pandas
from seqpost._data.labels import as_table
from seqpost._data.timeline import TIME
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .fitted_frame import FittedFrame
from .formula.categories import label
from .formula.design_matrix import Formula
from .formula.expressions import CODERS, Absent, Coded, Expressions, changed_column, widened
from .formula.syntax import coded_column, columns_in, lags_in
from .likelihood import Regression

# A derivative's step, and the least that it may be, in SDs of the variable.
_STEP = 1e-4
_LEAST_STEP = 1e-9
# A positive variable may be under a log, so its step is at most this share of its least value.
_SHARE_OF_LEAST = 0.01
# The formula's own slope is taken over this share of that step, since a log curves sharply near
# its pole. Rounding sets a least length for it, as a share of the variable's largest value.
_FINE_SHARE = 0.01
_LEAST_FINE_STEP = 1e-8
# Over so small a step, a column that moves by more of its SD than this has jumped.
_JUMP = 1e-3


class Contrast(NamedTuple):
    name: str
    before: Floats
    after: Floats
    step: float


class NoEffect(NamedTuple):
    """A variable with no marginal effect. The `reason` is brief, since pandas cuts long cells."""

    name: str
    reason: str


def contrasts(model: Regression, data: Any) -> tuple[Floats, Iterator[Contrast | NoEffect]]:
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


def _variables(model: Regression, frame: pd.DataFrame) -> list[tuple[str, int]]:
    """The columns that move the index, each with how many steps back it is read."""
    blocks = model.layout.blocks if model.layout else []
    slopes = [f for b in blocks for f in Formula.from_tree(b.recipe, b.columns).factors]
    formula = model.reader
    values = formula.values(frame, formula.state)
    for factor in formula.factors:
        values(factor)
    read = values.read | {(name, 0) for name in columns_in(slopes, frame.columns)}
    return sorted(read, key=lambda pair: (frame.columns.get_loc(pair[0]), pair[1]))


def _lagged(name: str, steps: int) -> str:
    return {0: name, 1: f"lag({name})"}.get(steps, f"lag({name}, {steps})")


def _by_variable(
    model: Regression, sample: FittedFrame | None, at: FittedFrame, rows: Floats
) -> Iterator[Contrast | NoEffect]:
    """Through the formula, so that x moves its square, its interactions and its groups' slopes too.

    Each lag of x is a variable of its own, and stays as it is when x moves.
    """
    formula, wanted = model.reader.of_regressors(), np.zeros(len(at.frame), bool)
    wanted[at.places] = model.outcome_counts(rows) > 0

    def rows_at(name: str, steps: int, values: Any) -> Floats:
        frame, changed = at.frame.assign(**{changed_column(name, steps): values}), rows.copy()
        found = formula.rows(frame, {}, False, wanted=wanted)
        model.regressors(changed)[:] = found.X.loc[at.places]
        _set_slopes(model, changed, frame.iloc[at.places])
        if count := np.sum(~np.isfinite(changed).all(axis=1)):
            raise InputError(f"no slope in {count:,} rows; omit them from data=")
        return changed

    for name, steps in _variables(model, at.frame):
        source = sample if sample and name in sample.frame else None
        seen = (source or at).frame[name]
        if source and not steps:
            seen = seen.iloc[source.places[model.outcome_counts(model.rows) > 0]]
        shown, changed = _lagged(name, steps), functools.partial(rows_at, name, steps)
        try:
            yield from _contrasts_of(model, shown, seen.dropna(), at.frame[name], rows, changed)
        except InputError as error:
            yield NoEffect(shown, str(error))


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
    shown: str,
    seen: pd.Series,
    column: pd.Series,
    rows: Floats,
    rows_at: Callable[[Any], Floats],
) -> Iterator[Contrast | NoEffect]:
    """`shown` names the variable with its lag, and `seen` are its values in the sample."""
    coders = [shown, *(f"{coder}({shown})" for coder in CODERS)]
    factor = next((f for f in model.reader.levels if f in coders or coded_column(f) == shown), None)
    if factor is None and (seen.dtype.kind in "mM" or isinstance(seen.dtype, pd.PeriodDtype)):
        yield NoEffect(shown, "a date has neither a slope nor a base")
        return
    if factor is None and (numbers := widened(seen)).dtype.kind in "biuf":
        if numbers.isin([0, 1]).all():
            off, on = np.array([0, 1], numbers.dtype)
            yield Contrast(shown, rows_at(off), rows_at(on), 1.0)
            return
        slope = _slope(model, shown, numbers, column.astype(float), rows, rows_at)
        if shown in model.reader.factors or (slope.before != slope.after).any():
            yield slope
        else:
            yield _threshold(model.reader, shown, numbers, rows_at)
        return

    def at_level(value: Any) -> Floats:
        is_declared = isinstance(seen.dtype, pd.CategoricalDtype) and value in seen.cat.categories
        return rows_at(pd.Series(value, column.index, seen.dtype if is_declared else None))

    base, *others = _levels(model, factor, seen)
    before = at_level(base)
    for value in others:
        yield Contrast(f"{shown}[{value}]", before, at_level(value), 1.0)


def _slope(
    model: Regression,
    shown: str,
    seen: pd.Series,
    x: pd.Series,
    rows: Floats,
    rows_at: Callable[[Any], Floats],
) -> Contrast:
    step = _step(seen.to_numpy(float))
    fine = float(np.clip(_LEAST_FINE_STEP * seen.abs().max(), _FINE_SHARE * step, step))
    if any(text.startswith("bs(") for text in model.reader.state):
        # A B-spline ends where the sample does, so its slope there is taken just inside.
        x = x.mask(x == seen.min(), x + fine).mask(x == seen.max(), x - fine)
    low, middle, high = (rows_at(x + side * fine / 2) for side in (-1, 0, 1))
    change = _smooth_change(middle - low, high - middle, model.rows.std(axis=0)) * step / fine
    return Contrast(shown, rows - change, rows + change, step)


def _threshold(
    formula: Formula, shown: str, seen: pd.Series, rows_at: Callable[[Any], Floats]
) -> Contrast | NoEffect:
    """For a number with no slope. If it enters only as I(age >= 65) does, that is a dummy."""
    frame = seen.to_frame().reset_index(drop=True)
    factors = [factor for factor in formula.factors if columns_in([factor], [seen.name])]
    if len(factors) == 1 and not lags_in(factors):
        # Without the other columns, a term that needs any of them cannot be computed.
        with contextlib.suppress(Absent):
            values = Expressions(frame, formula.state, formula.trusted)(factors[0])
            values = np.asarray(values.data if isinstance(values, Coded) else values)
            if values.ndim == 1 and set(values) == {0, 1}:
                off, on = (seen.iloc[int(np.argmax(values == side))] for side in (0, 1))
                return Contrast(factors[0], rows_at(off), rows_at(on), 1.0)
    return NoEffect(shown, "it is flat or enters only by steps in these rows")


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
