"""Compiles a PyMC model's densities with PyTensor, for many particles at once.

The sampler sees the model as one vector, theta, which holds all the free variables on PyMC's
unconstrained scale. There is one change to that scale. A normal whose SD depends on other parameters
is held as its standardised value, since in its centred form it would make a funnel.
"""

import functools
import itertools
import math
from typing import Any, Literal

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors import audit

from .. import constants
from .observed import likelihood_correction, log_likelihood_terms
from .priors import distribution_name, lkj_correction
from .tails import accurate_tails
from .widening import widened

# What can be evaluated at theta:
#   prior       the log prior density of theta
#   factors     that density's term for each free variable, given its parents
#   jacobian    the log Jacobian of the map from theta to the variables on their own scale
#   likelihood  the log likelihood
#   pointwise   the log density of each observed value, or of each vector of a multivariate variable
#   kept        the sum of those at some places, which is the likelihood of a refit
#   reported    each free variable on its own scale, and each deterministic
Quantity = Literal["prior", "factors", "jacobian", "likelihood", "pointwise", "kept", "reported"]

# About this many values of the observed variables, at most, are in memory at once.
_VALUES_PER_CALL = 1 << 18
# But a call always gets at least this many particles, so that vectorising still pays.
_LEAST_PARTICLES_PER_CALL = 64


class Graph:
    """A PyMC model's compiled functions. It also serves as the joint prior of theta."""

    # This tells the prior that `require_proper` has already audited it.
    is_tested = True

    def __init__(self, model: Any) -> None:
        self.model = model
        self.likelihood_correction = likelihood_correction(model)
        self.reported = [*model.free_RVs, *model.deterministics]
        observed = [model.rvs_to_values[rv].eval().ravel() for rv in model.observed_RVs]
        self.data = np.concatenate(observed).astype(float)[:, None] if observed else None

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the compiled functions, which another process builds again for itself."""
        names = ("model", "likelihood_correction", "reported", "data")
        return {name: vars(self)[name] for name in names}

    # The layout of theta.

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """The shape of each free variable on the unconstrained scale."""
        point = self.model.initial_point(random_seed=0)
        return [point[self.model.rvs_to_values[rv].name].shape for rv in self.model.free_RVs]

    def sizes(self) -> list[int]:
        """Returns how many elements of theta each free variable has."""
        return [math.prod(shape) for shape in self._shapes]

    def are_bounded(self) -> list[bool]:
        """Returns whether each free variable has a transform, as one that is bounded has."""
        return [self.model.rvs_to_transforms[rv] is not None for rv in self.model.free_RVs]

    @property
    def dims(self) -> int:
        """The length of theta."""
        return sum(self.sizes())

    def _slices(self) -> list[slice]:
        ends = itertools.accumulate(self.sizes(), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def _standardising_arguments(self, rv: Any) -> list[Any]:
        """Returns the mean and SD of a normal that theta holds standardised, or else nothing."""
        from pytensor.graph.traversal import ancestors

        if type(rv.owner.op).__name__ != "NormalRV":
            return []
        loc, scale = rv.owner.op.dist_params(rv.owner)
        return [loc, scale] if set(self.model.free_RVs) & set(ancestors([scale])) else []

    def _theta_graph(self, given: dict[Any, Any]) -> Any:
        """Returns the graph of theta. The free variables that are not `given` are drawn."""
        import pytensor.tensor as pt
        from pytensor.graph.replace import clone_replace

        parts = []
        for rv in self.model.free_RVs:
            transform = self.model.rvs_to_transforms[rv]
            loc_and_scale = self._standardising_arguments(rv)
            if loc_and_scale:
                loc, scale = loc_and_scale
                parts.append((rv - loc) / scale)
            elif transform is None:
                parts.append(rv)
            else:
                parts.append(transform.forward(rv, *rv.owner.inputs))
        # The density of a variable with an observed parent is given the data, so its draws must be.
        data = {
            rv: rv.type.filter_variable(self.model.rvs_to_values[rv].astype(rv.dtype))
            for rv in self.model.observed_RVs
        }
        return clone_replace(pt.concatenate([part.ravel() for part in parts]), data | given)

    def _split_theta(self, theta: Any) -> tuple[dict[Any, Any], list[Any]]:
        """Returns PyMC's value variables in terms of theta, and the log Jacobian of each one's map."""
        import pytensor.tensor as pt
        from pytensor.graph.replace import graph_replace

        model = self.model
        values: dict[Any, Any] = {}
        log_jacobians = []
        for rv, shape, place in zip(model.free_RVs, self._shapes, self._slices(), strict=True):
            part = theta[place].reshape(shape)
            loc_and_scale = model.replace_rvs_by_values(self._standardising_arguments(rv))
            if loc_and_scale:
                loc, scale = graph_replace(loc_and_scale, values, strict=False)
                part = loc + scale * part
                log_jacobians.append(pt.log(scale * pt.ones(shape)).sum())
            else:
                log_jacobians.append(pt.constant(0.0, dtype="float64"))
            value = model.rvs_to_values[rv]
            values[value] = value.type.filter_variable(
                pt.specify_shape(part, shape).astype(value.dtype)
            )
        return values, log_jacobians

    # Evaluation.

    @functools.cached_property
    def _kept(self) -> Any:
        """The symbol for the places that "kept" sums. As an argument, it lets refits share one function."""
        import pytensor.tensor as pt

        return pt.lvector("kept")

    @functools.cached_property
    def _graphs(self) -> tuple[Any, dict[str, list[Any]]]:
        """The symbol for one particle's theta, and the graphs of each `Quantity` in terms of it."""
        import pytensor.tensor as pt
        from pymc.logprob.utils import local_check_parameter_to_ninf_switch
        from pytensor.graph.replace import graph_replace
        from pytensor.graph.rewriting.basic import in2out
        from pytensor.graph.rewriting.utils import rewrite_graph
        from pytensor.tensor.rewriting.math import local_useless_reduce

        model, free = self.model, self.model.free_RVs
        theta = pt.tensor("theta", shape=(self.dims,))
        values, log_jacobians = self._split_theta(theta)
        log_prior, log_jacobian = model.logp(free), sum(log_jacobians)
        terms = log_likelihood_terms(model)
        log_likelihood = sum(term.sum() for term in terms)
        by_variable = terms[: len(model.observed_RVs)]
        pointwise = pt.concatenate([pt.zeros(0), *(part.ravel() for part in by_variable)])
        in_value_variables = {
            "prior": [log_prior + sum(map(lkj_correction, free)) + log_jacobian],
            "jacobian": [log_prior - model.logp(free, jacobian=False) + log_jacobian],
            "factors": [
                model.logp([rv]) + lkj_correction(rv) + its_log_jacobian
                for rv, its_log_jacobian in zip(free, log_jacobians, strict=True)
            ],
            "likelihood": [log_likelihood + self.likelihood_correction],
            "pointwise": [pointwise],
            "kept": [pointwise[self._kept].sum()],
            "reported": model.replace_rvs_by_values(self.reported),
        }
        graphs = {}
        for quantity, outputs in in_value_variables.items():
            in_theta = [pt.as_tensor(part) for part in graph_replace(outputs, values, strict=False)]
            # PyMC's checks of arguments become minus infinity. That must be done before the graph is
            # vectorised, or one particle's invalid arguments would spoil all the others.
            # A sum over a scalar, which a CAR's density has, is dropped, since it cannot be vectorised.
            rewrites = in2out(local_check_parameter_to_ninf_switch, local_useless_reduce)
            checked = rewrite_graph(widened(in_theta), include=(), custom_rewrite=rewrites)
            graphs[quantity] = rewrite_graph(checked, include=(), custom_rewrite=accurate_tails())
        return theta, graphs

    def of_one_particle(self, quantity: Quantity) -> tuple[Any, Any]:
        """Returns the symbol for theta, and the graph of a quantity that has a single output."""
        theta, graphs = self._graphs
        (output,) = graphs[quantity]
        return theta, output

    @functools.cached_property
    def _compiled(self) -> dict[tuple[Quantity, bool], Any]:
        """The functions that have been compiled so far."""
        return {}

    def _compile(self, quantity: Quantity, is_gradient: bool) -> Any:
        """Compiles a quantity, or its gradient, as a function of (particles, dims) points."""
        import pymc
        import pytensor.tensor as pt
        from pytensor.compile import get_default_mode
        from pytensor.graph import vectorize_graph

        theta, graphs = self._graphs
        points = pt.tensor("many", shape=(None, self.dims))
        outputs = vectorize_graph(graphs[quantity], {theta: points})
        if is_gradient:
            # The particles are independent, so the gradient of their sum holds each one's own.
            outputs = [pt.grad(outputs[0].sum(), points, disconnected_inputs="ignore")]
        # This rewrite fails on a batch of matrices.
        mode = get_default_mode().excluding("slogdet_specialization")
        inputs = [points, self._kept] if quantity == "kept" else [points]
        return pymc.compile(inputs, outputs, mode=mode, on_unused_input="ignore")

    def evaluate(
        self, quantity: Quantity, theta: Floats, *more: Any, is_gradient: bool = False
    ) -> list[Floats]:
        """Returns each of a quantity's outputs at (particles, dims) points, with the particles first.

        "kept" takes one argument `more`, which is its places.
        """
        if (quantity, is_gradient) not in self._compiled:
            self._compiled[quantity, is_gradient] = self._compile(quantity, is_gradient)
        function = self._compiled[quantity, is_gradient]
        if quantity == "reported":
            ranks = [rv.ndim for rv in self.reported]
        else:
            ranks = [int(is_gradient or quantity == "pointwise")] * len(self._graphs[1][quantity])
        values_per_particle = 1
        if self.data is not None and quantity not in ("prior", "factors"):
            values_per_particle = len(self.data)
        per_call = max(_VALUES_PER_CALL // values_per_particle, _LEAST_PARTICLES_PER_CALL)

        by_call = []
        for first in range(0, len(theta), per_call):
            points = np.ascontiguousarray(theta[first : first + per_call])
            with np.errstate(all="ignore"):
                outputs = function(points, *more)
            # An output that does not depend on theta comes without an axis of particles.
            by_call.append(
                [
                    np.broadcast_to(output, (len(points), *output.shape[output.ndim - rank :]))
                    for output, rank in zip(outputs, ranks, strict=True)
                ]
            )
        return [np.concatenate(parts) for parts in zip(*by_call, strict=True)]

    def theta_of(self, draws: dict[str, Floats]) -> Floats:
        """Returns theta, as (dims, n), from draws of the free variables on their own scale."""
        import pymc

        free = self.model.free_RVs
        missing = [rv.name for rv in free if rv.name not in draws]
        if missing:
            raise InputError(f"it has no value for {', '.join(missing)}")
        symbols = [rv.type() for rv in free]
        theta = self._theta_graph(dict(zip(free, symbols, strict=True)))
        to_theta = pymc.compile(symbols, theta, on_unused_input="ignore")
        examples = self.evaluate("reported", np.zeros((1, self.dims)))
        try:
            by_variable = [
                np.reshape(draws[rv.name], (-1, *example.shape[1:]))
                for rv, example in zip(free, examples, strict=False)
            ]
            with np.errstate(all="ignore"):
                return np.array([to_theta(*draw) for draw in zip(*by_variable, strict=True)]).T
        except (TypeError, ValueError) as error:
            raise InputError(f"its shapes are not the model's: {error}") from None

    # The prior of theta, with the methods that a user's own joint prior has.

    @functools.cached_property
    def _sampler(self) -> tuple[Any, list[Any]]:
        """A function that makes one draw of theta, and the generators that it reads."""
        import pymc
        from pymc.pytensorf import find_rng_nodes

        theta = self._theta_graph({})
        function = pymc.compile([], theta, random_seed=0)
        function.trust_input = True
        generators = find_rng_nodes([theta])
        return function, [shared for shared in function.get_shared() if shared in generators]

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """Draws theta from the prior, as (size, dims)."""
        draw_one, generators = self._sampler
        for generator in generators:
            generator.set_value(np.random.default_rng(random_state.integers(2**63)), borrow=True)
        draws = np.empty((size, self.dims))
        with np.errstate(all="ignore"):
            for row in draws:
                row[:] = draw_one()
        return constants.within_bounds(draws)

    def logpdf(self, theta: Floats) -> Floats:
        return self.evaluate("prior", theta)[0]

    def log_density_gradient(self, theta: Floats) -> Floats:
        return self.evaluate("prior", theta, is_gradient=True)[0]

    def log_jacobian(self, theta: Floats) -> Floats:
        return self.evaluate("jacobian", theta)[0]

    def require_proper(self) -> None:
        """Raises unless each free variable's draws follow its density, given its parents."""
        described = zip(self.model.free_RVs, self._slices(), self.are_bounded(), strict=True)
        variables = [
            constants.Variable(rv.name, distribution_name(rv), place, is_bounded)
            for rv, place, is_bounded in described
        ]
        draws = self.rvs(audit.DRAWS, np.random.default_rng(0))
        constants.require_proper_priors(
            variables, draws, functools.partial(self.evaluate, "factors")
        )
