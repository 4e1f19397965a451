"""A regression's table of coefficients, and its title."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from support import assert_within

RNG = np.random.default_rng(17)
DATA = pd.DataFrame({"dose": RNG.normal(size=24), "arm": ["drug", "placebo"] * 12})
DATA["score"] = 1 + 0.5 * DATA.dose + RNG.normal(size=24)
DATA["choice"] = RNG.choice(["bus", "car", "rail"], 24)
TINY = {"groups": 4, "particles": 64, "seed": 1}


@pytest.mark.parametrize("first_rows", [24, 22], ids=["fresh", "updated"])
def test_the_coefficients_are_those_of_the_conjugate_posterior(first_rows):
    """Under a normal-gamma prior each coefficient is Student's t. An update leaves weighted draws."""
    precision, shape, rate = 0.5, 3.0, 2.0
    x = np.column_stack([np.ones(24), DATA.dose, DATA.arm == "placebo"])
    covariance = np.linalg.inv(x.T @ x + precision * np.eye(3))
    mean = covariance @ x.T @ DATA.score
    shape_after = shape + 24 / 2
    rate_after = rate + DATA.score @ (DATA.score - x @ mean) / 2
    scale = np.sqrt(rate_after / shape_after * np.diag(covariance))
    exact = stats.t(2 * shape_after, mean, scale)

    prior = sp.NormalGamma(0, precision, shape, rate)
    model = sp.LinearRegression.from_formula("score ~ dose + arm", DATA[:first_rows], prior=prior)
    fit = sp.sample(model, groups=16, particles=1024, seed=1)
    if first_rows < len(DATA):
        fit = fit.update(DATA[first_rows:], overlap=0)
    table = fit.coefficients(level=0.8)

    assert list(table.index) == ["Intercept", "dose", "arm[T.placebo]"]
    assert list(table.columns) == ["mean", "sd", "nse", "lower", "upper"]
    assert_within(table["mean"], table["nse"], exact.mean(), 16, largest_nse=0.01)
    np.testing.assert_allclose(table["sd"], exact.std(), rtol=0.04)
    errors = fit.quantiles([0.1, 0.9]).loc[table.index]
    for end, chance in {"lower": 0.1, "upper": 0.9}.items():
        nse = errors[f"q{chance}_nse"]
        assert_within(table[end], nse, exact.ppf(chance), 16, largest_nse=0.02)


def test_a_multinomial_logit_has_a_coefficient_for_each_outcome_but_the_base():
    fit = sp.sample(sp.Logit.from_formula("choice ~ dose", DATA), **TINY)
    names = ["Intercept[car]", "dose[car]", "Intercept[rail]", "dose[rail]"]
    assert list(fit.coefficients().index) == names
    assert repr(fit).startswith("Multinomial logistic regression: choice ~ dose")


def test_cutpoints_are_no_coefficients_and_arrays_have_no_formula_in_the_title():
    model = sp.OrderedProbit(DATA[["dose"]], DATA.choice, outcomes=["bus", "car", "rail"])
    fit = sp.sample(model, **TINY)
    assert list(fit.coefficients().index) == ["dose"]
    assert repr(fit).splitlines()[0] == "Ordered probit regression"
