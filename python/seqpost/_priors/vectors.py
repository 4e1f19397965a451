"""Joint priors of vectors: the normal, the Dirichlet, and a user's own."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import THETA_PREFIX, DrawnSoFar, Factor, Natural, Program
from .names import Parameters
from .scalar import ScalarPrior, log_gamma_draws
from .terms import CUSTOM, Term, custom_log_density, stated_support

# A drawn log variance is held to this, so that the squares of the draws that it scales stay finite.
_LARGEST_LOG_VARIANCE = 690
# A user's draws count as linearly dependent if, once scaled, they have a singular value below this.
_RANK_TOLERANCE = 1e-11


class Normal(Factor):
    """A joint normal, whose covariance may be multiplied by one other parameter."""

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self.parents = (term.variance,) if term.variance else ()

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        import scipy.linalg

        given = self.term.arguments
        noise = rng.standard_normal((len(self.theta_names), size))
        deviations = scipy.linalg.solve_triangular(given["whitener"], noise, lower=True)
        if self.term.variance:
            # The variance was drawn as its log, which is finite where it would itself overflow.
            log_variance = drawn()[THETA_PREFIX + self.term.variance]
            deviations *= np.exp(0.5 * np.minimum(log_variance, _LARGEST_LOG_VARIANCE))
        return np.asarray(np.array(given["mean"])[:, None] + deviations)

    def unconstrain(self, natural: Natural) -> Floats:
        return np.array([natural[name] for name in self.theta_names])

    def compile(self, program: Program) -> None:
        term, size = self.term, len(self.theta_names)
        whitener = np.array(term.arguments["whitener"])
        program.add(
            Family.multivariate_normal,
            term.names[0],
            size=size,
            outputs=size,
            table=(*term.arguments["mean"], *whitener[np.tril_indices(size)]),
            scale=term.variance or 1.0,
            log_constant=np.log(np.diag(whitener)).sum() - size / 2 * math.log(2 * math.pi),
        )

    def log_jacobian(self, theta: Floats, natural: Natural) -> float:
        return 0.0


class Dirichlet(Factor):
    """Shares that sum to one. Theta holds the log of each one's ratio to the last."""

    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self._alpha = term.arguments["alpha"]
        # The term's names may or may not include the last share.
        self.theta_names = term.names[: len(self._alpha) - 1]

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        logs = np.array([log_gamma_draws(alpha, size, rng) for alpha in self._alpha])
        return np.asarray(logs[:-1] - logs[-1])

    def unconstrain(self, natural: Natural) -> Floats:
        shares = np.array([natural[name] for name in self.theta_names])
        return np.asarray(np.log(shares) - np.log1p(-shares.sum(axis=0)))

    def compile(self, program: Program) -> None:
        program.add(
            Family.dirichlet,
            self.term.names[0],
            size=len(self.theta_names),
            outputs=len(self.term.names),
            table=tuple(self._alpha),
            log_constant=gammaln(sum(self._alpha)) - gammaln(self._alpha).sum(),
            bounds=(float(np.finfo(float).tiny), math.nextafter(1, 0)),
        )

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats:
        log_total = np.logaddexp(np.logaddexp.reduce(theta), 0)
        return np.asarray(theta.sum(axis=0) - len(self._alpha) * log_total)


class _Interval(NamedTuple):
    """Stands in for a scalar distribution of which only the support is needed."""

    support: tuple[float, float]


class Joint(Factor):
    """A user's object with `rvs` and `logpdf`, and perhaps a `support` of lower and upper bounds.

    A PyMC model's prior is such an object. It also has `is_tested`, `log_density_gradient`, and a
    `log_jacobian`, since its values are already on an unconstrained scale of its own.
    """

    on_host = True

    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        self._shape = tuple(term.arguments["shape"])
        self.is_tested = getattr(term.custom, "is_tested", False)
        self.has_exact_gradient = hasattr(term.custom, "log_density_gradient")
        lowers, uppers = (
            np.broadcast_to(end, self._shape).ravel() for end in stated_support(term.custom)
        )
        # These give each element its transform, and have no density.
        self._parts = [
            ScalarPrior(Term((name,), CUSTOM, {}, custom=_Interval((lower, upper))), transformed)
            for name, lower, upper in zip(term.names, lowers, uppers, strict=True)
        ]
        self._require_full_rank()

    def _require_full_rank(self) -> None:
        """Raises if the draws obey a linear equation, as shares that sum to one do."""
        names = self.term.names
        draws = self.draw(4 * len(names) + 16, np.random.default_rng(0), dict)
        centred = draws - np.median(draws, axis=1, keepdims=True)
        scaled = centred / np.maximum(abs(centred).mean(axis=1)[:, None], 1e-300)
        with_constant = np.vstack([scaled, np.ones(draws.shape[1])])
        if np.linalg.matrix_rank(with_constant, _RANK_TOLERANCE) <= len(names):
            raise InputError(
                f"the draws of {names[0]} to {names[-1]} are tied to each other, so they "
                "have no joint density. Leave out those that the others determine"
            )

    def _by_particle(self, natural: Natural) -> Floats:
        return np.stack([natural[name] for name in self.term.names], axis=-1)

    def draw(self, size: int, rng: np.random.Generator, drawn: DrawnSoFar) -> Floats:
        values = np.asarray(self.term.custom.rvs(size=size, random_state=rng), dtype=float)
        if values.size != size * len(self._parts) or not np.isfinite(values).all():
            raise InputError(
                f"the prior of {self.term.names[0]} must draw finite values of shape {(size, *self._shape)}"
            )
        by_element = zip(self._parts, values.reshape(size, -1).T, strict=True)
        return np.array([part.to_theta(x.clip(*part.interior)) for part, x in by_element])

    def unconstrain(self, natural: Natural) -> Floats:
        return np.concatenate([part.unconstrain(natural) for part in self._parts])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)

    def log_jacobian(self, theta: Floats, natural: Natural) -> Floats | float:
        if hasattr(self.term.custom, "log_jacobian"):
            return np.asarray(self.term.custom.log_jacobian(theta.T))
        pairs = zip(self._parts, theta, strict=True)
        return sum(part.log_jacobian(row[None], natural) for part, row in pairs)

    @property
    def are_bounded(self) -> np.ndarray:
        return np.concatenate([part.are_bounded for part in self._parts])

    def host_log_density(self, natural: Natural) -> Floats:
        x = self._by_particle(natural)
        log_densities = custom_log_density(self.term.custom, x.reshape(-1, *self._shape))
        if np.size(log_densities) != len(x):
            raise InputError(
                f"the prior of {self.term.names[0]} gave log densities of shape "
                f"{np.shape(log_densities)}, not ({len(x)},)"
            )
        return np.asarray(log_densities, dtype=float).ravel()

    def host_gradient(self, natural: Parameters) -> dict[str, Floats]:
        if not self.has_exact_gradient:
            return super().host_gradient(natural)
        gradient = self.term.custom.log_density_gradient(self._by_particle(natural))
        return dict(zip(self.term.names, gradient.T, strict=True))
