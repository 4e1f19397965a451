"""Normal vectors and matrices whose mean and covariances may be other parameters."""

import math

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import DrawnSoFar, Factor, Natural, Program
from .scalar import ScalarPrior
from .terms import Term, scalar


class Correlated(Factor):
    """A matrix that is mean + scale * (L Z M'), where the sampler works on the standard normals Z.

    L and M are the Cholesky factors of the covariances between rows and between columns. The term
    lists the entries of those as `rows` and `columns`, or has None for an identity. Its `mean` and
    `scale` have an entry for each element. Any entry is a number or a parameter's name.
    """

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        given = term.arguments
        self._shape = tuple(given["shape"])
        self._parts = [ScalarPrior(scalar(name, "norm"), True) for name in term.names]
        entries = [
            entry for key in ("mean", "scale", "rows", "columns") for entry in given[key] or ()
        ]
        self.parents = tuple(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        return rng.standard_normal((len(self._parts), size))

    def _argument(self, key: str, natural: Natural) -> Floats:
        """Returns the entries of one of the term's arguments, as (particles, entries)."""
        particles = len(natural[self.term.names[0]])
        by_entry = [
            natural[entry] if isinstance(entry, str) else np.full(particles, entry)
            for entry in self.term.arguments[key]
        ]
        return np.array(by_entry).T

    def _cholesky_factors(self, natural: Natural) -> list[np.ndarray | None]:
        """Returns each particle's L and M, with None for an identity."""
        factors: list[np.ndarray | None] = []
        for key, side in zip(("rows", "columns"), self._shape, strict=True):
            if self.term.arguments[key] is None:
                factors.append(None)
                continue
            covariances = self._argument(key, natural).reshape(-1, side, side)
            try:
                factors.append(np.linalg.cholesky(covariances))
            except np.linalg.LinAlgError:
                raise InputError(
                    f"a covariance of {self.term.names[0]} is not positive definite"
                ) from None
        return factors

    def unconstrain(self, natural: Natural) -> Floats:
        x = np.array([natural[name] for name in self.term.names]).T
        z: np.ndarray = (x - self._argument("mean", natural)) / self._argument("scale", natural)
        z = z.reshape(-1, *self._shape)
        # Transposing after each solve brings the other axis to the front, and the second undoes it.
        for factor in self._cholesky_factors(natural):
            if factor is not None:
                z = np.linalg.solve(factor, z)
            z = z.swapaxes(1, 2)
        return z.reshape(len(z), -1).T

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        given = self.term.arguments
        rows, columns = self._shape
        # L multiplies each column, and M each row.
        self._compile_product(program, "rows", rows, vectors=columns, within=columns, between=1)
        self._compile_product(program, "columns", columns, vectors=rows, within=1, between=columns)
        for name, mean, scale in zip(self.term.names, given["mean"], given["scale"], strict=True):
            if (mean, scale) != (0, 1):
                program.add(Family.shifted, name, loc=mean, scale=scale)

    def _compile_product(
        self, program: Program, key: str, side: int, *, vectors: int, within: int, between: int
    ) -> None:
        """Adds the instruction that multiplies so many vectors by one covariance's Cholesky factor.

        `within` is the distance between a vector's elements, and `between` that between vectors. The
        kernel factors a covariance that is a parameter itself, and finds it by its first entry.
        """
        entries = self.term.arguments[key]
        if not entries:
            return
        if isinstance(entries[0], str):
            first_entry: str | float = entries[0]
            fixed_factor: tuple[float, ...] = ()
        else:
            first_entry = 1.0
            fixed_factor = tuple(np.linalg.cholesky(np.reshape(entries, (side, side))).ravel())
        program.add(
            Family.correlated,
            self.term.names[0],
            outputs=side,
            table=fixed_factor,
            loc=between,
            scale=first_entry,
            shapes=(vectors, within),
        )

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats:
        total = np.log(self._argument("scale", natural)).sum(axis=1)
        for factor, side in zip(self._cholesky_factors(natural), self._shape, strict=True):
            if factor is not None:
                vectors = math.prod(self._shape) // side
                total += vectors * np.log(np.diagonal(factor, 0, 1, 2)).sum(axis=1)
        return np.asarray(total)
