"""The rows that a fit has seen, and how closely new ones agree with them."""

import dataclasses
import functools
import math

import numpy as np
import pandas as pd
from scipy import special

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .calendar import date_text

# Vendors rescale adjusted prices after each dividend, which moves old returns by a rounding error.
# A change below this share of a column's scale is not a revision.
_ROUNDING = 1e-3
# Values that differ by less than this share of the scale are copies of each other.
EXACT = 1e-9
# Agreement that fresh rows would show with less than this probability is a repeat.
CERTAIN = 1e-5
# Agreement that they would show with more than this probability is taken for a coincidence.
UNREMARKABLE = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Every row that a likelihood has read.

    The first `held` rows are those that it only conditions on, and `dates` are of the others. A
    row begins with its `outcomes`.
    """

    rows: Floats
    dates: pd.DatetimeIndex | None = None
    held: int = 0
    outcomes: int = 1
    has_order: bool = True

    def require_same_start(self, rows: Floats) -> None:
        Alignment(self, rows, 0).require_no_revision()

    @functools.cached_property
    def scale(self) -> Floats:
        """Of each column: its SD, or that of its steps where those are smaller, as a trend's are."""
        scale = self.rows.std(axis=0)
        if self.has_order and len(self.rows) > 2:
            scale = np.minimum(scale, np.diff(self.rows, axis=0).std(axis=0))
        return np.maximum(scale, 1e-6 * np.abs(self.rows).max(axis=0) + 1e-300)

    @functools.cached_property
    def tolerance(self) -> Floats:
        """Counts and codes are not rounded, so any other whole number is a change."""
        is_whole = (self.rows == np.round(self.rows)).all(axis=0)
        return np.minimum(_ROUNDING * self.scale, np.where(is_whole, 0.25, np.inf))

    @functools.cached_property
    def recurrence(self) -> Floats:
        """For each value, the probability that a fresh row would have exactly that value."""
        found, rankings = np.ones(self.rows.shape), set()
        for j, values in enumerate(self.rows.T):
            codes = np.unique(values, return_inverse=True)[1]
            # A column that only restates an earlier one, as a count's log does, is no evidence.
            if (ranking := hash(codes.tobytes())) not in rankings:
                found[:, j] = _recurrence(values, codes, self.scale[j], j < self.outcomes)
            rankings.add(ranking)
        return found

    def chance(self, rows: np.ndarray | slice, new: Floats) -> Floats:
        """For each value of these old rows, the probability that a fresh one would be as near."""
        gaps = np.abs(new - self.rows[rows]) / self.scale
        return np.maximum(self.recurrence[rows], gaps).clip(max=1)

    def change(self, row: int, new_row: Floats) -> InputError:
        column = int((np.abs(new_row - self.rows[row]) > self.tolerance).argmax())
        how = f"{self.label(row)} was {self.rows[row, column]:.6g}, and is {new_row[column]:.6g}"
        if self.dates is not None:
            return revision(how)
        return InputError(f"{revision(how)}, or pass overlap=0 if every row is new")

    def label(self, row: int) -> str:
        if row < self.held:
            return f"row {row + 1} of the {self.held} that come before the sample"
        row -= self.held
        return f"observation {row + 1:,}" if self.dates is None else date_text(self.dates[row])


def require_seen(old: Floats, rows: Floats) -> None:
    """Each of these rows is one of the old, in any order."""
    if (nearest_rows(old, rows, History(old, has_order=False).tolerance) < 0).any():
        raise revision("a row of an old date is not as it was")


def revision(how: str) -> InputError:
    return InputError(f"history has been revised: {how}. Fit the revised data afresh")


def _recurrence(values: Floats, codes: np.ndarray, scale: float, is_outcome: bool) -> Floats:
    counts = np.bincount(codes)
    # Good and Turing's estimate for a value that was seen once, which any tie keeps above zero.
    rare = (2 * np.sum(counts == 2) + (counts.max() > 1)) / max(np.sum(counts == 1), 1)
    chance = np.where(counts[codes] > 1, counts[codes] - 1, min(rare, 1)) / len(values)
    # A value with few digits recurs as often as its last digit allows, even if none has yet.
    last_digit = np.full(len(values), 1e-15 * scale)
    for decimals in range(9 - math.floor(math.log10(max(scale, 1e-290))), -1, -1):
        last_digit[np.round(values, decimals) == values] = 10.0**-decimals
    chance = np.maximum(chance, np.minimum(last_digit / scale, 1) * (counts[codes] == 1))
    # A series that stands still or goes round in a cycle repeats itself more than its counts say.
    _, pairs, pair_counts = np.unique(
        codes[:-1] * len(counts) + codes[1:], return_inverse=True, return_counts=True
    )
    following = (pair_counts[pairs] - 1) / np.maximum(counts[codes[:-1]] - 1, 1)
    chance[1:] = np.maximum(chance[1:], following)
    chance[-1] = max(chance[-1], np.sum(codes[1:] == codes[:-1]) / len(codes))
    # A regressor that has recurred may do so by design, as a season's dummy does.
    return chance if is_outcome else np.where(counts[codes] > 1, 1.0, chance)


def log_choices(count: np.ndarray | int, chosen: np.ndarray) -> Floats:
    return np.asarray(-np.log(count + 1) - special.betaln(count - chosen + 1, chosen + 1))


class Alignment:
    """The new rows laid along the old, with the first new one at old row `offset`."""

    def __init__(self, old: History, new: Floats, offset: int) -> None:
        self.old, self.new, self.offset = old, new, offset
        self.old_rows = np.arange(max(offset, 0), min(offset + len(new), len(old.rows)))
        self.new_rows = self.old_rows - offset
        self.gaps = np.abs(new[self.new_rows] - old.rows[self.old_rows])
        self.agrees = (self.gaps <= old.tolerance).all(axis=1)
        self.reaches_the_end = offset + len(new) >= len(old.rows)
        # Whether the first new rows lie along the last old ones.
        self.continues = self.reaches_the_end and offset >= 0

    @functools.cached_property
    def log_chance(self) -> float:
        """That fresh rows would agree so well. Columns may be dependent, so the best one counts."""
        old, is_near = self.old, self.gaps <= self.old.tolerance
        if self.agrees.all() and self.offset in (0, old.held) and self.reaches_the_end:
            return -math.inf  # The whole sample again is never taken for new data.
        chance = old.chance(self.old_rows, self.new[self.new_rows])
        if not self.agrees.all():
            # Many digits may be the log of a whole number. Then all that the old rows show is that
            # no two of them tied, so a few stray matches prove nothing.
            chance = np.maximum(chance, len(old.rows) ** -2.0)
        logs = np.log(chance) * is_near
        found = float((logs.sum(axis=0) + log_choices(len(logs), is_near.sum(axis=0))).min())
        if not self.continues:
            # Any of the other offsets might have been the one to agree by chance.
            return found + math.log(len(old.rows) + len(self.new))
        return found if self.agrees.all() else found + math.log(len(logs))

    @property
    def is_certain(self) -> bool:
        return self.log_chance < math.log(CERTAIN)

    def require_no_revision(self) -> None:
        if not self.agrees.all():
            first = int(self.agrees.argmin())
            raise self.old.change(self.old_rows[first], self.new[self.new_rows[first]])

    def as_a_coincidence(self) -> tuple[str, ...]:
        """Raises if the agreement is too close for that, and otherwise gives any warning."""
        count = len(self.old_rows)
        if not (count and self.continues):
            return ()
        is_copy = (self.gaps <= EXACT * self.old.scale).all(axis=1)
        is_doubtful = self.log_chance < math.log(UNREMARKABLE)
        if not self.agrees.all():
            if is_doubtful and is_copy.mean() >= 0.5:
                self.require_no_revision()
            return ()
        what = (
            "the first new row equals the last old one"
            if count == 1
            else f"the first {count:,} new rows equal the last {count:,} old ones"
        )
        if is_doubtful and is_copy.all():
            raise InputError(
                f"{what}, and with no dates that may be a repeat or a coincidence. Pass "
                f"overlap={count} if it is a repeat, or overlap=0 if every row is new"
            )
        return (
            f"In an update, {what}. That often happens by chance in such data, so all were taken "
            "as new. Pass overlap= to say how many are repeats.",
        )


def nearest_rows(old: Floats, new: Floats, tolerance: Floats) -> np.ndarray:
    """For each new row, the first old one that is nearest to it within the tolerance, or -1."""
    from scipy.spatial import KDTree

    if not old.size:
        return np.full(len(new), -1)
    distinct, first = np.unique(old, axis=0, return_index=True)
    tree = KDTree(distinct / tolerance)
    found = tree.query(new / tolerance, p=np.inf, distance_upper_bound=1)[1]
    return np.asarray(np.append(first, -1)[found])
