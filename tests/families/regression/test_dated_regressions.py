"""A column of dates is as good as an index, and no later row changes an earlier row's score."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.model import inner_model
from seqpost._results.agreement import require_agreement

SMALL = {"groups": 4, "particles": 128, "seed": 1, "threads": 1}
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"y": RNG.normal(size=70), "x": RNG.normal(5, 2, 70)})
MONTHS = pd.date_range("2000", periods=70, freq="MS")
DATED = DATA.set_axis(MONTHS)
STATED = {"coefficients": stats.norm(), "sigma": stats.halfnorm()}
SPELLINGS = {
    "dates": MONTHS,
    "zoned": MONTHS.tz_localize("Asia/Tokyo"),
    "periods": MONTHS.to_period("M"),
    "objects": MONTHS.date,
    "text": MONTHS.strftime("%Y-%m-%d"),
    "day first": MONTHS.strftime("%d/%m/%Y"),
}


def linear(formula, data, **options):
    return inner_model(sp.LinearRegression.from_formula(formula, data, **options))


def assert_same(actual, expected):
    np.testing.assert_allclose(actual.rows, expected.rows, 1e-12)
    assert actual.dates.equals(expected.dates)
    assert actual.prior.to_tree() == expected.prior.to_tree()


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ lag(y) + x"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_column_of_dates_is_the_index(formula, spelling):
    data, expected = DATA.assign(when=SPELLINGS[spelling]), linear(formula, DATED)
    assert_same(linear(formula, data.sample(frac=1, random_state=0)), expected)
    old = linear(formula, data[:60])
    for new in (data[59:], data[60:], DATED[55:]):
        assert_same(old.extended(new), expected)
    assert old.extended(data[60:61]).dates[-1] == MONTHS[60]
    with pytest.raises(sp.InputError, match="history has been revised"):
        old.extended(data[59:].assign(y=data.y + 0.2, x=data.x + 0.3))


def test_a_comparison_checks_a_column_of_dates():
    both = {str(k): linear("y ~ x", DATA.assign(date=MONTHS.shift(k))) for k in (0, 240)}
    with pytest.raises(sp.InputError, match="different dates"):
        require_agreement(both)


def test_weights_and_gaps_follow_their_rows():
    data = DATA.assign(date=MONTHS.where(DATA.index != 5), y=DATA.y.where(DATA.index != 5))
    weights = pd.Series(1 + np.arange(70) % 3)
    actual = linear("y ~ x", data[::-1], weights=weights, missing="drop")
    kept = MONTHS.delete(5)
    assert_same(actual, linear("y ~ x", DATED.loc[kept], weights=weights.drop(5).to_numpy()))


def test_a_cross_section_that_has_dates_is_undated():
    born = pd.Timestamp("1950") + pd.to_timedelta(RNG.choice(20_000, 70, replace=False), "D")
    assert linear("y ~ x", DATA.assign(date=MONTHS[np.arange(70) // 2])).dates is None
    assert linear("y ~ x", DATA.assign(born=born, seen=MONTHS)).dates is None
    assert linear("y ~ x", DATA.assign(id=MONTHS.strftime("%Y%m%d"))).dates is None
    assert linear("y ~ I(born.dt.year)", DATA.assign(born=born)).dates is None
    assert linear("y ~ I(date.dt.month)", DATA.assign(date=MONTHS)).dates.equals(MONTHS)


def test_a_loaded_fit_takes_a_file_and_sees_its_revision(tmp_path):
    data, path = DATA.assign(date=MONTHS), tmp_path / "rows.csv"
    fit = sp.sample(sp.LinearRegression.from_formula("y ~ x", data[:60]), **SMALL)
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    data[59:].to_csv(path, index=False)
    assert_same(inner_model(loaded.update(str(path)).model), linear("y ~ x", DATED))
    data[59:].assign(y=data.y + 0.2).to_csv(path, index=False)
    with pytest.raises(sp.InputError, match="history has been revised: 2004-12-01"):
        loaded.update(path)


@pytest.mark.parametrize("prior", [STATED, None])
@pytest.mark.parametrize(
    "right",
    ["scale(x)", "center(x)", "poly(x, 2)", "I(x - x.mean())", "lag(y) * I(x / np.std(x))"],
)
def test_a_term_learns_from_the_rows_that_scores_leave_out(right, prior):
    changed = DATED.assign(x=DATED.x * np.where(np.arange(70) < 50, 1, 30))
    model, other = (linear(f"y ~ {right}", data, prior=prior) for data in (DATED, changed))
    np.testing.assert_array_equal(model.rows[:49], other.rows[:49])
    assert model.prior.to_tree() == other.prior.to_tree() and model.scaled_rows() == 20
    assert any("formula takes" in note and "first 20" in note for note in model.notes())
    assert_same(linear(f"y ~ {right}", DATED[:40], prior=prior).extended(DATED), model)


def test_a_scale_is_that_of_the_first_dates_or_else_of_every_row():
    for data, seen in ((DATED[::-1], DATA.x[:20]), (DATA, DATA.x)):
        expected = (DATA.x - seen.mean()) / seen.std()
        np.testing.assert_allclose(linear("y ~ scale(x)", data).rows[:, -1], expected)


@pytest.mark.parametrize(
    ("formula", "seen"),
    [
        ("y ~ bs(x, df=4)", 0),
        ("y ~ I(x > x.quantile(0.75))", 0),
        ("y ~ 0 + center(x)", 0),
        ("y ~ I(x.rank())", 0),
        ("I(y / y.std()) ~ x", 70),
    ],
)
def test_a_term_that_needs_every_row_says_so(formula, seen):
    model = linear(formula, DATED, prior=STATED)
    np.testing.assert_array_equal(model.rows, linear(formula, DATA, prior=STATED).rows)
    assert any("every row" in note for note in model.notes()) and model.scaled_rows() == seen


def test_a_constant_is_not_learnt():
    assert not linear("y ~ I(x * np.pi / np.log(2))", DATED, prior=STATED).notes()


def test_a_dot_keeps_a_column_inside_an_offset_as_in_r():
    data = DATA.assign(y=np.arange(70) % 4, n=1 + np.arange(70) % 3)
    poisson = sp.PoissonRegression.from_formula
    assert poisson("y ~ . + offset(log(n))", data).parameter_names == ("Intercept", "x", "n")
    for model in (
        poisson("y ~ . - n + offset(log(n))", data),
        poisson("y ~ .", data, exposure="n"),
    ):
        assert model.parameter_names == ("Intercept", "x")
