"""Several series from files, and at the command line."""

import json

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from several_plainly import simulated_dcc, simulated_var
from support import python

PRICES = (
    (100 * np.exp(simulated_dcc(3, 120, 1).cumsum()))
    .set_axis(["NYSE", "LSE", "TSE"], axis=1)
    .rename_axis("Date")
)
OPEN = PRICES.assign(
    LSE=PRICES["LSE"].drop(PRICES.index[[10, 11]]), TSE=PRICES["TSE"][3:].drop(PRICES.index[20])
)
EXPECTED = np.log(OPEN.dropna()).diff()[1:]


def assert_lined_up(found):
    np.testing.assert_allclose(found, EXPECTED, atol=1e-12)
    assert list(found) == list(PRICES) and list(found.index) == list(EXPECTED.index)
    notes = " ".join(found.attrs["notes"])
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
    found = sp.read_returns(tmp_path / "returns.csv", columns="all", kind="simple")
    np.testing.assert_allclose(found, np.log(OPEN[["NYSE", "LSE"]].dropna()).diff()[1:], atol=1e-12)


def test_series_that_never_meet_are_named(tmp_path):
    PRICES.assign(NYSE=PRICES["NYSE"][:50], TSE=PRICES["TSE"][60:]).to_csv(tmp_path / "apart.csv")
    with pytest.raises(sp.InputError, match="TSE and NYSE have too few dates in common"):
        sp.read_returns(tmp_path / "apart.csv", columns="all")


def command(folder, line):
    done = python(
        f"import sys, seqpost._cli as c; sys.argv[1:] = {line.split()!r}; c.main()", cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_dcc_at_the_command_line(tmp_path):
    OPEN[:-1].to_csv(tmp_path / "old.csv")
    OPEN.to_csv(tmp_path / "new.csv")
    assert "LSE lacks" in command(tmp_path, "data new.csv --columns NYSE,LSE --out returns.csv")
    command(
        tmp_path,
        "fit old.csv --model dcc:zero_mean --groups 4 --particles 256 --seed 1 --out fit.nc",
    )
    assert json.loads(command(tmp_path, "update fit.nc new.csv --json"))["observations"] == len(
        EXPECTED
    )
    assert "contribution[TSE]" in command(tmp_path, "forecast fit.nc --weights NYSE=0.5,TSE=0.5")
    assert "Kupiec" in command(tmp_path, "backtest fit.nc --weights NYSE=1")


@pytest.mark.slow
def test_a_var_and_a_multilevel_model_at_the_command_line(tmp_path):
    y = simulated_var(3, 60, 0)
    y.rename_axis("date").to_csv(tmp_path / "macro.csv")
    size = "--groups 4 --particles 128 --seed 1"
    assert "lambda" in command(
        tmp_path, f"fit macro.csv --model var:lags=2,no_sums {size} --out fit.nc"
    )
    assert "demand to y1" in command(
        tmp_path, "responses fit.nc --sign demand:+y0,+y1 --out responses.csv"
    )
    y.assign(Ward=np.arange(60) % 6, Died=1 * (y["y1"] > 2), Days=np.exp(y["y0"] / 3)).to_csv(
        tmp_path / "wards.csv", index=False
    )
    assert "sd(Intercept|Ward)" in command(
        tmp_path, f"fit wards.csv --model weibull:event=Died --formula Days~y2+(1|Ward) {size}"
    )
