"""The priors of correlation and covariance matrices, which are built from independent variates.

An LKJ matrix is built from partial correlations, each a beta on (-1, 1) (Lewandowski, Kurowicka and
Joe, 2009). A Wishart or inverse Wishart matrix is built by Bartlett's decomposition, from a
triangular matrix with the roots of chi-squared variates on its diagonal and normals below it.
"""

import math

import numpy as np

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import DrawnSoFar, Factor, Natural, Program
from .scalar import ScalarPrior
from .terms import CORRELATION, Term, scalar


class Matrix(Factor):
    """A correlation or covariance matrix. Theta holds its variates, under the lower triangle's names."""

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self._side = math.isqrt(len(term.names))
        self._is_correlation = term.family == CORRELATION
        self._is_inverse = bool(term.arguments.get("inverse"))
        self._scale_root = np.linalg.cholesky(term.arguments.get("scale", np.eye(self._side)))
        # A correlation matrix needs no variates for its diagonal.
        self._rows, self._columns = np.tril_indices(self._side, -1 if self._is_correlation else 0)
        places = zip(self._rows.tolist(), self._columns.tolist(), strict=True)
        self._parts = [ScalarPrior(self._variate(i, j), True) for i, j in places]
        self.theta_names = tuple(part.name for part in self._parts)

    def _variate(self, i: int, j: int) -> Term:
        """Returns the distribution of the variate in row i and column j."""
        side, given = self._side, self.term.arguments
        name = self.term.names[i * side + j]
        if self._is_correlation:
            shape = given["eta"] + (side - 2 - j) / 2
            return scalar(name, "beta", -1.0, 2.0, a=shape, b=shape)
        if i != j:
            return scalar(name, "norm")
        dof = given["df"] - (side - 1 - i if self._is_inverse else i)
        return scalar(name, "gamma", scale=2.0, a=dof / 2)

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        return np.concatenate([part.draw(size, rng, drawn) for part in self._parts])

    def unconstrain(self, natural: Natural) -> Floats:
        entries = np.stack([natural[name] for name in self.term.names], axis=-1)
        try:
            root = np.linalg.cholesky(entries.reshape(-1, self._side, self._side))
        except np.linalg.LinAlgError:
            raise InputError(
                f"the matrix of {self.term.names[0]} is not positive definite"
            ) from None
        if self._is_correlation:
            # A partial correlation is an entry over the length that its row had left before it.
            triangle = root / np.sqrt(1 - np.cumsum(root**2, axis=2) + root**2)
        else:
            triangle = np.linalg.inv(self._scale_root) @ root
            if self._is_inverse:
                triangle = np.linalg.inv(triangle)
            diagonal = np.arange(self._side)
            triangle[:, diagonal, diagonal] **= 2
        variates = triangle[:, self._rows, self._columns].T
        return np.array([part.to_theta(x) for part, x in zip(self._parts, variates, strict=True)])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)
        program.add(
            Family.correlation if self._is_correlation else Family.covariance,
            self.term.names[0],
            outputs=self._side,
            table=tuple(self._scale_root.ravel()),
            shapes=(self._is_inverse, 0.0),
        )

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats:
        """Adds the Jacobian from theta to each variate, and that from the variates to the matrix."""
        side, total = self._side, np.zeros(theta.shape[1])
        for part, z, i, j in zip(self._parts, theta, self._rows, self._columns, strict=True):
            total += part.log_jacobian(z[None], natural)
            if self._is_correlation:
                total += (side - 2 - j) / 2 * np.log1p(-(part.to_natural(z) ** 2))
            elif i == j:
                power = i - 2 * side - 2 if self._is_inverse else side - i - 1
                total += power * z / 2 + (side + 1) * math.log(self._scale_root[i, i])
        return total
