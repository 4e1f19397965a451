"""Priors of correlation and covariance matrices, built from independent variates."""

import math
from collections.abc import Callable

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import Factor, Known, Program
from .scalar import ScalarPrior
from .terms import CORRELATION, Term, scalar


class Matrix(Factor):
    """Partial correlations (Lewandowski, Kurowicka and Joe, 2009), or Bartlett's decomposition."""

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self._side = side = math.isqrt(len(term.names))
        self._is_correlation, given = term.family == CORRELATION, term.arguments
        self._inverse = bool(given.get("inverse"))
        self._root = np.linalg.cholesky(given.get("scale", np.eye(side)))
        self._places = np.tril_indices(side, -self._is_correlation)

        def variate(i: int, j: int) -> Term:
            name = term.names[i * side + j]
            if self._is_correlation:
                shape = given["eta"] + (side - 2 - j) / 2
                return scalar(name, "beta", -1.0, 2.0, a=shape, b=shape)
            dof = given["df"] - (side - 1 - i if self._inverse else i)
            return scalar(name, "gamma", scale=2.0, a=dof / 2) if i == j else scalar(name, "norm")

        self._parts = [
            ScalarPrior(variate(*at), True) for at in np.transpose(self._places).tolist()
        ]
        self.theta_names = tuple(part.name for part in self._parts)

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        return np.concatenate([part.draw(size, rng, known) for part in self._parts])

    def unconstrain(self, known: Known) -> Floats:
        side, diagonal = self._side, np.arange(self._side)
        matrix = np.stack([known[name] for name in self.term.names], axis=-1)
        try:
            lower = np.linalg.cholesky(matrix.reshape(-1, side, side))
        except np.linalg.LinAlgError:
            raise InputError(
                f"the matrix of {self.term.names[0]} is not positive definite"
            ) from None
        if self._is_correlation:
            lower = lower / np.sqrt(1 - np.cumsum(lower**2, axis=2) + lower**2)
        else:
            lower = np.linalg.inv(self._root) @ lower
            lower = np.linalg.inv(lower) if self._inverse else lower
            lower[:, diagonal, diagonal] **= 2
        variates = lower[:, *self._places].T
        return np.array([part.to_theta(x) for part, x in zip(self._parts, variates, strict=True)])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        program.add(
            Family.correlation if self._is_correlation else Family.covariance,
            self.term.names[0],
            outputs=self._side,
            table=tuple(self._root.ravel()),
            shapes=(self._inverse, 0.0),
        )

    def log_jacobian(self, theta: Floats, known: Known) -> Floats:
        side, total = self._side, np.zeros(theta.shape[1])
        for part, z, i, j in zip(self._parts, theta, *self._places, strict=True):
            total += part.log_jacobian(z[None], known)
            if self._is_correlation:
                total += (side - 2 - j) / 2 * np.log1p(-(part.to_natural(z) ** 2))
            elif i == j:
                power = i - 2 * side - 2 if self._inverse else side - i - 1
                total += power * z / 2 + (side + 1) * math.log(self._root[i, i])
        return total
