"""The columns of the data that a formula used, which a fit keeps beside its design.

Marginal effects change them, and an update with lags compares new data with them.
"""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.history import History, revision
from seqpost._data.timeline import TIME
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Tree
from seqpost._model.overlap import Unseen, unseen_rows

from .formula.categories import label
from .formula.design_matrix import Formula
from .formula.syntax import coded_column, columns_in


@dataclasses.dataclass(frozen=True, eq=False)
class FittedFrame:
    """`places` has each of the model's rows in `frame`. The frame's other rows only supply lags."""

    frame: pd.DataFrame
    places: np.ndarray

    @classmethod
    def of(cls, formula: Formula, data: pd.DataFrame, places: np.ndarray) -> "FittedFrame":
        frame = formula.marked(data)
        used = {*formula.variables(frame), *formula.timeline.unit, TIME}
        frame = frame[[name for name in frame if name in used]].copy()
        # A file keeps no time zone, but a date that is only a label is known by its text.
        zoned = frame.select_dtypes("datetimetz").columns
        labels = [name for name in zoned if formula.roles(frame)[name] == "label"]
        return cls(frame.assign(**{name: frame[name].map(label) for name in labels}), places)

    @classmethod
    def from_design(
        cls, formula: Formula, columns: list[str], design: Floats
    ) -> "FittedFrame | None":
        """For a fit that kept no frame: each variable from its own column or dummies, if it has them."""
        found: dict[str, Any] = {}
        for factor in formula.factors:
            if factor in formula.levels:
                names = [f"{factor}[T.{level}]" for level in formula.shown[factor][1:]]
                if set(names) <= set(columns):
                    dummies = design[:, [columns.index(name) for name in names]]
                    codes = (dummies @ np.arange(1, len(names) + 1)).astype(int)
                    levels = np.array(formula.levels[factor], object)[codes]
                    found.setdefault(coded_column(factor) or factor, levels)
            elif factor in columns and not set("([{") & set(factor):
                found[factor] = design[:, columns.index(factor)]
        frame = pd.DataFrame(found, pd.RangeIndex(len(design)))
        try:
            again = formula.of_regressors().rows(frame, {}, False).X.to_numpy()
        except InputError:
            return None
        is_same = again.shape == design.shape and np.allclose(again, design, 1e-12, 0)
        return cls(frame, np.arange(len(frame))) if is_same else None

    @classmethod
    def from_tree(cls, tree: Tree) -> "FittedFrame":
        columns = {part["name"]: _restored(part) for part in tree["columns"].values()}
        return cls(pd.DataFrame(columns, pd.RangeIndex(tree["size"])), tree["places"])

    def to_tree(self) -> Tree:
        """Columns go by number, since a file's variables cannot have every name."""
        columns = {
            str(number): {"name": name, **_stored(column)}
            for number, (name, column) in enumerate(self.frame.items())
        }
        return {"size": len(self.frame), "places": self.places, "columns": columns}

    def followed_by(self, new: "FittedFrame", formula: Formula) -> "FittedFrame":
        """Where both have a row of one unit and time, the new one stands for both."""
        old, places = self.frame, self.places
        if TIME in old and TIME not in new.frame:
            order = np.argsort(old[TIME].to_numpy(), kind="stable")
            old, places = old.iloc[order].drop(columns=TIME), np.argsort(order)[places]
        added = new.frame.filter(old.columns)
        if not formula.has_lags:
            new = FittedFrame(added := added.iloc[new.places], np.arange(len(new.places)))
        both = _stacked(old, added)
        places = np.append(places, len(old) + new.places)
        if TIME not in both:
            return FittedFrame(both, places)
        keys = _keys(both, formula)
        is_kept = ~keys.duplicated(keep="last")
        places = keys[is_kept].get_indexer(keys[places])
        return FittedFrame(both[is_kept].reset_index(drop=True), places)

    def around(self, frame: pd.DataFrame, formula: Formula) -> pd.DataFrame:
        """A frame with times, after those of the sample's rows that it lacks, which supply its lags."""
        if TIME not in frame or TIME not in self.frame:
            return frame
        both = _stacked(self.frame.filter(frame.columns), frame)
        is_replaced = _keys(both, formula).duplicated(keep="last")
        is_replaced[len(self.frame) :] = False
        return both[~is_replaced].reset_index(drop=True)


def require_unrevised(old: pd.DataFrame, new: pd.DataFrame, formula: Formula) -> None:
    """Both have times. A row that only supplies a lag counts as much as one that is fitted."""
    names = [name for name in formula.variables(old) if name in new]
    both = _stacked(old, new.filter(old.columns))
    keys, numbers, size = _keys(both, formula), _as_numbers(both[names]), len(old)
    if not keys[size:].is_unique:
        raise InputError("two rows are of the same period, so lag() has no order")
    again = keys[size:].get_indexer(keys[:size])
    new_times = both[TIME].where(both.index >= size).groupby(keys.get_level_values(0))
    is_spanned = both[TIME].between(new_times.transform("min"), new_times.transform("max"))
    is_known = old[names].notna().to_numpy()
    if (is_spanned.to_numpy()[:size] & (again < 0) & is_known.all(axis=1)).any():
        raise revision("a period in the middle of the new data is only in the old")
    gaps = np.abs(numbers[size + again] - numbers[:size])
    is_changed = (gaps > History(numbers[:size]).tolerance) & is_known & (again >= 0)[:, None]
    if is_changed.any():
        row, column = np.argwhere(is_changed)[0]
        was, now = both[names[column]].iloc[[row, size + again[row]]]
        raise revision(f"{names[column]} was {was}, and is {now}, in row {again[row] + 1:,}")


def unseen_in_sequence(
    old: pd.DataFrame, new: pd.DataFrame, formula: Formula, overlap: int | None
) -> Unseen:
    """Which rows of a frame with no times are new. Each unit of a panel is a series of its own."""
    old = old.sort_values(TIME, kind="stable") if TIME in old else old
    outcomes = [name for name in columns_in([formula.outcome], old) if name in new]
    names = list(dict.fromkeys([*outcomes, *(n for n in formula.variables(old) if n in new)]))
    both = _stacked(old, new.filter(old.columns))
    numbers, units = _as_numbers(both[names]), formula.timeline.units(both)
    found, warnings = [], dict[str, None]()
    for rows in both.groupby(units).indices.values():
        before, after = rows[rows < len(old)], rows[rows >= len(old)]
        if before.size and after.size:
            history = History(numbers[before], outcomes=len(outcomes))
            unseen = unseen_rows(history, numbers[after], None, overlap)
            after, warnings = after[unseen.rows], warnings | dict.fromkeys(unseen.warnings)
        found.append(after - len(old))
    return Unseen(np.sort(np.concatenate(found)), tuple(warnings))


def _stacked(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """A column keeps its type, though new rows may have plain text for categories, or a time zone."""
    zoned = new.select_dtypes("datetimetz").columns.intersection(
        old.select_dtypes("datetime").columns
    )
    new = new.assign(**{name: new[name].dt.tz_localize(None) for name in zoned})
    both = pd.concat([old, new], ignore_index=True)
    for name, kind in old.dtypes.items():
        if (
            isinstance(kind, pd.CategoricalDtype)
            and both[name].dropna().isin(kind.categories).all()
        ):
            both[name] = both[name].astype(kind)
    return both


def _keys(frame: pd.DataFrame, formula: Formula) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([formula.timeline.units(frame), frame[TIME]])


def _as_numbers(frame: pd.DataFrame) -> Floats:
    """For comparing rows. Labels become codes, and a gap becomes a value that its column lacks."""
    found = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            found[:, j] = column.astype(float).fillna(column.astype(float).min() - 1).fillna(0)
        else:
            found[:, j] = pd.factorize(column.astype(object).map(label))[0]
    return found


def _stored(column: pd.Series) -> Tree:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"periods": column.array.asi8, "type": str(column.dtype)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        values = column.to_numpy()
        wide = values if values.dtype.kind == "f" else values.astype(np.int64)
        return {"values": wide, "type": values.dtype.str}
    if is_declared := isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, levels = pd.factorize(column)
    # A label of any other type, such as an interval, is known to the formula by its text.
    plain = [v.item() if isinstance(v, np.generic) else v for v in levels]
    plain = [v if isinstance(v, str | int | float) else str(v) for v in plain]
    return {"codes": codes, "levels": plain, "ordered": column.cat.ordered if is_declared else None}


def _restored(part: Tree) -> Any:
    if "periods" in part:
        return pd.arrays.PeriodArray(part["periods"], dtype=pd.PeriodDtype(part["type"]))
    if "values" in part:
        return part["values"].astype(part["type"])
    if part["ordered"] is None:
        return pd.Series(np.array([*part["levels"], np.nan], object)[part["codes"]], dtype=object)
    return pd.Categorical.from_codes(part["codes"], part["levels"], part["ordered"])
