"""A GPU shares the rows of a model with no state among threads."""

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._model.gradients import gradient
from support import counted

# Two slices of a gradient and a part of a third. The last slice of the likelihood is short too.
ROWS = 530
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), RNG.normal(size=ROWS)])
Y = 1.0 * (RNG.random(ROWS) < special.expit(X @ [0.3, -1]))
THETA = RNG.normal(size=(2, 70))


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """A card, or the CPU with its work laid out as a card's would be."""
    return counted(request.getfixturevalue("gpu") if request.param == "cuda" else "cpu")


def test_the_likelihood_and_the_gradient_have_their_closed_forms(device):
    model, chances = sp.Logit(X, Y)._inner, special.expit(X @ THETA)
    expected = stats.bernoulli.logpmf(Y[:, None], chances).sum(axis=0)
    np.testing.assert_allclose(model.log_likelihood(THETA, ROWS, device, "double"), expected, 1e-12)
    assert device.ledger.depth_by_threads == {17 * 128: 32}
    np.testing.assert_allclose(gradient(model, THETA, device), X.T @ (Y[:, None] - chances), 1e-9)
    assert device.ledger.depth_by_threads[3 * 128] == 256


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_the_likelihood_has_the_same_bits_with_too_many_particles_for_slices(device, precision):
    model = sp.Logit(X[:140], Y[:140])._inner
    sliced = model.log_likelihood(THETA, 140, device, precision)
    whole = model.log_likelihood(np.tile(THETA, 118), 140, device, precision)
    assert device.ledger.depth_by_threads == {5 * 128: 32, 8320: 140}
    np.testing.assert_array_equal(sliced, whole[:70])


@pytest.mark.slow
def test_slices_that_take_several_launches_give_the_same_bits():
    """These sizes are beyond the stand-in, so the CPU takes the card's launches."""
    rng = np.random.default_rng(1)
    model = sp.Logit(rng.normal(size=(1900, 128)), rng.random(1900) < 0.5)._inner
    theta = 0.1 * rng.normal(size=(128, 32_768))

    device = counted("cpu")
    few, many = (model.log_likelihood(theta[:, :n], 1900, device, "double") for n in (64, 8192))
    np.testing.assert_array_equal(few, many[:64])
    assert set(device.ledger.depth_by_threads) == {60 * 64, 32 * 8192, 28 * 8192}

    device = counted("cpu")
    few, many = (gradient(model, theta[:, :n], device) for n in (64, 32_768))
    np.testing.assert_array_equal(few, many[:, :64])
    assert set(device.ledger.depth_by_threads) == {8 * 64, 7 * 32_768, 32_768}
