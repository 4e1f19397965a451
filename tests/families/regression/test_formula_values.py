"""A formula computes what it says, live and loaded, and its lags follow time."""

import itertools

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._model.model import inner_model
from statsmodels.datasets import grunfeld
from support import assert_mean

TINY = {"groups": 2, "particles": 32, "seed": 1}
QUICK = sp.Settings.paper(stopping="fixed", steps=1, tempering="power", rss_threshold=0.01)
linear = sp.LinearRegression.from_formula


def rows(model):
    return inner_model(model).rows


def reloaded(model, folder):
    sp.sample(model, QUICK, **TINY).save(folder / "fit.nc")
    return sp.load(folder / "fit.nc")


# Each term, and its columns from float64 data `d`, where `s` is the sample.
TERMS = {
    "a": lambda d, s: [d.a],
    "I(a**2)": lambda d, s: [d.a**2],
    "I(a**11)": lambda d, s: [d.a**11],
    "I(a**-1)": lambda d, s: [1 / d.a],
    "I(a - b)": lambda d, s: [d.a - d.b],
    "{a * b * 100}": lambda d, s: [d.a * d.b * 100],
    "a:b": lambda d, s: [d.a * d.b],
    "np.square(b)": lambda d, s: [d.b**2],
    "log(a)": lambda d, s: [np.log(d.a)],
    "np.exp(u)": lambda d, s: [np.exp(d.u)],
    "I(u + v)": lambda d, s: [d.u + d.v],
    "I(u & v)": lambda d, s: [d.u * d.v],
    "I((a > 40) | (b > 90))": lambda d, s: [1.0 * ((d.a > 40) | (d.b > 90))],
    "I(b - b.mean())": lambda d, s: [d.b - s.b.mean()],
    "I(a / np.std(a))": lambda d, s: [d.a / s.a.std(ddof=0)],
    "I(b > b.median())": lambda d, s: [1.0 * (d.b > s.b.median())],
    "scale(b)": lambda d, s: [(d.b - s.b.mean()) / s.b.std()],
    "np.sqrt(`a b`)": lambda d, s: [d["a b"] ** 0.5],
    "g": lambda d, s: [1.0 * (d.g == "[3, 6)"), 1.0 * (d.g == "x]:[y")],
    "C(v)": lambda d, s: [d.v],
    "C(k, contr.sum)": lambda d, s: [1.0 * (d.k == j) - (d.k == 3) for j in (1, 2)],
    "C(k * 100, Treatment(200))": lambda d, s: [1.0 * (d.k == j) for j in (1, 3)],
}
NUMBERS = ["int8", "uint8", "int16", "int32", "int64", "uint64", "float16", "float32", "Int8"]


@pytest.mark.parametrize("seed", range(11))
def test_live_and_loaded_fits_build_the_float64_design(seed, tmp_path):
    """Over the seeds, each term is tried three times, with columns of random types."""
    rng = np.random.default_rng(seed)
    wide = pd.DataFrame(rng.integers(18, 120, (60, 3)), columns=["a", "b", "a b"], dtype=float)
    wide[["u", "v"]], wide["k"] = 1.0 * rng.integers(2, size=(60, 2)), np.arange(60.0) % 3 + 1
    wide["g"], wide["y"] = rng.permutation(["[0, 3)", "[3, 6)", "x]:[y"] * 20), rng.normal(size=60)
    kinds = {name: rng.choice(NUMBERS) for name in ("a", "b", "a b", "k")}
    kinds |= {name: rng.choice(["bool", "int8", "float32"]) for name in "uv"}
    narrow = wide.astype(kinds | {"g": rng.choice(["category", "object", "string"])})
    terms = list(TERMS)
    chosen = [terms[(2 * seed + place) % len(terms)] for place in (0, 1, 6, 7, 14, 15)]
    chosen.sort(key=lambda term: term == "a:b")  # An interaction's column comes last.
    model = linear(f"y - b ~ {' + '.join(chosen)}", narrow[:45])
    parts = itertools.chain(*(TERMS[term](wide, wide[:45]) for term in chosen))
    design = np.column_stack([wide.y - wide.b, np.ones(60), *parts])
    np.testing.assert_allclose(rows(model), design[:45], 1e-12)
    for fitted in (model, reloaded(model, tmp_path).model):
        np.testing.assert_allclose(inner_model(fitted).extended(narrow[45:]).rows, design, 1e-12)


RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(10, 2, 90), "z": RNG.normal(size=90), "g": list("abc") * 30})
DATA["y"] = 2 * DATA.x + RNG.normal(size=90)
MONTHS = pd.date_range("2000-01-01", periods=90, freq="MS")


@pytest.mark.parametrize(
    "term", ["poly(x, 3)", "bs(x, df=4)", "cr(x, df=3)", "C(g, contr.poly)", "."]
)
def test_a_basis_is_formulaics_and_survives_a_load(term, tmp_path):
    import formulaic

    model, inner = linear(f"y ~ {term}", DATA), DATA.sort_values("x")[5:20]
    theirs = formulaic.model_matrix(term, DATA.drop(columns="y"))
    assert model.parameter_names[:-1] == tuple(theirs.columns)
    actual = inner_model(reloaded(model, tmp_path).model).rows_for(inner, "data")[0]
    np.testing.assert_allclose(actual[:, 1:], theirs.loc[inner.index].to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("term", ["x.rank()", "np.cumsum(z)", "x.groupby(g).transform('mean')"])
def test_what_depends_on_other_rows_is_not_recomputed_on_new_ones(term):
    fit = sp.sample(linear(f"y ~ I({term})", DATA), QUICK, **TINY)
    assert len(fit.predict(DATA)) == 90
    with pytest.raises(sp.InputError, match="depends on other rows"):
        fit.predict(DATA[:5])


def test_a_loaded_formula_calls_nothing_unlisted(tmp_path):
    fit = reloaded(linear("y ~ I(x.apply(abs))", DATA), tmp_path)
    with pytest.raises(sp.InputError, match="without running code"):
        fit.predict(DATA)


def test_slips_of_the_pen_are_named():
    with pytest.raises(sp.InputError, match=r"write x \*\* 2"):
        linear("y ~ I(x^2)", DATA)
    assert "I(x**2)" in inner_model(linear("y ~ z + x**2", DATA)).warnings[0]
    spelt = DATA.assign(g=["Caf\u00e9", "cafe\u0301", "U.S.", "U.S", "x"] * 18)
    assert len(inner_model(linear("y ~ g", spelt)).warnings) == 2


def test_a_float32_columns_marginal_effect_is_its_coefficient():
    data = DATA.assign(x=np.float32(2003 + np.arange(90) % 7))
    fit = sp.sample(linear("y ~ x", data), seed=1, groups=8, particles=512)
    effect = fit.marginal_effects().loc["x"]
    assert_mean(fit, "x", effect["mean"], effect["nse"])


SHUFFLED = np.random.default_rng(1).permutation(90)
IN_TIME = {
    "a column": DATA.assign(date=MONTHS),
    "text": DATA.assign(date=[f"{t.month}/1/{t.year}" for t in MONTHS]),
    "an index": DATA.set_axis(MONTHS),
    "periods": DATA.set_axis(MONTHS.to_period("M")),
    "years": DATA.assign(year=range(1900, 1990)),
    "years and months": DATA.assign(year=MONTHS.year, month=MONTHS.month),
}
LAGGED = np.column_stack([DATA.y, np.ones(90), DATA.x.shift(), DATA.y.shift(2)])


@pytest.mark.parametrize("name", IN_TIME)
def test_a_lag_follows_time_and_stops_at_an_absent_period(name, tmp_path):
    data, text = IN_TIME[name], "y ~ lag(x) + lag(y, 2)"
    np.testing.assert_array_equal(rows(linear(text, data.iloc[SHUFFLED])), LAGGED[2:])
    model = inner_model(linear(text, data.drop(data.index[40])))
    np.testing.assert_array_equal(model.rows, np.delete(LAGGED, [0, 1, 40, 41, 42], 0))
    assert "Left out 2 of 89 rows" in model.warnings[0]
    loaded = inner_model(reloaded(linear(text, data[:60]), tmp_path).model)
    for new in (data, data[60:], data[50:][::-1], data[59:]):
        np.testing.assert_array_equal(loaded.extended(new).rows, LAGGED[2:])
    np.testing.assert_array_equal(loaded.future_rows(1, None)[0, 1:], LAGGED[60, 1:])
    with pytest.raises(sp.InputError, match="inside the sample"):
        loaded.future_rows(3, data[57:60])


PANEL = grunfeld.load_pandas().data
WITHIN = PANEL.assign(one=1, last=PANEL.groupby("firm").invest.shift()).dropna()


def as_set(table):
    return sorted(map(tuple, np.asarray(table)))


@pytest.mark.parametrize(
    ("data", "lag"),
    [
        (PANEL.set_index(["firm", "year"]), "lag(invest)"),
        (PANEL.set_index(["year", "firm"]).sort_index(), "lag(invest)"),
        (PANEL.sample(frac=1, random_state=1), "lag(invest)"),
        (PANEL.drop(columns="year"), 'lag(invest, by="firm")'),
    ],
)
def test_a_lag_stays_within_a_panels_unit(data, lag):
    actual = rows(linear(f"invest ~ {lag}", data))
    assert as_set(actual) == as_set(WITHIN[["invest", "one", "last"]])


def test_a_loaded_panel_takes_new_years_and_refuses_revised_ones(tmp_path):
    model = linear("invest ~ lag(invest)", PANEL[PANEL.year < 1950])
    loaded = inner_model(reloaded(model, tmp_path).model)
    for new in (PANEL, PANEL[PANEL.year >= 1950], PANEL[PANEL.year >= 1945]):
        assert as_set(loaded.extended(new).rows) == as_set(WITHIN[["invest", "one", "last"]])
    with pytest.raises(sp.InputError, match="revised"):
        loaded.extended(PANEL.assign(invest=PANEL.invest + 30 * (PANEL.year == 1940)))


def test_an_unclear_unit_is_asked_for():
    codes = pd.factorize(PANEL.firm)[0]
    two = PANEL.assign(plant=(codes + PANEL.year.astype(int)) % 11)
    with pytest.raises(sp.InputError, match=r'year repeats.*lag\(y, by="firm"\)'):
        linear("invest ~ lag(invest)", two)
    model = linear("invest ~ lag(invest)", PANEL.drop(columns="year"))
    assert 'by="firm"' in inner_model(model).warnings[0]


@pytest.mark.parametrize("kind", [sp.LinearRegression, sp.Logit])
def test_too_many_categories_are_refused_at_once(kind):
    data = pd.DataFrame({"id": [f"p{i}" for i in range(20_000)], "y": np.arange(20_000) % 2})
    with pytest.raises(sp.InputError, match=r"20,000 (categories|values).*limit is 2,000"):
        kind.from_formula("y ~ id" if kind is sp.LinearRegression else "id ~ y", data)
