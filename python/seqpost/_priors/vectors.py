"""Joint priors of vectors: normal, Dirichlet, and a user's own."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gammaln

from seqpost._core import Family
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .factor import AS_DRAWN, Factor, Known, Program
from .names import Parameters
from .scalar import ScalarPrior, log_gamma_draws
from .terms import CUSTOM, Term


class Normal(Factor):
    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self.parents = (term.variance,) if term.variance else ()

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        import scipy.linalg

        given = self.term.arguments
        noise = rng.standard_normal((len(self.theta_names), size))
        noise = scipy.linalg.solve_triangular(given["whitener"], noise, lower=True)
        if self.term.variance:
            # The variance is drawn as its log, which holds where it would itself overflow.
            noise *= np.exp(0.5 * np.minimum(known()[AS_DRAWN + self.term.variance], 690))
        return np.asarray(np.array(given["mean"])[:, None] + noise)

    def unconstrain(self, known: Known) -> Floats:
        return np.array([known[name] for name in self.theta_names])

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

    def log_jacobian(self, theta: Floats, known: Known) -> float:
        return 0.0


class Dirichlet(Factor):
    def __init__(self, term: Term) -> None:
        super().__init__(term)
        self._alpha = term.arguments["alpha"]
        self.theta_names = term.names[: len(self._alpha) - 1]

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        logs = np.array([log_gamma_draws(a, size, rng) for a in self._alpha])
        return np.asarray(logs[:-1] - logs[-1])

    def unconstrain(self, known: Known) -> Floats:
        shares = np.array([known[name] for name in self.theta_names])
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

    def log_jacobian(self, theta: Floats, known: Known) -> Floats:
        log_total = np.logaddexp(np.logaddexp.reduce(theta), 0)
        return np.asarray(theta.sum(axis=0) - len(self._alpha) * log_total)


class _Interval:
    def __init__(self, lower: float, upper: float) -> None:
        self.support = lower, upper


class Joint(Factor):
    """An object with `rvs` and `logpdf`, and perhaps a `support` of lower and upper bounds."""

    on_host = True

    def __init__(self, term: Term, transformed: bool) -> None:
        super().__init__(term)
        self._shape = tuple(term.arguments["shape"])
        self.is_tested = getattr(term.custom, "is_tested", False)
        self.has_own_slopes = hasattr(term.custom, "log_density_gradient")
        stated = getattr(term.custom, "support", (-math.inf, math.inf))
        ends = stated() if callable(stated) else stated
        lower, upper = (np.broadcast_to(end, self._shape).ravel() for end in ends)
        self._parts = [
            ScalarPrior(Term((name,), CUSTOM, {}, custom=_Interval(*ends)), transformed)
            for name, *ends in zip(term.names, lower, upper, strict=True)
        ]
        trial = self.draw(4 * len(term.names) + 16, np.random.default_rng(0), dict)
        centred = trial - np.median(trial, axis=1, keepdims=True)
        centred = np.vstack(
            [centred / np.maximum(abs(centred).mean(axis=1)[:, None], 1e-300), trial[0] * 0 + 1]
        )
        if np.linalg.matrix_rank(centred, 1e-11) <= len(term.names):
            raise InputError(
                f"the draws of {term.names[0]} to {term.names[-1]} are tied to each other, so they "
                "have no joint density. Leave out those that the others determine"
            )

    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        values = np.asarray(self.term.custom.rvs(size=size, random_state=rng), dtype=float)
        if values.size != size * len(self._parts) or not np.isfinite(values).all():
            raise InputError(
                f"the prior of {self.term.names[0]} must draw finite values of shape {(size, *self._shape)}"
            )
        columns = zip(self._parts, values.reshape(size, -1).T, strict=True)
        return np.array([part.to_theta(x.clip(*part.interior)) for part, x in columns])

    def unconstrain(self, known: Known) -> Floats:
        return np.concatenate([part.unconstrain(known) for part in self._parts])

    def compile(self, program: Program) -> None:
        for part in self._parts:
            part.compile(program)

    def log_jacobian(self, theta: Floats, known: Known) -> Floats | float:
        if hasattr(self.term.custom, "log_jacobian"):  # It is on a sampler's scale of its own.
            return np.asarray(self.term.custom.log_jacobian(theta.T))
        return sum(p.log_jacobian(z[None], known) for p, z in zip(self._parts, theta, strict=True))

    @property
    def are_bounded(self) -> np.ndarray:
        return np.concatenate([part.are_bounded for part in self._parts])

    def host_log_density(self, known: Known) -> Floats:
        x, own = np.stack([known[name] for name in self.term.names], axis=-1), self.term.custom
        found = (getattr(own, "logpdf", None) or own.log_density)(x.reshape(-1, *self._shape))
        if np.size(found) != len(x):
            raise InputError(
                f"the prior of {self.term.names[0]} gave log densities of shape {np.shape(found)}, "
                f"not ({len(x)},)"
            )
        return np.asarray(found, dtype=float).ravel()

    def host_slopes(self, known: Parameters) -> dict[str, Floats]:
        if not self.has_own_slopes:
            return super().host_slopes(known)
        x = np.stack([known[name] for name in self.term.names], axis=-1)
        return dict(zip(self.term.names, self.term.custom.log_density_gradient(x).T, strict=True))
