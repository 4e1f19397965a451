"""Models whose likelihood is a vectorised Python function."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._data.calendar import dates_of, require_time_order
from seqpost._data.series import finite_table
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model.inner import Arrays, HostGradient, InnerModel, Likelihood
from seqpost._model.model import Model
from seqpost._model.parameters import arrays_of, checked_blocks
from seqpost._native.hardware import Device
from seqpost._priors.names import by_element
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms

ByObservation = Callable[[Mapping[str, Floats], int, int], Any]

# The most values that one call is asked for, so that memory does not grow with the sample.
_CALL_VALUES = 1 << 21


class PythonModel(Model):
    """A model that needs no compiler.

    Args:
        prior: a distribution for each parameter, by name.
        size: the number of observations. With 1, `log_density` is the whole log likelihood.
        log_density: `f(parameters, start, stop)` gives log p(y_t | y_<t, theta) for
            start <= t < stop as an (n, stop - start) array. `parameters` maps each name to an
            (n,) array on its natural scale, always within the prior's support. A vector is (n, k).
        cdf: the same for the distribution function at y_t, which gives the PIT.
        dates: the observations' dates.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.
        simulate: `f(parameters, start, stop, rng)` draws observations start <= t < stop, given the
            data before `start`, as (n, stop - start) or with a last axis of outcomes. It gives
            forecasts, for which `start` is `size`.
        data: the outcomes, so that `compare` can check that models explain the same ones.
        gradient: `g(parameters)` gives the whole log likelihood's derivatives on the natural scale,
            as a dict like `parameters`. A model with many parameters needs it to be quick.
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        size: int,
        log_density: ByObservation,
        *,
        cdf: ByObservation | None = None,
        dates: Any = None,
        exchangeable: Any = (),
        name: str = "python_model",
        simulate: Callable[..., Any] | None = None,
        data: Any = None,
        gradient: Callable[..., Any] | None = None,
    ) -> None:
        model = self._inner = InPython()
        model.name = str(name)
        model.prior, model.renamed = Prior(read_terms(prior)), labelled_names(prior)
        model.size = whole_number("size", size, 1, 2**31 - 1)
        if not callable(log_density) or not (cdf is None or callable(cdf)):
            raise InputError("log_density and cdf must be functions of (parameters, start, stop)")
        if not (simulate is None or callable(simulate)):
            raise InputError("simulate must be a function of (parameters, start, stop, rng)")
        if not (gradient is None or callable(gradient)):
            raise InputError("gradient must be a function of (parameters)")
        model.gradient = gradient
        model.log_density, model.cdf, model.simulate = log_density, cdf, simulate
        model.data = None if data is None else finite_table(data, "data")
        model.exchangeable = checked_blocks(exchangeable, model.prior.names)
        if dates is not None:
            model.dates = dates_of(pd.Series(0, index=dates))
            if model.dates is None or len(model.dates) != model.size:
                raise InputError(f"dates must hold {model.size} dates, one for each observation")
            require_time_order(model.dates)
            model.warnings = gap_warnings(model.dates)


class InPython(InnerModel):
    log_density: ByObservation
    cdf: ByObservation | None = None
    simulate: Callable[..., Any] | None = None
    gradient: Callable[..., Any] | None = None
    data: Floats | None = None

    def why_no_gradient(self, with_prior: bool) -> str:
        if self.gradient is None:
            return "it runs in Python, and was given no gradient="
        return super().why_no_gradient(with_prior)

    def bind_gradient(self, engine: _core.Engine, device: Device) -> HostGradient:
        return self.likelihood_slopes

    def likelihood_slopes(self, natural: Floats) -> Floats:
        """A group at a time, so that batching cannot change a matrix product's bits."""
        assert self.gradient
        slopes, names = np.zeros(natural.shape), self.prior.names
        for group in range(natural.shape[1]):
            try:
                with np.errstate(all="ignore"):
                    given = self.gradient(self.prior.named(natural[:, group].copy()))
                found = by_element(given, self.prior.shapes)
                unknown = found.keys() - {*names, *self.prior.shapes}
                for row, name in enumerate(names):
                    slopes[row, group] = found.get(name, 0)
            except Exception as error:
                raise InputError(
                    f"gradient(parameters) must return a dict of arrays shaped like the parameters, "
                    f"but there was a {type(error).__name__}: {error}"
                ) from error
            if unknown:
                raise InputError(
                    f"gradient(parameters) names {', '.join(sorted(unknown))}, which the prior does not"
                )
        return slopes

    def observed(self) -> Floats | None:
        return self.data

    def arrays(self) -> Arrays:
        return arrays_of(self)

    def outcome_names(self) -> tuple[str, ...]:
        if self.simulate is None:
            raise InputError(
                f"{self.name} cannot simulate: give the PythonModel a simulate function"
            )
        rng = np.random.default_rng(0)
        natural = self.prior.constrain(self.prior.draw(2, rng))[0]
        count = self.draw(natural, self.past_rows()[:1], 0, rng).shape[2]
        return tuple(map(str, range(count))) if count > 1 else ("y",)

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
        draws = self.draw(natural.reshape(len(natural), -1), rows, done, host_generator(key, step))
        return np.moveaxis(draws, 0, 2).reshape(*draws.shape[1:], *natural.shape[1:])

    def draw(self, natural: Floats, rows: Floats, done: int, rng: np.random.Generator) -> Floats:
        shape, stop = (natural.shape[1], len(rows)), done + len(rows)
        draws = self._called("simulate", natural, done, stop, rng)
        if draws.shape[:2] != shape or draws.ndim > 3:
            raise InputError(
                f"simulate(parameters, {done}, {stop}, rng) returned shape {draws.shape}, not {shape}"
            )
        return draws.reshape(*shape, -1)

    def resolve_precision(self, precision: str | None) -> str:
        super().resolve_precision(precision)
        return "double"

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        return HostLikelihood(self, engine, particles, by_group)

    def _called(self, role: str, natural: Floats, start: int, stop: int, *more: Any) -> Floats:
        parameters = self.prior.named(np.ascontiguousarray(natural))
        try:
            with np.errstate(all="ignore"):  # Far-out draws overflow as a matter of course.
                return np.asarray(getattr(self, role)(parameters, start, stop, *more), dtype=float)
        except Exception as error:
            raise InputError(
                f"{role}(parameters, {start}, {stop}) raised {type(error).__name__}: {error}"
            ) from error

    def call(self, role: str, natural: Floats, start: int, stop: int) -> Floats:
        values = self._called(role, natural, start, stop)
        shape, call = (natural.shape[1], stop - start), f"{role}(parameters, {start}, {stop})"
        if self.size == 1 and values.shape == shape[:1]:
            return values[:, None]
        if values.shape != shape:
            raise InputError(
                f"{call} returned shape {values.shape}, not {shape}: "
                "a row for each particle and a column for each observation"
            )
        return values


class HostLikelihood:
    """With `by_group`, no call spans two groups, so batching cannot change a matrix product's bits."""

    on_host = True

    def __init__(
        self, model: InPython, engine: _core.Engine, particles: int, by_group: bool
    ) -> None:
        self._model, self._engine, self._by_group = model, engine, by_group
        self.nan_count = 0
        self.cdf_particles = particles if model.cdf else 0

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        begin, end = spans[0][0], spans[-1][1]
        natural, inside = self._particles(cloud)
        sums = np.full((len(spans), inside.size), -np.inf)
        for chosen in self._chunks(inside, end - begin):
            values = self._densities(natural[:, chosen], begin, end)
            for i, (first, last, _) in enumerate(spans):
                with np.errstate(over="ignore"):
                    sums[i, chosen] = values[:, first - begin : last - begin].sum(axis=1)
        row = self._model.prior.dims + spans[0][2]
        self._engine.write(cloud, row, sums.reshape(-1, *inside.shape))

    def view(self, begin: int, end: int) -> None:
        natural, inside = self._particles(_core.Array.current)
        densities = np.full((end - begin, inside.size), -np.inf)
        cdf = np.zeros_like(densities)
        for chosen in self._chunks(inside, end - begin):
            densities[:, chosen] = self._densities(natural[:, chosen], begin, end).T
            if self._model.cdf:
                cdf[:, chosen] = self._model.call("cdf", natural[:, chosen], begin, end).T
        self._engine.write(_core.Array.densities, 0, densities.reshape(-1, *inside.shape))
        if self._model.cdf:
            self._engine.write(_core.Array.cdf, 0, cdf.reshape(-1, *inside.shape))

    def advance(self, begin: int, end: int) -> None:
        """A Python model keeps no state in the engine."""

    def _particles(self, cloud: _core.Array) -> tuple[Floats, np.ndarray]:
        prior = self._model.prior
        natural = self._engine.read(_core.Array.natural, 0, len(prior.names))
        inside = self._engine.read(cloud, prior.dims + _core.CloudRow.log_prior, 1)[0] > -np.inf
        return natural.reshape(len(natural), -1), inside

    def _chunks(self, inside: np.ndarray, width: int) -> Iterator[np.ndarray]:
        most = max(_CALL_VALUES // width, 64)
        parts = inside if self._by_group else inside.reshape(1, -1)
        for index, part in enumerate(parts):
            chosen = np.flatnonzero(part) + index * len(part)
            for first in range(0, len(chosen), most):
                yield chosen[first : first + most]

    def _densities(self, natural: Floats, start: int, stop: int) -> Floats:
        values = self._model.call("log_density", natural, start, stop)
        if values.max() < np.inf:  # Also false for NaN.
            return values
        if (unbounded := np.argwhere(values == np.inf)).size:
            particle, offset = unbounded[0]
            at = dict(zip(self._model.prior.names, natural[:, particle].tolist(), strict=True))
            raise InputError(
                f"log_density is +inf for observation {start + offset} at {at}; "
                "the likelihood must be bounded"
            )
        undefined = np.isnan(values)
        self.nan_count += int(undefined.any(axis=1).sum())
        return np.where(undefined, -np.inf, values)
