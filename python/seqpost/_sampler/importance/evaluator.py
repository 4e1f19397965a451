"""Evaluates a posterior at the points that the optimizer chooses."""

from collections.abc import Callable

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats
from seqpost._model.gradients import is_worth_a_gradient, prepare_gradients
from seqpost._model.inner import CHUNK, InnerModel, add_host_prior
from seqpost._native.hardware import Device

from .optimizer import Gradient, LogDensity

# A gradient has a row for each parameter, so its points are taken about this many values at a time.
_GRADIENT_VALUES = 1 << 22


class Evaluator:
    """Evaluates a model in double precision, at (dims, n) points on the sampler's scale.

    The optimizer asks for another number of points at nearly every step, and a GPU is slow to open
    an engine. So this keeps one engine, and resizes it for each request.
    """

    def __init__(self, model: InnerModel, device: Device) -> None:
        self._model, self._device = model, device
        self._engine = model.engine(model.shape(1, 0, 1, "double"), device, 0, [])
        self._likelihood = model.bind(self._engine, device, 1, False)

    def log_prior_and_likelihood(self, theta: Floats, count: int) -> Floats:
        """Returns a row of log priors, and one of log likelihoods of `count` observations."""

        def evaluate() -> Floats:
            add_host_prior(self._model.prior, self._engine, Array.current)
            self._likelihood.evaluate(Array.current, [(0, count, CloudRow.log_likelihood)])
            return self._engine.read(Array.current, len(theta), 2)

        return self._in_chunks(theta, CHUNK, evaluate)

    def log_posterior(self, count: int) -> LogDensity:
        """Returns the unnormalised log posterior after `count` observations, as a function."""
        return lambda theta: self.log_prior_and_likelihood(theta, count).sum(axis=0)

    def gradient(self, count: int) -> Gradient | None:
        """Returns the log posterior's gradient, or None where differences should be taken."""
        model, engine = self._model, self._engine
        if count < model.size or not is_worth_a_gradient(model):
            return None
        add_host_gradient = prepare_gradients(model, engine, self._device, True)
        chunk = max(_GRADIENT_VALUES // model.prior.dims, 64)

        def evaluate() -> Floats:
            engine.compute_gradient(Array.current, model.size, add_host_gradient, True)
            return engine.read(Array.gradient, 0, model.prior.dims)

        def finite_gradient(theta: Floats) -> Floats:
            return np.nan_to_num(self._in_chunks(theta, chunk, evaluate), posinf=0, neginf=0)

        return finite_gradient

    def _in_chunks(self, theta: Floats, chunk: int, evaluate: Callable[[], Floats]) -> Floats:
        """Gives the engine `chunk` points at a time, and joins what `evaluate` reads from it."""
        parts = []
        for first in range(0, theta.shape[1], chunk):
            points = theta[:, None, first : first + chunk]
            self._engine.resize(points.shape[2])
            self._engine.write(Array.current, 0, points)
            self._engine.constrain(Array.current, True)
            parts.append(evaluate()[:, 0])
        return np.concatenate(parts, axis=1)
