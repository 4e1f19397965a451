"""Holds a model's gradient to finite differences of its likelihood."""

import numpy as np


def differences(function, theta, step=1e-6):
    """Returns the function's central differences at each row of theta."""
    shifts = step * np.eye(theta.shape[1])
    return np.transpose([function(theta + s) - function(theta - s) for s in shifts]) / (2 * step)


def assert_gradient(model, theta, device="cpu", function=None):
    """Compares the gradient with differences of `function`, by default the model's own likelihood."""
    function = function or (lambda at: model.log_likelihood(at, precision="double"))
    expected = differences(function, theta)
    scale = np.abs(expected).max()
    np.testing.assert_allclose(model.gradient(theta, device=device), expected, 1e-5, 1e-6 * scale)


def near_prior(model, count=3):
    """Returns a few points near the prior's median, where differences are well behaved."""
    draws = model._inner.prior.draw(201, np.random.default_rng(1)).T
    centre = np.median(draws, axis=0)
    return centre + 0.2 * (draws[:count] - centre)
