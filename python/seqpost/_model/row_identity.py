"""Remembers which rows of a frame a model used. Equal outcomes do not show that, if many of them tie."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats, Tree


@dataclasses.dataclass(frozen=True, eq=False)
class RowIdentity:
    """The rows' labels, and checksums of their columns, which outlast a new index or a shuffle."""

    # For each row, its label in the index, or a hash of a label that is not a whole number.
    labels: np.ndarray
    # Whether the labels only count the rows from 0, and so say nothing of where they came from.
    is_renumbered: bool
    # For each column, a checksum of its values, and one of their pairing with the outcomes. Each is
    # a sum over the rows, so it ignores their order, and an update can add to it.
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
        """Returns the identity of the frame's rows at `places`, which have these outcomes and weights.

        The `ignored` columns get no checksum.
        """
        outcome_hashes = _hashes(pd.Series(outcomes))
        counts = weights.astype(np.uint64)
        checksums = {}
        for name, column in frame.items():
            if name not in ignored:
                alone = _hashes(column.iloc[places])
                # The factor keeps a value and its outcome from trading places unnoticed.
                paired = pd.util.hash_array(alone + np.uint64(3) * outcome_hashes)
                checksums[str(name)] = [int(alone @ counts), int(paired @ counts)]

        index = frame.index
        if index.dtype.kind in "iu":
            labels = index.to_numpy(np.int64)
        else:
            labels = _hashes(index.to_flat_index().to_series())
        is_renumbered = len(places) == len(index) and index.equals(pd.RangeIndex(len(index)))
        return cls(labels[places].astype(np.int64), is_renumbered, checksums)

    def followed_by(self, new: "RowIdentity") -> "RowIdentity":
        """Returns the identity of these rows and then the new ones, in the columns that both have."""
        checksums = {
            name: [(a + b) % 2**64 for a, b in zip(sums, new.checksums[name], strict=True)]
            for name, sums in self.checksums.items()
            if name in new.checksums
        }
        is_renumbered = self.is_renumbered or new.is_renumbered
        return RowIdentity(np.append(self.labels, new.labels), is_renumbered, checksums)

    def only(self, rows: np.ndarray) -> "RowIdentity":
        """Returns it in another order, or without rows of zero weight. Neither changes a checksum."""
        return dataclasses.replace(self, labels=self.labels[rows])

    def has_labels_of(self, other: "RowIdentity") -> bool:
        """Returns whether both have the same labels, in any order."""
        return np.array_equal(np.sort(self.labels), np.sort(other.labels))

    def agreement(self, other: "RowIdentity", paired: bool = False) -> dict[str, bool]:
        """Returns, for each column that both have, whether its values agree.

        With `paired`, each value must also go with the same outcome.
        """
        which = 1 if paired else 0
        return {
            name: sums[which] == other.checksums[name][which]
            for name, sums in self.checksums.items()
            if name in other.checksums
        }

    def to_tree(self) -> Tree:
        return dict(vars(self))


def constant_columns(frame: pd.DataFrame) -> list[str]:
    """Returns the columns that have one value throughout, and so cannot tell any rows apart."""
    return [name for name, column in frame.items() if not np.ptp(_hashes(column))]


def _hashes(column: pd.Series) -> np.ndarray:
    """Hashes each value. A number has one hash, whether it is text, an integer or in single precision."""
    if column.dtype.kind in "mM":
        return np.asarray(pd.util.hash_array(column.dt.as_unit("us").array.asi8))
    if column.dtype.kind in "biuf":
        return _number_hashes(column)
    return _text_hashes(column)


def _number_hashes(column: pd.Series) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = column.to_numpy(np.float32, na_value=np.nan)
    # Adding zero turns -0.0 into 0.0, and NaN has many patterns of bits.
    return np.asarray(pd.util.hash_array(np.where(np.isnan(values), np.nan, values + 0)))


def _text_hashes(column: pd.Series) -> np.ndarray:
    """Hashes each distinct text once, and as a number if it spells one."""
    codes, texts = pd.factorize(column.astype(str).where(column.notna()))
    texts = np.asarray(texts, object)
    # A missing value has the code -1, and so takes the hash of the NaN at the end.
    numbers = pd.Series([*pd.to_numeric(texts, errors="coerce"), np.nan], dtype=float)
    hashes = _number_hashes(numbers).copy()
    is_word = numbers[:-1].isna().to_numpy()
    hashes[:-1][is_word] = pd.util.hash_array(texts[is_word])
    return np.asarray(hashes[codes])
