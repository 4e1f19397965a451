"""Regressions from frames and formulas."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import seqpost as sp
import statsmodels.formula.api as smf
from scipy import stats
from seqpost._model.model import inner_model

RNG, SMALL = np.random.default_rng(1), {"groups": 4, "particles": 256, "seed": 1}
DATA = pd.DataFrame({"x": RNG.normal(size=60), "g": list("abc") * 20, "n": RNG.integers(1, 50, 60)})
DATA["y"] = RNG.poisson(DATA["n"] * np.exp(0.3 * DATA["x"]))
AT = {"Intercept": 0.1, "x": 0.3}
TRUTH = stats.poisson.logpmf(DATA["y"], DATA["n"] * np.exp(0.1 + 0.3 * DATA["x"])).sum()
SORTED = DATA.sort_values("x").assign(log_n=np.log(DATA["n"]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"offset": np.log(DATA["n"])}),
        ("y ~ x", {"offset": "log_n"}),
        ("y ~ x", {"exposure": "n"}),
        ("y ~ x", {"exposure": DATA["n"]}),
        ("y ~ x + offset(log(n))", {}),
        ("y ~ offset(np.log(n)) + x", {}),
    ],
)
def test_an_offset_follows_its_rows(formula, options):
    model = sp.PoissonRegression.from_formula(formula, SORTED, **options)
    assert model.log_likelihood(AT, precision="double") == pytest.approx([TRUTH])


def test_pandas_inputs_align_or_are_refused():
    X = DATA[["x"]].assign(Intercept=1.0)
    model = sp.PoissonRegression(X, SORTED["y"], offset=np.log(DATA["n"])[::-1])
    assert model.log_likelihood(AT, precision="double") == pytest.approx([TRUTH])
    with pytest.raises(sp.InputError, match="offset and the outcomes have different indexes"):
        sp.PoissonRegression(X, DATA["y"], offset=DATA["x"].set_axis(range(100, 160)))


def test_any_librarys_frame_gives_the_same_model():
    pl = pytest.importorskip("polars")

    def rows(data, **options):
        return inner_model(sp.LinearRegression.from_formula("y ~ x + g", data, **options)).rows

    columns = DATA.to_dict("list")
    for data in (DATA.convert_dtypes(), pl.DataFrame(columns), pa.table(columns)):
        np.testing.assert_array_equal(rows(data), rows(DATA))
    gappy = DATA.assign(g=DATA["g"].mask(DATA.index == 4), n=np.nan).convert_dtypes()
    np.testing.assert_array_equal(rows(gappy, missing="drop"), rows(DATA.drop(4)))


@pytest.mark.slow
def test_a_curve_in_the_year_survives_the_default_prior():
    data = pd.DataFrame({"year": np.arange(1980.0, 2021)})
    data["y"] = 0.05 * (data["year"] - 2000) ** 2 + np.random.default_rng(2).normal(size=41)
    fit = sp.sample(sp.LinearRegression.from_formula("y ~ year + I(year**2)", data), seed=1)
    peer, name = smf.ols("y ~ year + I(year**2)", data).fit(), "I(year ** 2)"
    assert abs(fit.moments().loc[name, "mean"] - peer.params[name]) < 0.1 * peer.bse[name]
    assert fit.warnings == []
    tight = sp.LinearRegression.from_formula("y ~ year + I(year**2)", data, prior=stats.norm(0, 1))
    assert any(
        "prior overrides the data" in w and name in w for w in sp.sample(tight, seed=1).warnings
    )


def test_lags(tmp_path):
    model = sp.LinearRegression.from_formula("x ~ lag(x) + lag(n, 2)", DATA[:50])
    x, n = DATA["x"].to_numpy(), DATA["n"].to_numpy()
    whole = np.column_stack([x[2:], np.ones(58), x[1:-1], n[:-2]])
    np.testing.assert_array_equal(inner_model(model).rows, whole[:48])
    sp.sample(model, **SMALL).save(tmp_path / "fit.nc")
    for new in (DATA, DATA[50:]):
        fit = sp.load(tmp_path / "fit.nc").update(new)
        np.testing.assert_array_equal(inner_model(fit.model).rows, whole)
    ahead, means = fit.forecast().loc[1], fit.moments()["mean"]
    assert abs(ahead["mean"] - means.iloc[:3] @ [1, x[-1], n[-2]]) < 8 * ahead["mean_nse"]


def test_a_loaded_fit_takes_the_users_own_frame_and_runs_no_code(tmp_path, monkeypatch):
    formula = "y ~ center(x) * C(g) + I(x**2) + np.log(n) + poly(n, 2) + offset(x / 9)"
    fit = sp.sample(sp.PoissonRegression.from_formula(formula, DATA[:50]), **SMALL)
    fit.save(tmp_path / "fit.nc")
    new = DATA[50:].drop(columns="y")
    expected, longer = fit.predict(new), fit.update(DATA[50:])
    monkeypatch.setattr("formulaic.model_matrix", None)
    loaded = sp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(new), expected)
    assert loaded.update(DATA[50:]).log_ml.value == pytest.approx(longer.log_ml.value)
    with pytest.raises(sp.InputError, match="categories are a, b, c"):
        loaded.predict(new.assign(g="z"))
