"""Normal vectors and matrices whose mean and covariances may be other parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import Factor, Known, Program
from .scalar import ScalarPrior
from .terms import Term, scalar


class Correlated(Factor):
    """mean + scale (L Z M'), for Cholesky factors L and M. The sampler works on Z, which is standard.

    The term's `mean` and `scale` have an entry for each element. `rows` and `columns` are the
    covariances, by element, or None for the identity. An entry is a number or a parameter's name.
    """

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        given = term.arguments
        self._shape = tuple(given["shape"])
        self._parts = [ScalarPrior(scalar(name, "norm"), True) for name in term.names]
        entries = (
            *given["mean"],
            *given["scale"],
            *(given["rows"] or ()),
            *(given["columns"] or ()),
        )
        self.parents = tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        return rng.standard_normal((len(self._parts), size))

    def _values(self, key: str, known: Known) -> Floats:
        size = len(known[self.term.names[0]])
        entries = self.term.arguments[key]
        return np.array([known[e] if isinstance(e, str) else np.full(size, e) for e in entries]).T

    def _factors(self, known: Known) -> list[Any]:
        try:
            return [
                None
                if self.term.arguments[key] is None
                else np.linalg.cholesky(self._values(key, known).reshape(-1, side, side))
                for key, side in zip(("rows", "columns"), self._shape, strict=True)
            ]
        except np.linalg.LinAlgError:
            raise InputError(
                f"a covariance of {self.term.names[0]} is not positive definite"
            ) from None

    def unconstrain(self, known: Known) -> Floats:
        x = np.array([known[name] for name in self.term.names]).T
        z = ((x - self._values("mean", known)) / self._values("scale", known)).reshape(
            -1, *self._shape
        )
        for factor in self._factors(known):
            z = (z if factor is None else np.linalg.solve(factor, z)).swapaxes(1, 2)
        return z.reshape(len(z), -1).T

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        (rows, columns), given, names = self._shape, self.term.arguments, self.term.names
        layouts = {"rows": (rows, columns, columns, 1), "columns": (columns, rows, 1, columns)}
        for key, (side, count, step, apart) in layouts.items():
            if entries := given[key]:
                is_named = isinstance(entries[0], str)
                table: Any = (
                    ()
                    if is_named
                    else np.linalg.cholesky(np.reshape(entries, (side, side))).ravel()
                )
                scale = entries[0] if is_named else 1.0
                program.add(
                    Family.correlated,
                    names[0],
                    outputs=side,
                    table=tuple(table),
                    loc=apart,
                    scale=scale,
                    shapes=(count, step),
                )
        for name, mean, scale in zip(names, given["mean"], given["scale"], strict=True):
            if (mean, scale) != (0, 1):
                program.add(Family.shifted, name, loc=mean, scale=scale)

    def log_jacobian(self, theta: Floats, known: Known) -> Floats:
        total = np.log(self._values("scale", known)).sum(axis=1)
        for factor, side in zip(self._factors(known), self._shape, strict=True):
            if factor is not None:
                total += (
                    math.prod(self._shape)
                    // side
                    * np.log(np.diagonal(factor, 0, 1, 2)).sum(axis=1)
                )
        return np.asarray(total)
