"""The core of the contract: what every model has. `abilities` has what only some of them do."""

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
# An array of parameters with this many elements or more is taken for group effects or latent states.
LONG_ARRAY = 17
# One with this many may hold the effects of a factor with few levels.
SHORT_ARRAY = 4
# A model whose particles each carry more numbers than this gets fewer particles by default.
_LARGE_STATE = 1024
# That smaller number of particles, in each group.
_PARTICLES_FOR_LARGE_STATE = 128

# For each array of parameters: the names of its elements, and the labels along each dimension.
Arrays = dict[str, tuple[tuple[str, ...], dict[str, list[Any]]]]
# Writes the whole sample's gradient at an engine's natural parameters to its `natural_gradient`.
HostGradient = Callable[[], None]


class Likelihood(Protocol):
    """A model's density, bound to an engine whose natural parameters are up to date."""

    # Whether Python computes it, and not a kernel.
    on_host: bool
    # How many of its values have been NaN so far.
    nan_count: int
    # Whether a search is choosing the points, so that an infinite density there is no error.
    is_searching: bool
    # For how many particles of each group `view` gives the distribution function. It may be none.
    cdf_particles: int

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        """For each (begin, end, row), writes those observations' log likelihood to the cloud's row."""

    def view(self, begin: int, end: int) -> None:
        """Writes each observation's log density and distribution function to the engine's arrays."""

    def advance(self, begin: int, end: int) -> None:
        """Moves the particles' states over observations that `view` has just evaluated."""


class InnerModel(abc.ABC):
    """What lies behind a public `Model`. Its members are no promise to users.

    A family must supply three attributes and four methods:

    - `name`, `size` and `prior`.
    - `bind`, which gives an engine the likelihood, and `bind_gradient`, which gives it the gradient.
      A model without a gradient says so in `why_no_gradient`, and is then never asked for one.
    - `outcome_names` and `paths`, which simulate data. A model that cannot raises in the first.

    `Compiled` has those four methods for a likelihood that is a .cu file, so most families derive
    from it. Every other member has a default that suits a plain model, which a family may override.
    For anything more, such as hidden states or updates, it inherits from a class in `abilities`.

    Parameters come in two forms. `theta` is an array of (dims, draws) on the sampler's scale, where
    they are unconstrained. `natural` has them on their own scale, as the prior names them.
    """

    name: str
    # The number of observations.
    size: int
    prior: Prior
    dates: pd.DatetimeIndex | None = None
    # Sets of blocks of parameters that can trade places without changing the posterior density.
    exchangeable: Exchangeable = ()
    # The names of the functions of interest that the model computes for each particle.
    functions: tuple[str, ...] = ()
    # The precision of a run that asks for none: "mixed" or "double".
    precision = "double"
    # Whether every run is in double precision, even one that asks for "mixed".
    is_double_only = False
    # Doubts about the data or the model, which every fit of it repeats.
    warnings: tuple[str, ...] = ()
    # For a parameter, the name that it takes from the user's labels, such as b[age] for b[0].
    renamed: Mapping[str, str] = {}
    # For a parameter, a label that is only printed.
    captions: Mapping[str, str] = {}
    # The most evaluations of one observation to spend on a requested error: a few minutes' worth.
    most_evaluations = 4 * 10**9
    # Whether the outcome is a return, so that a value at risk means something. None if unknown.
    is_return: bool | None = None
    # Whether the posterior needs a wide search for modes, however costly the likelihood is.
    is_hard = False
    # The most particles to forecast from, where each one's path is costly.
    most_paths: int | None = None

    # What every family supplies.

    @abc.abstractmethod
    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        """Gives the likelihood and its data to an engine with so many `particles` in each group.

        With `by_group`, a likelihood in Python is called for one group at a time, so that its bits
        do not depend on how the groups are shared out.
        """

    @abc.abstractmethod
    def bind_gradient(self, engine: _core.Engine, device: Device) -> HostGradient | None:
        """Gives the engine the kernel of the gradient, or returns a function that stands in for one."""

    @abc.abstractmethod
    def outcome_names(self) -> tuple[str, ...]:
        """Returns the names of what `paths` draws at each row, or raises if it cannot simulate."""

    @abc.abstractmethod
    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        """Simulates a path through `rows` for each particle, from after `done` observations.

        The result is (rows, outcomes, groups, particles). `step` and `key` choose the random numbers.
        """

    # What a family may override: its evaluation and its simulation.

    def bind_posterior_gradient(self, engine: _core.Engine, device: Device) -> HostGradient | None:
        """Is as `bind_gradient`, but the function also adds what Python computes of the prior's."""
        of_likelihood = self.bind_gradient(engine, device)
        if not self.prior.on_host:
            return of_likelihood

        def of_both() -> None:
            if of_likelihood:
                of_likelihood()
            self.prior.add_host_gradient(engine)

        return of_both

    def why_no_gradient(self, with_prior: bool) -> str:
        """Returns the reason why the likelihood, or if asked the prior, has no gradient, or else ""."""
        if with_prior and not self.prior.has_gradient:
            return "its prior is too costly to difference"
        return ""

    def states(self) -> int:
        """Returns how many numbers each particle carries from one observation to the next."""
        return 0

    def suits_gpu(self) -> GpuCheck:
        """Returns whether a GPU can run the model, or a function that tries it on a given one."""
        return False

    def past_rows(self) -> Floats:
        """Returns the rows through which `paths` simulates the sample again."""
        return np.empty((self.size, 0))

    def future_rows(self, count: int, exog: Any) -> Floats:
        """Returns the rows through which `paths` forecasts, given the user's future regressors."""
        if exog is not None:
            raise InputError(f"{self.name} takes no exog")
        return np.empty((count, 0))

    # What the sampler may assume.

    def has_one_peak(self) -> bool:
        """Returns whether the posterior is certain to have one mode, so that no search is needed."""
        return False

    def is_ordered(self) -> bool:
        """Returns whether the order of the observations means anything."""
        return True

    def has_fixed_past(self) -> bool:
        """Returns whether new rows leave the parameters, and the old rows' densities, as they were."""
        return True

    def local_rows(self, shortest: int = LONG_ARRAY) -> np.ndarray:
        """Returns a mask of the rows of theta in arrays at least this long, as group effects are."""
        shapes = self.prior.shapes
        long_arrays = {name for name in shapes if math.prod(shapes[name]) >= shortest}
        return np.array([name.rpartition("[")[0] in long_arrays for name in self.prior.theta_names])

    def effect_rows(self) -> np.ndarray:
        """Returns a mask of the rows of theta that are effects, which other parameters scale."""
        return np.isin(self.prior.theta_names, list(self.prior.effects))

    def has_curved_ridges(self) -> bool:
        """Says whether the data may tie the local parameters closely to their SDs, however few they are.

        The sampler works on a declared effect over its SD, so a known effect is a ridge between the two.
        """
        return bool(self.effect_rows().any() and self.local_rows().any())

    def usual_particles(self) -> int | None:
        """Returns the particles for each group, if the sampler's own number would cost too much."""
        return _PARTICLES_FOR_LARGE_STATE if self.states() > _LARGE_STATE else None

    def scaled_rows(self) -> int:
        """Returns how many first observations the prior has seen, because they set its scale."""
        return 0

    def require_sound(self) -> tuple[str, ...]:
        """Raises at a mistake that only an evaluation shows, and returns warnings of lesser ones."""
        if self.prior.fault:
            raise InputError(self.prior.fault)
        return ()

    # What a fit reports and saves.

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """Returns the parameters as `moments` shows them."""
        return {self.renamed.get(name, name): values for name, values in natural.items()}

    def observed(self) -> Floats | None:
        """Returns the outcomes as (size, k), with NaN for a missing one, or None if they are unknown."""
        return None

    def measure(self) -> Measure | None:
        """Returns what the likelihood is a density of, or None if the model does not show its data."""
        outcomes = self.observed()
        return None if outcomes is None else Measure(outcomes)

    def arrays(self) -> Arrays:
        """Returns the reported values that make up each array, with its dimensions and their labels."""
        return {}

    def notes(self) -> list[str]:
        """Returns what a reader of the summary should know of the defaults that were taken."""
        return []

    def checks(self, theta: Floats) -> list[Check]:
        """Returns the model's own diagnostics, from a few draws of the posterior."""
        return []

    def is_storable(self) -> bool:
        """Returns whether a file can hold the model whole, because it has no code of the user's."""
        return False

    # What follows from the above.

    def resolve_precision(self, precision: str | None) -> str:
        """Returns the precision that the user asked for if it can be had, or else the model's own."""
        if precision is not None:
            precision = one_of("precision", precision, ("mixed", "double"))
        return "double" if self.is_double_only else precision or self.precision

    def shape(self, groups: int, first_group: int, particles: int, precision: str) -> _core.Shape:
        """Returns the sizes of an engine that holds these groups of this model's particles."""
        sizes = (self.prior.dims, len(self.prior.names), self.states(), len(self.functions))
        return _core.Shape(groups, first_group, particles, *sizes, precision == "mixed")

    def engine(
        self, shape: _core.Shape, device: Device, key: int, order: list[int]
    ) -> _core.Engine:
        """Opens an engine with this model's prior. `order` has the pairs of rows to keep in order."""
        engine = open_engine(device, shape, key)
        engine.set_prior(*self.prior.native, order)
        return engine

    def at(
        self, theta: Floats, device: Device, precision: str, key: int = 0
    ) -> tuple[_core.Engine, Likelihood]:
        """Returns an engine that holds these draws as one group, and the likelihood bound to it."""
        draws = theta.shape[1]
        engine = self.engine(self.shape(1, 0, draws, precision), device, key, [])
        engine.write(_core.Array.current, 0, theta[:, None, :])
        engine.constrain(_core.Array.current, True)
        return engine, self.bind(engine, device, draws, False)

    def log_likelihood(self, theta: Floats, end: int, device: Device, precision: str) -> Floats:
        """Returns the log likelihood of the first `end` observations, at (dims, ...) parameters.

        It is minus infinity where it overflows or is NaN.
        """
        dims, row = len(theta), _core.CloudRow.log_likelihood
        draws = theta.reshape(dims, -1)
        values = np.empty(draws.shape[1])
        for first in range(0, len(values), CHUNK):
            chunk = slice(first, first + CHUNK)
            engine, likelihood = self.at(draws[:, chunk], device, precision)
            likelihood.evaluate(_core.Array.current, [(0, end, row)])
            values[chunk] = engine.read(_core.Array.current, dims + row, 1)
        return np.where(values < np.inf, values, -np.inf).reshape(theta.shape[1:])

    def natural(self, theta: Floats) -> dict[str, Floats]:
        """Returns the parameters on their natural scale, by name."""
        return self.prior.named(self.prior.constrain(theta)[0])
