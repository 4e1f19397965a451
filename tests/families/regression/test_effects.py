"""Marginal effects against the draws' own arithmetic: on subsets, after an update and after a load."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import special

SMALL = {"groups": 4, "particles": 128, "seed": 1}
RNG = np.random.default_rng(11)
DATA = pd.DataFrame(
    {
        "x": RNG.normal(size=90),
        "treated": RNG.integers(0, 2, 90),
        "g": list("abc") * 30,
        "age": RNG.integers(60, 70, 90),
        "n": RNG.choice([2, 500], 90),
    }
)
DATA["y"] = DATA.treated * (1 + DATA.x) + (DATA.g == "b") + RNG.normal(size=90)
DATA["k"] = RNG.binomial(DATA.n, special.expit(DATA.x - 2 * (DATA.n == 2)))
linear = sp.LinearRegression.from_formula


def fitted(model):
    fit = sp.sample(model, **SMALL)
    return fit, fit.draws().mean()


def reloaded(fit, folder):
    fit.save(folder / "fit.nc")
    return sp.load(folder / "fit.nc")


@pytest.mark.parametrize("chosen", ["treated == 1", "g == 'c'", "index == 4"])
def test_a_subset_has_the_samples_contrasts(chosen):
    fit, b = fitted(linear("y ~ treated * x + C(g, Treatment('b'))", DATA))
    rows, dummy = DATA.query(chosen), "C(g, Treatment('b'))[T.{}]"
    expected = {
        "x": b["x"] + b["treated:x"] * rows.treated.mean(),
        "treated": b["treated"] + b["treated:x"] * rows.x.mean(),
        "g[a]": b[dummy.format("a")],
        "g[c]": b[dummy.format("c")],
    }
    assert fit.marginal_effects(rows)["mean"].to_dict() == pytest.approx(expected, 1e-7)


def test_a_model_from_arrays_takes_a_subset_too():
    X = DATA[["x", "treated"]]
    fit = sp.sample(sp.Logit(X, DATA.y > 1), **SMALL)
    d, rows = fit.draws(), X[X.treated == 1]
    index = np.outer(rows.x, d["x"])
    expected = (special.expit(index + d["treated"].to_numpy()) - special.expit(index)).mean()
    assert fit.marginal_effects(rows).loc["treated", "mean"] == pytest.approx(expected)


def test_a_subset_finds_its_lags_in_the_sample():
    data = DATA.assign(year=1900 + DATA.index)
    fit, b = fitted(linear("y ~ treated * lag(x)", data))
    is_chosen = (data.g == "b").to_numpy()
    expected = b["treated"] + b["treated:lag(x)"] * data.x.shift()[is_chosen].mean()
    assert fit.marginal_effects(data[is_chosen]).loc["treated", "mean"] == pytest.approx(expected)
    undated, _ = fitted(linear("y ~ treated * lag(x)", DATA.drop(columns="g")))
    with pytest.raises(sp.InputError, match="its lags cannot be found"):
        undated.marginal_effects(DATA[is_chosen])


@pytest.mark.parametrize(("left", "options"), [("k", {"trials": "n"}), ("cbind(k, n - k)", {})])
def test_a_binomial_effect_is_an_average_over_trials(left, options):
    fit = sp.sample(sp.Logit.from_formula(f"{left} ~ x", DATA, **options), **SMALL)
    d = fit.draws()
    chances = special.expit(np.outer(DATA.x, d["x"]) + d["Intercept"].to_numpy())
    slopes = (chances * (1 - chances) * d["x"].to_numpy()).mean(axis=1)
    for data, rows in ((None, slice(None)), (DATA[:10], slice(10))):
        expected = np.average(slopes[rows], weights=DATA.n[rows])
        assert fit.marginal_effects(data).loc["x", "mean"] == pytest.approx(expected, 1e-6)


def test_a_jump_is_no_slope_and_a_log_takes_a_small_step():
    data = DATA.assign(income=np.exp(4 * DATA.x))
    fit, b = fitted(linear("y ~ age + I(age >= 65) + log(income)", data))
    expected = {"age": b["age"], "income": b["log(income)"] * (1 / data.income).mean()}
    assert fit.marginal_effects()["mean"].to_dict() == pytest.approx(expected, 1e-4)


def test_a_spline_has_a_slope_at_the_ends_of_the_sample():
    """With no inner knot, the basis is Bernstein's cubic one."""
    fit, b = fitted(linear("y ~ bs(x, df=3)", DATA))
    width = np.ptp(DATA.x.to_numpy())
    t, (first, second, third) = (DATA.x - DATA.x.min()) / width, np.diff([0, *b.iloc[1:4]])
    slopes = 3 * (first * (1 - t) ** 2 + 2 * second * t * (1 - t) + third * t**2) / width
    assert fit.marginal_effects().loc["x", "mean"] == pytest.approx(slopes.mean(), 1e-4)


TYPED = DATA.assign(
    band=pd.cut(DATA.age, [50, 63, 66, 70]),
    flag=DATA.treated == 1,
    date=pd.date_range("2001", periods=90, freq="MS", tz="Europe/Rome"),
    period=pd.period_range("2001", periods=90, freq="Q"),
)


@pytest.mark.parametrize(
    "right",
    [
        "x + I(x**2) + log(n) * g",
        "band * flag + C(age)",
        "x * lag(y) + scale(age)",
        "x + I(date.dt.month) + I(period.dt.quarter)",
    ],
)
def test_a_loaded_or_updated_fit_has_the_effects_of_a_live_one(right, tmp_path):
    live, _ = fitted(linear(f"y ~ {right}", TYPED[:70]))
    loaded = reloaded(live, tmp_path)
    pd.testing.assert_frame_equal(loaded.marginal_effects(), live.marginal_effects())
    pd.testing.assert_frame_equal(loaded.predict(TYPED[70:]), live.predict(TYPED[70:]))
    updated = reloaded(loaded.update(TYPED[60:]), tmp_path)
    pd.testing.assert_frame_equal(updated.marginal_effects(), updated.marginal_effects(TYPED))


def test_a_fit_from_an_older_file_recovers_its_variables_from_its_design():
    fit = sp.load(Path(__file__).parents[2] / "promises" / "v3" / "tobit.nc")
    data = pd.DataFrame({"x": (100 * sp.datasets.sp500().to_numpy()[:48]).round(4)})
    pd.testing.assert_frame_equal(fit.marginal_effects(), fit.marginal_effects(data))


def test_a_fit_that_lacks_its_variables_asks_for_them():
    fit, _ = fitted(linear("y ~ log(n) + x", DATA[:70]))
    design = pd.DataFrame({"Intercept": 1.0, "log(n)": np.log(DATA.n), "x": DATA.x})
    with pytest.raises(sp.InputError, match="need data="):
        fit.update((design[70:], DATA.y[70:])).marginal_effects()


def test_a_survival_grid_has_a_limit():
    fit, _ = fitted(sp.Survival.from_formula("age ~ x", DATA))
    for data, times in ((DATA[:1], range(10**12)), (DATA, np.arange(20_000))):
        with pytest.raises(sp.InputError, match="limit is 1,000,000"):
            fit.survival(data, times)


def test_each_lag_has_its_own_effect():
    data = DATA.assign(year=1900 + DATA.index)
    fit, b = fitted(linear("y ~ lag(y) + x + lag(x) + I(lag(x, 2)**2) + lag(g)", data))
    expected = {name: b[name] for name in ("x", "lag(x)", "lag(y)")}
    expected["lag(x, 2)"] = 2 * b["I(lag(x, 2) ** 2)"] * data.x[:-2].mean()
    expected |= {f"lag(g)[{level}]": b[f"lag(g)[T.{level}]"] for level in "bc"}
    assert fit.marginal_effects()["mean"].to_dict() == pytest.approx(expected, 1e-6)


def test_a_threshold_is_a_dummy_and_no_variable_is_left_out_in_silence():
    data = DATA.assign(pay=DATA.x.clip(lower=0), bonus=1e4 * (-DATA.x).clip(lower=0))
    data["score"] = np.arange(90) % 9
    right = "I(age >= 65) + np.sqrt(pay) + log(bonus + 1) + I(score > 2) + I(score > 5)"
    fit, b = fitted(linear(f"y ~ {right}", data))
    table = fit.marginal_effects()
    expected = {"I(age >= 65)": b["I(age >= 65)"], "pay": np.nan, "score": np.nan}
    expected["bonus"] = b["log(bonus + 1)"] * (1 / (data.bonus + 1)).mean()
    assert table["mean"].to_dict() == pytest.approx(expected, 1e-4, nan_ok=True)
    assert f"no slope in {(data.pay == 0).sum()} rows" in table.loc["pay", "note"]
    assert "steps" in table.loc["score", "note"] and not table.loc["bonus", "note"]
    paid = data[data.pay > 0]
    slope = b["np.sqrt(pay)"] * (0.5 / np.sqrt(paid.pay)).mean()
    assert fit.marginal_effects(paid).loc["pay", "mean"] == pytest.approx(slope, 1e-4)


def test_a_category_may_be_held_in_half_precision():
    fit, b = fitted(linear("y ~ C(age)", DATA.astype({"age": np.float16})))
    assert fit.marginal_effects().loc["age[61.0]", "mean"] == pytest.approx(b["C(age)[T.61.0]"])
