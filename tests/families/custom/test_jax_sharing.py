"""JAX reads the engine's particles through DLPack, or through copies where it is on another device."""

import dataclasses
import threading

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost import _core
from seqpost._core import Array, CloudRow
from seqpost._families.custom.jax import sharing
from seqpost._model.gradients import prepare_gradients
from seqpost._native.devices import choose_device
from seqpost._native.hardware import cpu

jax = pytest.importorskip("jax")
numpyro = pytest.importorskip("numpyro")
norm = pytest.importorskip("jax.scipy.stats").norm
pytestmark = pytest.mark.slow

Y = np.random.default_rng(0).normal(size=40)
SPANS = [(0, 30, CloudRow.log_likelihood), (30, 40, CloudRow.log_tail)]


def normal_mean():
    mean = numpyro.sample("mean", numpyro.distributions.Normal(1, 2))
    with numpyro.plate("row", len(Y)):
        numpyro.sample("y", numpyro.distributions.Normal(mean, 1), obs=Y)


def engine_at(model, theta, device):
    """Returns an engine that holds theta, which is (groups, particles), and its likelihood."""
    groups, particles = theta.shape
    engine = model.engine(model.shape(groups, 0, particles, "double"), device, 0, [])
    engine.write(Array.current, 0, theta[None])
    engine.constrain(Array.current, True)
    return engine, model.bind(engine, device, particles, True)


def bytes_carried_by_the_host(device, groups, particles):
    """Holds all that JAX gives the engine to SciPy's values, and counts the transfers on the way."""
    model, ledger = sp.from_numpyro(normal_mean)._inner, _core.Ledger()
    device = dataclasses.replace(device, ledger=ledger)
    theta = np.random.default_rng(1).normal(size=(groups, particles))
    engine, likelihood = engine_at(model, theta, device)
    before = ledger.bus_bytes
    model.prior.add_host_density(engine, Array.current)
    likelihood.evaluate(Array.current, SPANS)
    likelihood.view(35, 40)
    engine.compute_gradient(Array.current, 40, prepare_gradients(model, engine, device, True), True)
    carried = ledger.bus_bytes - before

    rows = stats.norm.logpdf(Y[:, None, None], theta)
    densities = [stats.norm.logpdf(theta, 1, 2), rows[:30].sum(axis=0), rows[30:].sum(axis=0)]
    np.testing.assert_allclose(engine.read(Array.current, 1, 3), densities, rtol=1e-12)
    np.testing.assert_allclose(engine.read(Array.densities, 0, 5), rows[35:], rtol=1e-12)
    slope = Y.sum() - 40 * theta - (theta - 1) / 4
    np.testing.assert_allclose(engine.read(Array.gradient, 0, 1)[0], slope, atol=1e-11)
    return carried


def test_on_one_device_the_host_carries_nothing():
    """There are more particles than are lent at once, in groups that the engine pads."""
    if sharing.card_of_jax() is not None:
        pytest.skip("JAX is on a card, where gpu-check counts this")
    assert bytes_carried_by_the_host(cpu(1), 7, 5000) == 0


def test_between_two_devices_the_particles_are_copied(emulator):
    assert bytes_carried_by_the_host(choose_device("cuda:1", 1), 3, 50) > 0


def test_only_particles_inside_the_prior_are_evaluated_or_counted():
    seen = []

    def log_likelihood(p):
        jax.debug.callback(seen.append, p["a"])
        return jax.numpy.log(p["a"])

    model = sp.JaxModel({"a": stats.norm()}, log_likelihood)._inner
    # The first tiles are all outside. The last begins with a NaN, which its padding repeats.
    theta = np.concatenate([np.full(1024, 9.0), [-1, 9, 2, -9, -3]])[None]
    is_outside = abs(theta) == 9
    engine, likelihood = engine_at(model, theta, cpu(1))
    engine.write(Array.current, 1, np.where(is_outside, -np.inf, 0)[None])
    seen.clear()
    likelihood.evaluate(Array.current, [(0, 1, CloudRow.log_likelihood)])
    jax.effects_barrier()
    assert set(map(float, seen)) == {-1, 2, -3}
    assert likelihood.nan_count == 2
    expected = np.where(theta == 2, np.log(2), -np.inf)
    np.testing.assert_allclose(engine.read(Array.current, 2, 1)[0], expected)


def test_a_fit_does_not_depend_on_how_its_groups_are_batched():
    model, size = sp.from_numpyro(normal_mean), {"groups": 6, "particles": 100, "seed": 1}
    design = sp.sample(model, sp.Settings.paper(), **size).design
    whole, batched = (sp.sample(model, design=design, batch_groups=n, **size) for n in (6, 1))
    assert whole.log_ml.value == batched.log_ml.value


def log_likelihoods_by_thread(model, theta, threads, monkeypatch):
    """Evaluates twice, since the first call shows the cost. Returns the threads of the second too."""
    monkeypatch.setattr(sharing, "_SECONDS_PER_THREAD", 1e-12)
    engine, likelihood = engine_at(model, theta, cpu(threads))
    seen, enter = set(), sharing.double_precision

    def enter_and_note():
        seen.add(threading.get_ident())
        return enter()

    likelihood.evaluate(Array.current, SPANS)
    monkeypatch.setattr(sharing, "double_precision", enter_and_note)
    likelihood.nan_count = 0
    engine.write(Array.current, 2, np.zeros((2, *theta.shape)))
    likelihood.evaluate(Array.current, SPANS)
    return engine.read(Array.current, 2, 2), likelihood.nan_count, seen.copy()


@pytest.mark.parametrize("shape", [(1, 700), (7, 5000)])
def test_threads_share_the_tiles_and_change_no_bit(shape, monkeypatch):
    model = sp.JaxModel({"sd": stats.norm(2)}, lambda p: norm.logpdf(Y, 0, p["sd"] ** 0.5))._inner
    theta = np.random.default_rng(1).normal(2, size=shape)
    alone, _, one = log_likelihoods_by_thread(model, theta, 1, monkeypatch)
    shared, nans, several = log_likelihoods_by_thread(model, theta, 3, monkeypatch)
    assert len(one) == 1 < len(several) <= 3
    np.testing.assert_array_equal(shared, alone)
    assert nans == np.count_nonzero(theta < 0)
    is_valid = theta > 0
    truth = stats.norm.logpdf(Y[:, None], 0, theta[is_valid] ** 0.5).sum(axis=0)
    np.testing.assert_allclose(shared.sum(axis=0)[is_valid], truth, rtol=1e-12)


def through_python(mean):
    return jax.pure_callback(np.asarray, mean, mean, vmap_method="expand_dims")


def through_lapack(mean):
    return mean * jax.numpy.linalg.cholesky(np.eye(4) + 0 * mean)[0, 0]


@pytest.mark.parametrize("through", [through_python, through_lapack])
def test_a_function_that_calls_outside_xla_gets_one_thread(through, monkeypatch):
    model = sp.JaxModel({"m": stats.norm()}, lambda p: norm.logpdf(Y, through(p["m"])))._inner
    theta = np.random.default_rng(1).normal(size=(2, 1000))
    values, _, threads = log_likelihoods_by_thread(model, theta, 3, monkeypatch)
    assert len(threads) == 1
    truth = stats.norm.logpdf(Y[:, None, None], theta).sum(axis=0)
    np.testing.assert_allclose(values.sum(axis=0), truth, rtol=1e-12)


def test_auto_puts_the_engine_where_jax_is(emulator, monkeypatch):
    monkeypatch.delenv("SEQPOST_DEVICE")
    model = sp.JaxModel({"m": stats.norm()}, lambda p: norm.logpdf(Y, p["m"]))._inner
    for location, ordinal in [((1, 0), None), ((2, 1), 1), (None, None)]:
        monkeypatch.setattr(sharing, "location_of_jax", lambda at=location: at)
        assert choose_device("auto", 1, model.suits_gpu()).ordinal == ordinal
        assert choose_device("cuda", 1, model.suits_gpu()).ordinal == 0
