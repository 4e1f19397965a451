"""Models whose likelihood is a .cu file. Built-in and users' models are both of this kind."""

import copy
import dataclasses
import functools
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .. import _core
from .._devices import KERNELS, Device, choose_device, cpu
from .._errors import InputError, whole_number
from .._priors.prior import Prior
from .._seeds import resolve_seed, stream_key
from .._types import Floats, Tree
from .data import dates_of, finite_column, finite_table, require_time_order
from .history import unseen_rows
from .model import CHUNK, Likelihood, Model, digest


class Source(Protocol):
    def library(self, device: Device) -> str:
        """The file of kernels for this device, compiled first if need be."""

    def builds_for_gpu(self) -> bool: ...


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A file in models/, compiled when the package was."""

    stem: str

    def library(self, device: Device) -> str:
        return str(KERNELS / f"{self.stem}.{device.suffix}")

    def builds_for_gpu(self) -> bool:
        return True


@dataclasses.dataclass(frozen=True)
class Description:
    states: int
    functions: int
    has_cdf: bool
    has_simulate: bool


@functools.cache
def describe(library: str, entry: str) -> Description:
    try:
        return Description(*_core.describe_model(library, entry))
    except ValueError as error:
        raise InputError(f"the source of {entry} cannot be used: {error}") from None


class NativeLikelihood:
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


class CompiledModel(Model):
    _source: Source
    _entry: str
    _rows: Floats
    _constants: tuple[float, ...] = ()
    # Where the distribution function is costly, the PIT uses this many particles of each group.
    _cdf_particles: int | None = None
    # Plain values that a subclass needs again after loading.
    _options: Tree

    def _set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        self._rows = np.ascontiguousarray(rows.reshape(len(rows), -1))
        self._dates = dates
        self._size = len(rows)

    def simulate(
        self, theta: Any, *, seed: int | None = None, size: int | None = None, device: str = "auto"
    ) -> Floats:
        """Draws a sample of outcomes at each parameter vector: (n, size).

        `theta` is as for `log_likelihood`. Regressors are the model's own; only a model without
        any takes a `size` above its own.
        """
        parameters = self._theta_rows(theta)
        count = self.size if size is None else whole_number("size", size, 1)
        rows = self._rows[:count] if count <= self.size else self._future_rows(count, None)
        where, seed = choose_device(device, None, self._suits_gpu()), resolve_seed(seed)
        draws = np.empty((parameters.shape[1], count))
        for first in range(0, len(draws), CHUNK):
            key = stream_key(seed, "simulate", first)
            engine, _ = self._at(parameters[:, first : first + CHUNK], where, "double", key)
            draws[first : first + CHUNK] = self._paths(engine, rows, 0, True)[:, 0].T
        return draws

    def _paths(self, engine: _core.Engine, rows: Floats, step: int, from_start: bool) -> Floats:
        """One path per particle through `rows`: (rows, groups, particles)."""
        if not self._description().has_simulate:
            raise InputError(f"{self.name} cannot simulate: its source has no simulate method")
        blocks = []
        for first in range(0, len(rows), _core.MAX_ROWS):
            block = rows[first : first + _core.MAX_ROWS]
            engine.simulate(block, step + first, from_start, first > 0)
            blocks.append(engine.read(_core.Array.draws, 0, len(block)))
        return np.concatenate(blocks)

    def _future_rows(self, count: int, exog: Any) -> Floats:
        """Rows whose outcome, the first value, is yet to come."""
        others = self._rows.shape[1] - 1
        given = np.empty((count, 0)) if exog is None else finite_table(exog, "exog")
        if given.shape != (count, others):
            raise InputError(
                f"{self.name} needs exog with {count} rows of {others} regressors"
                + ("" if exog is None else f", not of shape {given.shape}")
            )
        return np.column_stack([np.full(count, np.nan), given])

    def _read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return finite_column(new, "the new series")[:, None], dates_of(new)

    def _extended(self, new: Any) -> "CompiledModel":
        rows, dates = self._read_new(new)
        if rows.shape[1] != self._rows.shape[1]:
            raise InputError(
                f"the new observations have {rows.shape[1]} values each, not {self._rows.shape[1]}"
            )
        if self._dates is not None:
            require_time_order(dates)
        first, warnings = unseen_rows(self._rows, self._dates, rows, dates)
        longer = copy.copy(self)
        all_dates = (
            None if self._dates is None or dates is None else self._dates.append(dates[first:])
        )
        longer._set_data(np.concatenate([self._rows, rows[first:]]), all_dates)
        longer._warnings = self._warnings + warnings
        return longer

    def _description(self) -> Description:
        found = describe(self._source.library(cpu(1)), self._entry)
        if found.functions != len(self._functions):
            raise InputError(
                f"the source of {self.name} computes {found.functions} functions of interest, "
                f"but {len(self._functions)} are named in functions="
            )
        return found

    def _states(self) -> int:
        return self._description().states

    def _suits_gpu(self) -> bool:
        return self._source.builds_for_gpu()

    def _bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        description = self._description()
        engine.load_model(self._source.library(device), self._entry, self._rows, self._constants)
        cdf_particles = (self._cdf_particles or particles) if description.has_cdf else 0
        return NativeLikelihood(engine, cdf_particles, description.states > 0)

    def _data_digest(self, size: int | None = None) -> str:
        dates = None if self._dates is None else self._dates.asi8[:size]
        return digest(self._rows[:size], dates, np.array(self._constants, np.float32))

    def _is_storable(self) -> bool:
        return isinstance(self._source, BuiltIn) and self._prior.is_storable

    def _to_tree(self) -> Tree:
        return {
            "rows": self._rows,
            "name": self._name,
            "entry": self._entry,
            "prior": self._prior.to_tree(),
            "constants": list(self._constants),
            "functions": list(self._functions),
            "exchangeable": self._exchangeable,
            "precision": self._precision,
            "cdf_particles": self._cdf_particles,
            "warnings": list(self._warnings),
            "options": self._options,
        }

    @classmethod
    def _from_tree(cls, tree: Tree, dates: pd.DatetimeIndex | None) -> "CompiledModel":
        model = cls.__new__(cls)
        model._set_data(tree["rows"], dates)
        model._prior = Prior.from_tree(tree["prior"])
        for name in ("name", "entry", "exchangeable", "precision", "cdf_particles", "options"):
            setattr(model, f"_{name}", tree[name])
        for name in ("constants", "functions", "warnings"):
            setattr(model, f"_{name}", tuple(tree[name]))
        return model
