"""Computes gradients at given points, and compares them with finite differences."""

from collections.abc import Callable

import numpy as np

from seqpost._core import Array, Engine
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device, cpu

from .inner import InnerModel

# Gradients are taken in chunks of about this many numbers, which bounds their memory.
_CHUNK_VALUES = 1 << 22
# A chunk has at least this many draws, however many parameters there are.
_LEAST_CHUNK_DRAWS = 64
# Below this many parameters, differences cost less than compiling a gradient.
_MANY_PARAMETERS = 40

# A check of the gradient tries each parameter alone if there are no more than this many.
_MOST_SINGLE_PARAMETERS = 64
# Otherwise it tries this many random directions, each of which moves them all.
_RANDOM_DIRECTIONS = 8
# The better of these steps counts: a long one suffers from curvature, and a short one from rounding.
_DIFFERENCE_STEPS = (1e-4, 1e-6)
# A gradient whose relative error is above this is wrong.
_TOLERANCE = 1e-3


def is_worth_a_gradient(model: InnerModel) -> bool:
    """Returns whether the log posterior has a gradient that is worth the sampler's while."""
    return model.prior.dims >= _MANY_PARAMETERS and not model.why_no_gradient(True)


def prepare_gradients(
    model: InnerModel, engine: Engine, device: Device, with_prior: bool
) -> Callable[[], None] | None:
    """Prepares the engine to take gradients.

    If Python must compute a part of them, this returns the function that adds that part to the
    engine's gradient in the natural parameters. The engine's `compute_gradient` takes it as an argument.
    """
    bind = model.bind_posterior_gradient if with_prior else model.bind_gradient
    return bind(engine, device)


def gradient(model: InnerModel, theta: Floats, device: Device, with_prior: bool = False) -> Floats:
    """Returns the gradient in theta of the log likelihood, or of the log posterior, as (dims, n)."""
    reason = model.why_no_gradient(with_prior)
    if reason:
        raise InputError(f"{model.name} has no gradient: {reason}")
    dims, draws = theta.shape
    gradients = np.empty(theta.shape)
    chunk_draws = max(_CHUNK_VALUES // dims, _LEAST_CHUNK_DRAWS)
    for first in range(0, draws, chunk_draws):
        chunk = slice(first, first + chunk_draws)
        engine, _ = model.at(theta[:, chunk], device, "double")
        add_host_part = prepare_gradients(model, engine, device, with_prior)
        engine.compute_gradient(Array.current, model.size, add_host_part, with_prior)
        gradients[:, chunk] = engine.read(Array.gradient, 0, dims)[:, 0]
    return gradients


@np.errstate(all="ignore")
def gradient_errors(model: InnerModel, theta: Floats) -> dict[str, float]:
    """Compares the gradients of the "likelihood" and the "prior" with finite differences.

    The result has the relative error of each one that is wrong, and so is empty if both are right.
    """
    directions = _test_directions(model, len(theta))
    likelihood_gradient = gradient(model, theta, cpu())
    # The prior's gradient is found by subtracting the likelihood's, so it has that one's rounding.
    gradient_size = abs(directions.T) @ abs(likelihood_gradient)

    def log_likelihood(points: Floats) -> Floats:
        return model.log_likelihood(points, model.size, cpu(), "double")

    def log_prior(points: Floats) -> Floats:
        return model.prior.log_density(points, False)

    parts = {"likelihood": (log_likelihood, likelihood_gradient)}
    if not model.why_no_gradient(True):
        parts["prior"] = log_prior, gradient(model, theta, cpu(), True) - likelihood_gradient
    errors = {
        name: _relative_error(log_density, claimed, theta, directions, gradient_size)
        for name, (log_density, claimed) in parts.items()
    }
    return {name: error for name, error in errors.items() if error > _TOLERANCE}


def _test_directions(model: InnerModel, dims: int) -> Floats:
    """Returns the directions to difference along, as columns. A narrow prior shortens them."""
    rng = np.random.default_rng(0)
    if dims <= _MOST_SINGLE_PARAMETERS:
        directions = np.eye(dims)
    else:
        directions = rng.normal(size=(dims, _RANDOM_DIRECTIONS))
    upper, lower = np.quantile(model.prior.draw(64, rng), [0.75, 0.25], axis=1)
    widths = np.minimum(upper - lower, 1)
    return np.asarray(directions * widths[:, None] / np.linalg.norm(directions, axis=0))


def _relative_error(
    log_density: Callable[[Floats], Floats],
    claimed_gradient: Floats,
    theta: Floats,
    directions: Floats,
    gradient_size: Floats,
) -> float:
    """Returns the gradient's median error over the draws, in the direction where that is worst."""
    claimed = directions.T @ claimed_gradient

    def log_density_after(step: float) -> Floats:
        points = theta[:, None] + step * directions[..., None]
        return log_density(points.reshape(len(theta), -1)).reshape(claimed.shape)

    errors_by_step = []
    for step in _DIFFERENCE_STEPS:
        ahead, behind = log_density_after(step), log_density_after(-step)
        differenced = (ahead - behind) / (2 * step)
        rounding = 1e-11 * (1 + abs(ahead)) / step + 1e-9 * gradient_size
        error = abs(differenced - claimed) / (abs(differenced) + abs(claimed) + rounding)
        # Nothing can be checked where the difference is not finite. Elsewhere a NaN is wrong.
        errors_by_step.append(np.where(np.isfinite(differenced), np.nan_to_num(error, nan=1), 0))
    return float(np.median(np.min(errors_by_step, axis=0), axis=1).max())
