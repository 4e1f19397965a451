"""Sets of fits at the command line."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp

# These tests are of words and files, and the paper's sampler spares them the search for modes.
QUICK = "--model garch --groups 2 --particles 32 --seed 1 --threads 1 --paper"


@pytest.fixture
def prices(command):
    closes = sp.datasets.sp500(prices=True)[:33]
    frame = pd.DataFrame({"A": closes, "bad": closes, "=B/C": closes**2, "gone": closes**3})
    frame.iloc[5, 1] = -1
    frame.iloc[:10, 2] = frame.iloc[25:, 3] = np.nan
    frame[:31].to_csv("today.csv")
    return frame


def column(printed, key):
    return {name: row.get(key) for name, row in json.loads(printed.out)["series"].items()}


def test_each_series_has_the_fit_that_it_would_have_alone(command, prices):
    words = f"fit today.csv --columns all --each --out set --table set/t.csv --json {QUICK}"
    printed = command(words, status=3)
    assert column(printed, "observations") == {"A": 30, "bad": None, "=B/C": 20, "gone": 24}
    assert "line 7: the price is not positive" in column(printed, "failure")["bad"]
    assert "gone: Dropped 6 rows" in printed.err

    with pytest.warns(UserWarning, match="bad"):
        fit = sp.load("set")["=B/C"]
    alone = command(f"fit today.csv --column =B/C --json {QUICK} --seed {fit.seed}")
    log_ml = json.loads(alone.out)["log_ml"]["value"]
    assert log_ml == fit.log_ml.value == column(printed, "log_ml")["=B/C"]

    table = pd.read_csv("set/t.csv", index_col="series")
    assert list(table.index) == ["A", "bad", "'=B/C", "gone"]
    assert table.loc["'=B/C", "beta_sd"] == pytest.approx(fit.moments().loc["beta", "sd"])
    assert table.loc["gone", "last_date"] == str(prices.index[24].date())
    assert "not positive" in table.loc["bad", "failure"]


def test_an_update_and_a_forecast_go_on_past_a_series_that_fails(command, prices):
    printed = command(f"fit today.csv --each --out set {QUICK}", status=3)
    assert "Failure of bad: today.csv: line 7" in printed.out and "reliable" in printed.out
    before = {file.name: file.read_bytes() for file in Path("set").glob("*.nc")}
    revised = prices.drop(columns="gone")
    revised.iloc[28, 2] *= 1.1
    revised[20:].to_csv("revised.csv")

    printed = command("update set revised.csv --out other --json --table t.csv", status=3)
    failures = column(printed, "failure")
    assert failures["A"] is None and "revised:" in failures["=B/C"]
    assert failures["gone"] == "it is not in revised.csv" and "no fit" in failures["bad"]
    assert list(pd.read_csv("t.csv")["new_observations"][:3]) == [2, 0, 0]
    assert {name for name in before if Path("set", name).read_bytes() != before[name]} == set()
    assert {name for name in before if Path("other", name).read_bytes() != before[name]} == {"A.nc"}

    prices.to_csv("tomorrow.csv")
    assert "2 fits of 4 had new" in command("update set tomorrow.csv").err
    assert "0 fits of 4 had new" in command("update set tomorrow.csv").err

    printed = command("forecast set --horizon 2 --out risk.csv --json")
    alone = sp.load("set/gone.nc").forecast(2)
    assert column(printed, "steps")["gone"]["2"] == alone.loc[2].to_dict()
    assert column(printed, "after")["A"] == str(prices.index[-1].date())
    risk = pd.read_csv("risk.csv", index_col=["series", "step"])
    assert len(risk) == 7 and risk.loc[("gone", 2), "q0.05"] == pytest.approx(alone.loc[2, "q0.05"])

    os.remove("set/A.nc")
    printed = command("forecast set", status=3)
    assert "Failure of A: cannot read" in printed.out and "expected_shortfall" in printed.out


def test_a_model_of_levels_and_a_list_of_columns(command, prices):
    words = f"fit today.csv --columns a,Z --each --out set --json {QUICK} --model uc"
    assert "no column 'Z'" in column(command(words, status=3), "failure")["Z"]
    prices.to_csv("tomorrow.csv")
    assert column(command("update set tomorrow.csv --json"), "new_observations")["A"] == 2
    command("forecast set/A.nc --table one.csv")
    assert pd.read_csv("one.csv")["mean"][0] == pytest.approx(prices["A"].iloc[-1], rel=0.05)


def test_a_mistake_is_one_line_and_leaves_the_set_as_it_was(command, prices):
    fit = f"fit today.csv --columns A,gone --each {QUICK}"
    command(f"{fit} --out set")
    before = {file: file.read_bytes() for file in Path("set").iterdir()}
    mistakes = {
        f"{fit} --out set --model garch:cauchy": "every series failed: there is no model",
        f"{fit} --out set --burn-in 100": "every series failed. A: burn_in",
        f"{fit} --groups 1": "groups must be at least 2",
        f"{fit} --model dcc": "needs a model of one series",
        f"{fit} --report r.html": "takes no --report",
        f"{fit} --out today.csv": "it is a file",
        f"{fit} --table today.csv": "would be overwritten",
        f"fit absent.csv --each {QUICK}": "absent.csv: it cannot be read",
        "fit today.csv --table t.csv": "takes no --table",
        "fit today.csv --columns A,gone --model garch": "--each",
        "update set absent.csv": "absent.csv: it cannot be read",
        "update set today.csv --column A": "by their names",
        "update . today.csv": "no saved set",
        "forecast set --horizon 0": "horizon",
        "forecast set --table set/index.json": "a part of the set",
        "forecast set --past p.csv": "takes no --past",
        "backtest set": "give a file in it",
    }
    for words, cause in mistakes.items():
        printed = command(words, status=2)
        assert cause in printed.err.splitlines()[-1] and not printed.out, words
    assert {file: file.read_bytes() for file in Path("set").iterdir()} == before


def test_a_fit_that_is_not_reliable_is_shown_without_an_nse(command):
    sp.datasets.sp500(prices=True)[:200].rename("A").to_csv("prices.csv")
    starved = f"{QUICK} --groups 8 --particles 4"

    def strict(words):
        return json.loads(command(f"{words} --json").out, parse_constant=pytest.fail)

    row = strict(f"fit prices.csv --each --out set --table t.csv {starved}")["series"]["A"]
    assert (row["reliable"], row["log_ml_nse"]) == (False, None) and row["warnings"]
    assert pd.read_csv("t.csv")["log_ml_nse"][0] == math.inf
    printed = command("update set prices.csv").out
    assert " inf " in printed and " NO " in printed and "Warning for A: " in printed
    assert strict("forecast set")["series"]["A"]["reliable"] is False
    assert strict("update set/A.nc prices.csv")["log_ml"] == {"value": row["log_ml"], "nse": None}
    rivals = strict(f"compare prices.csv --model garch:t {starved}")["models"]
    assert [model["probability"] for model in rivals.values()] == [None, None]


def long_file(name, **closes):
    frame = pd.concat(closes, names=["ticker", "date"]).rename("close").reset_index()
    frame.sort_values("date").to_csv(name, index=False)


def test_tickers_that_differ_only_in_case_are_never_spliced(command, prices):
    a, b = prices["A"], prices["A"] ** 2
    long_file("both.csv", TPC=a[:30], TpC=b[5:30], Z=a[:30])
    printed = command(f"fit both.csv --each --out set --json {QUICK}")
    assert column(printed, "observations") == {"TPC": 29, "TpC": 24, "Z": 29}

    long_file("later.csv", TpC=b[28:], Z=a[28:])
    printed = command("update set later.csv --json", status=3)
    assert column(printed, "new_observations") == {"TPC": 0, "TpC": 3, "Z": 3}
    assert "not in later.csv" in column(printed, "failure")["TPC"]

    long_file("apart.csv", TPC=a[:15], TpC=b[15:], Z=a)
    with pytest.raises(sp.InputError, match="TPC and TpC differ only in case"):
        sp.read_returns("apart.csv", ticker="TPC")
    assert len(sp.read_returns("apart.csv", ticker="z")) == 32


def test_an_update_loses_no_return_and_keeps_the_warning_of_a_split(command, prices):
    prices[["A"]][:28].to_csv("a.csv")
    command(f"fit a.csv --each --out set {QUICK}")
    prices[["A"]][28:].to_csv("late.csv")
    assert "would be lost" in command("update set late.csv", status=2).err

    split = prices[["A"]][27:].copy()
    split[3:] /= 2
    split.to_csv("split.csv")
    command("update set split.csv")
    fit = sp.load("set")["A"]
    assert fit.model.size == 32 and any("2:1 split" in warning for warning in fit.warnings)
