"""Finds which rows of new data a fit has not seen, and refuses data that revise the others.

Dates settle that where there are any. Otherwise the values do: rows were seen before if they agree
with old ones more closely than fresh rows could by chance. What lies between is refused.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from seqpost._data.calendar import date_text
from seqpost._data.history import (
    CERTAIN,
    EXACT,
    UNREMARKABLE,
    Alignment,
    History,
    log_choices,
    nearest_rows,
    revision,
)
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats

# Each way to line up the data is screened on this many of its first rows.
_SCREENED_ROWS = 64
# The screen looks at this many columns, those whose values are the least likely to recur.
_SCREENED_COLUMNS = 4


class Unseen(NamedTuple):
    """The positions of the rows to append, in order."""

    rows: np.ndarray
    warnings: tuple[str, ...] = ()


def unseen_rows(
    old: History, new: Floats, dates: pd.DatetimeIndex | None, overlap: int | None = None
) -> Unseen:
    """`overlap` is the user's word on how many first rows repeat the last old ones."""
    if old.dates is not None:
        if overlap is not None:
            raise InputError("overlap is for data with no dates, and this fit's have them")
        return _by_date(old, new, dates)
    if overlap is not None:
        count = whole_number("overlap", overlap, 0, min(len(new), len(old.rows)))
        Alignment(old, new, len(old.rows) - count).require_no_revision()
        return Unseen(np.arange(count, len(new)))
    return _in_sequence(old, new) if old.has_order else _in_any_order(old, new)


def repeats_history(old: History, new: Floats) -> bool:
    """Whether undated rows go over old ones again, with or without revisions."""
    return _best_alignment(old, new).is_certain


# With dates.


def _by_date(old: History, new: Floats, dates: pd.DatetimeIndex | None) -> Unseen:
    if dates is None:
        raise InputError(
            "the fit's data have dates, so the new data need them: pass a dated Series"
        )
    assert old.dates is not None
    start = int(dates.searchsorted(old.dates[0]))
    stop = int(dates.searchsorted(old.dates[-1], side="right"))
    later = np.arange(stop, len(new))
    if stop == 0:
        return Unseen(later, _gap_warning(old.dates, dates))
    # Data that begin late or end early leave the other dates unsaid, not revised.
    is_shared = (old.dates >= dates[0]) & (old.dates <= dates[-1])
    if len(odd := old.dates[is_shared].symmetric_difference(dates[start:stop])):
        side = "old" if odd[0] in old.dates else "new"
        raise revision(f"{date_text(odd[0])} is only in the {side} data")
    if is_shared.any():
        # The rows just before the sample's first date are those that it conditions on.
        offset = old.held + int(is_shared.argmax()) - start
        Alignment(old, new, offset).require_no_revision()
    return Unseen(later)


def _gap_warning(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> tuple[str, ...]:
    if len(old) < 2 or not len(new) or new[0] - old[-1] <= (old[1:] - old[:-1]).max():
        return ()
    return (
        f"The data jump from {date_text(old[-1])} to {date_text(new[0])}, a longer gap than any "
        "before. Check that no observations are missing.",
    )


# Without dates, in sequence.


def _best_alignment(old: History, new: Floats) -> Alignment:
    size = len(old.rows)
    offsets = np.arange(1 - len(new), size)
    lengths = np.minimum(offsets + len(new), size) - offsets.clip(min=0)
    screened = lengths.clip(max=_SCREENED_ROWS)
    log_chance, agrees = np.zeros(len(offsets)), np.ones(len(offsets), bool)
    for j in np.argsort(np.log(old.recurrence).sum(axis=0))[:_SCREENED_COLUMNS]:
        logs, hits = np.zeros(len(offsets)), np.zeros(len(offsets))
        for step in range(screened.max()):
            live = np.flatnonzero(screened > step)
            rows = offsets[live].clip(min=0) + step
            gaps = np.abs(new[rows - offsets[live], j] - old.rows[rows, j])
            near = np.flatnonzero(gaps <= old.tolerance[j])
            chance = np.maximum(old.recurrence[rows[near], j], gaps[near] / old.scale[j])
            logs[live[near]] += np.log(chance)
            hits[live[near]] += 1
        log_chance = np.minimum(log_chance, logs + log_choices(screened, hits))
        agrees &= hits == screened
    continues = offsets[agrees & (offsets >= 0) & (offsets + len(new) >= size)]
    # An offset of `size` is no overlap at all.
    candidates = (size, *continues[:8], offsets[log_chance.argmin()], 0, old.held)
    found = [Alignment(old, new, int(offset)) for offset in dict.fromkeys(candidates)]
    best = min(found, key=lambda one: one.log_chance)
    if best.is_certain:
        return best
    near_the_end = (Alignment(old, new, size - k) for k in range(2, min(size, len(new), 4) + 1))
    repeats = [one for one in found if one.continues and one.agrees.all()]
    partial = [one for one in near_the_end if one.agrees.mean() >= 0.5]
    return min([*repeats, *partial], key=lambda one: (one.log_chance, one.offset))


def _in_sequence(old: History, new: Floats) -> Unseen:
    best = _best_alignment(old, new)
    if not best.is_certain:
        return Unseen(np.arange(len(new)), best.as_a_coincidence())
    best.require_no_revision()
    if len(new) == 1 and not best.reaches_the_end:
        raise InputError(
            f"the new row equals {old.label(best.offset)}. If it is new even so, pass overlap=0"
        )
    return Unseen(np.arange(len(old.rows) - best.offset, len(new)))


# Without dates, in any order.


def _paired(old: Floats, new: Floats, tolerance: Floats) -> np.ndarray:
    """As `nearest_rows`, but each old row is taken at most once, by the closest new one."""
    nearest = nearest_rows(old, new, tolerance)
    found = np.flatnonzero(nearest >= 0)
    found = found[np.argsort(np.abs((new[found] - old[nearest[found]]) / tolerance).max(axis=1))]

    def numbered(firsts: np.ndarray) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([firsts, pd.Series(firsts).groupby(firsts).cumcount()])

    if found.size:
        nearest[found] = numbered(nearest_rows(old, old, tolerance)).get_indexer(
            numbered(nearest[found])
        )
    return nearest


def _twins(rows: Floats, tolerance: Floats) -> int:
    """How many rows agree with another."""
    from scipy.spatial import KDTree

    distinct, counts = np.unique(rows / tolerance, axis=0, return_counts=True)
    gaps = KDTree(distinct).query(distinct, [2], p=np.inf, distance_upper_bound=1)[0][:, 0]
    return int(counts[(counts > 1) | np.isfinite(gaps)].sum())


def _in_any_order(old: History, new: Floats) -> Unseen:
    best = _best_alignment(old, new)
    # For each new row, the old one that it repeats, or -1.
    source = np.full(len(new), -1)
    if best.is_certain and best.agrees.all():
        source[best.new_rows] = best.old_rows
    rest, unused = np.flatnonzero(source < 0), np.setdiff1d(np.arange(len(old.rows)), source)
    if rest.size and unused.size:
        source[rest] = _repeats(old, unused, new[rest])
    if (source >= 0).any():
        _require_no_revised_row(old, new, source, best)
    elif best.is_certain:
        best.require_no_revision()
    else:
        return Unseen(np.arange(len(new)), best.as_a_coincidence())
    return Unseen(np.flatnonzero(source < 0))


def _repeats(old: History, unused: np.ndarray, new: Floats) -> np.ndarray:
    """For each new row, which of the `unused` old ones it repeats, or -1."""
    pairs = _paired(old.rows[unused], new, old.tolerance)
    source, found = np.where(pairs < 0, -1, unused[pairs]), np.flatnonzero(pairs >= 0)
    if not found.size:
        return source
    size = len(old.rows)
    is_copy = (np.abs(new[found] - old.rows[source[found]]) <= EXACT * old.scale).all(axis=1)
    rare_values = (old.chance(source[found], new[found]) * size * len(new) < CERTAIN).sum(axis=1)
    is_unmistakable = rare_values > 0
    # A fresh row has a twin among the old about as often as an old one has.
    twins = _twins(old.rows, old.tolerance)
    rate = (twins + 1 + 2 * math.sqrt(twins * (1 - twins / size))) / (size + 1)
    chance = special.bdtrc(len(found) - 1, len(new), min(rate, 1))
    is_whole = len(found) == size
    # Many digits may be the log of a whole number, so one column of a few rows is not proof.
    if rare_values.max() > 1 or is_unmistakable.sum() > 3 or chance < CERTAIN:
        if is_whole:
            return source
        if is_copy.any():  # Then rows are repeated exactly, and a near one is a coincidence.
            source[found[~is_copy]] = -1
            is_unmistakable |= ~is_copy
        if is_unmistakable.all() or not twins:
            return source
    elif not (is_whole or is_unmistakable.any() or (chance < UNREMARKABLE and is_copy.any())):
        return np.full(len(new), -1)
    raise InputError(
        f"{len(found):,} of the new rows equal old ones, and nothing says which of them are "
        "repeats. Give the old rows first and in their order, or give only the new rows and pass "
        "overlap=0"
    )


def _require_no_revised_row(old: History, new: Floats, source: np.ndarray, best: Alignment) -> None:
    """Among data that repeat old rows, one that takes the place of another is a revision of it."""
    fresh, absent = np.flatnonzero(source < 0), np.setdiff1d(np.arange(len(old.rows)), source)
    if not (fresh.size and absent.size):
        return
    if best.is_certain and best.reaches_the_end and best.agrees.mean() >= 0.5:
        is_replaced = np.isin(best.old_rows, absent) & np.isin(best.new_rows, fresh)
        if is_replaced.any():
            first = int(is_replaced.argmax())
            raise old.change(best.old_rows[first], new[best.new_rows[first]])
    # Data that only begin later lack the first rows, and have revised none of them.
    is_nearly_whole = len(absent) < 0.1 * len(old.rows) and absent[-1] >= len(absent)
    for part in (slice(old.outcomes, None), slice(old.outcomes)):
        keys, tolerance = old.rows[:, part], EXACT * old.scale[part]
        if keys.size and (is_nearly_whole or not _twins(keys, tolerance)):
            same = nearest_rows(keys[absent], new[fresh, part], tolerance)
            if (same >= 0).any():
                first = int((same >= 0).argmax())
                raise old.change(absent[same[first]], new[fresh[first]])
