"""Turns a user's .cu file into a model class."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError, one_of
from .._ground.types import Floats, PathLike
from .._native.compiler import UserSource
from .._priors.prior import Prior, overridden, read_terms
from .._priors.terms import Term
from .._reading.series import (
    dates_of,
    finite_column,
    finite_table,
    reading_options,
    require_time_order,
)
from .compiled import Compiled, CompiledModel
from .definition import checked_blocks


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


class _Registered(Compiled):
    data_names: tuple[str, ...]

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        parts, names = new if isinstance(new, tuple) else (new,), self.data_names
        if len(parts) != len(names):
            raise InputError(f"the data of {self.name} are ({', '.join(names)})")
        tables = [finite_table(part, name) for part, name in zip(parts, names, strict=True)]
        if len({len(table) for table in tables}) > 1:
            sizes = ", ".join(f"{n} has {len(t):,}" for n, t in zip(names, tables, strict=True))
            raise InputError(f"the data need a row for each observation, but {sizes}")
        dated = [dates for dates in map(dates_of, parts) if dates is not None]
        if not all(dates.equals(dated[0]) for dates in dated):
            raise InputError(f"{' and '.join(names)} have different dates; align them")
        return np.hstack(tables), dated[0] if dated else None


class RegisteredModel(CompiledModel):
    def __init__(
        self, kind: Registration, data: list[Any], prior: Any, constants: dict[str, Any]
    ) -> None:
        model = self._definition = _Registered()
        model.name, model.entry, model.source = kind.name, kind.entry, kind.source
        model.functions, model.exchangeable = kind.functions, kind.exchangeable
        model.options = reading_options(data[0])
        model.precision, model.data_names = kind.precision, kind.data
        model.prior = Prior(overridden(kind.terms, prior), kind.transform)
        values = [finite_column(value, f"the constant {name}") for name, value in constants.items()]
        model.constants = tuple(np.concatenate([[], *values]).tolist())
        model.set_data(*model.read_new(tuple(data)))
        require_time_order(model.dates)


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
        functions: the names of the source's functions of interest.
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
    return Registration(
        str(name),
        entry,
        UserSource.read(source),
        terms,
        data,
        dict(constants or {}),
        functions,
        checked_blocks(exchangeable, names),
        one_of("precision", precision, ("mixed", "double")),
        bool(transform),
    )
