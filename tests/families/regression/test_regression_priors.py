"""A regression's default prior follows the data's units, and sees no later row of dated data."""

import math

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._model.model import inner_model
from support import assert_estimates, assert_within

RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"x": RNG.normal(3, 1, 100), "n": RNG.uniform(1, 5, 100)})
DATA = DATA.assign(near=DATA.x + 0.1 * RNG.exponential(size=100), y=DATA.x + RNG.normal(size=100))
DATA = DATA.assign(
    floored=DATA.y.clip(lower=3),
    time=np.exp(DATA.y),
    k=np.digitize(DATA.y, [2.5, 3.5]),
    yes=1 * (DATA.y > 3),
    late=1 * (DATA.index >= 70),
)
DATED = DATA.set_axis(pd.date_range("2000", periods=100, freq="MS"))
FAMILIES = {
    "linear": (sp.LinearRegression, "y", {}),
    "tobit": (sp.Tobit, "floored", {"lower": 3}),
    "survival": (sp.Survival, "time", {}),
    "poisson": (sp.PoissonRegression, "k", {"exposure": "n"}),
    "logit": (sp.Logit, "yes", {}),
    "ordered": (sp.OrderedLogit, "k", {}),
}
linear = sp.LinearRegression.from_formula


def build(family, data, right="x + near"):
    kind, outcome, options = FAMILIES[family]
    return kind.from_formula(f"{outcome} ~ {right}", data, **options)


def coefficients_prior(model):
    """The mean and the covariance, by name."""
    term = inner_model(model).prior.terms[0]
    root, names = np.linalg.inv(term.arguments["whitener"]), list(term.names)
    return pd.Series(term.arguments["mean"], names), pd.DataFrame(root @ root.T, names, names)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_order_of_undated_rows_and_of_columns_changes_no_prior(family):
    mean, covariance = coefficients_prior(build(family, DATA))
    other_mean, other = coefficients_prior(build(family, DATA[::-1], "near + x"))
    np.testing.assert_allclose(other_mean[mean.index], mean, 1e-9)
    np.testing.assert_allclose(other.loc[mean.index, mean.index], covariance, 1e-9)


@pytest.mark.parametrize("right", ["x + near", "x + late", "lag(x)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_dated_prior_sees_only_the_first_rows(family, right):
    short, whole, shuffled = (
        inner_model(build(family, data, right))
        for data in (DATED[:80], DATED, DATED.sample(frac=1, random_state=1))
    )
    assert short.prior.to_tree() == whole.prior.to_tree() == shuffled.prior.to_tree()
    assert whole.scaled_rows() == 71 if "late" in right else 20 <= whole.scaled_rows() < 40
    np.testing.assert_array_equal(shuffled.rows, whole.rows)


def assert_same_prior(one, other):
    assert one.notes() == other.notes()
    theta = one.prior.draw(4, np.random.default_rng(0))
    np.testing.assert_allclose(other.prior.draw(4, np.random.default_rng(0)), theta, 1e-9)


@pytest.mark.parametrize(("data", "size"), [(DATA, 60), (DATED, 60), (DATED, 15)])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_update_has_the_prior_of_a_fresh_fit(family, data, size):
    longer = inner_model(build(family, data[:size])).extended(data)
    assert_same_prior(longer, inner_model(build(family, data)))
    assert longer.has_fixed_past() == (data is DATED and size == 60)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x", {"prior": sp.GPrior(2)}),
        ("x + n", {"prior": {"x": stats.norm(), "sigma": stats.halfnorm()}}),
        ("x + (1 + x | k)", {"prior": {"sd(Intercept|k)": stats.expon()}, "weights": "yes"}),
    ],
)
def test_an_update_rescales_only_what_came_from_the_data(right, options):
    data = DATA.assign(k=DATA.index % 4)
    longer = inner_model(linear(f"y ~ {right}", data[:60], **options)).extended(data[60:])
    assert_same_prior(longer, inner_model(linear(f"y ~ {right}", data, **options)))


def test_a_loaded_fit_of_undated_rows_updates_to_the_fresh_log_ml(tmp_path):
    data, size = DATA.sort_values("x"), {"groups": 16, "particles": 256}
    sp.sample(linear("y ~ x", data[:20]), seed=1, **size).save(tmp_path / "fit.nc")
    updated = sp.load(tmp_path / "fit.nc").update(data).log_ml
    fresh = sp.sample(linear("y ~ x", data), seed=2, **size).log_ml
    nse = np.hypot(updated.nse, fresh.nse)
    assert nse < 0.02
    assert_within(updated.value, nse, fresh.value, 16, largest_nse=0.005)


def test_a_panels_prior_takes_whole_periods():
    panel = DATA.assign(firm=np.arange(100) % 7, year=2000 + np.arange(100) // 7)
    one, other = (
        linear("y ~ lag(y, by='firm')", data)
        for data in (panel, panel.sample(frac=1, random_state=2))
    )
    assert inner_model(one).scaled_rows() == inner_model(other).scaled_rows() == 21
    np.testing.assert_allclose(coefficients_prior(one)[1], coefficients_prior(other)[1])


def test_a_break_after_the_first_rows_is_not_shrunk():
    data = DATED.assign(y=50 * DATED.late + 0.1 * DATED.x)
    fit = sp.sample(linear("y ~ late", data), groups=4, particles=128, seed=1)
    means = data.groupby("late").y.mean()
    assert fit.moments().loc["late", "mean"] == pytest.approx(means[1] - means[0], abs=0.005)


@pytest.mark.parametrize(
    ("family", "column", "shift"), [("survival", "time", 1), ("poisson", "n", -1)]
)
def test_the_units_of_a_time_or_an_exposure_only_shift_the_intercept(family, column, shift):
    mean, covariance = coefficients_prior(build(family, DATA))
    seconds = DATA.assign(**{column: 86400 * DATA[column]})
    other_mean, other = coefficients_prior(build(family, seconds))
    np.testing.assert_allclose(other_mean - mean, [shift * np.log(86400), 0, 0], atol=1e-12)
    np.testing.assert_allclose(other, covariance)


@pytest.mark.parametrize("outcome", ["k", "yes"])
def test_an_ordered_models_log_ml_does_not_depend_on_a_columns_origin(outcome):
    """The truth is a sum over a grid, with the column centred and scaled."""
    data = DATA[:30]
    x, y, count = stats.zscore(data.x.to_numpy()), data[outcome].to_numpy(), data[outcome].max()
    grid = np.linspace(-7, 7, 71)
    slope, *cuts = np.meshgrid(*[grid] * (count + 1), indexing="ij", sparse=True)
    density = stats.norm.pdf(slope, 0, 2.5) * math.factorial(count) * 0.2 ** (count + 1)
    for cut in cuts:
        density = density * stats.norm.pdf(cut, 0, 5)
    ends = [-np.inf, *cuts, np.inf]
    for value, k in zip(x, y, strict=True):
        below, above = (special.expit(end - slope * value) for end in ends[k : k + 2])
        density = density * (above - below).clip(0)
    for origin in (0, 2015):
        model = sp.OrderedLogit.from_formula(f"{outcome} ~ x", data.assign(x=data.x + origin))
        fit = sp.sample(model, groups=16, particles=256, seed=1, threads=1)
        assert_estimates(fit.log_ml, np.log(density.sum()), 0.002, largest_nse=0.01)


@pytest.mark.parametrize(
    ("right", "columns", "origin", "slope"),
    [("x + n", ["x", "n"], 0, 0), ("x", ["x"], 1e4, 30), ("0 + C(late)", ["late"], -500, 0)],
)
def test_a_g_prior_gives_zellners_bayes_factor(right, columns, origin, slope):
    """The closed form for a flat intercept and a prior of 1 / sigma2, with Zellner's g equal to n."""
    data, n = DATA.assign(y=origin + DATA.y + slope * DATA.x), len(DATA)
    design = np.column_stack([np.ones(n), data[columns]])
    unexplained = np.linalg.lstsq(design, data.y, rcond=None)[1][0] / (n * data.y.var(ddof=0))
    truth = ((n - 1 - len(columns)) * np.log1p(n) - (n - 1) * np.log1p(n * unexplained)) / 2
    full, null = (
        sp.sample(
            linear(f"y ~ {text}", data, prior=sp.GPrior()), groups=16, particles=256, seed=seed
        )
        for seed, text in enumerate([right, "1"])
    )
    nse = np.hypot(full.log_ml.nse, null.log_ml.nse)
    assert nse < 0.02
    assert_within(full.log_ml.value - null.log_ml.value, nse, truth, 16, largest_nse=0.005)


@pytest.mark.parametrize(
    ("stored", "limit"),
    [
        (lambda y: y.astype(np.float32), 0.1),
        (lambda y: y.astype(np.float32), 0.7),
        (lambda y: y.astype(np.float16), 0.1),
        (lambda y: y.astype(np.float32).astype(float).round(9), 0.1),
        (lambda y: y.astype(np.float32), 100000.3),
        (lambda y: y + 0.1 + 0.2 - 0.3, 0.0),
        (lambda y: y, 1e9),
    ],
)
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_tobits_limit_allows_for_rounding_and_no_more(stored, limit, side):
    sign = 1 if side == "lower" else -1
    excess = np.where(DATA.yes, DATA.y - 2.9, 0)
    y = stored(pd.Series(limit + sign * excess))
    model = sp.Tobit(np.ones((100, 1)), y, **{side: limit})
    z = sign * (y.astype(float) - limit)
    truth = np.where(DATA.yes, stats.norm.logpdf(z), np.log(0.5)).sum()
    assert model.log_likelihood({"x0": limit, "sigma": 1}, precision="double")[0] == pytest.approx(
        truth
    )
    longer = inner_model(model).extended((np.ones((1, 1)), y[DATA.yes == 0][:1].to_numpy()), 0)
    assert longer.rows[-1, 0] == limit and longer.size == 101


def test_a_tobit_whose_pile_is_not_at_its_limit_is_refused():
    with pytest.raises(sp.InputError, match=r"pile up at 3\. If they are censored, give lower=3"):
        sp.Tobit.from_formula("floored ~ x", DATA)
