"""Columns go by name and dated rows by date, in every kind of model."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._data.steps import step_of
from seqpost._model.model import inner_model

RNG, DATES = np.random.default_rng(0), pd.date_range("2000-01-01", periods=44, freq="QS")
X = pd.DataFrame(RNG.normal(size=(44, 2)), DATES, ["price", "promo"])
Y = 5 * X.price + RNG.normal(size=44)


def stepwise(y, x):
    prior = {"w": sp.Dist(stats.norm, 0, 10, shape=2)}
    return sp.StepModel(prior, y, lambda p, s, y, x: (stats.norm(p["w"] @ x, 1), s), exog=x)


KINDS = {
    "garch": lambda y, x: sp.GARCH(y, exog=x),
    "components": lambda y, x: sp.UnobservedComponents(y, exog=x),
    "markov": lambda y, x: sp.MarkovSwitching(y, exog=x),
    "traced": stepwise,
    "on numpy": stepwise,
    "regression": lambda y, x: sp.LinearRegression(x, y),
    "formula": lambda y, x: sp.LinearRegression.from_formula("y ~ price + promo", x.assign(y=y)),
}


@pytest.fixture(params=KINDS)
def kind(request, monkeypatch, recwarn):
    if request.param == "on numpy":
        monkeypatch.setenv("CXX", "no-such-compiler")
    return request.param


def test_future_rows(kind):
    model, future = inner_model(KINDS[kind](Y[:40], X[:40])), X[40:]
    swapped = future[["promo", "price"]]
    plain = [future.to_numpy()] * (kind != "formula")
    for given in (
        swapped,
        swapped[::-1],
        swapped.reset_index(),
        swapped.to_dict("list"),
        *plain,
    ):
        np.testing.assert_array_equal(model.future_rows(4, given)[:, -2:], future)
    np.testing.assert_array_equal(model.future_rows(1, swapped.iloc[0])[:, -2:], future[:1])
    with pytest.raises(sp.InputError, match=r"'promo'.*'Promo'"):
        model.future_rows(4, swapped.rename(columns={"promo": "Promo"}))
    with pytest.raises(sp.InputError, match="dated 2009-10-01"):
        model.future_rows(4, X[39:43])
    if kind not in ("regression", "formula"):
        with pytest.raises(sp.InputError, match="no row for the date 2010-04-01"):
            model.future_rows(3, future.drop(DATES[41]))


def test_new_rows(kind):
    model, x = inner_model(KINDS[kind](Y[:40], X[:40])), X[["promo", "price"]][:39:-1]

    def new(x):
        return {"regression": (x, Y[40:]), "formula": x.assign(y=Y)}.get(kind, (Y[40:], x))

    np.testing.assert_array_equal(model.extended(new(x)).rows[-6:, -2:], X[-6:])
    with pytest.raises(sp.InputError, match=r"'price'.*'prise'"):
        model.extended(new(x.rename(columns={"price": "prise"})))


def test_predict_takes_a_dict_or_one_row():
    data = X.assign(y=Y, g=["a", "b"] * 22)
    fit = sp.sample(sp.LinearRegression.from_formula("y ~ price + g", data), seed=1, groups=4)
    row, expected = data.iloc[3], fit.predict(data)["mean"].iloc[3]
    for given in (row, row.to_dict(), [row.to_dict()], {"g": ["b"], "price": [row.price]}):
        assert fit.predict(given)["mean"].tolist() == pytest.approx([expected])


INDEXES = {
    "quarters": pd.period_range("2000Q1", periods=44, freq="Q"),
    "month ends": pd.date_range("2000-01-01", periods=44, freq="MS") + pd.offsets.MonthEnd(),
    "weeks": pd.date_range("2000-01-07", periods=44, freq="7D"),
    "days": pd.date_range("2000-01-01", periods=44),
    "hours": pd.date_range("2000-01-01", periods=44, freq="60min"),
    "business days": pd.bdate_range("2000-01-03", periods=44),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_absent_period_is_a_missing_value_or_a_warning(name):
    whole = Y.set_axis(INDEXES[name]).mask(np.isin(range(44), [11, 12, 30]))
    expected, model = (
        inner_model(sp.UnobservedComponents(y, seasonal=5)) for y in (whole, whole.dropna())
    )
    start = inner_model(sp.UnobservedComponents(whole[:30].dropna(), seasonal=5))
    for same in (model, start.extended(whole[31:]), start.extended(whole.dropna())):
        np.testing.assert_array_equal(same.rows, expected.rows)
        assert same.dates.equals(expected.dates)
    assert "3 periods are absent" in model.warnings[0]
    told = any("3 periods are absent" in w for w in inner_model(sp.GARCH(whole.dropna())).warnings)
    assert told == (name != "business days")


def test_trading_days_and_hours_have_no_absent_periods(returns):
    hours = pd.date_range("2024-01-01", periods=2000, freq="60min")
    for dates in (returns.index, returns.index[:9], hours[(hours.hour > 8) & (hours.hour < 17)]):
        assert step_of(dates) is None
    last_days = returns.groupby(returns.index.to_period("M")).tail(1).index
    assert step_of(last_days) == ("month", 1) and step_of(last_days).absent(last_days).empty
