"""Newton's method on a model's log likelihood, which is far cheaper than a search for its peak."""

import itertools

import numpy as np
import pandas as pd


def newton_step(model, point, spacing=1e-3):
    """Returns the step from a Series of parameters towards the maximum, and the standard errors.

    The gradient and the Hessian are central differences.
    """
    size, axes = len(point), spacing * np.eye(len(point))
    signs = itertools.product((1, -1), repeat=2)
    moves = np.array([a * axes[:, None] + b * axes for a, b in signs]).reshape(-1, size)
    points = pd.DataFrame(point.to_numpy() + moves, columns=point.index)
    both_up, up_down, down_up, both_down = model.log_likelihood(points).reshape(4, size, size)
    gradient = np.diag(both_up - both_down) / (4 * spacing)
    hessian = (both_up + both_down - up_down - down_up) / (4 * spacing**2)
    covariance = np.linalg.inv(-hessian)
    return covariance @ gradient, np.sqrt(np.diag(covariance))
