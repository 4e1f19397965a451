"""Likelihoods in JAX, against closed forms and SciPy."""

import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.gradients import gradient
from seqpost._native.hardware import cpu
from support import assert_estimates, assert_mean

jax = pytest.importorskip("jax")
jnp = pytest.importorskip("jax.numpy")
norm = pytest.importorskip("jax.scipy.stats").norm
pytestmark = pytest.mark.slow
SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}

X = np.random.default_rng(0).normal(size=(12, 2))
Y = X @ [1, -0.5] + np.random.default_rng(1).normal(size=12)
PRIOR = {"b": sp.Dist(stats.norm, 0, 2, shape=2)}
COVARIANCE = np.eye(12) + 4 * X @ X.T


def log_ml_of(rows):
    return stats.multivariate_normal.logpdf(Y[rows], cov=COVARIANCE[np.ix_(rows, rows)])


def test_rows_give_log_ml_the_record_and_loo():
    fit = sp.sample(sp.JaxModel(PRIOR, lambda p: norm.logpdf(Y, X @ p["b"]), data=Y), **SMALL)
    rows = np.arange(12)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, log_ml_of(rows))
    assert_mean(fit, "b[0]", np.linalg.solve(X.T @ X + np.eye(2) / 4, X.T @ Y)[0])
    one_step = np.diff([0, *(log_ml_of(rows[:end]) for end in rows + 1)])
    np.testing.assert_allclose(fit.predictive["log_pl"], one_step, atol=0.1)
    left_out = sum(log_ml_of(rows) - log_ml_of(np.delete(rows, row)) for row in rows)
    assert_estimates(fit.loo().elpd, left_out)
    refit = fit.model._inner.without(rows < 5)
    np.testing.assert_allclose(gradient(refit, np.zeros((2, 1)), cpu())[:, 0], X[5:].T @ Y[5:])


def test_a_likelihood_in_one_sum_is_described_by_the_rows_of_its_data(tmp_path):
    model = sp.JaxModel(PRIOR, lambda p: norm.logpdf(Y, X @ p["b"]).sum(), data=Y)
    fit = sp.sample(model, **SMALL)
    assert "on 12 observations" in fit.method and "observation 1" not in str(fit)
    fit.save(tmp_path / "fit.nc")
    assert "on a sample taken whole" in sp.load(tmp_path / "fit.nc").method


def test_dated_data_make_it_a_time_series():
    dated = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)))
    fit = sp.sample(sp.JaxModel(PRIOR, lambda p: norm.logpdf(Y, X @ p["b"]), data=dated), **SMALL)
    with pytest.raises(sp.InputError, match="its rows have dates"):
        fit.loo()


def test_it_is_double_and_leaves_jax_and_the_model_as_they_were():
    y = np.array([1e8 + 0.25])
    model = sp.JaxModel({"m": stats.norm(1e8, 1)}, lambda p: norm.logpdf(y, p["m"]).sum())
    y[0] = 0
    assert model.log_likelihood({"m": 1e8})[0] == pytest.approx(stats.norm.logpdf(0.25), abs=1e-12)
    assert model.gradient([[1e8]])[0, 0] == pytest.approx(0.25)
    assert jnp.ones(1).dtype == np.float32


def test_other_numbers_of_draws_compile_nothing_and_a_copy_agrees(caplog):
    model = sp.JaxModel(PRIOR, lambda p: norm.logpdf(Y, X @ p["b"]))
    theta = np.random.default_rng(0).normal(size=(3000, 2))
    truth = stats.norm.logpdf(Y, theta @ X.T).sum(axis=1)
    with jax.log_compiles():
        model.log_likelihood(theta[:1025])
        assert "Compiling" in caplog.text
        caplog.clear()
        for count in (1, 33, 100, 700, 3000):
            np.testing.assert_allclose(model.log_likelihood(theta[:count]), truth[:count])
        assert "Compiling" not in caplog.text
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_allclose(copy.log_likelihood(theta[:5]), truth[:5])


def test_a_solve_that_fails_has_no_weight_and_is_counted():
    """y' = a y² from y = 1 gives 1 / (1 - a t), which blows up before t = 1 if a is above 1."""
    diffrax = pytest.importorskip("diffrax")

    def log_likelihood(p):
        term = diffrax.ODETerm(lambda t, y, a: a * y**2)
        steps = diffrax.PIDController(rtol=1e-8, atol=1e-8)
        end = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 1, 0.01, 1.0, p["a"], stepsize_controller=steps, max_steps=200
        ).ys[0]
        # A failed solve stops at a huge value, which would fit these data well.
        return norm.logpdf(0.1, 1 / end, 0.5)

    fit = sp.sample(sp.JaxModel({"a": stats.uniform(0, 2)}, log_likelihood), **SMALL)
    assert_estimates(fit.log_ml, np.log(np.diff(stats.norm.cdf([0, 1], 0.9, 0.5))[0] / 2))
    assert any("NaN" in warning for warning in fit.warnings)


def test_a_while_loop_is_differentiated_forwards():
    def log_likelihood(p):
        _, power = jax.lax.while_loop(
            lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * p["a"]), (0, 1.0)
        )
        return -power

    assert sp.JaxModel({"a": stats.norm()}, log_likelihood).gradient([[2.0]]) == pytest.approx(-12)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda p: jnp.ones((3, 2)) * p["b"], r"not shape \(3, 2\)"),
        (lambda p: None, "not a NoneType"),
        (lambda p: p["b"].astype(jnp.float32), "returned float32"),
        (lambda p: p["c"], "KeyError"),
        (lambda p: stats.norm.logpdf(p["b"]), "Tracer"),
        (lambda p: jnp.inf + p["b"], r"\+inf for observation 0"),
    ],
)
def test_a_faulty_function_is_named(function, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.JaxModel(PRIOR, function).log_likelihood([[0, 0]])


@pytest.mark.parametrize(
    ("extra", "build"),
    [
        ("jax", lambda: sp.JaxModel(PRIOR, sum)),
        ("numpyro", lambda: sp.from_numpyro(print)),
        ("pymc", lambda: sp.from_pymc(None)),
    ],
)
def test_a_missing_extra_names_its_command(extra, build, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(sp.InputError, match=rf"pip install 'seqpost\[{extra}\]'"):
        build()
