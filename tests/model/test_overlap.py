"""Which rows of an update are new, on made-up data whose truth is known by construction."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import special
from seqpost._data.history import History
from seqpost._model.overlap import unseen_rows

OLD, ALL = 80, 100


def returns(rng, size):
    return rng.normal(0, 0.01, (size, 1))


def rounded(rng, size):
    return rng.normal(0, 1, (size, 1)).round(2)


def counts(rng, size):
    return rng.poisson(4, (size, 1)).astype(float)


def trending(rng, size):
    return 900 + rng.normal(0.5, 0.1, (size, 3)).cumsum(axis=0)


def policy_rate(rng, size):
    return np.log(9 + 0.25 * rng.choice([-1, 0, 1], (size, 1), p=[0.1, 0.8, 0.1]).cumsum(axis=0))


def rare_events_by_month(rng, size):
    return np.column_stack([rng.random(size) < 0.05, np.eye(12)[np.arange(size) % 12]])


def choices(rng, size):
    return np.column_stack([rng.random(size) < 0.5, np.ones(size), rng.normal(size=size)])


def trial(rng, size):
    """A rounded outcome for each subject on each of ten days."""
    subject, day = np.divmod(np.arange(size), 10)
    return np.column_stack([rng.normal(300, 50, size).round(4), subject, day])


def large_counts(rng, size):
    """With the log factorial that a model of counts keeps, whose many digits mean nothing."""
    values = rng.integers(0, 4000, size)
    return np.column_stack([values, special.gammaln(values + 1), np.ones(size)])


def cycle(rng, size):
    return np.column_stack([np.arange(size) % 3, rng.normal(size=size)])


def survey(rng, size):
    return rng.integers(0, 2, (size, 3)).astype(float)


def made(kind, size=ALL):
    return kind(np.random.default_rng(0), size)


@pytest.mark.parametrize("has_order", [True, False])
@pytest.mark.parametrize(
    ("kind", "least"),
    [(returns, 1), (trending, 1), (choices, 1), (trial, 2), (rounded, 4), (counts, 10)],
)
def test_any_overlap_that_the_values_show_is_counted_once(kind, least, has_order):
    rows = made(kind)
    old = History(rows[:OLD], has_order=has_order)
    for first in range(OLD - least + 1):
        unseen = unseen_rows(old, rows[first:], None).rows
        np.testing.assert_array_equal(first + unseen, np.arange(OLD, ALL))
    assert not unseen_rows(old, rows[20:50], None).rows.size


@pytest.mark.parametrize("has_order", [True, False])
@pytest.mark.parametrize(
    "kind",
    [
        returns,
        rounded,
        counts,
        trending,
        policy_rate,
        rare_events_by_month,
        choices,
        trial,
        survey,
        large_counts,
        cycle,
    ],
)
def test_fresh_rows_are_never_dropped_and_seldom_refused(kind, has_order):
    rng, refused = np.random.default_rng(1), 0
    for size in [1, 2, 12, 40] * 5:
        rows = kind(rng, OLD + size)
        try:
            unseen = unseen_rows(History(rows[:OLD], has_order=has_order), rows[OLD:], None)
        except sp.InputError:
            refused += 1
        else:
            assert len(unseen.rows) == size
    assert refused <= 2


@pytest.mark.parametrize("has_order", [True, False])
@pytest.mark.parametrize("kind", [returns, rounded, counts, trending, choices, trial])
@pytest.mark.parametrize(("first", "revised"), [(0, 0), (0, 40), (0, 79), (50, 60), (50, 79)])
def test_a_revision_is_refused_whatever_the_overlap(kind, has_order, first, revised):
    rows = made(kind)
    new = rows.copy()
    new[revised, 0] += 1
    with pytest.raises(sp.InputError, match="overlap=0"):
        unseen_rows(History(rows[:OLD], has_order=has_order), new[first:], None)


def test_a_revision_in_the_shortest_overlap_that_can_show_one_is_refused():
    rows = made(returns)
    new = rows.copy()
    new[OLD - 1] += 0.001
    with pytest.raises(sp.InputError, match="observation 80 was"):
        unseen_rows(History(rows[:OLD]), new[OLD - 2 :], None)


def test_a_rebased_series_and_a_deleted_row_are_revisions():
    rows = made(trending)
    for new in (rows * [1, 1.1, 1], np.delete(rows, 40, axis=0)):
        with pytest.raises(sp.InputError, match="history has been revised"):
            unseen_rows(History(rows[:OLD]), new, None)


@pytest.mark.parametrize("kind", [returns, choices, trial])
def test_rows_with_no_order_may_come_in_any(kind):
    rows, rng = made(kind), np.random.default_rng(2)
    old = History(rows[:OLD], has_order=False)
    for given in (rng.permutation(ALL), rng.permutation(np.arange(60, ALL))):
        assert sorted(given[unseen_rows(old, rows[given], None).rows]) == list(range(OLD, ALL))


@pytest.mark.parametrize("kind", [choices, trial])
def test_a_revision_among_shuffled_rows_is_refused(kind):
    rows = made(kind)
    new = rows.copy()
    new[30, 0] += 1
    with pytest.raises(sp.InputError, match="observation 31 was"):
        unseen_rows(
            History(rows[:OLD], has_order=False), np.random.default_rng(3).permutation(new), None
        )


def test_what_the_values_cannot_settle_is_left_to_the_user():
    rows = made(rounded)
    old = History(rows[:OLD])
    with pytest.raises(sp.InputError, match="Pass overlap=2 if it is a repeat"):
        unseen_rows(old, rows[OLD - 2 :], None)
    assert len(unseen_rows(old, rows[OLD - 2 :], None, 2).rows) == ALL - OLD
    assert len(unseen_rows(old, rows[OLD - 2 :], None, 0).rows) == ALL - OLD + 2
    with pytest.raises(sp.InputError, match="history has been revised"):
        unseen_rows(old, rows[OLD - 2 :], None, 3)
    answers = made(survey)
    old = History(answers[:OLD], has_order=False)
    assert len(unseen_rows(old, answers, None).rows) == ALL - OLD
    with pytest.raises(sp.InputError, match="nothing says which of them are repeats"):
        unseen_rows(old, answers[::-1], None)


@pytest.mark.parametrize("is_dated", [True, False])
def test_rows_before_the_sample_are_history_too(is_dated):
    """The fit conditions on rows 5 to 7 of a file, and has not read those before them."""
    rows, dates = made(trending), pd.date_range("2000", periods=ALL) if is_dated else None
    old = History(rows[5:OLD], dates[8:OLD] if is_dated else None, held=3)
    changed = rows.copy()
    changed[4] += 1
    np.testing.assert_array_equal(unseen_rows(old, changed, dates).rows, np.arange(OLD, ALL))
    changed[6] += 1
    with pytest.raises(sp.InputError, match="row 2 of the 3 that come before the sample was"):
        unseen_rows(old, changed, dates)


def test_a_trend_hides_no_small_revision():
    rows = made(trending)
    new = rows.copy()
    new[70, 1] += 0.005  # A twentieth of a shock, but under a thousandth of the series' SD.
    with pytest.raises(sp.InputError, match="observation 71 was"):
        unseen_rows(History(rows[:OLD]), new, None)
