"""Which rows of a frame a model used. Equal outcomes do not show that, if many of them tie."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats, Tree


@dataclasses.dataclass(frozen=True, eq=False)
class RowIdentity:
    """The rows' labels, and checksums of their columns, which outlast a new index or a shuffle."""

    # For each row, its label in the index, or a hash of one that is no whole number.
    labels: np.ndarray
    # Whether the labels only count the rows from 0, and so say nothing of where they came from.
    is_renumbered: bool
    # By column: a checksum of its values, and one of their pairing with the outcomes. Each is a
    # sum over the rows, so it ignores their order, and an update can add to it.
    checksums: dict[str, list[int]]

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        places: np.ndarray,
        outcomes: Floats,
        weights: Floats,
        ignored: Collection[str] = (),
    ) -> "RowIdentity":
        """Of the frame's rows at these `places`, which have these outcomes and weights."""
        index, checksums = frame.index, {}
        is_whole = index.dtype.kind in "iu"
        labels = (
            index.to_numpy(np.int64) if is_whole else _hashes(index.to_flat_index().to_series())
        )
        of_outcomes, counts = _hashes(pd.Series(outcomes)), weights.astype(np.uint64)
        for name, column in frame.items():
            if name not in ignored:
                alone = _hashes(column.iloc[places])
                paired = pd.util.hash_array(alone + np.uint64(3) * of_outcomes)
                checksums[str(name)] = [int(alone @ counts), int(paired @ counts)]
        is_renumbered = len(places) == len(index) and index.equals(pd.RangeIndex(len(index)))
        return cls(labels[places].astype(np.int64), is_renumbered, checksums)

    def followed_by(self, new: "RowIdentity") -> "RowIdentity":
        checksums = {
            name: [(a + b) % 2**64 for a, b in zip(sums, new.checksums[name], strict=True)]
            for name, sums in self.checksums.items()
            if name in new.checksums
        }
        is_renumbered = self.is_renumbered or new.is_renumbered
        return RowIdentity(np.append(self.labels, new.labels), is_renumbered, checksums)

    def only(self, rows: np.ndarray) -> "RowIdentity":
        """In another order, or without rows of no weight. Neither changes a checksum."""
        return dataclasses.replace(self, labels=self.labels[rows])

    def has_labels_of(self, other: "RowIdentity") -> bool:
        return np.array_equal(np.sort(self.labels), np.sort(other.labels))

    def agreement(self, other: "RowIdentity", paired: bool = False) -> dict[str, bool]:
        """For each column that both have, whether its values agree, or their pairing does."""
        return {
            name: sums[paired] == other.checksums[name][paired]
            for name, sums in self.checksums.items()
            if name in other.checksums
        }

    def to_tree(self) -> Tree:
        return dict(vars(self))


def constant_columns(frame: pd.DataFrame) -> list[str]:
    """They are alike in any rows, so they identify none."""
    return [name for name, column in frame.items() if not np.ptp(_hashes(column))]


def _hashes(column: pd.Series) -> np.ndarray:
    """A number has one hash whether it is held as text, as a whole number or in single precision."""
    if column.dtype.kind in "mM":
        return np.asarray(pd.util.hash_array(column.dt.as_unit("us").array.asi8))
    if column.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            values = column.to_numpy(np.float32, na_value=np.nan)
        # Adding zero turns -0.0 into 0.0, and NaN has many patterns of bits.
        return np.asarray(pd.util.hash_array(np.where(np.isnan(values), np.nan, values + 0)))
    codes, texts = pd.factorize(column.astype(str).where(column.notna()))
    texts = np.asarray(texts, object)
    numbers = pd.Series([*pd.to_numeric(texts, errors="coerce"), np.nan], dtype=float)
    found, is_text = _hashes(numbers).copy(), numbers[:-1].isna().to_numpy()
    found[:-1][is_text] = pd.util.hash_array(texts[is_text])
    return np.asarray(found[codes])
