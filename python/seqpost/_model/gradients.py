"""Gradients at given points, and their comparison with finite differences."""

from collections.abc import Callable

import numpy as np

from seqpost._core import Array, Engine
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device, cpu

from .inner import InnerModel

_CHUNK_VALUES = 1 << 22
_DIRECTIONS, _STEPS, _TOLERANCE = 8, (1e-4, 1e-6), 1e-3
# Below this many parameters, differences cost less than compiling a gradient.
_MANY_PARAMETERS = 40


def is_worth_a_gradient(model: InnerModel) -> bool:
    """Whether the sampler may take gradients of the posterior."""
    return model.prior.dims >= _MANY_PARAMETERS and not model.why_no_gradient(True)


def ready_for_gradients(
    model: InnerModel, engine: Engine, device: Device, with_prior: bool
) -> Callable[[], None] | None:
    """Returns what adds the host's part to the engine's slopes, if the host has one."""
    of_likelihood, count = model.bind_gradient(engine, device), len(model.prior.names)
    of_prior = with_prior and model.prior.on_host

    def add() -> None:
        natural = engine.read(Array.natural, 0, count)
        slopes = of_likelihood(natural) if of_likelihood else engine.read(Array.slopes, 0, count)
        slopes = slopes + model.prior.host_slopes(natural) if of_prior else slopes
        engine.write(Array.slopes, 0, slopes)

    return add if of_prior or of_likelihood else None


def gradient(model: InnerModel, theta: Floats, device: Device, with_prior: bool = False) -> Floats:
    """Of the log likelihood or the log posterior, on the sampler's scale: (dims, n)."""
    if reason := model.why_no_gradient(with_prior):
        raise InputError(f"{model.name} has no gradient: {reason}")
    found, each = np.empty(theta.shape), max(_CHUNK_VALUES // len(theta), 64)
    for first in range(0, theta.shape[1], each):
        engine, _ = model.at(theta[:, first : first + each], device, "double")
        on_host = ready_for_gradients(model, engine, device, with_prior)
        engine.pull(Array.current, model.size, on_host, with_prior)
        found[:, first : first + each] = engine.read(Array.gradient, 0, len(theta))[:, 0]
    return found


@np.errstate(all="ignore")
def disagreements(model: InnerModel, theta: Floats) -> dict[str, float]:
    """The median relative error of each gradient that is wrong, along a few directions.

    A few parameters are each tried alone, and many all together.
    """
    dims, rng = len(theta), np.random.default_rng(0)
    ways = np.eye(dims) if dims <= 8 * _DIRECTIONS else rng.normal(size=(dims, _DIRECTIONS))
    draws = model.prior.draw(64, rng)
    widths = np.minimum(np.subtract(*np.quantile(draws, [0.75, 0.25], axis=1)), 1)
    ways = ways * widths[:, None] / np.linalg.norm(ways, axis=0)
    heights = {"likelihood": lambda x: model.log_likelihood(x, model.size, cpu(), "double")}
    slopes = {"likelihood": gradient(model, theta, cpu())}
    if not model.why_no_gradient(True):
        heights["prior"] = lambda x: model.prior.log_density(x, False)
        slopes["prior"] = gradient(model, theta, cpu(), True) - slopes["likelihood"]
    errors, whole = {}, abs(ways.T) @ abs(slopes["likelihood"])
    for name, height in heights.items():
        claimed, gaps = ways.T @ slopes[name], []
        for step in _STEPS:
            ends = [theta[:, None] + sign * step * ways[..., None] for sign in (1, -1)]
            up, down = (height(end.reshape(dims, -1)).reshape(claimed.shape) for end in ends)
            found = (up - down) / (2 * step)
            rounding = 1e-11 * (1 + abs(up)) / step + 1e-9 * whole
            gap = abs(found - claimed) / (abs(found) + abs(claimed) + rounding)
            gaps.append(np.where(np.isfinite(found), np.nan_to_num(gap, nan=1), 0))
        errors[name] = float(np.median(np.min(gaps, axis=0), axis=1).max())
    return {name: error for name, error in errors.items() if error > _TOLERANCE}
