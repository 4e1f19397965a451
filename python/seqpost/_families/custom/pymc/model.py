"""`from_pymc`, and the model that it returns."""

import copy
import re
from typing import Any

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.inner import Arrays, InnerModel
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

from ..constants import require_known_potentials
from ..extras import require_extra
from ..host_likelihood import InPython
from ..jax.likelihood import InJax
from ..jax.prior import JaxPrior
from ..jax.program import Program
from ..unconstrained import Unconstrained, joint_term, named_elements
from .backend import chosen_jax_graph
from .dims import with_plain_tensors
from .graph import Graph
from .in_jax import JaxGraph
from .observed import refuse_random_likelihoods, refuse_rounded_limits, require_independent_values
from .priors import custom_prior_warnings, distribution_name, refuse_unnormalised_priors
from .widening import require_double_precision

# Under these distributions, some values may have a probability while their neighbours have a density.
_MAY_HAVE_ATOMS = re.compile("Censored|Hurdle|CustomSymbolic")


def from_pymc(
    model: Any, *, potentials: str | None = None, backend: str = "auto", name: str = "pymc_model"
) -> Model:
    """Converts a PyMC or Bambi model that has continuous parameters and proper priors.

    A fit reports the model's own variables and deterministics, labelled by their dims. The
    likelihood is taken whole, so there is no predictive record.

    Args:
        model: a `pymc.Model` or a `bambi.Model`.
        potentials: "likelihood" counts each `pm.Potential` as part of the likelihood. One that
            belongs to the prior would leave it unnormalised, so by default they are refused.
        backend: what evaluates the densities, "pytensor" or "jax". "auto" takes JAX if it is
            installed, gives PyTensor's values, and has a GPU or at least 500 observed values.
        name: what fits call the model.

    Returns:
        A model to pass to `sample`. Its attribute `backend` says which was chosen.

    Examples:
        >>> import seqpost as sp
        >>> import pymc as pm
        >>> with pm.Model() as river:
        ...     mean = pm.Normal("mean", 1000, 200)
        ...     flow = pm.Normal("flow", mean, 170, observed=sp.datasets.nile().to_numpy())
        >>> sp.from_pymc(river).log_likelihood([[900]]).round().tolist()
        [-655.0]
    """
    require_extra("pymc", "pymc", "from_pymc")
    import pymc
    from pymc.model.transform.optimization import freeze_dims_and_data

    if type(model).__module__.startswith("bambi"):
        if not model.built:
            model.build()
        model = model.backend.model
    if not isinstance(model, pymc.Model):
        raise InputError(f"from_pymc takes a pymc.Model or a bambi.Model, not {model!r}")
    require_known_potentials(potentials)
    one_of("backend", backend, ("auto", "jax", "pytensor"))
    require_double_precision(model)
    refuse_random_likelihoods(model)
    # Freezing makes a copy, so that a later `pm.set_data` cannot change a model under its fit.
    observed_names = [rv.name for rv in model.observed_RVs]
    model = with_plain_tensors(freeze_dims_and_data(model))
    # The copy has its variables in another order, but the observed values are numbered in the user's.
    model.observed_RVs.sort(key=lambda rv: observed_names.index(rv.name))
    refuse_unnormalised_priors(model, potentials)
    refuse_rounded_limits(model)
    graph = Graph(model)
    graph.require_proper()
    in_jax = chosen_jax_graph(graph, backend)
    return PyMCModel(_InJax(in_jax, str(name)) if in_jax else _InPyTensor(graph, str(name)))


def _describe_arrays(graph: Graph, theta: Floats) -> Arrays:
    """Names the elements and labels the dims of each reported variable, whose shape `theta` shows."""
    labels_by_variable = {}
    for rv, values in zip(graph.reported, graph.evaluate("reported", theta), strict=True):
        dims = graph.model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        labels_by_dim = {}
        for axis, (dim, size) in enumerate(zip(dims, values.shape[1:], strict=True)):
            labels = graph.model.coords.get(dim) or range(size)
            labels_by_dim[dim or f"{rv.name}_dim_{axis}"] = list(labels)
        labels_by_variable[rv.name] = labels_by_dim
    return named_elements(labels_by_variable)


def _prior_terms(distribution: Graph | JaxGraph, dims: int) -> list[Term]:
    return [joint_term(distribution, [f"unconstrained[{i}]" for i in range(dims)])]


class _FromPyMC(Unconstrained, InPython):
    """A PyMC model as one observation, with a joint prior on the vector "unconstrained"."""

    size = 1
    backend: str

    def __init__(self, graph: Graph, prior: Prior, name: str) -> None:
        self._graph = graph
        self.name = name
        self.data = graph.data
        self.distributions = {rv.name: distribution_name(rv) for rv in graph.model.free_RVs}
        self.warnings = custom_prior_warnings(graph.model)
        self.prior = prior
        self.sizes, self.are_bounded = graph.sizes(), graph.are_bounded()
        if self.data is not None:
            # The budget is counted in rows, and this one row holds the whole sample.
            self.most_evaluations //= max(len(self.data), 1)
        self.variables = _describe_arrays(graph, self.prior.draw(2, np.random.default_rng(0)).T)

    def measure(self) -> Measure | None:
        if self.data is None:
            return None
        observed = self._graph.model.observed_RVs
        are_counts = [not rv.dtype.startswith("float") for rv in observed]
        if all(are_counts):
            return Measure(self.data, is_discrete=True)
        may_have_atoms = any(_MAY_HAVE_ATOMS.search(distribution_name(rv)) for rv in observed)
        is_mixed = any(are_counts) or may_have_atoms
        return Measure(self.data, is_discrete=None if is_mixed else False)

    def why_in_time(self) -> str:
        for rv in self._graph.model.basic_RVs:
            if type(rv.owner.op).__module__.endswith("timeseries"):
                return f"{rv.name!r} is a process in time"
        return ""

    def row_counts(self) -> Floats:
        """Has a row for each observed value, with the variables one after another."""
        require_independent_values(self._graph.model, self._graph.likelihood_correction)
        return np.ones(len(self.row_densities(np.zeros((self.prior.dims, 1)))))

    def row_densities(self, theta: Floats) -> Floats:
        return self._graph.evaluate("pointwise", theta.T)[0].T

    def variables_at(self, theta: Floats) -> list[Floats]:
        return self._graph.evaluate("reported", theta)

    def theta_of_variables(self, draws: dict[str, Floats]) -> Floats:
        return self._graph.theta_of(draws)

    def outcome_names(self) -> tuple[str, ...]:
        raise InputError(
            "a PyMC model simulates in PyMC: call "
            "pm.sample_posterior_predictive(fit.to_datatree().posterior.to_dataset(), model)"
        )


class _InPyTensor(_FromPyMC):
    """PyTensor evaluates the densities, on the host."""

    backend = "pytensor"
    # In a refit for cross-validation, the places of the observed values that count.
    _kept: np.ndarray | None = None

    def __init__(self, graph: Graph, name: str) -> None:
        super().__init__(graph, Prior(_prior_terms(graph, graph.dims)), name)

    def log_density(self, p: Any, start: int, stop: int) -> Floats:
        return self._likelihood(p["unconstrained"])

    def _likelihood(self, theta: Floats, is_gradient: bool = False) -> Floats:
        if self._kept is None:
            return self._graph.evaluate("likelihood", theta, is_gradient=is_gradient)[0]
        return self._graph.evaluate("kept", theta, self._kept, is_gradient=is_gradient)[0]

    def without(self, taken: Floats) -> InnerModel:
        smaller = copy.copy(self)
        smaller._kept = np.flatnonzero(taken == 0)
        return smaller

    def why_no_gradient(self, with_prior: bool) -> str:
        origin = np.zeros((1, self.prior.dims))
        try:
            self._likelihood(origin, is_gradient=True)
            if with_prior:
                self._graph.evaluate("prior", origin, is_gradient=True)
        except Exception as error:
            return f"PyTensor cannot differentiate it ({type(error).__name__}: {error})"
        return ""

    def likelihood_gradient(self, natural: Floats) -> Floats:
        by_group = [
            self._likelihood(group.T, is_gradient=True).T for group in natural.swapaxes(0, 1)
        ]
        return np.stack(by_group, axis=1)


class _InJax(_FromPyMC, InJax):
    """JAX evaluates the densities, on the engine's particles where they are."""

    backend = "jax"

    def __init__(self, in_jax: JaxGraph, name: str) -> None:
        self._in_jax, graph = in_jax, in_jax.graph
        super().__init__(graph, JaxPrior(_prior_terms(in_jax, graph.dims)), name)

    def record_rows(self) -> Program:
        return self._in_jax.likelihood if self.is_kept is None else self._in_jax.terms.rows

    def checks(self, theta: Floats) -> list[Check]:
        return [self._in_jax.check_at_posterior(theta.T)]

    def without(self, taken: Floats) -> InnerModel:
        """Returns a model with a row for each observed value, so that a mask can leave some out."""
        smaller = copy.copy(self)
        smaller.size, smaller.is_kept = len(taken), taken == 0
        # The budget is counted in rows, and the whole sample was one.
        smaller.most_evaluations = self.most_evaluations * smaller.size
        vars(smaller)["programs"] = self._in_jax.terms
        return smaller


class PyMCModel(Model):
    """What `from_pymc` returns."""

    _inner: _FromPyMC

    def __init__(self, inner: _FromPyMC) -> None:
        self._inner = inner

    @property
    def backend(self) -> str:
        """What evaluates the model's densities: "pytensor" or "jax"."""
        return self._inner.backend
