import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from support import python

# These tests are of words and files, and the paper's sampler spares them the search for modes.
QUICK = "--groups 4 --particles 64 --seed 1 --threads 1 --paper"


@pytest.fixture
def run(command):
    closes = sp.datasets.sp500(prices=True).to_frame("A").assign(B=1.0)
    closes[:101].to_csv("today.csv")
    closes[50:103].to_csv("tomorrow.csv")
    return command


@pytest.mark.slow
def test_from_a_file_to_a_forecast_and_again_tomorrow(run, returns):
    printed = run(
        f"fit today.csv --column A --model egarch:1,2 --out fit.nc --burn-in 1990-03-01 --json {QUICK}"
    )
    same = sp.sample(
        sp.EGARCH(sp.read_returns("today.csv", "A"), 1, 2),
        groups=4,
        particles=64,
        settings=sp.Settings.paper(),
        seed=1,
        threads=1,
        burn_in="1990-03-01",
    )
    assert json.loads(printed.out)["log_ml"] == {"value": same.log_ml.value, "nse": same.log_ml.nse}
    assert "Used column 'A'" in printed.err and "100%" in printed.err and "\x1b" not in printed.err

    assert (
        "New observations: 2" in run("update fit.nc tomorrow.csv").err
    )  # It remembers the column.
    assert "New observations: 0" in run("update fit.nc tomorrow.csv").err
    forecast = json.loads(run("forecast fit.nc --horizon 3 --json --past past.csv").out)
    assert forecast["after"] == str(returns.index[101].date())
    assert (
        forecast["steps"]["3"]["value_at_risk"]
        == sp.load("fit.nc").forecast(3).loc[3, "value_at_risk"]
    )
    assert len(pd.read_csv("past.csv")) == 102
    assert "expected_shortfall" in run("forecast fit.nc").out
    run("report fit.nc")
    assert "Verdict" in Path("fit.html").read_text()


def test_data(run, returns):
    facts = json.loads(run("data today.csv --column A --out returns.csv --json").out)
    assert (facts["count"], facts["first_date"], facts["kind"]) == (100, "1990-01-03", "price")
    np.testing.assert_allclose(sp.read_returns("returns.csv"), returns[:100], atol=1e-14)


def test_compare(run):
    words = f"compare today.csv --column A --model garch --model gjr:t --burn-in 20 {QUICK}"
    # With fewer particles the NSE of log ML is withheld, and the probabilities with it.
    models = json.loads(run(f"{words} --particles 512 --json --plot factors.png").out)["models"]
    assert models.keys() == {"garch", "gjr:t"}
    assert sum(model["probability"] for model in models.values()) == pytest.approx(1)
    assert Path("factors.png").read_bytes().startswith(b"\x89PNG")
    for name in ("[bold]a", "b"):
        run(f"fit today.csv --column A --model garch --out {name}.nc {QUICK}")
    assert "[bold]a.nc" in run("compare [bold]a.nc b.nc").out
    for verb in ("compare", "pool"):
        for flag in ("--nse 0.1", "--column A", "--seed 0", "--monthfirst", "--drop-missing"):
            refusal = f"{flag.split()[0]} is for fitting a data file"
            assert refusal in run(f"{verb} [bold]a.nc b.nc {flag}", status=2).err
        assert "given twice" in run(f"{verb} b.nc {Path('b.nc').resolve()}", status=2).err
    assert "--burn-in is for fitting" in run("compare [bold]a.nc b.nc --burn-in 9", status=2).err


def test_compare_shows_each_fits_failed_checks(run):
    closes = sp.datasets.sp500(prices=True)[:100]
    closes.where(np.arange(100) < 50, closes / 4).to_csv("split.csv")
    lines = run(f"compare split.csv --model garch --model garch:t {QUICK}").out.splitlines()
    assert "failed_checks" in lines[0]
    for name in ("garch", "garch:t"):
        assert any(line.startswith(f"Warning for {name}: ") and "split" in line for line in lines)


def test_a_regression(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(size=70), "g": np.resize(list("ab"), 70), "y": rng.integers(0, 2, 70)}
    )
    table[:60].to_csv("table.csv", index=False)
    table.to_csv("longer.csv", index=False)
    assert "g[T.b]" in run(f"fit table.csv --model logit --out fit.nc {QUICK} --formula y~x+g").out
    assert "New observations: 10" in run("update fit.nc longer.csv --formula y~x+g").err
    assert (
        "logit: y~g"
        in run(f"compare table.csv --model logit --formula y~x --formula y~g {QUICK}").out
    )


@pytest.mark.slow
def test_the_other_families_their_states_backtests_and_optima(run, returns):
    for spec, state in [("markov", "regime_1"), ("gjr:skew_t", "volatility"), ("uc", "level")]:
        run(f"fit today.csv --column A --model {spec} --out fit.nc {QUICK}")
        assert state in run("states fit.nc --out states.csv").out
        assert ("value_at_risk" in run("forecast fit.nc").out) == (spec != "uc")
    assert (
        abs(pd.read_csv("states.csv")["level"] - sp.datasets.sp500(prices=True)[1:101].values).max()
        < 3
    )
    run(f"fit today.csv --column A --model garch --out fit.nc --burn-in 50 {QUICK}")
    tests = json.loads(run("backtest fit.nc --level 0.05 --json --out past.csv").out)
    assert tests["Kupiec"]["detail"].startswith(
        f"{pd.read_csv('past.csv')['exceeded'].sum()} exceed"
    )
    optimum = json.loads(run("optimize today.csv --column A --model garch --seed 1 --json").out)
    assert optimum["value"] == pytest.approx(
        sp.optimize(sp.GARCH(returns[:100]), seed=2).value, abs=1e-3
    )


def test_a_split_is_named_and_repaired(run):
    closes = sp.datasets.sp500(prices=True)[:100]
    closes.where(np.arange(100) < 50, closes / 4).to_csv("split.csv.gz")
    assert "1990-03-14" in (printed := run("data split.csv.gz").out) and "4:1 split" in printed
    facts = json.loads(run("data split.csv.gz --repair --json").out)
    assert facts["least"] == pytest.approx(np.log(closes).diff().min())


def test_a_formula_is_remembered_and_gaps_are_dropped(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=50), "y": rng.choice(["no", "yes"], 50)})
    table.assign(x=table["x"].mask(table.index == 3)).to_csv("table.csv", index=False)
    table[["x"]][:2].to_csv("new.csv", index=False)
    printed = run(f"fit table.csv --model logit --formula y~x --drop-missing --out fit.nc {QUICK}")
    assert "Dropped 1 of 50 rows" in printed.out
    ahead = run("forecast fit.nc --exog new.csv").out
    assert "probability_yes" in ahead and "risk" not in ahead and "volatility" not in ahead


def test_an_encoding_is_remembered_for_updates_and_forecasts(run):
    dose = "δόση"
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30, 2)), columns=["y", dose])
    table[:25].to_csv("table.csv", index=False, encoding="cp1253")
    table[25:].to_csv("later.csv", index=False, encoding="cp1253")
    words = f"fit table.csv --model linear --formula y~{dose} --out fit.nc {QUICK}"
    assert "--encoding" in run(words, status=2).err
    assert dose in run(f"{words} --encoding cp1253").out
    assert len(json.loads(run("forecast fit.nc --exog later.csv --json").out)["steps"]) == 5
    assert "New observations: 5" in run("update fit.nc later.csv").err


def test_an_interrupted_fit_says_where_its_checkpoint_is(run, monkeypatch):
    sample, words = sp.sample, f"fit today.csv --column A --model garch --checkpoint at.nc {QUICK}"

    def interrupted(*model, **options):
        sample(*model, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sp, "sample", interrupted)
        assert "The checkpoint is at.nc" in run(words, status=130).err
    assert "Resumed from the checkpoint at.nc" in run(words).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit absent.csv", "No such file"),
        ("fit today.csv", "with --column"),
        ("fit today.csv --column A --model arch", "there is no model 'arch'"),
        ("fit today.csv --column A --model egarch:9,1", "factors must be from 1 to 4"),
        ("fit today.csv --column A --model logit", "needs --formula"),
        ("fit today.csv --columns A,B --model garch", "for several, use "),
        ("fit today.csv --data today.csv", "--data is for a .mod file"),
        ("compare today.csv --model garch --model logit", "logit needs --formula"),
        ("compare today.csv --formula A~B", "one --model for all"),
        ("data today.csv --column C", "as in --encoding 'cp1252'"),
        ("fit today.csv --column B", "constant"),
        ("fit today.csv --column A --groups 1", "groups must be at least 2"),
        ("fit today.csv --column A --burn-in 2030-01-01", "outside the sample"),
        ("fit today.csv --groups many", "Invalid value for '--groups'"),
        ("fit today.csv --out today.csv", "would be overwritten"),
        ("fit today.csv --out absent/fit.nc", "does not exist"),
        ("forecast today.csv", "not a seqpost file"),
        ("new-model 2fast", "must start with a letter"),
        ("fti", "No such command"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, words, cause):
    printed = run(words, status=2)
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert cause in printed.err


@pytest.mark.slow
def test_the_demo_and_doctor(run):
    assert (
        "3 normal components\n5,103 observations"
        in run("demo --groups 2 --particles 16 --threads 1").out
    )
    assert "baseline" in json.loads(run("doctor --json").out)["vector levels"]


def test_doctor_names_the_compiler_that_a_model_would_get(run, monkeypatch):
    monkeypatch.setenv("CXX", "c++ -pipe")
    assert "/c++ -pipe, nvcc" in json.loads(run("doctor --json").out)["for .cu models"]


def test_help_lists_the_models_and_the_default(run):
    shown = run("optimize --help").out
    assert "weibull" in shown and "Without --model: garch:t." in shown


def test_help_imports_nothing_heavy():
    code = """import sys, atexit
atexit.register(lambda: print([m for m in ("numpy", "pandas", "scipy") if m in sys.modules]))
from seqpost._cli import main; main()"""
    assert python(code).stdout.endswith("[]\n")
    shown = subprocess.run(
        [Path(sys.executable).with_name("seqpost"), "--help"], capture_output=True, text=True
    )
    assert "new-model" in shown.stdout
