"""Priors for regression coefficients."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, number_between
from seqpost._ground.types import Floats
from seqpost._priors.reading import overridden, read_term, read_terms
from seqpost._priors.terms import NORMAL, Term, joint_normal, scalar

# A column whose regression on the earlier ones leaves less of its SD than this is nearly a copy.
_NEARLY = 0.14
# Their prior and their proposals are dense matrices.
_MOST_COEFFICIENTS = 2000
# Under a linear regression's g-prior, the index at the columns' means has this SD, in units of sigma.
_LEVEL_SD = 10.0


def require_few(count: int, cause: str) -> None:
    if count > _MOST_COEFFICIENTS:
        raise InputError(
            f"{cause} {count:,} coefficients, and a regression's limit is {_MOST_COEFFICIENTS:,}"
        )


@dataclasses.dataclass(frozen=True)
class GPrior:
    """Coefficients are N(0, S) with S = g T (X'X)^-1, for T observations.

    In a logit every outcome's coefficients have that prior, so those relative to the base outcome
    have variance 2S. In a linear regression S is multiplied by sigma2 and, as in Zellner's prior,
    is for the slopes alone: X is centred, and the intercept's prior is all but flat.
    """

    __module__ = "seqpost"

    g: float = 1.0

    def __post_init__(self) -> None:
        number_between("g", self.g, 0, math.inf)


@dataclasses.dataclass(frozen=True)
class NormalGamma:
    """The conjugate prior of a linear regression.

    tau = 1 / sigma2 is Gamma(shape, rate), and given tau the coefficients are normal with `mean`
    and precision tau * `precision`: a matrix, its diagonal, or one number.
    """

    __module__ = "seqpost"

    mean: Any
    precision: Any
    shape: float
    rate: float

    def __post_init__(self) -> None:
        number_between("shape", self.shape, 0, math.inf)
        number_between("rate", self.rate, 0, math.inf)


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """The coefficients of one or more equations on the same regressors."""

    names: tuple[str, ...]
    # The rows that scale a default prior, and all the rows, by which a g-prior is defined.
    regressors: Floats
    all_regressors: Floats
    columns: tuple[str, ...]
    # The covariance between equations under a g-prior; its size is their number.
    between: Floats
    slope_sd: float = 2.5
    intercept_sd: float = 10.0
    # Where the default centres the index at the columns' means, and where a linear g-prior does.
    centre: float = 0.0
    outcome_mean: float = 0.0

    def terms(self, prior: Any, others: Sequence[Term]) -> list[Term]:
        """The whole prior, from a user's `prior` argument and the other parameters' defaults."""
        changes = dict(prior) if isinstance(prior, Mapping) else {"coefficients": prior}
        joint = changes.pop("coefficients", None)
        has_variance = any(term.names == ("sigma2",) for term in others)
        if not self.names:
            return overridden(others, changes)
        if isinstance(joint, GPrior | NormalGamma) and any(t.names == ("sigma",) for t in others):
            raise InputError(
                f'{type(joint).__name__} scales the coefficients by "sigma2", and this prior is on "sigma"'
            )
        if isinstance(joint, NormalGamma):
            if not has_variance:
                raise InputError("NormalGamma is a prior for LinearRegression only")
            changes.setdefault("sigma2", scalar("sigma2", "invgamma", 0, joint.rate, a=joint.shape))
        terms = self._joint_terms(joint, "sigma2" if has_variance else None)
        named = {name for term in read_terms(changes) for name in term.names}
        if joint is None and named.intersection(self.names):
            terms = _marginals(terms[0])
        return overridden([*terms, *others], changes)

    @functools.cached_property
    def default(self) -> Term:
        root = np.kron(np.eye(len(self.between)), self._standardised_root())
        constant = constant_in(self.regressors) if self.centre else None
        return joint_normal(self.names, 0.0 if constant is None else self.centre * constant, root)

    def defaults(self) -> list[Term]:
        """Whole, and in the pieces that stand beside a user's prior for one coefficient."""
        return [self.default, *_marginals(self.default)] if self.names else []

    def _joint_terms(self, joint: Any, variance: str | None) -> list[Term]:
        if joint is None:
            return [self.default]
        if isinstance(joint, GPrior):
            return [self.g_prior(joint.g, variance)]
        if isinstance(joint, NormalGamma):
            return [self._conjugate(joint)]
        if type(joint).__name__ == "multivariate_normal_frozen":
            return [read_term(self.names, joint)]
        each = list(joint) if isinstance(joint, list | tuple) else [joint] * len(self.names)
        if len(each) != len(self.names):
            raise InputError(f"the prior lists {len(each)} distributions, for {self.names}")
        return [read_term(name, one) for name, one in zip(self.names, each, strict=True)]

    def g_prior(self, g: float, variance: str | None) -> Term:
        x, root = self.all_regressors, self._gram_root()
        scale = math.sqrt(g * len(x))
        if variance is None or (constant := constant_in(x)) is None:
            across = np.linalg.inv(np.linalg.cholesky(self.between))
            return joint_normal(self.names, 0.0, np.kron(across, root / scale), variance)
        # The centred columns say nothing of the outcome's level, so that has a row of its own.
        slopes = np.linalg.qr(x - x.mean(axis=0)).R / scale
        root = np.vstack([slopes, self.regressors.mean(axis=0) / _LEVEL_SD])
        return joint_normal(self.names, self.outcome_mean * constant, root, variance)

    def _standardised_root(self) -> Floats:
        """Independent normals for slopes per standard deviation, and the index at the means."""
        x = self.regressors
        constant = np.ptp(x, axis=0) == 0
        intercepts = np.flatnonzero(constant & (x[0] != 0))
        size = np.sqrt((x**2).mean(axis=0))
        spread = np.where(constant, size, x.std(axis=0)) if intercepts.size else size
        root = np.diag(np.where(spread > 0, spread, 1.0) / self.slope_sd)
        centred = x - x.mean(axis=0) * bool(intercepts.size)
        varying = np.flatnonzero(centred.any(axis=0) & ~(constant & bool(intercepts.size)))
        if varying.size:
            varying = varying[_order_by_shape(centred[:, varying] / spread[varying])]
        for j, shares, left in (
            _near_copies(centred[:, varying] / spread[varying]) if varying.size else []
        ):
            # Such as year^2 beside year. The prior is on the part of it that is its own.
            earlier, column = varying[:j], varying[j]
            root[earlier, column] = (
                np.diag(root)[earlier] * shares * spread[column] / spread[earlier]
            )
            root[column, column] *= left
        if intercepts.size:
            root[intercepts[0]] = x.mean(axis=0) / self.intercept_sd
        return root

    def _gram_root(self) -> Floats:
        norms = np.linalg.norm(self.all_regressors, axis=0)
        upper = np.linalg.qr(self.all_regressors / np.where(norms > 0, norms, 1)).R
        for j, column in enumerate(self.columns):
            if j >= len(upper) or abs(upper[j, j]) < 1e-10:
                shares = np.linalg.lstsq(upper[:j, :j], upper[:j, j], rcond=None)[0]
                others = ", ".join(
                    repr(self.columns[i]) for i in np.flatnonzero(abs(shares) > 1e-6)
                )
                fault = f"is collinear with {others}" if others else "is all zero"
                raise InputError(f"column {column!r} {fault}, so there is no g-prior; drop it")
        return upper * norms

    def _conjugate(self, prior: NormalGamma) -> Term:
        size = len(self.names)
        try:
            precision = np.asarray(prior.precision, dtype=float)
            if precision.ndim < 2:
                precision = np.diag(np.broadcast_to(precision, size))
            usable = precision.shape == (size, size) and np.allclose(precision, precision.T)
            if usable and np.isfinite(precision).all() and np.isfinite(prior.mean).all():
                root = np.linalg.cholesky(precision).T
                return joint_normal(self.names, prior.mean, root, "sigma2")
        except (ValueError, TypeError):
            pass
        raise InputError(
            f"NormalGamma needs {size} finite means and a symmetric positive definite precision of "
            f"that size, for {', '.join(self.names)}"
        )


def joint_prior(prior: Any) -> Any:
    """What a user's `prior` argument gives for the coefficients as a whole, if anything."""
    return prior.get("coefficients") if isinstance(prior, Mapping) else prior


def constant_in(x: Floats) -> Floats | None:
    """Coefficients that make the index 1 in every row: an intercept, or all of a category's dummies."""
    if (intercepts := np.flatnonzero((np.ptp(x, axis=0) == 0) & (x[0] != 0))).size:
        return np.where(np.arange(x.shape[1]) == intercepts[0], 1 / x[0, intercepts[0]], 0.0)
    if len(x) <= x.shape[1] or not x.size:  # So few rows have such coefficients by chance.
        return None
    norms = np.linalg.norm(x, axis=0) + 1e-300
    found = np.linalg.lstsq(x / norms, np.ones(len(x)), rcond=None)[0] / norms
    return found if np.abs(x @ found - 1).max() < 1e-10 else None


def _order_by_shape(x: Floats) -> np.ndarray:
    """Standardised columns, from the least skewed, so that a year comes before its square.

    Which of two near copies counts as the original must not depend on their order, names or units.
    """
    overlap = ((x.T @ x / len(x)) ** 2).sum(axis=0)
    keys = [overlap, (x**4).mean(axis=0), np.abs((x**3).mean(axis=0))]
    return np.lexsort(np.round(keys, 9))


def _near_copies(x: Floats) -> list[tuple[int, Floats, float]]:
    """Standardised columns that those before them all but explain.

    Each comes with its coefficients on what those before add in turn, and the SD that is left.
    """
    if len(x) < 4 * x.shape[1]:  # With so few rows, columns explain each other by chance.
        return []
    own, found = x.copy(), []
    for j in np.flatnonzero(abs(np.diag(np.linalg.qr(x).R)) < _NEARLY * math.sqrt(len(x))):
        norms = np.linalg.norm(own[:, :j], axis=0)
        shares = np.linalg.lstsq(own[:, :j] / norms, x[:, j], rcond=1e-12)[0] / norms
        rest = x[:, j] - own[:, :j] @ shares
        if (left := float(np.sqrt(np.mean(rest**2)))) > 1e-10:
            own[:, j] = rest
            found.append((int(j), shares, left))
    return found


def _marginals(term: Term) -> list[Term]:
    assert term.family == NORMAL
    sds = np.linalg.norm(np.linalg.inv(term.arguments["whitener"]), axis=1)
    each = zip(term.names, term.arguments["mean"], sds.tolist(), strict=True)
    return [scalar(name, "norm", mean, sd) for name, mean, sd in each]
