"""Intraday prices give returns of one bar each, unless the nights are asked for."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp

DAYS = pd.bdate_range("2024-01-04", periods=4)


def stamps(*sessions, bar="5min"):
    """Each session is its opening time, in hours, and its number of prices."""
    parts = [
        pd.date_range(day + pd.Timedelta(hours=opening), periods=count, freq=bar)
        for day in DAYS
        for opening, count in sessions
    ]
    return pd.DatetimeIndex(np.concatenate(parts), name="time")


def saved(path, times, seed=0):
    logs = pd.Series(np.random.default_rng(seed).normal(0, 0.001, len(times)).cumsum(), times)
    (100 * np.exp(logs)).rename("close").to_csv(path)
    return logs


@pytest.mark.parametrize(
    "times",
    [
        stamps((9.5, 79)),
        stamps((9.5, 7), bar="h"),
        stamps((9.5, 2), bar="4h"),
        stamps((9.5, 25), (13, 25)),  # With a break for lunch.
        stamps((23, 73)),  # Sydney in UTC, where the date changes within a session.
    ],
)
def test_nights_are_dropped_unless_kept(tmp_path, times):
    moves = saved(tmp_path / "bars.csv", times).diff()
    opens = times[:: len(times) // len(DAYS)]
    within = sp.read_returns(tmp_path / "bars.csv")
    assert within.index.equals(times.drop(opens))
    np.testing.assert_allclose(within, moves.drop(opens), atol=1e-14)
    assert "Dropped 3 overnight returns" in within.attrs["notes"][-1]
    whole = sp.read_returns(tmp_path / "bars.csv", overnight="keep")
    np.testing.assert_allclose(whole, moves[1:], atol=1e-14)
    assert whole.attrs["reading"] == {"overnight": "keep"}


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-04", periods=100, freq="h", name="time"),
        pd.date_range("2024-01-04 16:00", periods=30, freq="B", name="time"),
    ],
)
def test_a_market_that_never_closes_and_daily_closes_lose_nothing(tmp_path, times):
    saved(tmp_path / "bars.csv", times)
    assert len(sp.read_returns(tmp_path / "bars.csv")) == len(times) - 1


def test_several_series_share_their_nights(tmp_path):
    times = stamps((9.5, 20))
    late = times.delete(20)  # The second misses one day's first price.
    first, second = saved(tmp_path / "a.csv", times), saved(tmp_path / "b.csv", late, 1)
    loaded = sp.read_returns([tmp_path / "a.csv", tmp_path / "b.csv"])
    right = pd.DataFrame({"a": first[late], "b": second}).groupby(late.date).diff().dropna()
    assert loaded.index.equals(right.index)
    np.testing.assert_allclose(loaded, right, atol=1e-14)
