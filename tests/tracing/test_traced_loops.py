"""Long arrays stay loops. A model is compiled only if it gives NumPy's values, so that is checked too."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import seqpost as sp
from gradient_checks import assert_gradient, near_prior
from large_models import kalman
from scipy import special, stats
from seqpost._families.custom import step as steps

RNG = np.random.default_rng(0)
DENSE, SHIFT = RNG.normal(size=(6, 6)), np.eye(6, k=1)


@contextlib.contextmanager
def without_compiling():
    """A StepModel that is made inside has its source, but no kernel."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(steps.CompiledStep, "description", lambda model: None)
        patch.setattr(steps, "by_observation", lambda model, theta: theta)
        patch.setattr(steps, "first_disagreement", lambda *log_densities: None)
        yield


@pytest.mark.slow
def test_the_code_is_no_longer_for_more_states():
    with without_compiling():
        small = kalman(14)
    large = kalman(40)
    assert large.compiled
    assert len(large.source.splitlines()) == len(small.source.splitlines())
    assert len(large.source) < 1.2 * len(small.source)
    assert_gradient(large, near_prior(large))


@pytest.mark.slow
def test_loops_on_each_back_end(backend):
    model = kalman(8)
    at = near_prior(model)
    assert "add_product" in model.source
    np.testing.assert_allclose(
        model.log_likelihood(at, device=backend), model.log_likelihood(at), 1e-11
    )
    assert_gradient(model, at, backend)
    np.testing.assert_allclose(
        model.simulate(at, seed=1, device=backend), model.simulate(at, seed=1), 1e-9
    )


def algebra(a, v, y):
    spd = a @ a.mT + np.eye(6)
    sign, log_size = np.linalg.slogdet(a + DENSE)
    root = np.linalg.cholesky(spd)
    return [
        sign * log_size + np.linalg.det(spd) / 100,
        np.linalg.solve(a + DENSE, v[..., None] * y)[..., 0],
        np.linalg.inv(spd) * DENSE,
        root * DENSE,
        scipy.linalg.solve_triangular(root.mT, a) * DENSE,
        sp.MultivariateNormal(v, spd).logpdf(y * np.arange(6)),
    ]


def sums(a, v, y):
    return [
        np.einsum("ni,nij,nj->n", v, a, v) + np.einsum("...ii", a * a) + np.trace(a * y, 0, 1, 2),
        np.einsum("nij,jk->nki", a, DENSE) * DENSE + SHIFT @ (a * y) @ SHIFT.T * DENSE,
        np.einsum("nij,nij->ni", a, np.exp(a)) + np.dot(v, DENSE) ** 2,
        np.cumsum(a, axis=2) ** 2 + np.mean(a * y, axis=1, keepdims=True) ** 2,
        np.diff(a, axis=1) ** 2,
        np.kron(a[:, :2, :2], DENSE[None]) ** 2,
        special.logsumexp(a.reshape(-1, 36) * y, axis=1) + np.prod(1 + a / 5, axis=(1, 2)),
        np.where((a > 0.1) & (a.mT < y), np.sqrt(a - 0.1), a.max(axis=2)[..., None]),
        np.concatenate([a[:, ::2, [3, 1, 4, 0, 5, 5]], v[:, None] * y], axis=1) ** 3,
        (a * y)[:, int(y), :] ** 2 + np.exp(a)[:, 2, int(-y)][:, None],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("terms", [algebra, sums])
def test_each_operation_and_its_reverse(terms, monkeypatch):
    def step(p, state, y):
        parts = terms(p["a"], p["v"], y)
        return sum(part.reshape(len(part), -1).sum(axis=1) for part in parts), state

    monkeypatch.setattr(steps, "_MOST_UNROLLED_LINES", 0)
    prior = {"a": sp.Dist(stats.norm, 0, 0.3, shape=(6, 6)), "v": sp.Dist(stats.norm, shape=6)}
    model = sp.StepModel(prior, [1.0, 3.0], step)
    assert model.compiled
    assert_gradient(model, near_prior(model))


@pytest.mark.slow
def test_an_index_from_the_data_reads_one_element():
    def source(size):
        prior = {"s": stats.lognorm(1), "u": sp.Dist(stats.norm, 0, "s", shape=size)}
        model = sp.StepModel(
            prior,
            [0.3, 1],
            lambda p, s, y, x: (stats.norm(p["u"][:, int(x[0])]), s),
            exog=[[4], [-1]],
        )
        return model.source

    with without_compiling():
        small = source(50)
    assert len(source(3000).splitlines()) == len(small.splitlines())


@pytest.mark.slow
def test_qr_and_solve_in_a_cu_file(tmp_path, backend):
    (path := tmp_path / "squares.cu").write_text(
        """#include <seqpost/model.h>
        template <class T> struct Squares : sp::Stateless {
          T value;
          SP_FN explicit Squares(const sp::Parameters<T>& p) {
            T x[15], y[5];
            const auto a = sp::matrix(x + 0, 5, 3), b = sp::matrix(y + 0, 5, 1);
            sp::copy(a, sp::matrix(p, 5, 3));
            sp::copy(b, sp::matrix(p.from(15), 5, 1));
            sp::qr(a, b);
            sp::solve_upper(a.block(0, 0, 3, 3), b.block(0, 0, 3, 1));
            value = y[0] + 2 * y[1] + 3 * y[2] + y[3] * y[3] + y[4] * y[4];
          }
          SP_FN T observe(State&, const sp::Row<T>&) const { return value; }
        };
        SEQPOST_MODEL(squares, Squares<T>)"""
    )

    def plainly(theta):
        fits = [np.linalg.lstsq(row[:15].reshape(5, 3), row[15:], rcond=None) for row in theta]
        return np.array([fit[0] @ [1, 2, 3] + fit[1][0] for fit in fits])

    model = sp.register_model("squares", path, prior={"a": sp.Dist(stats.norm, shape=20)})([0.0])
    theta = np.random.default_rng(2).normal(size=(4, 20))
    np.testing.assert_allclose(model.log_likelihood(theta, device=backend), plainly(theta), 1e-10)
    assert_gradient(model, theta, backend, plainly)


def test_a_slow_compile_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SEQPOST_CACHE", str(tmp_path))
    monkeypatch.setattr("seqpost._native.compiler._PATIENCE", 0.01)
    sp.StepModel({"a": stats.norm()}, [1.0], lambda p, s, y: (-(p["a"] ** 2), s), name="mine")
    assert "compiling mine.cu" in capsys.readouterr().err


@pytest.mark.slow
def test_outputs_labels_and_array_functions():
    x = pd.DataFrame(RNG.normal(size=(30, 2)), columns=["age", "dose"])
    y = x @ [1, -1] + RNG.normal(size=30)

    def step(p, state, y, x):
        mean = p["b"] @ x
        return stats.norm(mean + 0 * p["c"].sum(axis=1)), state, {"mean": mean, "parts": p["b"] * x}

    size = {"groups": 4, "particles": 256, "seed": 1}
    prior = {"b": sp.Dist(stats.norm, shape=2), "c": sp.Dist(stats.norm, shape=2)}
    fit = sp.sample(
        sp.StepModel(prior, y, step, exog=x), functions={"odds": lambda p: np.exp(p["b"])}, **size
    )
    draws, states = fit.draws(), fit.states()
    assert "b[age]" in repr(fit) and "c[0]" in repr(fit) and "b[0]" in fit.moments().index
    np.testing.assert_allclose(draws["odds[1]"], np.exp(draws["b[1]"]))
    np.testing.assert_allclose(states["parts[1]"], x["dose"] * draws["b[1]"].mean(), 1e-2)
    np.testing.assert_allclose(states["mean"], states["parts[0]"] + states["parts[1]"])
    assert (states["mean_lower"] < states["mean"]).all() and fit.plot.states().axes

    prior["b"] = sp.Dist(stats.norm, labels=x.columns)
    named = sp.sample(sp.StepModel(prior, y, step, exog=x), **size)
    np.testing.assert_array_equal(named.draws()["b[dose]"], draws["b[1]"])
    assert list(named.to_datatree(4).posterior["b_dim_0"]) == ["age", "dose"]
