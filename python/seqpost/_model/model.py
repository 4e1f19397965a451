"""What every model offers to users."""

import abc
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from seqpost._ground.errors import whole_number
from seqpost._ground.seeds import host_generator, resolve_seed, stream_key
from seqpost._ground.types import Floats
from seqpost._native.devices import choose_device
from seqpost._native.hardware import require_memory

from . import gradients
from .inner import CHUNK, InnerModel
from .parameters import as_drawn, theta_rows


class Model(abc.ABC):
    """A prior, data and a likelihood. Build one with a model class or `register_model`."""

    __module__ = "seqpost"

    _inner: InnerModel

    @abc.abstractmethod
    def __init__(self) -> None: ...

    @property
    def name(self) -> str:
        return self._inner.name

    @property
    def size(self) -> int:
        """The number of observations."""
        return self._inner.size

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the prior is on."""
        return self._inner.prior.names

    def __repr__(self) -> str:
        return f"<{self.name}: {self._inner.prior.dims} parameters, {self.size:,} observations>"

    def log_likelihood(
        self,
        theta: Any,
        *,
        device: str = "auto",
        threads: int | None = None,
        precision: str | None = None,
    ) -> Floats:
        """The log likelihood of the whole sample at each of n parameter vectors.

        `theta` is an (n, k) array on the sampler's scale, or a mapping or DataFrame of
        `parameter_names` on their natural scale. `fit.theta` gives a result by group and particle.
        Overflow gives minus infinity.
        """
        model = self._inner
        rows, where = (
            theta_rows(model.prior, theta),
            choose_device(device, threads, model.suits_gpu()),
        )
        found = model.log_likelihood(rows, self.size, where, model.resolve_precision(precision))
        return _as_given(found, theta)

    def gradient(self, theta: Any, *, device: str = "auto", threads: int | None = None) -> Floats:
        """The log likelihood's gradient on the sampler's scale, (n, k), at `theta` as above."""
        model = self._inner
        rows, where = (
            theta_rows(model.prior, theta),
            choose_device(device, threads, model.suits_gpu()),
        )
        return _as_given(gradients.gradient(model, rows, where).T, theta)

    def simulate(
        self, theta: Any, *, seed: int | None = None, size: int | None = None, device: str = "auto"
    ) -> Floats:
        """Draws a sample at each parameter vector: (n, size), or (n, size, k) for k outcomes a row.

        `theta` is as for `log_likelihood`. Regressors are the model's own; only a model without
        any takes a `size` above its own.
        """
        model = self._inner
        count = model.size if size is None else whole_number("size", size, 1)
        found = simulated(model, theta_rows(model.prior, theta), count, resolve_seed(seed), device)
        return _as_given(found, theta)

    def prior_draws(self, n: int, *, seed: int | None = None) -> pd.DataFrame:
        """Draws of the parameters from the prior, on their natural scale: a row for each."""
        prior = self._inner.prior
        theta = _from_the_prior(self._inner, n, resolve_seed(seed))
        natural = prior.named(prior.constrain(theta)[0])
        return pd.DataFrame(as_drawn(self._inner, natural))

    def prior_predictive(self, n: int, *, seed: int | None = None) -> Floats:
        """Samples that the prior expects, as from `simulate` at `prior_draws` with the same seed."""
        seed = resolve_seed(seed)
        _require_room_for(whole_number("n", n, 1), self.size)
        return self.simulate(_from_the_prior(self._inner, n, seed).T, seed=seed)


def _require_room_for(samples: int, size: int) -> None:
    require_memory(24 * samples * size, f"{samples:,} samples of {size:,} observations")


def _from_the_prior(model: InnerModel, n: int, seed: int) -> Floats:
    n = whole_number("n", n, 1)
    require_memory(64 * n * (len(model.prior.names) + 12), f"{n:,} draws from the prior")
    return model.prior.draw(n, host_generator(seed, "prior"))


def _as_given(values: Floats, theta: Any) -> Floats:
    is_grouped = isinstance(theta, np.ndarray) and theta.ndim == 3
    return values.reshape(*theta.shape[:2], *values.shape[1:]) if is_grouped else values


def simulated(model: InnerModel, theta: Floats, count: int, seed: int, device: str) -> Floats:
    _require_room_for(theta.shape[1], count * len(model.outcome_names()))
    draws = np.empty((theta.shape[1], count, len(model.outcome_names())))
    rows = model.past_rows()[:count] if count <= model.size else model.future_rows(count, None)
    where = choose_device(device, None, model.suits_gpu())
    for first in range(0, len(draws), CHUNK):
        key = stream_key(seed, "simulate", first)
        engine, _ = model.at(theta[:, first : first + CHUNK], where, "double", key)
        draws[first : first + CHUNK] = np.moveaxis(
            model.paths(engine, rows, 0, 0, key)[:, :, 0], 2, 0
        )
    return draws[..., 0] if draws.shape[2] == 1 else draws


Face = TypeVar("Face", bound=Model)


def inner_model(model: Model) -> InnerModel:
    return model._inner


def with_inner(model: Face, inner: InnerModel) -> Face:
    model._inner = inner
    return model
