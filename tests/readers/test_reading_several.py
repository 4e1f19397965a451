"""Several series from files."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from several_plainly import simulated_dcc

PRICES = (
    (100 * np.exp(simulated_dcc(3, 120, 1).cumsum()))
    .set_axis(["NYSE", "LSE", "TSE"], axis=1)
    .rename_axis("Date")
)
OPEN = PRICES.assign(
    LSE=PRICES["LSE"].drop(PRICES.index[[10, 11]]), TSE=PRICES["TSE"][3:].drop(PRICES.index[20])
)
EXPECTED = np.log(OPEN.dropna()).diff()[1:]


def assert_lined_up(loaded):
    np.testing.assert_allclose(loaded, EXPECTED, atol=1e-12)
    assert list(loaded) == list(PRICES) and list(loaded.index) == list(EXPECTED.index)
    notes = " ".join(loaded.attrs["notes"])
    assert (
        "2 dates that LSE lacks, first 2010-01-18" in notes
        and "since TSE starts on 2010-01-07" in notes
    )


def test_columns_files_and_tickers_give_the_same_spans(tmp_path):
    OPEN.to_csv(tmp_path / "wide.csv")
    assert_lined_up(sp.read_returns(tmp_path / "wide.csv", columns=list(PRICES)))
    assert_lined_up(sp.read_returns(tmp_path / "wide.csv", columns="all"))
    for name in PRICES:
        OPEN[name].dropna().rename("Close")[::-1].to_csv(tmp_path / f"{name}.csv")
    assert_lined_up(sp.read_returns([tmp_path / f"{name}.csv" for name in PRICES]))
    OPEN.rename_axis(columns="Ticker").stack().dropna().rename("Close").to_csv(
        tmp_path / "long.csv"
    )
    assert_lined_up(sp.read_returns(tmp_path / "long.csv", ticker=list(PRICES)))


def test_returns_are_added_over_a_holiday(tmp_path):
    returns = pd.DataFrame({name: OPEN[name].dropna().pct_change() for name in ("NYSE", "LSE")})[1:]
    returns.to_csv(tmp_path / "returns.csv")
    loaded = sp.read_returns(tmp_path / "returns.csv", columns="all", kind="simple")
    np.testing.assert_allclose(
        loaded, np.log(OPEN[["NYSE", "LSE"]].dropna()).diff()[1:], atol=1e-12
    )


def test_series_that_never_meet_are_named(tmp_path):
    PRICES.assign(NYSE=PRICES["NYSE"][:50], TSE=PRICES["TSE"][60:]).to_csv(tmp_path / "apart.csv")
    with pytest.raises(sp.InputError, match="TSE and NYSE have too few dates in common"):
        sp.read_returns(tmp_path / "apart.csv", columns="all")
