"""PyMC models that JAX evaluates, against closed forms, and those that must stay with PyTensor."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from support import assert_estimates, assert_mean

jax = pytest.importorskip("jax")
pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pt = pytest.importorskip("pytensor.tensor")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_c")]

SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1, 0.4, 7.5, 6.0])


@pytest.fixture
def as_on_a_card(monkeypatch):
    monkeypatch.setattr("seqpost._families.custom.pymc.backend._is_jax_on_a_card", lambda: True)


def log_ml_of(y):
    """A normal-inverse-gamma prior makes the data a multivariate t."""
    return stats.multivariate_t.logpdf(y, shape=2 / 3 * (np.eye(len(y)) + 1), df=6)


def test_a_conjugate_model_is_fitted_saved_and_cross_validated(tmp_path):
    with pm.Model() as written:
        sd = pm.Deterministic("sd", pm.math.sqrt(pm.InverseGamma("variance", 3, 2)))
        mean = pm.Normal("mean", 0, sd)
        pm.Normal("first", mean, sd, observed=Y[:4].reshape(2, 2))
        pm.Normal("last", mean, sd, observed=Y[4:])
    model = sp.from_pymc(written, backend="jax")
    fit = sp.sample(model, **SMALL)
    assert (fit.model.backend, fit.model.size) == ("jax", 1) and fit.reliable
    assert list(fit.moments().index) == ["variance", "mean", "sd"]
    assert_estimates(fit.log_ml, log_ml_of(Y))
    assert_mean(fit, "mean", Y.sum() / 9)

    groups = np.array([0, 0, 1, 1, 2, 2, 3, 3])
    left_out = fit.loo(groups, threads=1)
    assert left_out.table["refitted"][3]
    assert_estimates(
        left_out.elpd, sum(log_ml_of(Y) - log_ml_of(Y[groups != g]) for g in range(4)), 0.02
    )

    # A cluster's worker gets the model in this way, and must record the same programs.
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    np.testing.assert_array_equal(copy.log_likelihood(fit.theta), model.log_likelihood(fit.theta))
    fit.save(tmp_path / "fit.nc")
    assert sp.load(tmp_path / "fit.nc", model=copy).log_ml == fit.log_ml


def test_a_logits_gradient_far_out(as_on_a_card):
    x, y = 200 * Y, Y > 0.5
    with pm.Model() as written:
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 10) * x, observed=y)
    model, b = sp.from_pymc(written), np.array([[0.001], [-20], [20]])
    assert model.backend == "jax"
    np.testing.assert_allclose(
        model.log_likelihood(b), special.log_expit(b * x * (2 * y - 1)).sum(axis=1), rtol=1e-12
    )
    np.testing.assert_allclose(model.gradient(b)[:, 0], (y - special.expit(b * x)) @ x, rtol=1e-10)


def test_a_potential_and_an_invalid_argument():
    with pm.Model() as written:
        sd = pm.Normal("sd", 1, 1)
        pm.Normal("y", 0, sd, observed=Y)
        pm.Potential("more", -(sd**2))
    model = sp.from_pymc(written, potentials="likelihood", backend="jax")
    right = [stats.norm.logpdf(Y, 0, 2).sum() - 4, -np.inf]
    np.testing.assert_allclose(model.log_likelihood([[2.0], [-2.0]]), right, rtol=1e-8)


class OnlyInPython(pytensor.graph.Op):
    """The identity."""

    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0])


def operation(in_jax):
    """Returns an operation that is the identity in PyTensor, and this function in JAX."""

    class TwoFaced(OnlyInPython, pytensor.link.jax.ops.JAXOp):
        pass

    return TwoFaced([pt.dscalar], [pt.dscalar], lambda x: (in_jax(x),))


def with_mean(of_parameter, y=Y):
    with pm.Model() as written:
        pm.Normal("y", of_parameter(pm.Normal("m")), 1, observed=y)
    return written


@pytest.mark.parametrize(
    ("mean", "cause"),
    [
        (lambda m: OnlyInPython()(m), "No JAX conversion"),
        (lambda m: operation(lambda x: x + 1e-4)(m), "log likelihood is .* in JAX, but"),
        (lambda m: operation(lambda x: x + jax.numpy.sqrt(0 * x))(m), "gradient in JAX is NaN"),
        (lambda m: m + pt.arange(9.0)[abs(m).astype(int)], "computes an index"),
        (lambda m: pytensor.raise_op.Assert("too far")(m, m < 50), "skip its check 'too far'"),
    ],
)
def test_what_jax_could_get_wrong_stays_with_pytensor(mean, cause, as_on_a_card):
    written = with_mean(mean)
    with pytest.raises(sp.InputError, match=cause):
        sp.from_pymc(written, backend="jax")
    model = sp.from_pymc(written)
    assert model.backend == "pytensor"
    assert model.log_likelihood([[0.5]]) == pytest.approx(stats.norm.logpdf(Y, 0.5).sum())


def test_a_constant_index_out_of_range_is_not_clamped():
    with pytest.raises(sp.InputError, match="IndexError"):
        sp.from_pymc(with_mean(lambda m: (m * Y)[np.arange(1, 9)]), backend="jax")


def test_a_difference_that_only_the_posterior_shows_withholds_the_nse():
    written = with_mean(operation(lambda x: x + 0.01 * (x > 15)), Y + 20)
    fit = sp.sample(sp.from_pymc(written, backend="jax"), **SMALL)
    assert not fit.reliable
    assert any("backend='pytensor'" in warning for warning in fit.warnings)


def test_on_a_cpu_jax_takes_a_large_sample_if_it_is_installed(monkeypatch):
    monkeypatch.setattr("seqpost._families.custom.pymc.backend.card_of_jax", lambda: None)
    small, large = (with_mean(abs, np.zeros(size)) for size in (499, 500))
    assert sp.from_pymc(small).backend == "pytensor"
    assert sp.from_pymc(large).backend == "jax"
    assert sp.from_pymc(large, backend="pytensor").backend == "pytensor"
    monkeypatch.setitem(sys.modules, "jax", None)
    assert sp.from_pymc(large).backend == "pytensor"
    with pytest.raises(sp.InputError, match=r"pip install 'seqpost\[jax\]'"):
        sp.from_pymc(large, backend="jax")


def test_an_unknown_backend_is_refused():
    with pytest.raises(sp.InputError, match=r"backend.*'numba'"):
        sp.from_pymc(with_mean(abs), backend="numba")


USERS_PROGRAM = """
import os, jax, pymc as pm, pytensor, seqpost as sp
pytensor.config.cxx = ""
with pm.Model() as model:
    pm.Normal("y", pm.Normal("m"), 1, observed=0.5)
flags = os.environ.get("XLA_FLAGS")
converted = sp.from_pymc(model, backend="jax")
assert jax.numpy.ones(1).dtype == "float32" and os.environ.get("XLA_FLAGS") == flags

# The user's own first use of the bridge turns double precision on, as it would have without seqpost.
x = pytensor.tensor.dscalar()
assert pytensor.function([x], x + 1, mode="JAX")(1e-12) == 1 + 1e-12
sp.from_pymc(model, backend="jax")
assert jax.numpy.ones(1).dtype == "float64"
"""


def test_jaxs_settings_are_the_users_own(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    subprocess.run([sys.executable, "-c", USERS_PROGRAM], check=True)
