"""Models whose likelihood is a .cu file. Built-in and users' models are both of this kind."""

import copy
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Annotated, Any, Protocol, cast

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._data.calendar import dates_of, require_time_order
from seqpost._data.history import History
from seqpost._data.labels import by_name, names_of
from seqpost._data.series import finite_column, reading_options, side_by_side
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import DeviceError, InputError
from seqpost._ground.types import Floats, Tree
from seqpost._native.compiler import built_in_source, shipped_kernels, variant_kernels
from seqpost._native.devices import GpuCheck
from seqpost._native.hardware import Device, cpu
from seqpost._native.stacks import model_stack, require_room_for_stack
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

from .abilities import Bands, Extendable, Grouped, HasStates
from .inner import Arrays, InnerModel, Likelihood
from .measure import Measure
from .model import Model, with_inner
from .options_view import OptionsView
from .overlap import unseen_rows
from .parameters import arrays_of
from .rows import rows_to_come
from .stored_fields import DataOrigin, ScaledPrior, Stored


class Source(Protocol):
    def library(self, device: Device, entry: str) -> str:
        """The file of kernels for this device, compiled first if need be."""

    def gradient_library(self, device: Device, entry: str) -> str: ...


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A file in models/, compiled when the package was."""

    stem: str

    def library(self, device: Device, entry: str) -> str:
        return shipped_kernels(self.stem, device, entry)

    def gradient_library(self, device: Device, entry: str) -> str:
        return built_in_source(self.stem, entry).gradient_library(device, entry)


class Variants(BuiltIn):
    """One with too many combinations to ship, so that most are compiled at first use."""

    def library(self, device: Device, entry: str) -> str:
        return variant_kernels(self.stem, device, entry)

    def entry(self, *arguments: int) -> str:
        return "_".join([self.stem, *(str(int(argument)) for argument in arguments)])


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


class Compiled(InnerModel, HasStates, Extendable):
    source: Source
    entry: str
    rows: Floats
    constants: tuple[float, ...] = ()
    # Further constants, which belong to the source's code and not to the data.
    tables: Floats = np.empty(0)
    # Where the distribution function is costly, the PIT uses this many particles of each group.
    cdf_particles: int | None = None
    most_evaluations = 10**11
    # The names of a row's first values, which are the data that the model explains.
    outcomes: tuple[str, ...] = ("y",)
    # Some kinds of model keep all the forecast's columns, since programs read them.
    always_gives_risk = False
    how_to_simulate = "its source has no simulate method"

    # All instances share these defaults, so they are read-only: assign a new value to change one.
    scaled_prior: Annotated[ScaledPrior | None, Stored("scaled")] = None
    # What the summary says of the defaults that were taken.
    default_notes: Annotated[Sequence[str], Stored("notes")] = ()
    # The rows before the sample, on which the likelihood conditions, such as the first lags.
    presample_rows: Annotated[Sequence[Sequence[float]], Stored("held")] = ()
    # The reader's keyword arguments, so that an update reads its file in the same way.
    reading_options: Annotated[Mapping[str, Any], Stored("reading")] = MappingProxyType({})
    data_origin: Annotated[DataOrigin, Stored("origin")] = cast(DataOrigin, MappingProxyType({}))

    @property
    def options(self) -> Any:
        return OptionsView(self)

    @options.setter
    def options(self, values: Tree) -> None:
        values = dict(values)
        self.options.clear()
        self.options.update(values)

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        self.rows = np.ascontiguousarray(rows.reshape(len(rows), -1))
        self.dates = dates
        self.size = len(rows)

    def note_origin(self, data: Any) -> None:
        """Records where this series or frame came from, and how it was read."""
        provenance = reading_options(data)
        self.reading_options = provenance["reading"]
        self.data_origin = provenance["origin"]

    def add_note(self, note: str) -> None:
        """Adds a sentence to what the summary says of the defaults."""
        self.default_notes = [*self.default_notes, note]

    def note_scaling(self, defaults: Sequence[Term], names: Collection[str], rows: int) -> None:
        """Records which of these defaults, scaled by so many first rows, the prior still has."""
        terms = [
            t for term in self.prior.terms for t in term.arguments.get("parts", [term.to_tree()])
        ]
        by_names = {tuple(tree[0]): tree for tree in terms}
        same = [term for term in defaults if by_names.get(term.names) == term.to_tree()]
        kept = [name for term in same for name in term.names if name in names]
        if kept:
            old = self.scaled_prior or ScaledPrior(names=[], rows=0)
            every = list(dict.fromkeys(old["names"] + kept))
            self.scaled_prior = {"names": every, "rows": max(old["rows"], rows)}

    def scaled_rows(self) -> int:
        """How many first observations the prior has seen."""
        return int(self.scaled_prior["rows"]) if self.scaled_prior else 0

    def notes(self) -> list[str]:
        found = list(self.default_notes)
        if scaled := self.scaled_prior:
            names, rows = scaled["names"], scaled["rows"]
            listed = ", ".join(names[:6]) + f" and {len(names) - 6:,} more" * (len(names) > 6)
            part = "the data" if rows >= self.size else f"the first {rows:,} observations"
            found.insert(0, f"The default prior of {listed} was scaled to {part}.")
        return found

    def observed(self) -> Floats | None:
        return self.rows[:, : len(self.outcomes)]

    def measure(self) -> Measure | None:
        return None if self.observed() is None else self.plain_measure()

    def plain_measure(self, **changes: Any) -> Measure:
        """A built-in model gives each outcome a density, but for the `changes` of its family."""
        outcomes = self.observed()
        assert outcomes is not None
        usual = Measure(
            outcomes,
            is_discrete=False if isinstance(getattr(self, "source", None), BuiltIn) else None,
            groups=self.units() if isinstance(self, Grouped) else None,
        )
        return dataclasses.replace(usual, **changes)

    def outcome_names(self) -> tuple[str, ...]:
        found = self.description()
        if not found.has_simulate:
            raise InputError(f"{self.name} cannot simulate: {self.how_to_simulate}")
        if found.outcomes > min(_core.MAX_ROWS, self.rows.shape[1]):
            raise InputError(
                f"{self.name} draws {found.outcomes} outcomes a row, but a row has "
                f"{self.rows.shape[1]} values, and at most {_core.MAX_ROWS} can be simulated"
            )
        return (*self.outcomes, *map(str, range(len(self.outcomes), found.outcomes)))[
            : found.outcomes
        ]

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        count, blocks = len(self.outcome_names()), []
        for first in range(0, len(rows), most := _core.MAX_ROWS // count):
            block = rows[first : first + most]
            engine.simulate(block, step + first, done == 0, first > 0)
            found = engine.read(_core.Array.draws, 0, len(block) * count)
            blocks.append(found.reshape(len(block), count, *found.shape[1:]))
        return np.concatenate(blocks)

    def function_paths(self, theta: Floats) -> Floats:
        """Each function of interest before each observation: (functions, size, n)."""
        engine, likelihood = self.at(theta, cpu(1), "double")
        paths = np.empty((len(self.functions), self.size, theta.shape[1]))
        for t in range(self.size):
            engine.interest(t == 0)
            paths[:, t] = engine.read(_core.Array.functions, 0, len(paths))[:, 0]
            likelihood.advance(t, t + 1)
        return paths

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        if not self.functions:
            return {}
        paths = dict(zip(self.functions, self.function_paths(theta), strict=True))
        if "log_volatility" in paths:
            return {"volatility": Bands(np.exp(paths["log_volatility"]))}
        return {name: Bands(path) for name, path in paths.items()}

    def past_rows(self) -> Floats:
        return self.rows

    def future_rows(self, count: int, exog: Any) -> Floats:
        return rows_to_come(self, [[""] * self.rows.shape[1]], count, exog)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        return finite_column(new, "the new series")[:, None], dates_of(new)

    def gap_warnings(self, first: int) -> tuple[str, ...]:
        return gap_warnings(self.dates, first)

    def history(self) -> History:
        """Every row that the likelihood reads, in the form that `read_new` gives."""
        held = self.presample_rows or self.options.get("before") or []
        rows = np.vstack([np.reshape(held, (-1, self.rows.shape[1])), self.rows])
        measure = self.measure()
        has_order = measure is None or measure.regressors is None
        return History(rows, self.dates, len(held), len(self.outcomes), has_order)

    def extended(self, new: Any, overlap: int | None = None) -> "Compiled":
        return self.followed_by(*self.read_new(new), overlap)

    def followed_by(
        self, rows: Floats, dates: pd.DatetimeIndex | None, overlap: int | None = None
    ) -> "Compiled":
        """With those of these rows that it has not seen. Any others must be as they were."""
        history = self.history()
        if rows.shape[1] != (width := history.rows.shape[1]):
            raise InputError(f"the new observations have {rows.shape[1]} values each, not {width}")
        if self.dates is not None:
            require_time_order(dates)
        unseen = unseen_rows(history, rows, dates, overlap)
        longer = self.appended(rows[unseen.rows], None if dates is None else dates[unseen.rows])
        longer.warnings += unseen.warnings or longer.gap_warnings(self.size - 1)
        return longer

    def appended(self, rows: Floats, dates: pd.DatetimeIndex | None) -> "Compiled":
        """With these rows, which are known to be new."""
        longer = copy.copy(self)
        all_dates = None if self.dates is None or dates is None else self.dates.append(dates)
        longer.set_data(np.concatenate([self.rows, rows]), all_dates)
        return longer

    def raw_description(self) -> Description:
        return describe(self.source.library(cpu(1), self.entry), self.entry)

    def description(self) -> Description:
        found = self.raw_description()
        if found.functions != len(self.functions):
            raise InputError(
                f"the source of {self.name} computes {found.functions} functions of interest, "
                f"but {len(self.functions)} are named in functions="
            )
        return found

    def states(self) -> int:
        return self.description().states

    def suits_gpu(self) -> GpuCheck:
        return self._library_if_it_fits

    def _library_if_it_fits(self, gpu: Device) -> str:
        library = self.source.library(gpu, self.entry)
        require_room_for_stack(gpu, model_stack(gpu, library, self.entry), self.name)
        return library

    def kernel_data(self) -> tuple[Floats, Floats]:
        """The rows and the constants as the kernel reads them."""
        return self.rows, np.append(self.constants, self.tables)

    def bind(
        self, engine: _core.Engine, device: Device, particles: int, by_group: bool
    ) -> Likelihood:
        description = self.description()
        engine.load_model(self.source.library(device, self.entry), self.entry, *self.kernel_data())
        cdf_particles = (self.cdf_particles or particles) if description.has_cdf else 0
        return NativeLikelihood(engine, cdf_particles, description.states > 0)

    def why_no_gradient(self, with_prior: bool) -> str:
        try:
            self.source.gradient_library(cpu(1), self.entry)
        except (InputError, DeviceError) as error:
            return f"its source cannot be compiled with derivatives. {error}"
        return super().why_no_gradient(with_prior)

    def bind_gradient(self, engine: _core.Engine, device: Device) -> None:
        library = self.source.gradient_library(device, self.entry)
        engine.load_gradient(library, self.entry, self.kernel_data()[0], self._tape())

    def _tape(self) -> int:
        """Its length, measured at a few draws, with room for loops that sometimes run longer."""
        if vars(self).get("_measured", (None,))[0] != self.size:
            engine, _ = self.at(self.prior.draw(16, np.random.default_rng(0)), cpu(1), "double")
            engine.load_gradient(
                self.source.gradient_library(cpu(1), self.entry),
                self.entry,
                self.kernel_data()[0],
                1,
            )
            engine.pull(_core.Array.current, self.size, None, False)
            needed = int(engine.read(_core.Array.slopes, len(self.prior.names), 1).max())
            self._measured = self.size, needed and 2 * needed + 256
        return self._measured[1]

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
            "options": dict(self.options),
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


def is_storable(model: InnerModel) -> bool:
    """Whether a file can hold it whole, since it has no code of the user's."""
    return isinstance(model, Compiled) and model.is_storable()


def scaled_rows(model: InnerModel | None) -> int:
    return model.scaled_rows() if isinstance(model, Compiled) else 0


def default_burn_in(model: InnerModel) -> int:
    """The first rows that scaled the prior, which a log score leaves out if any others remain."""
    rows = scaled_rows(model)
    return rows if model.is_ordered() and rows < model.size else 0


class OfUsersData(Compiled):
    """A user's model, whose row is the columns of its data arguments side by side."""

    data_names: tuple[str, ...]
    # Of each argument's columns: their names, or as many empty ones.
    labels: list[list[str]]

    def future_rows(self, count: int, exog: Any) -> Floats:
        return rows_to_come(self, self.labels, count, exog)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        parts = new if isinstance(new, tuple) else (new,)
        if len(parts) != len(self.data_names):
            raise InputError(f"the data of {self.name} are ({', '.join(self.data_names)})")
        named = zip(self.data_names, parts, self.labels, strict=True)
        tables, dates = side_by_side(
            {what: by_name(part, names, what) for what, part, names in named}
        )
        return np.hstack(tables), dates

    def arrays(self) -> Arrays:
        return arrays_of(self)


def labels_of(parts: list[Any], tables: list[Floats]) -> list[list[str]]:
    """A lone outcome goes by no name: one vendor's Close is another's Last."""
    names = [names_of(part) for part in parts]
    names[0] = names[0] if tables[0].shape[1] > 1 else None
    return [own or [""] * table.shape[1] for own, table in zip(names, tables, strict=True)]


class CompiledModel(Model):
    _inner: Compiled
    _kind: type[Compiled]


def rebuilt(face: type[CompiledModel], tree: Tree, dates: pd.DatetimeIndex | None) -> Model:
    return with_inner(face.__new__(face), face._kind.from_tree(tree, dates))
