"""Turns a user's .cu file into a model class."""

import copy
import dataclasses
import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._core import Array, CloudRow
from seqpost._data.calendar import require_time_order
from seqpost._data.frames import as_pandas, column_names
from seqpost._data.series import finite_column, reading_options, side_by_side
from seqpost._families.state_space.particle_filter import Filtered
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats, PathLike
from seqpost._model.abilities import repeatable
from seqpost._model.compiled import Compiled, CompiledModel, OfUsersData, labels_of
from seqpost._model.measure import Measure
from seqpost._model.parameters import checked_blocks
from seqpost._native.compiler import UserSource
from seqpost._native.hardware import cpu
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, overridden, read_terms
from seqpost._priors.terms import Term, scalar


def _is_latent(source: UserSource, entry: str) -> bool:
    return any(
        re.search(rf"(?m)^\s*SEQPOST_LATENT_MODEL\(\s*{entry}\s*,", text) for text in source.texts
    )


@dataclasses.dataclass(frozen=True)
class Registration:
    """Call it with the data, and any `prior=` or constants, to get a model."""

    name: str
    entry: str
    source: UserSource
    terms: tuple[Term, ...]
    data: tuple[str, ...]
    constants: dict[str, Any]
    functions: tuple[str, ...]
    exchangeable: Any
    precision: str
    transform: bool
    renamed: dict[str, str]

    @property
    def is_latent(self) -> bool:
        return _is_latent(self.source, self.entry)

    def __call__(self, *data: Any, prior: Any = None, **named: Any) -> CompiledModel:
        given = dict(zip(self.data, data, strict=False))
        given |= {name: named.pop(name) for name in self.data[len(data) :] if name in named}
        if (
            len(given) != len(self.data)
            or len(data) > len(self.data)
            or named.keys() - self.constants
        ):
            raise InputError(f"this model is called as {self!r}")
        return RegisteredModel(
            self, [given[name] for name in self.data], prior, self.constants | named
        )

    def __repr__(self) -> str:
        keywords = [f"{name}={value!r}" for name, value in self.constants.items()]
        return f"{self.name}({', '.join([*self.data, 'prior=None', *keywords])})"


class _Registered(OfUsersData):
    always_gives_risk = True

    def outcome_names(self) -> tuple[str, ...]:
        names = super().outcome_names()
        if len(names) < len(self.outcomes):
            warnings.warn(
                f"{self.name} simulates only the first {len(names)} of the {len(self.outcomes)} columns "
                f"of {self.data_names[0]}, and takes the others as regressors. If they are outcomes, "
                "declare outcomes_per_row in its source.",
                stacklevel=4,
            )
        return names

    def observed(self) -> Floats:
        return self.rows[:, : self.description().outcomes]

    def measure(self) -> Measure | None:
        """Columns beyond those that the source declares may be outcomes or regressors."""
        return super().measure() if len(self.outcomes) <= self.description().outcomes else None

    def require_sound(self) -> tuple[str, ...]:
        super().require_sound()
        named, read = len(self.prior.names), parameters_read(self)
        count = f"The prior of {self.name} names {named} parameter{'s' * (named > 1)}, but its source reads"
        if read > named:
            raise InputError(f"{count} {read}")
        return (f"{count} only {read}.",) if read < named else ()


class _RegisteredLatent(Filtered, _Registered):
    pass


def parameters_read(model: Compiled) -> int:
    """Found by trial: a value past the last reads as NaN, and one that is unused changes nothing."""
    natural = model.prior.constrain(model.prior.draw(64, np.random.default_rng(0)))[0]
    named, plain = len(natural), copy.copy(repeatable(model))

    def results(values: Floats) -> Floats:
        plain.prior = Prior(scalar(str(i), "norm") for i in range(len(values)))
        engine, likelihood = plain.at(values, cpu(1), "double")
        likelihood.evaluate(Array.current, [(0, min(model.size, 10_000), CloudRow.log_likelihood)])
        found = engine.read(Array.current, len(values) + CloudRow.log_likelihood, 1)
        if model.functions:
            engine.interest(False)
            found = np.vstack([found, engine.read(Array.functions, 0, len(model.functions))])
        return found

    if not np.isfinite((found := results(natural))[0]).any():
        for extra, value in itertools.product(range(1, 17), (0.5, 5.0)):
            if np.isfinite(
                results(np.pad(natural, ((0, extra), (0, 0)), constant_values=value))[0]
            ).any():
                return named + extra
        return named
    # A hyperparameter or a Dirichlet's last share may come last without being read.
    optional = model.prior.parents | (set(model.prior.names) - set(model.prior.theta_names))
    for last in reversed(range(named)):
        natural[last] = np.nan
        if model.prior.names[last] in optional or not np.array_equal(results(natural), found, True):
            return last + 1
    return 0


class RegisteredModel(CompiledModel):
    def __init__(
        self, kind: Registration, data: list[Any], prior: Any, constants: dict[str, Any]
    ) -> None:
        model = self._inner = _RegisteredLatent() if kind.is_latent else _Registered()
        data = [as_pandas(part) for part in data]
        model.name, model.entry, model.source = kind.name, kind.entry, kind.source
        model.functions, model.exchangeable = kind.functions, kind.exchangeable
        if isinstance(model, Filtered):
            model.state_names, model.functions = kind.functions, ()
            model.fix_particles(constants.pop("state_particles"))
        model.options = reading_options(data[0])
        model.precision, model.data_names = kind.precision, kind.data
        model.prior = Prior(overridden(kind.terms, prior), kind.transform)
        model.renamed = kind.renamed | labelled_names(prior)
        values = [finite_column(value, f"the constant {name}") for name, value in constants.items()]
        model.constants = tuple(np.concatenate([[], *values]).tolist())
        tables, dates = side_by_side(dict(zip(kind.data, data, strict=True)))
        require_time_order(dates)
        model.set_data(np.hstack(tables), dates)
        model.labels, model.warnings = labels_of(data, tables), model.gap_warnings(0)
        width = tables[0].shape[1]
        model.outcomes = column_names(data[0]) or (
            tuple(map(str, range(width))) if width > 1 else ("y",)
        )


def register_model(
    name: str,
    source: PathLike,
    *,
    prior: Mapping[Any, Any],
    data: Sequence[str] = ("y",),
    constants: Mapping[str, Any] | None = None,
    functions: Sequence[str] = (),
    exchangeable: Any = (),
    precision: str = "double",
    transform: bool = True,
    entry: str | None = None,
) -> Registration:
    """Registers a model written as one .cu file. The result is used like `sp.EGARCH`.

    Args:
        name: what fits call the model.
        source: the .cu file. It is read now, and compiled at first use.
        prior: a distribution for each parameter, in the order in which the source reads them.
        data: the names of the data arguments. Their columns, side by side, make a row.
        constants: default values of the numbers that the source reads as constants, in order.
        functions: the names of the source's functions of interest, or of a latent model's states.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        precision: "double", or "mixed" once `check_model` shows that it is accurate.
        transform: sample bounded parameters on the whole line; if not, reject beyond the bounds.
        entry: the name in the source's SEQPOST_MODEL, where that is not `name`.
    """
    entry = entry or name
    if not (isinstance(entry, str) and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", entry)):
        raise InputError(f"{entry!r} must be the C identifier in the source's SEQPOST_MODEL")
    terms = tuple(read_terms(prior))
    names = Prior(terms, transform).names
    data, functions = ((v,) if isinstance(v, str) else tuple(v) for v in (data, functions))
    if not data:
        raise InputError("data must name at least one argument")
    if len({*names, *functions}) < len(names) + len(functions):
        raise InputError("functions must have names of their own, apart from the parameters'")
    text = UserSource.read(source)
    return Registration(
        str(name),
        entry,
        text,
        terms,
        data,
        dict(constants or {}) | ({"state_particles": None} if _is_latent(text, entry) else {}),
        functions,
        checked_blocks(exchangeable, names),
        one_of("precision", precision, ("mixed", "double")),
        bool(transform),
        labelled_names(prior),
    )
