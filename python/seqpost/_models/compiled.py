"""Models whose likelihood is a .cu file. Built-in and users' models are both of this kind."""

import copy
import dataclasses
import functools
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .. import _core
from .._ground.errors import InputError, whole_number
from .._ground.seeds import resolve_seed, stream_key
from .._ground.types import Floats, Tree
from .._native.compiler import shipped_kernels
from .._native.devices import GpuCheck, choose_device
from .._native.hardware import Device, cpu
from .._priors.prior import Prior
from .._reading.history import unseen_rows
from .._reading.series import dates_of, finite_column, finite_table, require_time_order
from .definition import CHUNK, Definition, Likelihood
from .model import Model, with_definition


class Source(Protocol):
    def library(self, device: Device, entry: str) -> str:
        """The file of kernels for this device, compiled first if need be."""


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A file in models/, compiled when the package was."""

    stem: str

    def library(self, device: Device, entry: str) -> str:
        return shipped_kernels(self.stem, device, entry)


@dataclasses.dataclass(frozen=True)
class Description:
    states: int
    functions: int
    has_cdf: bool
    has_simulate: bool
    outcomes: int


@functools.cache
def describe(library: str, entry: str) -> Description:
    try:
        return Description(*_core.describe_model(library, entry))
    except ValueError as error:
        raise InputError(f"the source of {entry} cannot be used: {error}") from None


class NativeLikelihood:
    on_host = False
    nan_count = 0

    def __init__(self, engine: _core.Engine, cdf_particles: int, has_state: bool) -> None:
        self._engine = engine
        self._has_state = has_state
        self.cdf_particles = cdf_particles

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        for span in spans:
            self._engine.likelihood(cloud, *span)

    def view(self, begin: int, end: int) -> None:
        self._engine.trace(begin, end, self.cdf_particles, False)

    def advance(self, begin: int, end: int) -> None:
        if self._has_state:
            self._engine.trace(begin, end, 0, True)


class Compiled(Definition):
    source: Source
    entry: str
    rows: Floats
    constants: tuple[float, ...] = ()
    # Where the distribution function is costly, the PIT uses this many particles of each group.
    cdf_particles: int | None = None
    # Plain values that a subclass needs again after loading.
    options: Tree
    most_evaluations = 10**11

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        self.rows = np.ascontiguousarray(rows.reshape(len(rows), -1))
        self.dates = dates
        self.size = len(rows)

    def paths(self, engine: _core.Engine, rows: Floats, step: int, from_start: bool) -> Floats:
        """One path per particle through `rows`: (rows, groups, particles)."""
        if not self.description().has_simulate:
            raise InputError(f"{self.name} cannot simulate: its source has no simulate method")
        blocks = []
        for first in range(0, len(rows), _core.MAX_ROWS):
            block = rows[first : first + _core.MAX_ROWS]
            engine.simulate(block, step + first, from_start, first > 0)
            blocks.append(engine.read(_core.Array.draws, 0, len(block)))
        return np.concatenate(blocks)

    def future_rows(self, count: int, exog: Any) -> Floats:
        """Rows whose outcome, the first value, is yet to come."""
        others = self.rows.shape[1] - 1
        given = np.empty((count, 0)) if exog is None else finite_table(exog, "exog")
        if given.shape != (count, others):
            raise InputError(
                f"{self.name} needs exog with {count} rows of {others} regressors"
                + ("" if exog is None else f", not of shape {given.shape}")
            )
        return np.column_stack([np.full(count, np.nan), given])

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return finite_column(new, "the new series")[:, None], dates_of(new)

    def extended(self, new: Any) -> "Compiled":
        rows, dates = self.read_new(new)
        if rows.shape[1] != self.rows.shape[1]:
            raise InputError(
                f"the new observations have {rows.shape[1]} values each, not {self.rows.shape[1]}"
            )
        if self.dates is not None:
            require_time_order(dates)
        first, warnings = unseen_rows(self.rows, self.dates, rows, dates)
        longer = copy.copy(self)
        all_dates = (
            None if self.dates is None or dates is None else self.dates.append(dates[first:])
        )
        longer.set_data(np.concatenate([self.rows, rows[first:]]), all_dates)
        longer.warnings = self.warnings + warnings
        return longer

    def description(self) -> Description:
        found = describe(self.source.library(cpu(1), self.entry), self.entry)
        if found.functions != len(self.functions):
            raise InputError(
                f"the source of {self.name} computes {found.functions} functions of interest, "
                f"but {len(self.functions)} are named in functions="
            )
        return found

    def states(self) -> int:
        return self.description().states

    def suits_gpu(self) -> GpuCheck:
        return functools.partial(self.source.library, entry=self.entry)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        description = self.description()
        engine.load_model(
            self.source.library(device, self.entry), self.entry, self.rows, self.constants
        )
        cdf_particles = (self.cdf_particles or particles) if description.has_cdf else 0
        return NativeLikelihood(engine, cdf_particles, description.states > 0)

    def is_storable(self) -> bool:
        return isinstance(self.source, BuiltIn) and self.prior.is_storable

    def to_tree(self) -> Tree:
        return {
            "rows": self.rows,
            "name": self.name,
            "entry": self.entry,
            "prior": self.prior.to_tree(),
            "constants": list(self.constants),
            "functions": list(self.functions),
            "exchangeable": self.exchangeable,
            "precision": self.precision,
            "cdf_particles": self.cdf_particles,
            "warnings": list(self.warnings),
            "options": self.options,
        }

    @classmethod
    def from_tree(cls, tree: Tree, dates: pd.DatetimeIndex | None) -> "Compiled":
        model = cls()
        model.set_data(tree["rows"], dates)
        model.prior = Prior.from_tree(tree["prior"])
        for name in ("name", "entry", "exchangeable", "precision", "cdf_particles", "options"):
            setattr(model, name, tree[name])
        for name in ("constants", "functions", "warnings"):
            setattr(model, name, tuple(tree[name]))
        return model


class CompiledModel(Model):
    _definition: Compiled
    _kind: type[Compiled]

    def simulate(
        self, theta: Any, *, seed: int | None = None, size: int | None = None, device: str = "auto"
    ) -> Floats:
        """Draws a sample of outcomes at each parameter vector: (n, size).

        `theta` is as for `log_likelihood`. Regressors are the model's own; only a model without
        any takes a `size` above its own.
        """
        model = self._definition
        parameters = model.theta_rows(theta)
        count = model.size if size is None else whole_number("size", size, 1)
        rows = model.rows[:count] if count <= model.size else model.future_rows(count, None)
        where, seed = choose_device(device, None, model.suits_gpu()), resolve_seed(seed)
        draws = np.empty((parameters.shape[1], count))
        for first in range(0, len(draws), CHUNK):
            key = stream_key(seed, "simulate", first)
            engine, _ = model.at(parameters[:, first : first + CHUNK], where, "double", key)
            draws[first : first + CHUNK] = model.paths(engine, rows, 0, True)[:, 0].T
        return draws


def rebuilt(face: type[CompiledModel], tree: Tree, dates: pd.DatetimeIndex | None) -> Model:
    return with_definition(face.__new__(face), face._kind.from_tree(tree, dates))
