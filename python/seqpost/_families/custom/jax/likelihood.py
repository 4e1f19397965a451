"""Hands the engine a likelihood that JAX computes."""

import abc
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from seqpost import _core
from seqpost._core import Array, CloudRow, RowRange
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.inner import HostGradient, InnerModel, Likelihood
from seqpost._native.devices import GpuCheck, OneCard
from seqpost._native.hardware import Device

from ..host_likelihood import HostLikelihood, InPython
from .prior import JaxPrior
from .program import Program
from .sharing import SharedProgram, card_of_jax


def _sum_of_kept(rows: Any, is_kept: Any) -> Any:
    import jax.numpy as jnp

    return jnp.where(is_kept, rows, 0).sum()


def _sums_of_two(rows: Any, masks: Any) -> Any:
    import jax.numpy as jnp

    return jnp.stack([_sum_of_kept(rows, mask) for mask in masks])


def _rows_in_view(rows: Any, places: Any, is_kept: Any) -> Any:
    import jax.numpy as jnp

    return jnp.where(is_kept, rows[places], 0)


def _within_the_prior(program: Program) -> SharedProgram:
    """Returns the program of log densities for tiles whose last row is the log prior.

    A particle outside the prior is never evaluated, and is impossible. So is NaN, or plus infinity.
    The counts are of the particles that had each of those two.
    """
    import jax
    import jax.numpy as jnp

    def of_tile(tile: Any, count: Any, *shared: Any) -> tuple[Any, Any]:
        natural, is_inside = tile[:-1], tile[-1] > -jnp.inf
        # A tile cannot shrink, so the first particle that is inside stands in for those outside.
        allowed = jnp.where(is_inside, natural, natural[:, jnp.argmax(is_inside), None])
        values = jax.lax.cond(
            is_inside.any(),
            lambda: program.of_columns(allowed, *shared),
            lambda: jnp.zeros((program.shapes.size, len(is_inside))),
        )
        is_counted = is_inside & (jnp.arange(len(is_inside)) < count)
        faults = jnp.stack([jnp.isnan(values), values == jnp.inf]).any(axis=1) & is_counted
        return jnp.where(is_inside & (values < jnp.inf), values, -jnp.inf), faults.sum(axis=1)

    return SharedProgram(program, of_tile, more_rows=1)


class RowPrograms:
    """What is computed from the rows' log densities. A model's refits share these, and so compile nothing.

    The rows to add up are given by masks, since a slice would need a compilation for each length.
    """

    def __init__(self, rows: Program) -> None:
        self.rows = rows
        self.size: int = rows.shapes.size
        self._gradients: dict[Program | None, SharedProgram] = {}

    @functools.cached_property
    def sums(self) -> SharedProgram:
        """The sums over two sets of rows, as the sampler asks for a sample's past and its next rows."""
        return _within_the_prior(self.rows.then(_sums_of_two, np.ones((2, self.size), bool)))

    @functools.cached_property
    def in_view(self) -> SharedProgram:
        """As many single rows as the engine can have in view."""
        examples = np.zeros(_core.MAX_ROWS, int), np.ones(_core.MAX_ROWS, bool)
        return _within_the_prior(self.rows.then(_rows_in_view, *examples))

    def gradient(self, log_prior: Program | None = None) -> SharedProgram:
        """Returns the gradient of the sum over one set of rows, and of any log prior with it."""
        if log_prior not in self._gradients:
            total = self.rows.then(_sum_of_kept, np.ones(self.size, bool))
            program = (total.plus(log_prior) if log_prior else total).gradient()
            self._gradients[log_prior] = SharedProgram(
                program, lambda natural, _, is_kept: (program.of_columns(natural, is_kept), None)
            )
        return self._gradients[log_prior]


class InJax(InPython):
    """A model whose rows' log densities are a JAX function of the vector of its prior's parameters."""

    @abc.abstractmethod
    def record_rows(self) -> Program:
        """Returns that function. It gives a vector with an element for each row."""

    @functools.cached_property
    def programs(self) -> RowPrograms:
        return RowPrograms(self.record_rows())

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the programs, which another process records again for itself."""
        return {name: value for name, value in vars(self).items() if name != "programs"}

    def without(self, taken: Floats) -> InnerModel:
        smaller = super().without(taken)
        vars(smaller)["programs"] = self.programs
        return smaller

    def counted_rows(self, start: int, stop: int) -> np.ndarray:
        """Returns a mask of the rows in this span, but for those that a refit leaves out."""
        is_counted = np.zeros(self.size, bool)
        is_counted[start:stop] = True if self.is_kept is None else self.is_kept[start:stop]
        return is_counted

    def call_by_observation(self, function: str, natural: Floats, start: int, stop: int) -> Floats:
        rows = self.programs.rows(natural.T)[:, start:stop]
        return np.where(self.counted_rows(start, stop)[start:stop], rows, 0)

    def suits_gpu(self) -> GpuCheck:
        """The engine belongs where JAX is, so that they share the particles."""
        ordinal = card_of_jax()
        return False if ordinal is None else OneCard(ordinal)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        return _JaxLikelihood(self, engine, particles, by_group)

    @property
    def _log_prior(self) -> Program | None:
        """The prior's program if it has one, so that one call to JAX gives both gradients."""
        return self.prior.program if isinstance(self.prior, JaxPrior) else None

    def why_no_gradient(self, with_prior: bool) -> str:
        try:
            self.programs.gradient(self._log_prior if with_prior else None)
        except InputError as error:
            return f"JAX cannot differentiate it: {error}"
        return InnerModel.why_no_gradient(self, with_prior)

    def bind_gradient(self, engine: _core.Engine, device: Device) -> HostGradient:
        return self._on_engine(self.programs.gradient(), engine)

    def bind_posterior_gradient(self, engine: _core.Engine, device: Device) -> HostGradient | None:
        if self._log_prior is None:
            return super().bind_posterior_gradient(engine, device)
        return self._on_engine(self.programs.gradient(self._log_prior), engine)

    def _on_engine(self, program: SharedProgram, engine: _core.Engine) -> HostGradient:
        count, is_counted = len(self.prior.names), self.counted_rows(0, self.size)
        natural = RowRange(Array.natural, 0, count)
        gradient = RowRange(Array.natural_gradient, 0, count)
        return functools.partial(program.run, engine, [natural], gradient, is_counted)


class _JaxLikelihood(HostLikelihood):
    """Lets JAX read the particles and give their log densities, on the engine's device.

    The host learns only how many were NaN or unbounded. If any was unbounded, it evaluates them again
    as it would for any Python model, which raises the error that names the particle and the row.
    """

    _model: InJax

    def evaluate(self, cloud: Array, spans: list[tuple[int, int, CloudRow]]) -> None:
        model = self._model
        masks = np.zeros((2, model.size), bool)
        masks[: len(spans)] = [model.counted_rows(begin, end) for begin, end, _ in spans]
        target = RowRange(cloud, model.prior.dims + spans[0][2], len(spans))
        if not self._fill(target, model.programs.sums, cloud, masks):
            super().evaluate(cloud, spans)

    def view(self, begin: int, end: int) -> None:
        model = self._model
        places = np.minimum(begin + np.arange(_core.MAX_ROWS), end - 1)
        is_kept = model.counted_rows(begin, end)[places]
        target = RowRange(Array.densities, 0, end - begin)
        if not self._fill(target, model.programs.in_view, Array.current, places, is_kept):
            super().view(begin, end)

    def _fill(self, target: RowRange, program: SharedProgram, cloud: Array, *shared: Any) -> bool:
        """Writes the program's log densities at a cloud, and returns whether they were acceptable."""
        prior = self._model.prior
        sources = [
            RowRange(Array.natural, 0, len(prior.names)),
            RowRange(cloud, prior.dims + CloudRow.log_prior, 1),
        ]
        nans, unbounded = program.run(self._engine, sources, target, *shared)
        if self.is_searching:
            return True
        if not unbounded:
            self.nan_count += int(nans)
        return not unbounded

    def chunks(self, is_inside: np.ndarray, observations: int) -> Iterator[np.ndarray]:
        # However few rows are wanted, JAX computes them all.
        return super().chunks(is_inside, self._model.size)
