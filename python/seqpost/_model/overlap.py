"""Finds which rows of new data a fit has not seen, and refuses data that revise the others.

Dates settle that where there are any. Otherwise the values do: rows were seen before if they agree
with old ones more closely than fresh rows could by chance. A case that lies between is refused.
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
    revision_error,
)
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats

# Each way to line up the data is screened on this many of its first rows.
_SCREENED_ROWS = 64
# The screen looks at this many columns, those whose values are the least likely to recur.
_SCREENED_COLUMNS = 4
# Of the offsets that pass the screen and continue the old data, this many are examined in full.
_EXAMINED_OFFSETS = 8
# An overlap of up to this many rows is too short for the screen to notice if a row was revised.
_SHORT_OVERLAP = 4
# This many rows may each share one rare value with an old row, and still not prove a repeat.
_MOST_STRAY_MATCHES = 3
# Data that lack less than this share of the old rows are taken to be meant as the whole sample.
_NEARLY_WHOLE = 0.1
# In an array of positions among the old rows, this marks a new row that repeats none.
_NO_ROW = -1


class Unseen(NamedTuple):
    """The positions of the new rows that are to be appended, in order, and any doubts about them."""

    rows: np.ndarray
    warnings: tuple[str, ...] = ()


def unseen_rows(
    old: History, new: Floats, dates: pd.DatetimeIndex | None, overlap: int | None = None
) -> Unseen:
    """Returns which of the `new` rows, with these `dates`, are not in the `old` history.

    `overlap` is the user's word on how many of the first new rows repeat the last old ones.
    """
    if old.dates is not None:
        if overlap is not None:
            raise InputError("overlap is for data with no dates, and this fit's have them")
        return _unseen_by_date(old, new, dates)
    if overlap is not None:
        count = whole_number("overlap", overlap, 0, min(len(new), len(old.rows)))
        Alignment(old, new, len(old.rows) - count).require_no_revision()
        return Unseen(np.arange(count, len(new)))
    if old.has_order:
        return _unseen_in_sequence(old, new)
    return _unseen_in_any_order(old, new)


def repeats_history(old: History, new: Floats) -> bool:
    """Returns whether undated rows go over old ones again, with or without revisions."""
    return _best_alignment(old, new).is_certain


# With dates.


def _unseen_by_date(old: History, new: Floats, dates: pd.DatetimeIndex | None) -> Unseen:
    """Returns the rows after the last old date. Those within the old dates must be as they were."""
    if dates is None:
        raise InputError(
            "the fit's data have dates, so the new data need them: pass a dated Series"
        )
    assert old.dates is not None
    # The new rows from `start` to `stop` lie within the old dates.
    start = int(dates.searchsorted(old.dates[0]))
    stop = int(dates.searchsorted(old.dates[-1], side="right"))
    later_rows = np.arange(stop, len(new))
    if stop == 0:
        return Unseen(later_rows, _gap_warning(old.dates, dates))
    # Data that begin late or end early say nothing of the other dates, and so do not revise them.
    is_covered = (old.dates >= dates[0]) & (old.dates <= dates[-1])
    unmatched = old.dates[is_covered].symmetric_difference(dates[start:stop])
    if len(unmatched):
        side = "old" if unmatched[0] in old.dates else "new"
        raise revision_error(f"{date_text(unmatched[0])} is only in the {side} data")
    if is_covered.any():
        # The rows just before the sample's first date are those that it conditions on.
        offset = old.held + int(is_covered.argmax()) - start
        Alignment(old, new, offset).require_no_revision()
    return Unseen(later_rows)


def _gap_warning(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> tuple[str, ...]:
    """Returns a warning if the new dates begin after a longer gap than any between old ones."""
    if len(old) < 2 or not len(new):
        return ()
    longest_old_gap = (old[1:] - old[:-1]).max()
    if new[0] - old[-1] <= longest_old_gap:
        return ()
    return (
        f"The data jump from {date_text(old[-1])} to {date_text(new[0])}, a longer gap than any "
        "before. Check that no observations are missing.",
    )


# Without dates, in sequence.


def _unseen_in_sequence(old: History, new: Floats) -> Unseen:
    """Returns the rows beyond the old ones, once the two are lined up by their values."""
    alignment = _best_alignment(old, new)
    if not alignment.is_certain:
        return Unseen(np.arange(len(new)), alignment.accept_as_coincidence())
    alignment.require_no_revision()
    if len(new) == 1 and not alignment.reaches_the_end:
        raise InputError(
            f"the new row equals {old.label(alignment.offset)}. If it is new even so, pass overlap=0"
        )
    return Unseen(np.arange(len(old.rows) - alignment.offset, len(new)))


def _best_alignment(old: History, new: Floats) -> Alignment:
    """Returns the way to lay the new rows along the old whose agreement is least likely by chance.

    If none is beyond doubt, it chooses only among those in which the new rows continue the old.
    """
    size = len(old.rows)
    offsets = np.arange(1 - len(new), size)
    log_chance, all_agree = _screen_offsets(old, new, offsets)
    continuing = offsets[all_agree & (offsets >= 0) & (offsets + len(new) >= size)]
    no_overlap, least_likely = size, offsets[log_chance.argmin()]
    # The last two are the whole sample again, with and without the rows before it.
    candidates = (no_overlap, *continuing[:_EXAMINED_OFFSETS], least_likely, 0, old.held)
    alignments = [Alignment(old, new, int(offset)) for offset in dict.fromkeys(candidates)]
    best = min(alignments, key=lambda alignment: alignment.log_chance)
    if best.is_certain:
        return best

    plausible = [each for each in alignments if each.continues and each.agrees.all()]
    for overlap in range(2, min(size, len(new), _SHORT_OVERLAP) + 1):
        short = Alignment(old, new, size - overlap)
        if short.agrees.mean() >= 0.5:
            plausible.append(short)
    return min(plausible, key=lambda alignment: (alignment.log_chance, alignment.offset))


def _screen_offsets(old: History, new: Floats, offsets: np.ndarray) -> tuple[Floats, np.ndarray]:
    """Compares a few rows and columns at every offset, which is the old row of the first new one.

    For each offset it returns the log of the chance that fresh rows would agree so well, in the most
    telling column, and whether all the values that it compared agree.
    """
    first_old_rows = offsets.clip(min=0)
    overlaps = np.minimum(offsets + len(new), len(old.rows)) - first_old_rows
    compared = overlaps.clip(max=_SCREENED_ROWS)
    log_chance, all_agree = np.zeros(len(offsets)), np.ones(len(offsets), bool)
    rarest_columns = np.argsort(np.log(old.recurrence).sum(axis=0))[:_SCREENED_COLUMNS]
    for column in rarest_columns:
        log_chance_of_matches, matches = np.zeros(len(offsets)), np.zeros(len(offsets))
        for step in range(compared.max()):
            active = np.flatnonzero(compared > step)
            old_rows = first_old_rows[active] + step
            gaps = np.abs(new[old_rows - offsets[active], column] - old.rows[old_rows, column])
            near = np.flatnonzero(gaps <= old.tolerance[column])
            recurrence = old.recurrence[old_rows[near], column]
            chance = np.maximum(recurrence, gaps[near] / old.scale[column])
            log_chance_of_matches[active[near]] += np.log(chance)
            matches[active[near]] += 1
        log_chance = np.minimum(log_chance, log_chance_of_matches + log_choices(compared, matches))
        all_agree &= matches == compared
    return log_chance, all_agree


# Without dates, in any order.


def _unseen_in_any_order(old: History, new: Floats) -> Unseen:
    """Returns the rows that repeat no old one. It tries the old order first, and then any other."""
    alignment = _best_alignment(old, new)
    # For each new row, the old one that it repeats.
    sources = np.full(len(new), _NO_ROW)
    if alignment.is_certain and alignment.agrees.all():
        sources[alignment.new_rows] = alignment.old_rows
    unmatched_new = np.flatnonzero(sources == _NO_ROW)
    unmatched_old = np.setdiff1d(np.arange(len(old.rows)), sources)
    if unmatched_new.size and unmatched_old.size:
        sources[unmatched_new] = _repeated_rows(old, unmatched_old, new[unmatched_new])

    if (sources != _NO_ROW).any():
        _require_no_revised_row(old, new, sources, alignment)
    elif alignment.is_certain:
        alignment.require_no_revision()
    else:
        return Unseen(np.arange(len(new)), alignment.accept_as_coincidence())
    return Unseen(np.flatnonzero(sources == _NO_ROW))


def _repeated_rows(old: History, available: np.ndarray, new: Floats) -> np.ndarray:
    """Returns, for each new row, which of the `available` old ones it repeats, if any.

    Rows that agree only as often as fresh ones would are not repeats. It raises if it cannot tell.
    """
    partners = _pair_rows(old.rows[available], new, old.tolerance)
    sources = np.where(partners == _NO_ROW, _NO_ROW, available[partners])
    matched = np.flatnonzero(partners != _NO_ROW)
    if not matched.size:
        return sources
    size = len(old.rows)
    gaps = np.abs(new[matched] - old.rows[sources[matched]])
    is_copy = (gaps <= EXACT * old.scale).all(axis=1)
    # A value is rare if a match this close is unlikely among all the pairs of an old and a new row.
    is_rare = old.chance(sources[matched], new[matched]) * size * len(new) < CERTAIN
    rare_values = is_rare.sum(axis=1)
    is_settled = rare_values > 0
    twins = _count_twins(old.rows, old.tolerance)
    chance = _chance_of_matches(len(matched), len(new), twins, size)
    covers_every_old_row = len(matched) == size

    # Many digits may be the log of a whole number, so one column of a few rows is not proof.
    has_repeats = (
        rare_values.max() > 1 or is_settled.sum() > _MOST_STRAY_MATCHES or chance < CERTAIN
    )
    if has_repeats:
        if covers_every_old_row:
            return sources
        if is_copy.any():
            # Rows are being repeated exactly, so one that is only near is a coincidence.
            sources[matched[~is_copy]] = _NO_ROW
            is_settled |= ~is_copy
        if is_settled.all() or not twins:
            return sources
    else:
        has_unlikely_copies = chance < UNREMARKABLE and is_copy.any()
        if not (covers_every_old_row or is_settled.any() or has_unlikely_copies):
            return np.full(len(new), _NO_ROW)
    raise InputError(
        f"{len(matched):,} of the new rows equal old ones, and nothing says which of them are "
        "repeats. Give the old rows first and in their order, or give only the new rows and pass "
        "overlap=0"
    )


def _chance_of_matches(matches: int, new_rows: int, old_twins: int, old_rows: int) -> float:
    """Returns the chance that at least so many fresh rows would each agree with an old one.

    A fresh row has a twin among the old rows about as often as an old one has. To be safe, that
    rate is raised by two standard errors.
    """
    standard_error = math.sqrt(old_twins * (1 - old_twins / old_rows))
    rate = (old_twins + 1 + 2 * standard_error) / (old_rows + 1)
    return float(special.bdtrc(matches - 1, new_rows, min(rate, 1)))


def _pair_rows(old: Floats, new: Floats, tolerance: Floats) -> np.ndarray:
    """Works as `nearest_rows` does, but gives each old row to one new row at most, the closest."""
    partners = nearest_rows(old, new, tolerance)
    matched = np.flatnonzero(partners != _NO_ROW)
    if not matched.size:
        return partners
    distances = np.abs((new[matched] - old[partners[matched]]) / tolerance).max(axis=1)
    closest_first = matched[np.argsort(distances)]
    # Among equal old rows, `nearest_rows` names the first. The k-th claim on it gets its k-th copy.
    copies = _with_occurrence_numbers(nearest_rows(old, old, tolerance))
    claims = _with_occurrence_numbers(partners[closest_first])
    partners[closest_first] = copies.get_indexer(claims)
    return partners


def _with_occurrence_numbers(values: np.ndarray) -> pd.MultiIndex:
    """Pairs each value with the number of times that it has occurred before."""
    return pd.MultiIndex.from_arrays([values, pd.Series(values).groupby(values).cumcount()])


def _count_twins(rows: Floats, tolerance: Floats) -> int:
    """Returns how many of the rows agree with another of them."""
    from scipy.spatial import KDTree

    distinct, counts = np.unique(rows / tolerance, axis=0, return_counts=True)
    # A row's nearest neighbour is itself, so ask for the second nearest.
    distances, _ = KDTree(distinct).query(distinct, [2], p=np.inf, distance_upper_bound=1)
    has_twin = (counts > 1) | np.isfinite(distances[:, 0])
    return int(counts[has_twin].sum())


def _require_no_revised_row(
    old: History, new: Floats, sources: np.ndarray, alignment: Alignment
) -> None:
    """Raises if data that repeat old rows have a seemingly fresh one in the place of an absent one."""
    fresh = np.flatnonzero(sources == _NO_ROW)
    absent = np.setdiff1d(np.arange(len(old.rows)), sources)
    if not (fresh.size and absent.size):
        return

    # In data that keep the old order, a revised row stands where the old one stood.
    if alignment.is_certain and alignment.reaches_the_end and alignment.agrees.mean() >= 0.5:
        is_replaced = np.isin(alignment.old_rows, absent) & np.isin(alignment.new_rows, fresh)
        if is_replaced.any():
            first = int(is_replaced.argmax())
            raise old.change(alignment.old_rows[first], new[alignment.new_rows[first]])

    # In any order, a revised row still has the old one's regressors, or else its outcomes.
    # Data that only begin later lack the first rows, and have revised none of them.
    only_begin_later = absent[-1] < len(absent)
    is_nearly_whole = len(absent) < _NEARLY_WHOLE * len(old.rows) and not only_begin_later
    regressors, outcomes = slice(old.outcomes, None), slice(old.outcomes)
    for columns in (regressors, outcomes):
        keys, tolerance = old.rows[:, columns], EXACT * old.scale[columns]
        can_identify_a_row = keys.size and (is_nearly_whole or not _count_twins(keys, tolerance))
        if can_identify_a_row:
            originals = nearest_rows(keys[absent], new[fresh, columns], tolerance)
            is_revised = originals != _NO_ROW
            if is_revised.any():
                first = int(is_revised.argmax())
                raise old.change(absent[originals[first]], new[fresh[first]])
