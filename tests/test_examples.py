"""The examples run, and say what they are there to show."""

import runpy
from pathlib import Path

import pytest
from statsmodels.tsa.api import VAR

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_regimes(example):
    turbulent = example("regimes")["turbulent"]
    assert turbulent["2008-10-01"] > 0.99 and turbulent["1995":"1995"].mean() < 0.2


def test_own_model(example):
    names = example("own_model")
    assert names["model"].compiled and abs(names["table"]["log_bayes_factor"]).max() < 10


def test_multilevel(example):
    fits = example("multilevel")["fits"]
    assert fits["(2)"].log_ml.value > fits["(1)"].log_ml.value


def test_several_series(example):
    names = example("several_series")
    assert names["risk"].loc[1, "contribution[nasdaq]"] > 0
    # The prior shrinks the responses towards zero, so those of least squares are only near them.
    bands, plain = (
        names["responses"],
        VAR(names["macro"].to_numpy()).fit(5).irf(20).orth_irfs[:, 0, 2],
    )
    assert ((bands["lower"] <= plain) & (plain <= bands["upper"]))[4:].all()
    assert bands.loc[12, "median"] < 0


@pytest.mark.parametrize(
    ("name", "state"), [("dynamic_factor", "factor"), ("hidden_counts", "state")]
)
def test_a_hidden_state_is_found(example, name, state):
    names = example(name)
    lower, upper = (names["states"][f"{state}_smoothed_{end}"] for end in ("lower", "upper"))
    assert ((lower < names["truth"]) & (upper > names["truth"])).mean() > 0.85


def test_volatility_with_jumps(example):
    assert str(example("volatility_with_jumps")["jumps"].index[0].date()) == "2007-02-27"
