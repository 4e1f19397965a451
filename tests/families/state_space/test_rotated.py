"""A large, dense and stationary system with gaps is filtered in other coordinates."""

import copy

import hidden_models as known
import numpy as np
import pytest
from seqpost._core import Array, CloudRow
from seqpost._native.hardware import cpu

STATES = 13
AT = {"rho": 0.9, "scale": 1}


def gapped(rows):
    rng = np.random.default_rng(0)
    return np.where(rng.random((rows, 3)) < 0.1, np.nan, rng.normal(size=(rows, 3)))


def exact(system, y):
    peer = known.by_statsmodels(system | {"transition": 0.9 * system["transition"]}, y)
    peer.tolerance = 0
    return peer.loglike()


def in_units(system, units):
    """The same law of the data, with each state multiplied by its unit."""
    return system | {
        "transition": units[:, None] * system["transition"] / units,
        "design": system["design"] / units,
        "state_cov": system["state_cov"] * np.outer(units, units),
        "state_intercept": system["state_intercept"] * units,
    }


@pytest.mark.slow
def test_the_likelihood_is_exact_over_several_launches_and_in_any_units():
    system, y = known.random_system(STATES, 3, 0), gapped(1100)
    model = known.scaled(in_units(system, np.geomspace(1e-7, 1e7, STATES)), y)
    assert model._inner.entry == "rotated"
    np.testing.assert_allclose(model.log_likelihood(AT), exact(system, y), 1e-10)


@pytest.mark.slow
def test_a_low_rank_a_constant_state_and_the_state_that_is_kept():
    system, y = known.random_system(STATES, 3, 1), gapped(40)
    loadings = system["transition"][:, :2]
    system["transition"] = loadings @ np.linalg.pinv(loadings)
    system["transition"][-1] = system["state_cov"][-1] = system["state_cov"][:, -1] = 0
    model = known.scaled(system, y)
    assert model._inner.entry == "rotated"
    np.testing.assert_allclose(model.log_likelihood(AT), exact(system, y), 1e-10)

    # A saved fit keeps the state, so it must be the plain filter's, on any device.
    kept, plain = [], copy.copy(model._inner)
    plain.entry = "traced"
    for inner in (model._inner, plain):
        engine, _ = inner.at(np.zeros((2, 1)), cpu(1), "double")
        engine.likelihood(Array.current, 0, len(y), CloudRow.log_likelihood)
        state = engine.read(Array.current, 2 + len(CloudRow), STATES + STATES**2).ravel()
        kept.append(np.append(state[:STATES], np.tril(state[STATES:].reshape(STATES, STATES))))
    np.testing.assert_allclose(*kept, atol=1e-9)
