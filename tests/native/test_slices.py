"""The rows of a model with no state are shared among threads."""

import dataclasses

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._model.gradients import gradient
from seqpost._native.hardware import cpu
from support import counted

# The last slice is short, of the gradient and of the likelihood.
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
    assert device.ledger.depth_by_threads[67 * 128] == 8


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_the_likelihood_has_the_same_bits_however_it_is_sliced(precision):
    model, device = sp.Logit(X, Y)._inner, counted("cpu")
    few, more, most = (
        model.log_likelihood(np.tile(THETA, copies), ROWS, device, precision)[:70]
        for copies in (1, 400, 2000)
    )
    np.testing.assert_array_equal(few, more)
    np.testing.assert_array_equal(few, most)
    assert {32, 64} < set(device.ledger.depth_by_threads.values())
    assert 17 * 128 in device.ledger.depth_by_threads


def grouped(rows, groups):
    """A traced model whose rows name their effects, in no order, and its gradient by hand."""
    rng = np.random.default_rng(2)
    # The last group has no rows.
    codes, y = rng.integers(groups - 1, size=rows), rng.normal(size=rows)

    def step(p, state, y, x):
        return stats.norm(p["mu"] + p["u"][:, int(x[0])], 1), state

    prior = {"mu": stats.norm(), "u": sp.Dist(stats.norm, shape=groups)}
    theta = rng.normal(size=(1 + groups, 70))
    errors = y[:, None] - theta[0] - theta[1 + codes]
    expected = np.vstack([errors.sum(axis=0), (codes == np.arange(groups)[:, None]) @ errors])
    return sp.StepModel(prior, y, step, exog=codes[:, None] + 0.0)._inner, theta, expected


def test_an_effects_gradient_is_the_sum_over_its_own_rows(device):
    model, theta, expected = grouped(203, 70)
    np.testing.assert_allclose(gradient(model, theta, device), expected, 1e-10, 1e-12)
    assert device.ledger.depth_by_threads[26 * 128] == 8


def test_a_cpus_slices_give_the_same_bits_on_any_number_of_threads():
    model, theta, expected = grouped(2500, 70)
    one, many = (dataclasses.replace(cpu(), threads=threads) for threads in (1, 8))
    np.testing.assert_allclose(gradient(model, theta, one), expected, 1e-10, 1e-10)
    np.testing.assert_array_equal(gradient(model, theta, one), gradient(model, theta, many))
    np.testing.assert_array_equal(
        *(model.log_likelihood(theta, 2500, on, "double") for on in (one, many))
    )


@pytest.mark.slow
def test_slices_that_take_several_launches_give_the_same_bits():
    """These sizes are beyond the stand-in, so the CPU takes the card's launches."""
    rng = np.random.default_rng(1)
    model = sp.Logit(rng.normal(size=(4500, 16)), rng.random(4500) < 0.5)._inner
    theta = 0.1 * rng.normal(size=(16, 16_384))

    for find, in_each in (
        (lambda *given: model.log_likelihood(given[0], 4500, given[1], "double"), 2),
        (lambda *given: gradient(model, *given), 3),
    ):
        one, several = counted("cpu"), counted("cpu")
        np.testing.assert_array_equal(find(theta[:, :64], one), find(theta, several)[..., :64])
        assert several.ledger.launches >= one.ledger.launches + in_each
