"""Lets the engine work with a likelihood that Python computes.

The engine still owns the particles. Their parameters are read out of it, the model's functions are
called on them, and the log densities are written back where a kernel would have put them.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from seqpost import _core
from seqpost._ground.errors import InputError
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model.inner import Arrays, HostGradient, InnerModel, Likelihood
from seqpost._model.measure import Measure
from seqpost._model.parameters import arrays_of
from seqpost._native.hardware import Device
from seqpost._priors.names import by_element
from seqpost._results.loo.ability import LeavesOut

from .leaving_out import DATED, why_in_time

# From (parameters, start, stop) to a value for each particle and each of those observations.
ByObservation = Callable[[Mapping[str, Floats], int, int], Any]

# One call is asked for at most this many values, so that memory does not grow with the sample.
_VALUES_PER_CALL = 1 << 21
# But it always gets at least this many particles, so that vectorising still pays.
_LEAST_PARTICLES_PER_CALL = 64


class InPython(InnerModel, LeavesOut):
    """A model made of Python functions, which have the forms that `PythonModel` describes."""

    is_double_only = True

    log_density: ByObservation
    cdf: ByObservation | None = None
    simulate: Callable[..., Any] | None = None
    gradient: Callable[..., Any] | None = None
    data: Floats | None = None
    # Whether the data are known to be the observations that the densities are of.
    covers_data = True
    # Whether dates index those data, even if none were given as `dates`.
    has_dated_data = False
    # In a refit for cross-validation, a mask of the observations that count.
    is_kept: np.ndarray | None = None

    def observed(self) -> Floats | None:
        return self.data

    def measure(self) -> Measure | None:
        return None if self.data is None else Measure(self.data, is_covered=self.covers_data)

    def arrays(self) -> Arrays:
        return arrays_of(self)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        return HostLikelihood(self, engine, particles, by_group)

    def _call(self, function: str, natural: Floats, start: int, stop: int, *more: Any) -> Floats:
        """Calls the function of this name, and names that call in any error."""
        parameters = self.prior.named(np.ascontiguousarray(natural))
        try:
            with np.errstate(all="ignore"):  # Far-out draws overflow as a matter of course.
                values = getattr(self, function)(parameters, start, stop, *more)
                return np.asarray(values, dtype=float)
        except Exception as error:
            raise InputError(
                f"{function}(parameters, {start}, {stop}) raised {type(error).__name__}: {error}"
            ) from error

    def call_by_observation(self, function: str, natural: Floats, start: int, stop: int) -> Floats:
        """Calls "log_density" or "cdf", and returns (particles, observations)."""
        values = self._call(function, natural, start, stop)
        shape = (natural.shape[1], stop - start)
        if self.size == 1 and values.shape == shape[:1]:
            return values[:, None]
        if values.shape != shape:
            raise InputError(
                f"{function}(parameters, {start}, {stop}) returned shape {values.shape}, not {shape}: "
                "a row for each particle and a column for each observation"
            )
        return values if self.is_kept is None else np.where(self.is_kept[start:stop], values, 0)

    # Cross-validation.

    def why_in_time(self) -> str:
        """Goes by the dates alone, since nothing shows whether a function reads earlier outcomes."""
        return DATED if self.has_dated_data else why_in_time(self, has_state=False)

    def without(self, taken: Floats) -> InnerModel:
        smaller = copy.copy(self)
        smaller.is_kept = taken == 0
        smaller.gradient = None  # The user's is that of the whole sample.
        return smaller

    # The gradient.

    def effect_rows(self) -> np.ndarray:
        """Takes long arrays for effects if there is anything else, since the code may scale them."""
        in_long = self.local_rows()
        return np.asarray(super().effect_rows() | (in_long & ~in_long.all()))

    def why_no_gradient(self, with_prior: bool) -> str:
        if self.gradient is None:
            return "it runs in Python, and was given no gradient="
        return super().why_no_gradient(with_prior)

    def bind_gradient(self, engine: _core.Engine, device: Device) -> HostGradient:
        def write_gradient() -> None:
            natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
            engine.write(_core.Array.natural_gradient, 0, self.likelihood_gradient(natural))

        return write_gradient

    def likelihood_gradient(self, natural: Floats) -> Floats:
        """Returns the gradient in the natural parameters, which are (names, groups, particles).

        Each group has its own call, so that batching cannot change the bits of a matrix product.
        """
        assert self.gradient
        gradient = np.zeros(natural.shape)
        names = self.prior.names
        for group in range(natural.shape[1]):
            try:
                with np.errstate(all="ignore"):
                    by_name = self.gradient(self.prior.named(natural[:, group].copy()))
                derivatives = by_element(by_name, self.prior.shapes)
                for row, name in enumerate(names):
                    gradient[row, group] = derivatives.get(name, 0)
            except Exception as error:
                raise InputError(
                    f"gradient(parameters) must return a dict of arrays shaped like the parameters, "
                    f"but there was a {type(error).__name__}: {error}"
                ) from error
            unknown = derivatives.keys() - {*names, *self.prior.shapes}
            if unknown:
                raise InputError(
                    f"gradient(parameters) names {', '.join(sorted(unknown))}, which the prior does not"
                )
        return gradient

    # Simulation.

    def outcome_names(self) -> tuple[str, ...]:
        if self.simulate is None:
            raise InputError(
                f"{self.name} cannot simulate: give the PythonModel a simulate function"
            )
        # Only a trial shows how many outcomes the function draws.
        rng = np.random.default_rng(0)
        natural = self.prior.constrain(self.prior.draw(2, rng))[0]
        count = self.draw(natural, self.past_rows()[:1], 0, rng).shape[2]
        return tuple(map(str, range(count))) if count > 1 else ("y",)

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
        draws = self.draw(natural.reshape(len(natural), -1), rows, done, host_generator(key, step))
        return np.moveaxis(draws, 0, 2).reshape(*draws.shape[1:], *natural.shape[1:])

    def draw(self, natural: Floats, rows: Floats, done: int, rng: np.random.Generator) -> Floats:
        """Simulates the rows that follow `done` observations, as (particles, rows, outcomes)."""
        shape = (natural.shape[1], len(rows))
        stop = done + len(rows)
        draws = self._call("simulate", natural, done, stop, rng)
        if draws.shape[:2] != shape or draws.ndim > 3:
            raise InputError(
                f"simulate(parameters, {done}, {stop}, rng) returned shape {draws.shape}, not {shape}"
            )
        return draws.reshape(*shape, -1)


class HostLikelihood:
    """The `Likelihood` of an `InPython` model. Particles outside the prior are never evaluated.

    With `by_group`, no call spans two groups, so batching cannot change the bits of a matrix product.
    """

    on_host = True

    def __init__(
        self, model: InPython, engine: _core.Engine, particles: int, by_group: bool
    ) -> None:
        self._model = model
        self._engine = engine
        self._by_group = by_group
        self.nan_count = 0
        # A climb may end on a single point where the density is infinite or undefined. No draw
        # would land there, so while this is set such a point is only impossible.
        self.is_searching = False
        self.cdf_particles = particles if model.cdf else 0

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        # The spans follow each other, and so do their rows, so one call serves them all.
        begin, _, first_row = spans[0]
        _, end, _ = spans[-1]
        natural, is_inside = self._read_particles(cloud)
        sums = np.full((len(spans), is_inside.size), -np.inf)
        for chosen in self.chunks(is_inside, end - begin):
            sums[:, chosen] = self.sums(natural[:, chosen], [span[:2] for span in spans])
        row = self._model.prior.dims + first_row
        self._engine.write(cloud, row, sums.reshape(-1, *is_inside.shape))

    def view(self, begin: int, end: int) -> None:
        model = self._model
        natural, is_inside = self._read_particles(_core.Array.current)
        log_densities = np.full((end - begin, is_inside.size), -np.inf)
        cdf = np.zeros_like(log_densities)
        for chosen in self.chunks(is_inside, end - begin):
            log_densities[:, chosen] = self._log_densities(natural[:, chosen], begin, end).T
            if model.cdf:
                cdf[:, chosen] = model.call_by_observation("cdf", natural[:, chosen], begin, end).T
        self._engine.write(_core.Array.densities, 0, log_densities.reshape(-1, *is_inside.shape))
        if model.cdf:
            self._engine.write(_core.Array.cdf, 0, cdf.reshape(-1, *is_inside.shape))

    def advance(self, begin: int, end: int) -> None:
        """Does nothing, since a Python model keeps no state in the engine."""

    def _read_particles(self, cloud: _core.Array) -> tuple[Floats, np.ndarray]:
        """Returns the natural parameters, flat, and by group which particles the prior allows."""
        prior = self._model.prior
        natural = self._engine.read(_core.Array.natural, 0, len(prior.names))
        log_prior = self._engine.read(cloud, prior.dims + _core.CloudRow.log_prior, 1)[0]
        return natural.reshape(len(natural), -1), log_prior > -np.inf

    def chunks(self, is_inside: np.ndarray, observations: int) -> Iterator[np.ndarray]:
        """Yields the flat indices of the particles for each call."""
        per_call = max(_VALUES_PER_CALL // observations, _LEAST_PARTICLES_PER_CALL)
        groups = is_inside if self._by_group else is_inside.reshape(1, -1)
        for number, group in enumerate(groups):
            indices = np.flatnonzero(group) + number * len(group)
            for first in range(0, len(indices), per_call):
                yield indices[first : first + per_call]

    def sums(self, natural: Floats, spans: list[tuple[int, int]]) -> Floats:
        """Returns the log likelihood of each span of observations, as (spans, particles)."""
        begin, end = spans[0][0], spans[-1][1]
        values = self._log_densities(natural, begin, end)
        with np.errstate(over="ignore"):
            return np.array([values[:, a - begin : b - begin].sum(axis=1) for a, b in spans])

    def _log_densities(self, natural: Floats, start: int, stop: int) -> Floats:
        """Calls the model. NaN is counted and becomes minus infinity, and plus infinity is refused."""
        values = self._model.call_by_observation("log_density", natural, start, stop)
        if values.max() < np.inf:  # This is false for NaN too.
            return values
        unbounded = np.argwhere(values == np.inf)
        if unbounded.size and not self.is_searching:
            particle, offset = unbounded[0]
            at = dict(zip(self._model.prior.names, natural[:, particle].tolist(), strict=True))
            raise InputError(
                f"the log density is +inf for observation {start + offset} at {at}; "
                "the likelihood must be bounded"
            )
        return self._without_nan(values)

    def _without_nan(self, values: Floats) -> Floats:
        """Makes NaN and plus infinity impossible. Outside a search, it counts the particles with NaN."""
        if not self.is_searching:
            self.nan_count += int(np.isnan(values).any(axis=1).sum())
        return np.where(values < np.inf, values, -np.inf)
