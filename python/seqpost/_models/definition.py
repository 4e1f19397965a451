"""The model contract: all that the sampler asks of a model."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .. import _core
from .._ground.check import Check
from .._ground.errors import InputError, one_of
from .._ground.settings import Settings
from .._ground.types import Floats, Tree
from .._native.devices import GpuCheck, open_engine
from .._native.hardware import Device, cpu
from .._priors.names import by_element, element_names
from .._priors.prior import Exchangeable, Prior
from .._priors.terms import DIRICHLET, NORMAL
from .._reading.labels import after_the_sample, by_name
from .._reading.series import finite_table

# Direct evaluations take this many parameter vectors at a time, which bounds their memory.
CHUNK = 1 << 16
LONG_ARRAY = 17
_LARGE_STATE = 1024
Arrays = dict[str, tuple[tuple[str, ...], dict[str, list[Any]]]]


class Bands(NamedTuple):
    """A hidden state at each date, as a mixture over draws of the parameters: (size, draws).

    Each is a point, or a normal with this `sd`. They weigh alike unless there are `weights`.
    """

    values: Floats
    sd: Floats | None = None
    weights: Floats | None = None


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


class Definition(abc.ABC):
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
    # Whether the likelihood is simulated, so that nothing may climb it.
    is_noisy = False
    # What a draw must have to be valid, where the prior is restricted to such draws.
    restriction = ""
    # Such a posterior gets a wide search and light tails, however dear the likelihood.
    is_hard = False
    # The states to plot, where there are too many for all.
    shown_states: tuple[str, ...] = ()
    # The most particles to forecast from, where each one's path is dear.
    most_paths: int | None = None

    def log_likelihood(self, theta: Floats, end: int, device: Device, precision: str) -> Floats:
        values = np.empty(theta.shape[1])
        row = _core.CloudRow.log_likelihood
        for first in range(0, len(values), CHUNK):
            engine, likelihood = self.at(theta[:, first : first + CHUNK], device, precision)
            likelihood.evaluate(_core.Array.current, [(0, end, row)])
            values[first : first + CHUNK] = engine.read(_core.Array.current, len(theta) + row, 1)
        return np.where(values < np.inf, values, -np.inf)

    def at(
        self, theta: Floats, device: Device, precision: str, key: int = 0
    ) -> tuple[_core.Engine, Likelihood]:
        """An engine that holds these (dims, n) parameters as one group."""
        shape = self.shape(1, 0, theta.shape[1], precision)
        engine = self.engine(shape, device, key, [])
        engine.write(_core.Array.current, 0, theta[:, None, :])
        engine.constrain(_core.Array.current, True)
        return engine, self.bind(engine, device, theta.shape[1], False)

    def by_observation(self, theta: Floats, of_cdf: bool = False) -> Floats:
        """Each observation's log density, or its distribution function: (size, n)."""
        engine, likelihood = self.at(theta, cpu(), "double")
        likelihood.cdf_particles = theta.shape[1] * bool(of_cdf and likelihood.cdf_particles)
        if of_cdf and not likelihood.cdf_particles:
            raise InputError(f"{self.name} has no cdf")
        found, array = (
            np.empty((self.size, theta.shape[1])),
            _core.Array["cdf" if of_cdf else "densities"],
        )
        for begin in range(0, self.size, _core.MAX_ROWS):
            likelihood.view(begin, end := min(begin + _core.MAX_ROWS, self.size))
            found[begin:end] = engine.read(array, 0, end - begin)[:, 0]
            likelihood.advance(begin, end)
        return found

    def add_host_prior(self, engine: _core.Engine, cloud: _core.Array) -> None:
        """Completes the log prior of the cloud whose natural parameters the engine holds."""
        if self.prior.on_host:
            natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
            row = self.prior.dims + _core.CloudRow.log_prior
            engine.write(
                cloud, row, engine.read(cloud, row, 1) + self.prior.host_log_density(natural)
            )

    def why_no_gradient(self, with_prior: bool) -> str:
        """Empty if the likelihood has one and, if asked, the prior too."""
        return "its prior is too costly to difference" * (
            with_prior and not self.prior.has_gradient
        )

    def load_gradient(self, engine: _core.Engine, device: Device) -> None:  # noqa: B027
        """Gives the engine the kernel of the likelihood's gradient, if it is one."""

    def likelihood_slopes(self, natural: Floats) -> Floats | None:
        """The whole sample's gradient in these natural parameters, where no kernel gives it."""
        return None

    def host_slopes(self, engine: _core.Engine, with_prior: bool) -> Callable[[], None] | None:
        """What adds the host's part to the engine's slopes."""
        count, of_prior = len(self.prior.names), with_prior and self.prior.on_host

        def add() -> None:
            natural = engine.read(_core.Array.natural, 0, count)
            slopes = self.likelihood_slopes(natural)
            slopes = engine.read(_core.Array.slopes, 0, count) if slopes is None else slopes
            engine.write(
                _core.Array.slopes,
                0,
                slopes + self.prior.host_slopes(natural) if of_prior else slopes,
            )

        return add if of_prior or not self.suits_gpu() else None

    def local_rows(self) -> np.ndarray:
        """Which rows of theta belong to a long array, as group effects and latent states do."""
        long = {name for name, shape in self.prior.shapes.items() if math.prod(shape) >= LONG_ARRAY}
        return np.array([name.rpartition("[")[0] in long for name in self.prior.theta_names])

    def theta_of_draws(self, draws: dict[str, Floats]) -> Floats:
        """From draws by name, each with any leading axes, such as chain and draw."""
        draws = {
            name: draws[label] for name, label in self.renamed.items() if label in draws
        } | draws
        used = {
            name: values
            for name, values in draws.items()
            if name in self.prior.shapes or name in self.prior.names
        }
        used = {k: v if k in self.prior.shapes else np.ravel(v) for k, v in used.items()}
        return self.theta_rows(draws | used)

    def theta_rows(self, theta: Any) -> Floats:
        prior = self.prior
        by_name = isinstance(theta, Mapping | pd.DataFrame | pd.Series)
        try:
            if by_name:
                theta = by_element(theta, prior.shapes)
                if missing := [name for name in prior.names if name not in theta]:
                    raise InputError(f"theta has no value for {', '.join(missing)}")
                columns = np.broadcast_arrays(*(np.atleast_1d(theta[name]) for name in prior.names))
                values = np.array(columns, dtype=float).T
            else:
                values = np.atleast_2d(np.asarray(theta, dtype=float))
                values = values.reshape(-1, values.shape[-1]) if values.ndim == 3 else values
        except InputError:
            raise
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

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters as `moments` shows them."""
        return {self.renamed.get(name, name): values for name, values in natural.items()}

    def as_drawn(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters as the user's prior names them."""
        return dict(natural)

    def test_functions(self, settings: Settings) -> tuple[str, ...]:
        """Whose RNE is followed: theta's under the movement rule, which watches theta anyway."""
        by_theta = settings.stopping == "movement" or not self.functions
        return self.prior.theta_names if by_theta else self.functions

    def notes(self) -> list[str]:
        """What a reader of the summary should know of the defaults that were taken."""
        return []

    def scaled_rows(self) -> int:
        """How many first observations the prior has seen."""
        return 0

    def labelled(self, posterior: Callable[[], Floats]) -> "Definition":
        """With its regimes numbered to suit a rough posterior, which it may ask for."""
        return self

    def refined(self, posterior: Callable[["Definition"], Floats]) -> "Definition":
        """With any approximation made as fine as is needed, at draws that it may ask for."""
        return self

    def tuning(self) -> Tree:
        """What a pilot has settled about the likelihood itself. A design keeps it."""
        return {}

    def tuned(self, tuning: Tree | None) -> "Definition":
        return self

    def weight_noise(self) -> float:
        """By what factor a simulated likelihood multiplies the weights' mean square."""
        return 1.0

    def for_probing(self) -> "Definition":
        """With a likelihood that is the same on every machine, but for rounding."""
        return self

    def usual_particles(self) -> int | None:
        """In each group, where the usual number would be too dear or too large."""
        return 128 if self.states() > _LARGE_STATE else None

    def are_valid(self, theta: Floats) -> np.ndarray:
        return np.ones(theta.shape[1], bool)

    def read_file(self, path: Any) -> Any:
        """New data from a file, where the model has a reader of its own."""
        return None

    def units(self) -> pd.Series | None:
        """Where the likelihood is by groups of rows: the row at which each one's is given, by label."""
        return None

    def has_fixed_past(self) -> bool:
        """Whether new rows leave the parameters, and the densities of the old rows, as they were."""
        return True

    def labelled_as(self, other: "Definition | None") -> "Definition":
        return self

    def relabelled(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters and functions of each draw, under those numbers."""
        return values

    def states(self) -> int:
        return 0

    def has_one_peak(self) -> bool:
        """Whether that is certain, so that no search is needed."""
        return False

    def is_ordered(self) -> bool:
        """Whether the order of the observations means anything."""
        return True

    def suits_gpu(self) -> GpuCheck:
        return False

    def local_bytes(self, gpu: Device, precision: str) -> int:
        """What a GPU's driver sets aside for its kernels, however few the particles."""
        return 0

    def is_storable(self) -> bool:
        return False

    def require_sound(self) -> tuple[str, ...]:
        """Raises at a mistake that only an evaluation shows, and returns warnings of others."""
        if self.prior.fault:
            raise InputError(self.prior.fault)
        return ()

    def checks(self, theta: Floats) -> list[Check]:
        """The model's own diagnostics, from a few draws of the posterior."""
        return []

    def grid_error(self, theta: Floats) -> Check | None:
        """From many draws: how far a grid moves log ML, where the likelihood has one."""
        return None

    def draws_to_check(self, precision: str) -> int:
        """At how many draws to measure the error of the likelihood that the sampler uses."""
        return 512 if precision == "mixed" else 0

    def exact_log_likelihood(self, theta: Floats, end: int, device: Device) -> Floats:
        """At (dims, groups, draws)."""
        flat = self.log_likelihood(theta.reshape(len(theta), -1), end, device, "double")
        return flat.reshape(theta.shape[1:])

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return {}

    def residuals(self, theta: Floats) -> Floats | None:
        """(size, draws) or (size, series, draws), where it has better than its cdf's normal scores."""
        return None

    def natural(self, theta: Floats) -> dict[str, Floats]:
        return self.prior.named(self.prior.constrain(theta)[0])

    def for_optimizing(self) -> "Definition":
        """With a prior whose support leaves out no valid likelihood."""
        return self

    def is_degenerate(self, theta: Floats) -> np.ndarray:
        """Which points are on their way to where the likelihood is unbounded."""
        return np.zeros(theta.shape[1], bool)

    def observed(self) -> Floats | None:
        """The outcomes, (size, k) with NaN for a missing one, where they are known."""
        return None

    def arrays(self) -> Arrays:
        """The reported values that make up each array, with its dimensions' names and labels."""
        return {}

    def outcome_names(self) -> tuple[str, ...]:
        """Of what `paths` draws at each row. Raises where the model cannot simulate."""
        raise InputError(f"{self.name} cannot simulate")

    def past_rows(self) -> Floats:
        return np.empty((self.size, 0))

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is not None:
            raise InputError(f"{self.name} takes no exog")
        return np.empty((count, 0))

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        """A path for each particle through `rows`, from after `done` observations.

        The result is (rows, outcomes, groups, particles). `step` and `key` choose the random numbers.
        """
        raise NotImplementedError

    def extended(self, new: Any) -> "Definition":
        """This model with further observations."""
        raise InputError(f"to update a fit of {self.name}, pass the same model with a larger size")

    @abc.abstractmethod
    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood: ...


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


def rows_to_come(model: Definition, labels: list[list[str]], count: int, exog: Any) -> Floats:
    """Rows whose first values, the outcomes, are yet to be drawn."""
    drawn, names = len(model.outcome_names()), [name for part in labels for name in part]
    width, names = len(names), names[drawn:]
    given = np.empty((count, 0))
    if exog is not None:
        exog = after_the_sample(by_name(exog, names, "exog"), model.dates, "exog", True)
        given = finite_table(exog, "exog")
    if given.shape != (count, width - drawn):
        raise InputError(
            f"{model.name} needs exog with {count} rows of {width - drawn} regressors"
            + ("" if exog is None else f", not of shape {given.shape}")
        )
    return np.column_stack([np.full((count, drawn), np.nan), given])


def arrays_of(model: Definition) -> Arrays:
    """A joint normal or a Dirichlet stays spread into scalars, since programs read it so."""
    prior = model.prior
    spread = {name for t in prior.terms if t.family in (NORMAL, DIRICHLET) for name in t.names}
    found: Arrays = {}
    for name, shape in prior.shapes.items():
        if not spread.intersection(names := element_names(name, shape)):
            axes: list[list[Any]] = [list(range(size)) for size in shape]
            if names[0] in model.renamed:
                names = tuple(model.renamed[element] for element in names)
                axes = [[element[len(name) + 1 : -1] for element in names]]
            found[name] = names, {f"{name}_dim_{i}": axis for i, axis in enumerate(axes)}
    return found
