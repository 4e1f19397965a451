"""The multivariate normal and Student distributions that a user's function may return.

SciPy's own have one mean and covariance, where a model needs one for each particle. These classes
use only operations that can be traced, so the same code serves on numbers and on traced arrays.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaincc, stdtr

from . import linear
from .arrays import Traced
from .distributions import HALF_LOG_2PI, TracedRandom, lgamma_ratio

# A pivot is trusted only if this share of its square still changes the variance that it came from.
_PIVOT_MARGIN = 1e-3


def _cholesky(cov: Any) -> Any:
    """Returns each Cholesky factor. A singular matrix gives NaN for its particle, and no error."""
    if linear.is_large(cov):
        return linear.cholesky(cov)
    rows = np.arange(cov.shape[-1])
    columns: list[Any] = []
    for j in range(len(rows)):
        column = cov[..., j] - sum(earlier * earlier[..., j, None] for earlier in columns)
        pivot = np.sqrt(column[..., j, None])
        below = np.where(rows > j, column / pivot, 0.0)
        columns.append(np.where(rows == j, pivot, below))
    return np.stack(columns, axis=-1)


class MultivariateNormal:
    """The joint normal distribution of a row's values, for a model's function to return.

    Unlike SciPy's, it has a mean and a covariance for each of the n particles.

    Args:
        mean: the means, of shape (n, k), or (k,) if all the particles share them.
        cov: the covariance matrices, of shape (n, k, k), or (k, k) if all share one.

    Examples:
        >>> import seqpost as sp
        >>> law = sp.MultivariateNormal([[0, 0], [1, 1]], [[1, 0.5], [0.5, 1]])
        >>> law.logpdf([1, 1]).round(3).tolist()
        [-2.361, -1.694]
    """

    __module__ = "seqpost"

    def __init__(self, mean: Any, cov: Any) -> None:
        if not isinstance(cov, Traced):
            cov = np.asarray(cov, float)
        self._cov = cov
        self._factor = _cholesky(cov)
        self._mean = mean + np.zeros(cov.shape[-1])
        # The number of values that have a density. `marginal` lowers it.
        self._dimension = cov.shape[-1]
        self.shape = np.broadcast_shapes(self._mean.shape, self._factor.shape[:-1])

    def _squared_distance(self, x: Any) -> Any:
        """Returns the square of Mahalanobis's distance from the mean to x."""
        residual = x - self._mean
        if linear.is_large(self._factor):
            z = linear.solve_triangular(self._factor, residual[..., None], lower=True)[..., 0]
            return (z * z).sum(axis=-1)
        total = 0.0
        for j in range(self.shape[-1]):
            z = residual[..., j] / self._factor[..., j, j]
            residual = residual - self._factor[..., j] * z[..., None]
            total = total + z * z
        return total

    def _half_log_determinant(self) -> Any:
        """Returns half the covariance's log determinant, or NaN if a pivot may be mere rounding.

        The test is a sum, so that it adapts to the precision in which the kernel runs.
        """
        pivots = np.diagonal(self._factor, 0, -2, -1)
        variances = np.diagonal(self._cov, 0, -2, -1)
        is_trusted = variances + _PIVOT_MARGIN * pivots * pivots > variances
        return np.log(np.where(is_trusted, pivots, math.nan)).sum(axis=-1)

    def logpdf(self, x: Any) -> Any:
        """Evaluates the log density.

        Args:
            x: a point, of shape (k,), or one for each particle.

        Returns:
            The log density for each particle. It is NaN where the covariance is singular.

        Examples:
            >>> import seqpost as sp
            >>> law = sp.MultivariateNormal([[0, 0]], [[1, 0], [0, 1]])
            >>> law.logpdf([0, 0]).round(3).tolist()
            [-1.838]
        """
        exponent = -0.5 * self._squared_distance(x)
        return exponent - (self._half_log_determinant() + self._dimension * HALF_LOG_2PI)

    def pit(self, x: Any) -> Any:
        """Evaluates the probability integral transform, which is uniform if the model is right.

        Args:
            x: a point, of shape (k,), or one for each particle.

        Returns:
            For each particle, the chance of a draw further from the mean than x is, in
            Mahalanobis's distance.

        Examples:
            >>> import seqpost as sp
            >>> law = sp.MultivariateNormal([[0, 0]], [[1, 0], [0, 1]])
            >>> law.pit([1, 1]).round(3).tolist()
            [0.368]
        """
        return gammaincc(0.5 * self._dimension, 0.5 * self._squared_distance(x))

    def from_noise(self, noise: Any, gamma: Callable[[Any], Any] | None = None) -> Any:
        """Turns independent standard normal variates into a draw.

        Args:
            noise: the variates, of shape (n, k).
            gamma: a function that draws a gamma variate of a given shape for each particle. Only
                `MultivariateT` needs it.

        Returns:
            A draw for each particle, of shape (n, k).

        Examples:
            >>> import seqpost as sp
            >>> import numpy as np
            >>> law = sp.MultivariateNormal([10, 20], [[4, 0], [0, 9]])
            >>> law.from_noise(np.array([[1, -1]])).tolist()
            [[12.0, 17.0]]
        """
        return self._mean + (self._factor @ noise[..., None])[..., 0]


class MultivariateT(MultivariateNormal):
    """The joint Student distribution of a row's values, for a model's function to return.

    Args:
        mean: the centres, of shape (n, k), or (k,) if all the n particles share them.
        shape: the scale matrices, of shape (n, k, k) or (k, k). As in SciPy, the covariance is
            this times df / (df - 2).
        df: the degrees of freedom, as one number or one for each particle.

    Examples:
        >>> import seqpost as sp
        >>> sp.MultivariateT([[0, 0], [1, 1]], [[1, 0.5], [0.5, 1]], df=4).shape
        (2, 2)
    """

    __module__ = "seqpost"

    def __init__(self, mean: Any, shape: Any, df: Any) -> None:
        super().__init__(mean, shape)
        self._df = np.where(df > 0, df, math.nan) + 0.0
        self.shape = np.broadcast_shapes(self.shape, (*np.shape(self._df), 1))

    def logpdf(self, x: Any) -> Any:
        """Evaluates the log density.

        Args:
            x: a point, of shape (k,), or one for each particle.

        Returns:
            The log density for each particle. It is NaN where the scale matrix is singular.

        Examples:
            >>> import seqpost as sp
            >>> law = sp.MultivariateT([[0, 0]], [[1, 0], [0, 1]], df=2)
            >>> law.logpdf([1, 1]).round(3).tolist()
            [-3.224]
        """
        half_dimension, df = 0.5 * self._dimension, self._df
        constant = lgamma_ratio(0.5 * df, half_dimension) - half_dimension * np.log(math.pi * df)
        decay = (0.5 * df + half_dimension) * np.log1p(self._squared_distance(x) / df)
        return constant - self._half_log_determinant() - decay

    def pit(self, x: Any) -> Any:
        """Evaluates the probability integral transform, which is uniform if the model is right.

        Args:
            x: a point, of shape (k,), or one for each particle.

        Returns:
            For each particle, the chance of a draw further from the centre than x is, in
            Mahalanobis's distance.

        Examples:
            >>> import seqpost as sp
            >>> law = sp.MultivariateT([[0, 0]], [[1, 0], [0, 1]], df=2)
            >>> law.pit([1, 1]).round(3).tolist()
            [0.5]
        """
        # The chance is an incomplete beta function, which the kernel lacks. But it is known in one
        # dimension and in two, and a recurrence adds two more dimensions at a time.
        distance, df, dimension = self._squared_distance(x), self._df, self._dimension
        share = distance / (df + distance)
        tail_in_two = np.exp(-0.5 * df * np.log1p(distance / df))

        def add_dimensions(first: int, tail: Any, term: Any) -> Any:
            for reached in range(first, self.shape[-1] - 1, 2):
                tail = np.where(reached < dimension, tail + term, tail)
                term = term * share * (df + reached) / (reached + 2)
            return tail

        def tail_if_odd() -> Any:
            term = tail_in_two * np.sqrt(share * 4 / math.pi) * np.exp(lgamma_ratio(0.5 * df, 0.5))
            return add_dimensions(1, 2 * stdtr(df, -np.sqrt(distance)), term)

        tail_if_even = add_dimensions(2, tail_in_two, 0.5 * df * tail_in_two * share)
        if isinstance(dimension, int):
            return tail_if_odd() if dimension % 2 else tail_if_even
        return np.where(2 * np.floor(dimension / 2) < dimension, tail_if_odd(), tail_if_even)

    def from_noise(self, noise: Any, gamma: Callable[[Any], Any] | None = None) -> Any:
        """Turns independent standard normal variates, and one gamma variate, into a draw.

        Args:
            noise: the normal variates, of shape (n, k).
            gamma: a function that draws a gamma variate of a given shape for each particle.

        Returns:
            A draw for each particle, of shape (n, k).

        Examples:
            >>> import seqpost as sp
            >>> import numpy as np
            >>> rng = np.random.default_rng(1)
            >>> law = sp.MultivariateT([0, 0], np.eye(2), df=5)
            >>> law.from_noise(rng.normal(size=(3, 2)), lambda a: rng.standard_gamma(a, 3)).shape
            (3, 2)
        """
        assert gamma
        stretch = np.sqrt(0.5 * self._df / gamma(0.5 * self._df))
        return super().from_noise(noise * stretch[..., None])


def draw_traced(law: MultivariateNormal) -> Any:
    """Returns the expressions of one random draw from a distribution of traced arrays."""
    gamma = functools.partial(TracedRandom(law.shape[:-1]), "gamma")
    return law.from_noise(TracedRandom(law.shape)("normal"), gamma)


def marginal(law: MultivariateNormal, is_seen: Traced, x: Traced) -> MultivariateNormal:
    """Returns the distribution of those values of x that are seen, for their density and PIT.

    The kernel needs a fixed size, so a missing value is not dropped. It is made independent of the
    others, with unit variance and its mean at x, and so adds nothing to the distance or determinant.
    """
    are_both_seen = np.logical_and(is_seen[:, None], is_seen)
    part = copy.copy(law)
    part._cov = np.where(are_both_seen, law._cov, np.eye(law.shape[-1]))
    part._factor = _cholesky(part._cov)
    part._mean = np.where(is_seen, law._mean, x)
    part._dimension = np.where(is_seen, 1.0, 0.0).sum()
    return part
