"""The core of the model contract: what every model has. `abilities` has what only some do."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._ground.check import Check
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._native.devices import GpuCheck, open_engine
from seqpost._native.hardware import Device
from seqpost._priors.prior import Exchangeable, Prior

from .measure import Measure

# Direct evaluations take this many parameter vectors at a time, which bounds their memory.
CHUNK = 1 << 16
LONG_ARRAY = 17
_LARGE_STATE = 1024
Arrays = dict[str, tuple[tuple[str, ...], dict[str, list[Any]]]]
# From natural parameters to the whole sample's gradient in them.
HostGradient = Callable[[Floats], Floats]


class Likelihood(Protocol):
    """A model's density, bound to an engine whose natural parameters are up to date."""

    on_host: bool
    nan_count: int
    cdf_particles: int

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        """For each (begin, end, row), puts the sum over those observations in the row."""

    def view(self, begin: int, end: int) -> None:
        """Puts each observation's log density and distribution function in view."""

    def advance(self, begin: int, end: int) -> None:
        """Moves the particles' states over observations that are in view."""


class InnerModel(abc.ABC):
    """What lies behind a public `Model`. Its members are no promise to users."""

    name: str
    size: int
    prior: Prior
    dates: pd.DatetimeIndex | None = None
    exchangeable: Exchangeable = ()
    functions: tuple[str, ...] = ()
    precision = "double"
    warnings: tuple[str, ...] = ()
    # By parameter: the name that the user's labels give it, and a label that is only printed.
    renamed: Mapping[str, str] = {}
    captions: Mapping[str, str] = {}
    # The most evaluations of one observation to spend on a requested error: a few minutes' worth.
    most_evaluations = 4 * 10**9
    # Whether the outcome is a return, so that a value at risk means something. None if unknown.
    is_return: bool | None = None
    # Such a posterior gets a wide search, however dear the likelihood.
    is_hard = False
    # The most particles to forecast from, where each one's path is dear.
    most_paths: int | None = None

    # Evaluation.

    @abc.abstractmethod
    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood: ...

    @abc.abstractmethod
    def bind_gradient(self, engine: _core.Engine, device: Device) -> HostGradient | None:
        """Gives the engine the kernel of the likelihood's gradient, or returns what stands in for one."""

    def why_no_gradient(self, with_prior: bool) -> str:
        """Empty if the likelihood has one and, if asked, the prior too."""
        return "its prior is too costly to difference" * (
            with_prior and not self.prior.has_gradient
        )

    def states(self) -> int:
        return 0

    def suits_gpu(self) -> GpuCheck:
        return False

    def resolve_precision(self, precision: str | None) -> str:
        if precision is None:
            return self.precision
        return one_of("precision", precision, ("mixed", "double"))

    def shape(self, groups: int, first_group: int, particles: int, precision: str) -> _core.Shape:
        sizes = (self.prior.dims, len(self.prior.names), self.states(), len(self.functions))
        return _core.Shape(groups, first_group, particles, *sizes, precision == "mixed")

    def engine(
        self, shape: _core.Shape, device: Device, key: int, order: list[int]
    ) -> _core.Engine:
        engine = open_engine(device, shape, key)
        engine.set_prior(*self.prior.native, order)
        return engine

    def at(
        self, theta: Floats, device: Device, precision: str, key: int = 0
    ) -> tuple[_core.Engine, Likelihood]:
        """An engine that holds these (dims, n) parameters as one group."""
        shape = self.shape(1, 0, theta.shape[1], precision)
        engine = self.engine(shape, device, key, [])
        engine.write(_core.Array.current, 0, theta[:, None, :])
        engine.constrain(_core.Array.current, True)
        return engine, self.bind(engine, device, theta.shape[1], False)

    def log_likelihood(self, theta: Floats, end: int, device: Device, precision: str) -> Floats:
        """Of the first `end` observations, at (dims, ...) parameters."""
        flat, row = theta.reshape(len(theta), -1), _core.CloudRow.log_likelihood
        values = np.empty(flat.shape[1])
        for first in range(0, len(values), CHUNK):
            engine, likelihood = self.at(flat[:, first : first + CHUNK], device, precision)
            likelihood.evaluate(_core.Array.current, [(0, end, row)])
            values[first : first + CHUNK] = engine.read(_core.Array.current, len(theta) + row, 1)
        return np.where(values < np.inf, values, -np.inf).reshape(theta.shape[1:])

    # Simulation.

    @abc.abstractmethod
    def outcome_names(self) -> tuple[str, ...]:
        """Of what `paths` draws at each row. Raises where the model cannot simulate."""

    @abc.abstractmethod
    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        """A path for each particle through `rows`, from after `done` observations.

        The result is (rows, outcomes, groups, particles). `step` and `key` choose the random numbers.
        """

    def past_rows(self) -> Floats:
        return np.empty((self.size, 0))

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is not None:
            raise InputError(f"{self.name} takes no exog")
        return np.empty((count, 0))

    # What the sampler may assume.

    def has_one_peak(self) -> bool:
        """Whether that is certain, so that no search is needed."""
        return False

    def is_ordered(self) -> bool:
        """Whether the order of the observations means anything."""
        return True

    def has_fixed_past(self) -> bool:
        """Whether new rows leave the parameters, and the densities of the old rows, as they were."""
        return True

    def local_rows(self) -> np.ndarray:
        """Which rows of theta belong to a long array, as group effects and latent states do."""
        long = {name for name, shape in self.prior.shapes.items() if math.prod(shape) >= LONG_ARRAY}
        return np.array([name.rpartition("[")[0] in long for name in self.prior.theta_names])

    def usual_particles(self) -> int | None:
        """In each group, where the usual number would be too dear or too large."""
        return 128 if self.states() > _LARGE_STATE else None

    # What a fit reports.

    def natural(self, theta: Floats) -> dict[str, Floats]:
        return self.prior.named(self.prior.constrain(theta)[0])

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters as `moments` shows them."""
        return {self.renamed.get(name, name): values for name, values in natural.items()}

    def observed(self) -> Floats | None:
        """The outcomes, (size, k) with NaN for a missing one, where they are known."""
        return None

    def measure(self) -> Measure | None:
        """What the likelihood is a density of, or None where the model does not show its data."""
        outcomes = self.observed()
        return None if outcomes is None else Measure(outcomes)

    def arrays(self) -> Arrays:
        """The reported values that make up each array, with its dimensions' names and labels."""
        return {}

    def notes(self) -> list[str]:
        """What a reader of the summary should know of the defaults that were taken."""
        return []

    def require_sound(self) -> tuple[str, ...]:
        """Raises at a mistake that only an evaluation shows, and returns warnings of others."""
        if self.prior.fault:
            raise InputError(self.prior.fault)
        return ()

    def checks(self, theta: Floats) -> list[Check]:
        """The model's own diagnostics, from a few draws of the posterior."""
        return []


def add_host_prior(prior: Prior, engine: _core.Engine, cloud: _core.Array) -> None:
    """Completes the log prior of the cloud whose natural parameters the engine holds."""
    if prior.on_host:
        natural = engine.read(_core.Array.natural, 0, len(prior.names))
        row = prior.dims + _core.CloudRow.log_prior
        engine.write(cloud, row, engine.read(cloud, row, 1) + prior.host_log_density(natural))
