"""GARCH and the regressions, against arch, statsmodels, closed forms and published values."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
import statsmodels.api as sm
from exact_targets import conjugate
from scipy import special, stats
from statsmodels.miscmodels.tmodel import TLinearModel
from support import assert_estimates, assert_mean

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(150), RNG.normal(size=(150, 4))])
B = np.array([0.5, 0.8, -0.4, 0.0, 0.3])
SMALL = {"groups": 16, "particles": 512, "seed": 1}


def assert_likelihood(model, values, expected, device):
    named = dict(zip(model.parameter_names, values, strict=True))
    assert model.log_likelihood(named, device=device, precision="double") == pytest.approx(
        [expected], abs=1e-8
    )
    assert model.log_likelihood(named, device=device, precision="mixed") == pytest.approx(
        [expected], abs=5e-3
    )


@pytest.mark.parametrize("asymmetric", [False, True])
@pytest.mark.parametrize("errors", ["normal", "t"])
def test_garch_agrees_with_arch(backend, returns, errors, asymmetric):
    arch = pytest.importorskip("arch.univariate")
    y, mu = returns[:500].to_numpy(), 4e-4
    volatility = np.array([2e-6, 0.05, 0.07, 0.88] if asymmetric else [2e-6, 0.05, 0.88])
    shape = [6.5] if errors == "t" else []
    variances = arch.GARCH(1, int(asymmetric), 1).compute_variance(
        volatility, y - mu, np.zeros(500), np.mean((y - mu) ** 2), np.tile([0.0, 1.0], (500, 1))
    )
    expected = (arch.StudentsT() if shape else arch.Normal()).loglikelihood(
        shape, y - mu, variances
    )
    model = sp.GARCH(y, errors, asymmetric=asymmetric, initial_variance="sample")
    assert_likelihood(model, [mu, *volatility, *shape], expected, backend)


def test_regressions_agree_with_statsmodels(backend):
    rng = np.random.default_rng(1)
    y = X @ B + rng.normal(size=150)
    counts = rng.poisson(np.exp(X @ B))
    offset = rng.normal(0, 0.3, 150)
    classes, two = rng.integers(0, 4, 150), rng.normal(size=15)
    cases = [
        (sp.Logit(X, y > 0), 30 * B, -np.logaddexp(0, -np.sign(y) * (X @ B) * 30).sum()),
        (sp.Logit(X, y > 0), B, sm.Logit(y > 0, X).loglike(B)),
        (sp.Logit(X, classes), two, sm.MNLogit(classes, X).loglike(two)),
        (sp.LinearRegression(X, y), [*B, 1.7], sm.OLS(y, X).loglike(B, scale=1.7)),
        (
            sp.LinearRegression(X, y, errors="t"),
            [*B, 1.44, 4.5],
            TLinearModel(y, X).loglike(np.r_[B, 4.5, 1.2]),
        ),
        (
            sp.PoissonRegression(X, counts, offset=offset),
            B,
            sm.Poisson(counts, X, offset=offset).loglike(B),
        ),
        (
            sp.NegativeBinomialRegression(X, counts),
            [*B, 0.4],
            sm.NegativeBinomial(counts, X).loglike(np.r_[B, np.log(0.4)]),
        ),
    ]
    for model, values, expected in cases:
        assert_likelihood(model, values, expected, backend)


def test_many_columns(backend):
    rng = np.random.default_rng(2)
    wide, b, y = rng.normal(size=(40, 301)), rng.normal(0, 0.05, 301), rng.integers(0, 2, 40)
    assert_likelihood(
        sp.Logit(wide, y, stats.norm()), b, sm.Logit(y, wide, check_rank=False).loglike(b), backend
    )


def test_simulation_has_the_models_moments():
    def draws(model, values):
        theta = {
            name: np.full(4000, v) for name, v in zip(model.parameter_names, values, strict=True)
        }
        return model.simulate(theta, seed=1)[:, :5]

    def check(sample, mean, variance):
        assert (np.abs(sample.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / 4000)).all()
        np.testing.assert_allclose(sample.var(axis=0), variance, rtol=0.2)

    index, counts = X[:5] @ B, np.arange(150) % 3
    p, mean = special.expit(index), np.exp(index)
    check(draws(sp.Logit(X, counts > 0), B), p, p * (1 - p))
    p = special.softmax([0 * index, index, -index], axis=0)[2]
    check(draws(sp.Logit(X, counts), [*B, *-B]) == 2, p, p * (1 - p))
    check(draws(sp.PoissonRegression(X, counts), B), mean, mean)
    check(draws(sp.NegativeBinomialRegression(X, counts), [*B, 0.5]), mean, mean + 0.5 * mean**2)
    check(draws(sp.LinearRegression(X, counts, errors="t"), [*B, 4, 10]), index, np.full(5, 5.0))
    check(
        draws(sp.GARCH(counts[:9] / 100, "t"), [1e-3, 1e-5, 0.1, 0.8, 12]), 1e-3, np.full(5, 1e-4)
    )


def test_a_regressions_pit_is_the_student_predictive():
    y = X @ B + np.random.default_rng(3).normal(size=150)
    prior = sp.NormalGamma(np.zeros(5), np.ones(5), 3, 2)
    fit = sp.sample(sp.LinearRegression(X, y, prior), **SMALL)
    precision = np.eye(5) + X[:-1].T @ X[:-1]
    mean = np.linalg.solve(precision, X[:-1].T @ y[:-1])
    shape, rate = 3 + 149 / 2, 2 + (y[:-1] @ y[:-1] - mean @ precision @ mean) / 2
    scale = np.sqrt(rate / shape * (1 + X[-1] @ np.linalg.solve(precision, X[-1])))
    assert fit.predictive["pit"].iloc[-1] == pytest.approx(
        stats.t.cdf(y[-1], 2 * shape, X[-1] @ mean, scale), abs=0.005
    )


def test_unscaled_columns():
    scale = np.array([1, 1e9, 1e-7, 1, 1e3])
    shifted = X * scale + [0, 0, 0, 2020, 0]
    y = X @ B + np.random.default_rng(4).normal(size=150)
    target = conjugate(
        shifted, y, sp.NormalGamma(np.zeros(5), np.array([1e-7, 1, 1, 1, 1]) * scale**2, 3, 2)
    )
    fit = sp.sample(target.model, **SMALL)
    assert_estimates(fit.log_ml, target.log_ml)
    # The default prior follows the columns' units, so log ML does not depend on them.
    plain, raw = (sp.sample(sp.Logit(columns, y > 0), **SMALL).log_ml for columns in (X, shifted))
    assert_estimates(raw, plain.value, plain.nse)


def test_perfect_separation():
    x = np.linspace(-1, 1, 20)
    fit = sp.sample(sp.Logit(x, x > 0, stats.norm(0, 100)), **SMALL)
    grid, step = np.linspace(-600, 600, 240_001, retstep=True)
    density = np.exp(
        stats.norm.logpdf(grid, 0, 100) - np.logaddexp(0, -np.outer(grid, np.abs(x))).sum(axis=1)
    )
    assert_estimates(fit.log_ml, np.log(density.sum() * step))
    assert_mean(fit, "x0", grid @ density / density.sum())


FRAME = pd.DataFrame(
    {
        "x": X[:, 1],
        "g": np.resize(list("abc"), 150),
        "y": np.resize(["no", "yes", "yes", "no"], 150),
    }
)


def test_formulas_with_categories():
    model = sp.Logit.from_formula("y ~ x + g", FRAME)
    by_hand = np.column_stack([np.ones(150), FRAME["x"], FRAME["g"] == "b", FRAME["g"] == "c"])
    assert model.parameter_names == ("Intercept", "x", "g[T.b]", "g[T.c]")
    assert model.log_likelihood(B[:4]) == pytest.approx(
        [sm.Logit(FRAME["y"] == "yes", by_hand).loglike(B[:4])]
    )
    assert sp.Logit.from_formula("g ~ .", FRAME).parameter_names[-1] == "y[T.yes][c]"
    assert sp.LinearRegression.from_formula("np.exp(x) ~ g - 1", FRAME)._inner.rows[0, 0] == np.exp(
        X[0, 1]
    )


def with_cell(column, row, value):
    frame = FRAME.copy()
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: sp.Logit.from_formula("y ~ x", with_cell("x", 7, np.nan)),
            "'x' has a missing value .* position 7",
        ),
        (
            lambda: sp.Logit.from_formula("y ~ g", with_cell("g", 8, None)),
            "'g' has a missing value .* position 8",
        ),
        (
            lambda: sp.Logit.from_formula("y ~ x", with_cell("y", 9, None)),
            "'y' has a missing value .* position 9",
        ),
        (lambda: sp.Logit.from_formula("y ~ z", FRAME), "The columns are x, g"),
        (
            lambda: sp.Logit.from_formula("y ~ x + I(2 * x)", FRAME, prior=sp.GPrior()),
            r"'I\(2 \* x\)' is collinear with 'x'",
        ),
        (
            lambda: sp.Logit(FRAME[["x", "g"]], FRAME["y"]),
            "column 'g' of X has the non-numeric value 'a' at position 0",
        ),
        (lambda: sp.Logit(X[:3], [0, 0.5, 1]), "0.5 at position 1"),
        (lambda: sp.Logit(X[:4], [0, 1, 1, 99]), "99 at position 3"),
        (lambda: sp.Logit(X[:3], [0, 1, 2], outcomes=[0, 1]), "2 at position 2"),
        (lambda: sp.Logit(X, [0, 1]), "X has 150 rows, but y has 2"),
        (lambda: sp.Logit(FRAME[["x"]], FRAME["y"].rename(lambda i: i + 1)), "different indexes"),
        (lambda: sp.PoissonRegression(X[:3], [1, -2, 0]), "-2 at position 1"),
        (lambda: sp.NegativeBinomialRegression(X[:3], [1, 2, 0.5]), "0.5 at position 2"),
        (lambda: sp.LinearRegression(X, X[:, 1], {"slope": stats.norm()}), "the prior names slope"),
        (lambda: sp.LinearRegression(X, X[:, 1], sp.NormalGamma(0, -1, 1, 1)), "positive definite"),
        (lambda: sp.GARCH(X[:, 1], "t", prior={"nu": stats.gamma(2)}), "nu must keep it above 2"),
    ],
)
def test_bad_data_are_named(make, cause):
    with pytest.raises(sp.InputError, match=cause):
        make()
