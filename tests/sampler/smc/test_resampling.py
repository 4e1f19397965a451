import numpy as np
import pytest
import seqpost as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from seqpost._ground.settings import RESAMPLERS
from seqpost._native.devices import choose_device
from seqpost._sampler.smc.population import Batch, Population

MODEL = sp.PythonModel({"label": stats.norm()}, 1, lambda p, start, stop: p["label"])


def offspring(log_weights, resampler, seed=0, device="cpu"):
    """How many copies each particle gets. A particle's one parameter is its index."""
    groups, size = log_weights.shape
    population = Population(
        MODEL._inner,
        Batch(seed, 1, 0, groups, size),
        choose_device(device, 1),
        "double",
        False,
    )
    cloud = np.zeros((4, groups, size))
    cloud[0] = np.arange(groups * size).reshape(groups, size)
    population.restore(cloud, log_weights)
    population.resample(resampler, 0)
    cloud, after = population.dump()
    assert not after.any()
    assert (cloud[0] // size == np.arange(groups)[:, None]).all(), "a particle left its group"
    return np.bincount(cloud[0].astype(int).ravel(), minlength=groups * size).reshape(groups, size)


def check_bounds(log_weights, resampler, counts):
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    expected = weights / weights.sum(axis=1, keepdims=True) * weights.shape[1]
    assert not counts[weights == 0].any()
    if resampler == "residual":
        assert (counts >= np.floor(expected - 1e-5)).all()
    elif resampler != "multinomial":
        assert (np.abs(counts - expected) < (1 if resampler == "systematic" else 2) + 1e-5).all()


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    st.lists(st.floats(-40, 5) | st.sampled_from([-np.inf, 0.0, -1e30]), min_size=1, max_size=200),
    st.floats(-1e5, 1e5),
    st.sampled_from(RESAMPLERS),
    st.integers(0, 1000),
)
def test_copies_stay_within_each_schemes_bounds(logs, shift, resampler, seed):
    log_weights = np.array([[*logs, 0.0], [0.0, *logs]]) + shift
    check_bounds(log_weights, resampler, offspring(log_weights, resampler, seed))


@pytest.mark.parametrize("size", [2, 31, 65, 257, 1500])
def test_any_group_size_on_every_back_end(backend, size):
    log_weights = np.random.default_rng(size).normal(0, 2, (2, size))
    log_weights[0, 1::3] = -np.inf
    for resampler in RESAMPLERS:
        counts = offspring(log_weights, resampler, device=backend)
        check_bounds(log_weights, resampler, counts)
        np.testing.assert_array_equal(counts, offspring(log_weights, resampler))


@pytest.mark.parametrize("resampler", RESAMPLERS)
def test_expected_copies_are_proportional_to_weight(resampler):
    weights, groups = np.array([0.02, 0.31, 0.07, 0.15, 0.45]), 20_000
    counts = offspring(np.tile(np.log(weights), (groups, 1)), resampler)
    assert (
        np.abs(counts.mean(axis=0) - 5 * weights) < 4 * counts.std(axis=0) / np.sqrt(groups)
    ).all()
    if resampler == "multinomial":
        np.testing.assert_allclose(counts.var(axis=0), 5 * weights * (1 - weights), rtol=0.1)


@pytest.mark.parametrize("resampler", ["residual", "stratified", "systematic"])
def test_equal_weights_keep_every_particle(resampler):
    assert (offspring(np.full((3, 49), -7.3), resampler) == 1).all()
