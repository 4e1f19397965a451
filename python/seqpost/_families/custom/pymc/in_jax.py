"""A PyMC model's densities as JAX programs, and the comparisons that hold them to PyTensor's."""

import functools
from typing import Any

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from ..jax.likelihood import RowPrograms
from ..jax.program import Program, blaming
from .bridge import program_of
from .graph import Graph, Quantity

# The two are compared at this many draws from the prior, and later from the posterior.
_TRIAL_DRAWS = 32
# The prior's draws are also moved this many times as far from their median, since the posterior may be
# in its tails, and since under a vague prior the data may be impossible at all but the nearest.
_STRETCHES = (0.1, 3.0)
# At those points a log density may differ by this many nats, which could move log ML by no more.
_MOST_GAP_IN_TRIAL = 1e-5
# In the posterior it may differ by more, so that rounding which just passed the trial cannot fail a fit.
_MOST_GAP_IN_POSTERIOR = 1e-3
# A log density may be huge at a wild draw, so this share of it is put down to rounding.
_ROUNDING = 1e-8
_COMPARED: tuple[Quantity, ...] = ("prior", "likelihood")


@np.errstate(invalid="ignore")
def _gaps(ours: Floats, theirs: Floats) -> Floats:
    """Returns by how much log densities differ, beyond rounding. NaN and the infinities must match."""
    gaps = np.maximum(abs(ours - theirs) - _ROUNDING * abs(theirs), 0)
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return np.where(is_same, 0, np.where(np.isnan(gaps), np.inf, gaps))


class JaxGraph:
    """The programs of a `Graph`. It stands in for that as the joint prior of theta.

    PyTensor still draws from the prior, and computes what a fit reports.
    """

    # This tells the prior that the graph has already been audited.
    is_tested = True

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the programs, which another process records again for itself."""
        return {"graph": self.graph}

    # The likelihood.

    @functools.cached_property
    def terms(self) -> RowPrograms:
        """What adds up to the log likelihood: a row for each observed value, if there is nothing else.

        All of a model's refits share these programs, and so compile them once.
        """
        graph = self.graph
        if graph.model.potentials or graph.likelihood_correction:
            theta, total = graph.of_one_particle("likelihood")
            return RowPrograms(program_of(theta, total[None]))
        return RowPrograms(program_of(*graph.of_one_particle("pointwise")))

    @functools.cached_property
    def likelihood(self) -> Program:
        """The log likelihood, as a single row."""
        return self.terms.rows.then(lambda terms: terms.sum(keepdims=True))

    # The prior of theta.

    @functools.cached_property
    def logpdf(self) -> Program:
        return program_of(*self.graph.of_one_particle("prior"))

    @functools.cached_property
    def prior_gradient(self) -> Program:
        return self.logpdf.gradient()

    def log_density_gradient(self, theta: Floats) -> Floats:
        return np.asarray(self.prior_gradient(theta))

    def log_jacobian(self, theta: Floats) -> Floats:
        return self.graph.log_jacobian(theta)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        return self.graph.rvs(size, random_state)

    # The comparisons.

    @functools.cached_property
    def _trial(self) -> Program:
        """The log densities that are compared, and the gradient of their sum, for one compilation."""
        import jax

        prior, likelihood = self.logpdf, self.likelihood

        def total_and_parts(theta: Any) -> tuple[Any, tuple[Any, Any]]:
            parts = prior.of_one(theta), likelihood.of_one(theta)[0]
            return sum(parts), parts

        function = jax.grad(total_and_parts, has_aux=True)
        return Program(function, np.zeros(self.graph.dims), culprit="JAX's gradient")

    def _both_ways(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns JAX's log densities at (n, dims) points and PyTensor's, as (2, n), and JAX's gradient."""
        gradient, ours = self._trial(theta)
        with blaming("PyTensor"):
            theirs = [self.graph.evaluate(quantity, theta)[0] for quantity in _COMPARED]
        return np.array(ours), np.array(theirs), gradient

    def require_faithful(self) -> None:
        """Raises unless JAX can record and differentiate the densities, and they are PyTensor's."""
        draws = self.rvs(_TRIAL_DRAWS, np.random.default_rng(0))
        median = np.median(draws, axis=0)
        stretched = [median + stretch * (draws - median) for stretch in _STRETCHES]
        ours, theirs, gradient = self._both_ways(np.concatenate([draws, *stretched]))
        gaps = _gaps(ours, theirs)
        if gaps.max() > _MOST_GAP_IN_TRIAL:
            worst = np.unravel_index(gaps.argmax(), gaps.shape)
            raise InputError(
                f"at a trial point its log {_COMPARED[worst[0]]} is {ours[worst]:.12g} in JAX, but "
                f"{theirs[worst]:.12g} in PyTensor"
            )
        # PyTensor rewrites a gradient to keep NaN out of it, and JAX does not.
        is_possible = np.isfinite(ours[:, : len(draws)]).all(axis=0)
        if np.isnan(gradient[: len(draws)][is_possible]).any():
            raise InputError("at a draw from the prior its gradient in JAX is NaN")

    def check_at_posterior(self, theta: Floats) -> Check:
        """Compares the two again at (n, dims) draws, which may be far from any of the prior's."""
        spread_out = np.linspace(0, len(theta) - 1, _TRIAL_DRAWS).astype(int)
        ours, theirs, _ = self._both_ways(theta[spread_out])
        warning = (
            "JAX's log densities differ from PyTensor's in the posterior, so the fit may be wrong. "
            "Convert the model with backend='pytensor'."
        )
        worst = float(_gaps(ours, theirs).max())
        return Check("jax_disagreement", 1, worst, _MOST_GAP_IN_POSTERIOR, warning, withholds=True)
