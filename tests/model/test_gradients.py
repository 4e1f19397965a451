"""Gradients by every route, against closed forms and differences of plain NumPy."""

import numpy as np
import pytest
import seqpost as sp
from gradient_checks import assert_gradient, differences, near_prior
from scipy import special, stats
from seqpost._model.gradients import gradient
from seqpost._native.devices import choose_device

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(37), RNG.normal(size=(37, 2))])
COUNTS = RNG.poisson(2, 37)


def test_a_logit_has_its_closed_form_even_at_zero(backend):
    y, theta = 1.0 * (COUNTS > 1), np.vstack([np.zeros(3), RNG.normal(size=(2, 3))])
    expected = (y - special.expit(theta @ X.T)) @ X
    np.testing.assert_allclose(sp.Logit(X, y).gradient(theta, device=backend), expected, 1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda y: sp.LinearRegression(X, COUNTS, errors="t"),
        lambda y: sp.NegativeBinomialRegression(X, COUNTS),
        lambda y: sp.Logit(X, COUNTS % 3),
        lambda y: sp.GARCH(y, "t"),
        pytest.param(lambda y: sp.EGARCH(y, 2, 2), marks=pytest.mark.slow),
        pytest.param(lambda y: sp.GARCH(y, "skew_t", variance="aparch"), marks=pytest.mark.slow),
        pytest.param(lambda y: sp.MarkovSwitching(y), marks=pytest.mark.slow),
        pytest.param(lambda y: sp.UnobservedComponents(y), marks=pytest.mark.slow),
        pytest.param(lambda y: sp.StochasticVolatility(y), marks=pytest.mark.slow),
    ],
)
def test_built_in_models_need_no_change(make, returns):
    model = make(returns[:40])
    assert_gradient(model, near_prior(model))


def test_a_tape_through_a_long_state(returns, backend):
    y = returns[: 40 if backend == "cuda" else 5000].to_numpy()
    model = sp.GARCH(y, initial_variance=1e-4)
    assert_gradient(model, near_prior(model), backend)


@pytest.mark.slow
def test_a_traced_recursion_against_numpy(returns, backend):
    def step(p, state, y):
        variance, lag = state
        e = y - p["rho"] * lag
        following = p["omega"] + np.where(e < 0, 0.2, 0.1) * e**2 + p["beta"] * variance
        return stats.t.logpdf(e, 5, 0, np.sqrt(variance)), (following, y)

    def plainly(theta):
        p, total = dict(zip(prior, theta.T, strict=True)), 0
        state = (p["omega"] * 5, 0.0)
        for value in y:
            density, state = step(p, state, value)
            total += density
        return total

    y = 100 * returns[: 30 if backend == "cuda" else 2500].to_numpy()
    prior = {
        "rho": stats.norm(0, 0.1),
        "omega": stats.norm(0.2, 0.01),
        "beta": stats.norm(0.7, 0.01),
    }
    model = sp.StepModel(prior, y, step, lambda p: (p["omega"] * 5, 0.0))
    assert_gradient(model, near_prior(model), backend, plainly)


@pytest.mark.slow
def test_every_traced_function():
    def step(p, state, y):
        a, b = p["a"], p["b"]
        terms = [
            np.exp2(a),
            np.expm1(a),
            np.log1p(b),
            np.tanh(a),
            np.sin(a) * np.cos(b),
            np.arctan(a),
        ]
        terms += [special.expit(a), b**a, np.logaddexp(a, b), special.betaln(b, 2 + a), abs(a) / b]
        terms += [special.ndtr(a), special.log_ndtr(a - y), special.stdtr(3 * b, a), np.floor(b)]
        terms += [special.gammainc(b, 1 + a), special.gammaincc(2 * b, b), np.maximum(a, b)]
        # The branch that is not taken is NaN, and so is its derivative.
        return sum(terms) + np.where(b < 0, np.sqrt(-b), np.log(b)), state

    model = sp.StepModel(
        {"a": stats.norm(0.3, 0.1), "b": stats.lognorm(0.2, scale=1.4)}, [0.5, 2.0], step
    )
    assert model.compiled
    assert_gradient(model, near_prior(model))


PRIOR = {
    "a": stats.t(4, 1, 2),
    "b": stats.laplace(0.3),
    "c": stats.lognorm(0.5),
    "d": stats.gamma(3),
    "e": stats.invgamma(4),
    "f": stats.beta(2, 3),
    "g": stats.truncnorm(-1, 2),
    "h": stats.fisk(3),
    "m": stats.multivariate_normal(np.arange(6), np.eye(6) + 0.5),
    "w": stats.dirichlet([2, 3, 4]),
    "R": sp.LKJ(4, 2),
    "S": stats.invwishart(6, np.eye(3) + 0.3),
    "W": stats.wishart(5, np.eye(2) + 0.2),
    "u": sp.Dist(stats.norm, "a", "c", shape=2),
    "k": sp.Dist(stats.gamma, "d"),
    "v": sp.Dist(stats.multivariate_normal, "a", "R", scale="c", shape=(2, 4)),
    "B": sp.Dist(stats.matrix_normal, 0.5, "S", "W"),
}


def test_the_prior_and_its_transforms(backend):
    names = sp.PythonModel(PRIOR, 1, print).parameter_names
    weights = dict(zip(names, np.sin(np.arange(len(names)) + 1), strict=True))
    model = sp.PythonModel(
        PRIOR,
        1,
        lambda p, *_: sum(weight * p[name] ** 2 for name, weight in weights.items()),
        gradient=lambda p: {name: 2 * weight * p[name] for name, weight in weights.items()},
    )
    theta, inner = near_prior(model), model._inner
    assert_gradient(model, theta, backend)
    actual = gradient(inner, theta.T, choose_device(backend, None), True).T - model.gradient(theta)
    expected = differences(lambda at: inner.prior.log_density(at.T, False), theta)
    np.testing.assert_allclose(actual, expected, 1e-5, 1e-6)


def test_check_model_finds_a_wrong_python_gradient():
    def model(factor):
        return sp.PythonModel(
            {"b": sp.Dist(stats.norm, shape=3), "s": stats.lognorm(0.3)},
            1,
            lambda p, *_: -0.5 * (p["b"] ** 2).sum(axis=1) / p["s"],
            gradient=lambda p: {
                "b": -p["b"] / p["s"][:, None],
                "s": factor * (p["b"] ** 2).sum(axis=1) / p["s"] ** 2,
            },
        )

    assert "agrees with finite differences" in repr(right := sp.check_model(model(0.5))) and right
    assert "gradient of the likelihood differs" in sp.check_model(model(0.6)).problems[0]


@pytest.mark.slow
def test_without_a_gradient_the_reason_is_given(tmp_path):
    with pytest.raises(sp.InputError, match="no gradient="):
        sp.PythonModel({"a": stats.norm()}, 1, print).gradient([[0.0]])
    (path := tmp_path / "raw.cu").write_text(
        """#include <seqpost/model.h>
        template <class T> struct Raw : sp::Stateless {
          T a;
          SP_FN explicit Raw(const sp::Parameters<T>& p) : a(p[0]) { a.part[0] *= 1; }
          SP_FN T observe(State&, const sp::Row<T>& row) const { return -sp::square(row[0] - a); }
        };
        SEQPOST_MODEL(raw, Raw<T>)"""
    )
    model = sp.register_model("raw", path, prior={"a": stats.norm()})([1.0])
    assert model.log_likelihood([[3.0]]) == [-4] and sp.check_model(model)
    with pytest.raises(sp.InputError, match="cannot be compiled with derivatives"):
        model.gradient([[3.0]])
