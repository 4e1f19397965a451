"""What every model offers to users and to the sampler."""

import abc
import hashlib
import json
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .. import _core
from .._devices import KERNELS, Device, choose_device, cpu
from .._errors import InputError, one_of
from .._priors.prior import Exchangeable, Prior
from .._settings import Settings
from .._types import Floats, Tree

# Direct evaluations take this many parameter vectors at a time, which bounds their memory.
CHUNK = 1 << 16


class Likelihood(Protocol):
    """A model's density, bound to an engine whose natural parameters are up to date."""

    nan_count: int
    cdf_particles: int

    def evaluate(self, cloud: _core.Array, spans: list[tuple[int, int, _core.CloudRow]]) -> None:
        """For each (begin, end, row), puts the sum over those observations in the row."""

    def view(self, begin: int, end: int) -> None:
        """Puts each observation's log density and distribution function in view."""

    def advance(self, begin: int, end: int) -> None:
        """Moves the particles' states over observations that are in view."""


def digest(*parts: Any) -> str:
    summary = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        summary.update(part.tobytes() if is_array else json.dumps(part, sort_keys=True).encode())
    return summary.hexdigest()


class Model(abc.ABC):
    """A prior, data and a likelihood. Build one with a model class or `register_model`."""

    __module__ = "seqpost"

    _name: str
    _size: int
    _prior: Prior
    _dates: pd.DatetimeIndex | None = None
    _exchangeable: Exchangeable = ()
    _functions: tuple[str, ...] = ()
    _precision = "double"
    _warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self._name

    @property
    def size(self) -> int:
        """The number of observations."""
        return self._size

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the prior is on."""
        return self._prior.names

    def __repr__(self) -> str:
        return f"<{self.name}: {self._prior.dims} parameters, {self.size:,} observations>"

    def log_likelihood(
        self,
        theta: Any,
        *,
        device: str = "auto",
        threads: int | None = None,
        precision: str | None = None,
    ) -> Floats:
        """The log likelihood of the whole sample at each of n parameter vectors.

        `theta` is an (n, k) array on the sampler's scale, like `fit.theta`, or a mapping or
        DataFrame of `parameter_names` on their natural scale. Overflow gives minus infinity.
        """
        rows = self._theta_rows(theta)
        where = choose_device(device, threads, self._suits_gpu())
        return self._log_likelihood(rows, self.size, where, self._resolve_precision(precision))

    def _log_likelihood(self, theta: Floats, end: int, device: Device, precision: str) -> Floats:
        values = np.empty(theta.shape[1])
        row = _core.CloudRow.log_likelihood
        for first in range(0, len(values), CHUNK):
            engine, likelihood = self._at(theta[:, first : first + CHUNK], device, precision)
            likelihood.evaluate(_core.Array.current, [(0, end, row)])
            values[first : first + CHUNK] = engine.read(_core.Array.current, len(theta) + row, 1)
        return np.where(values < np.inf, values, -np.inf)

    def _at(
        self, theta: Floats, device: Device, precision: str, key: int = 0
    ) -> tuple[_core.Engine, Likelihood]:
        """An engine that holds these (dims, n) parameters as one group."""
        shape = self._shape(1, 0, theta.shape[1], precision)
        engine = self._engine(shape, device, key, [])
        engine.write(_core.Array.current, 0, theta[:, None, :])
        engine.constrain(_core.Array.current, True)
        return engine, self._bind(engine, device, theta.shape[1], False)

    def _theta_rows(self, theta: Any) -> Floats:
        prior = self._prior
        by_name = isinstance(theta, Mapping | pd.DataFrame | pd.Series)
        if by_name and (missing := [name for name in prior.names if name not in theta]):
            raise InputError(f"theta has no value for {', '.join(missing)}")
        try:
            if by_name:
                columns = np.broadcast_arrays(*(np.atleast_1d(theta[name]) for name in prior.names))
                values = np.array(columns, dtype=float).T
            else:
                values = np.atleast_2d(np.asarray(theta, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"theta must hold numbers: {error}") from None
        names = prior.names if by_name else prior.theta_names
        if values.ndim != 2 or values.shape[1] != len(names):
            raise InputError(
                f"theta must have shape (n, {len(names)}), for {', '.join(names)}, not {values.shape}"
            )
        if (bad := np.argwhere(~np.isfinite(values))).size:
            raise InputError(f"theta is NaN or infinite in row {bad[0, 0]}, at {names[bad[0, 1]]}")
        return prior.unconstrain(values.T) if by_name else values.T

    def _resolve_precision(self, precision: str | None) -> str:
        if precision is None:
            return self._precision
        return one_of("precision", precision, ("mixed", "double"))

    def _shape(self, groups: int, first_group: int, particles: int, precision: str) -> _core.Shape:
        sizes = (self._prior.dims, len(self._prior.names), self._states(), len(self._functions))
        return _core.Shape(groups, first_group, particles, *sizes, precision == "mixed")

    def _engine(
        self, shape: _core.Shape, device: Device, key: int, order: list[int]
    ) -> _core.Engine:
        ordinal = -1 if device.ordinal is None else device.ordinal
        kernels = str(KERNELS / f"engine.{device.suffix}")
        engine = _core.Engine(ordinal, device.threads, kernels, shape, key)
        engine.set_prior(*self._prior.native(), order)
        return engine

    def _identity(self) -> Tree:
        """What a design or a checkpoint remembers of the model that it was made for."""
        return {
            "name": self.name,
            "size": self.size,
            "prior": self._prior.to_tree(),
            "data": self._data_digest(),
            "probe": None if self._is_storable() else self._probe(),
        }

    def _probe(self) -> Tree:
        """Code cannot be compared, so a user's model is known by its values at a few points."""
        theta = self._prior.draw(16, np.random.default_rng(0))
        return {"theta": theta, "values": self._probe_values(theta, self.size)}

    def _probe_values(self, theta: Floats, size: int) -> Floats:
        engine, _ = self._at(theta, cpu(1), "double")
        natural = engine.read(_core.Array.natural, 0, len(self._prior.names))[:, 0]
        likelihood = self._log_likelihood(theta, size, cpu(1), "double")
        return np.array([likelihood, self._prior.host_log_density(natural)])

    def _difference(self, identity: Tree, as_start: bool = False) -> str:
        """How this model differs from a remembered one, or from its start; "" if it does not."""
        size, probe = identity["size"], identity["probe"]
        if identity["name"] != self.name:
            return f"another model ({identity['name']}, not {self.name})"
        if size > self.size or (size < self.size and not as_start):
            return f"other data ({size:,} observations, not {self.size:,})"
        if identity["data"] != self._data_digest(size):
            return "other data (the values, dates or constants differ)"
        if not _alike(identity["prior"], self._prior.to_tree()):
            return "another model (the prior differs)"
        if probe is not None:
            # A chaotic draw may amplify the last bits, which differ between machines.
            close = np.isclose(self._probe_values(probe["theta"], size), probe["values"], 1e-9, 0)
            if not close[:, np.argsort(-probe["values"][0])[:8]].all():
                return "another model or other data (the densities differ)"
        return ""

    def _reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters as `moments` shows them."""
        return natural

    def _test_functions(self, settings: Settings) -> tuple[str, ...]:
        """Whose RNE is followed: theta's under the movement rule, which watches theta anyway."""
        by_theta = settings.stopping == "movement" or not self._functions
        return self._prior.theta_names if by_theta else self._functions

    def _states(self) -> int:
        return 0

    def _suits_gpu(self) -> bool:
        return False

    def _is_storable(self) -> bool:
        return False

    def _data_digest(self, size: int | None = None) -> str:
        return ""

    def _extended(self, new: Any) -> "Model":
        """This model with further observations."""
        raise InputError(f"to update a fit of {self.name}, pass the same model with a larger size")

    @abc.abstractmethod
    def _bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood: ...


def _alike(a: Any, b: Any) -> bool:
    """Equality of JSON values, but for rounding: some priors come from a matrix factorisation."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_alike(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        if a and all(isinstance(x, float) for x in a + b):
            return bool(np.allclose(a, b, rtol=1e-9, atol=1e-12 * np.abs(a).max()))
        return all(map(_alike, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-12, atol=0))
    return bool(a == b)


def checked_blocks(declared: Any, names: tuple[str, ...]) -> Exchangeable:
    """A user's `exchangeable` argument as lists of lists of lists of names."""
    try:
        sets = [[[b] if isinstance(b, str) else list(b) for b in blocks] for blocks in declared]
    except TypeError:
        sets = [[]]
    used = [name for blocks in sets for block in blocks for name in block]
    even = all(len(blocks) > 1 and len({len(b) for b in blocks}) == 1 for blocks in sets)
    if not even or len(set(used)) < len(used) or not set(used) <= set(names):
        raise InputError(
            "exchangeable must list sets of two or more equal blocks of distinct parameters, like "
            f"[[('mu1', 'sd1'), ('mu2', 'sd2')]], not {declared!r}"
        )
    return sets
