"""A PyMC model as a seqpost model. PyTensor evaluates it for all the particles at once."""

import functools
import itertools
import math
import re
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import Reparameterised
from seqpost._model.inner import LONG_ARRAY, Arrays
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._priors import audit
from seqpost._priors.prior import Prior
from seqpost._priors.terms import JOINT, Term

from ..python import InPython
from .dims import with_plain_tensors
from .observed import lost_constant, refuse_random_likelihoods
from .priors import kind_of, missing_constant, refuse_what_has_no_evidence, unchecked

# At most about this many values of the observed variables are in memory at once.
_CALL_VALUES = 1 << 18


def from_pymc(model: Any, *, potentials: str | None = None, name: str = "pymc_model") -> Model:
    """A continuous PyMC model with proper priors, or a Bambi model, ready for `sample`.

    The fit reports the model's own variables and deterministics, labelled by their dims. The
    likelihood is taken whole, so there is no predictive record.

    Args:
        model: a `pymc.Model` or a `bambi.Model`.
        potentials: "likelihood" counts each `pm.Potential` as part of the likelihood. One that
            belongs to the prior would leave it unnormalised, so by default they are refused.
        name: what fits call the model.
    """
    try:
        import pymc
        from pymc.model.transform.optimization import freeze_dims_and_data
    except ImportError:
        raise InputError("from_pymc needs PyMC: install seqpost with the extra [pymc]") from None
    if type(model).__module__.startswith("bambi"):
        if not model.built:
            model.build()
        model = model.backend.model
    if not isinstance(model, pymc.Model):
        raise InputError(f"from_pymc takes a pymc.Model or a bambi.Model, not {model!r}")
    if potentials not in (None, "likelihood"):
        raise InputError(f"potentials must be None or 'likelihood', not {potentials!r}")
    refuse_random_likelihoods(model)
    # A copy, so that a later `pm.set_data` cannot change a model under its fit.
    model = with_plain_tensors(freeze_dims_and_data(model))
    refuse_what_has_no_evidence(model, potentials)
    (graph := _Graph(model)).require_proper()
    return PyMCModel(graph, str(name))


class _Graph:
    """The prior on PyMC's unconstrained scale, as an object with `rvs` and `logpdf`, and the rest."""

    is_tested = True

    def __init__(self, model: Any) -> None:
        self.model, self.constant = model, lost_constant(model)
        self.reported = [*self.model.free_RVs, *self.model.deterministics]
        self.data = self._data()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("model", "constant", "reported", "data")}

    def _data(self) -> Floats | None:
        values = [self.model.rvs_to_values[rv].eval().ravel() for rv in self.model.observed_RVs]
        return np.concatenate(values).astype(float)[:, None] if values else None

    def _spread(self, rv: Any) -> list[Any]:
        """The mean and SD of a normal whose SD is a parameter's: centred, it would make a funnel."""
        from pytensor.graph.traversal import ancestors

        if type(rv.owner.op).__name__ != "NormalRV":
            return []
        loc, scale = rv.owner.op.dist_params(rv.owner)
        return [loc, scale] if set(self.model.free_RVs) & set(ancestors([scale])) else []

    def _on_the_samplers_scale(self, given: dict[Any, Any]) -> Any:
        """All the free variables as one vector. Those that are not `given` are drawn."""
        import pytensor.tensor as pt
        from pytensor.graph.replace import clone_replace

        parts = []
        for rv in self.model.free_RVs:
            transform, spread = self.model.rvs_to_transforms[rv], self._spread(rv)
            value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            parts.append((rv - spread[0]) / spread[1] if spread else value)
        # The density of a variable with an observed parent is given the data, so its draws must be.
        data = {
            rv: rv.type.filter_variable(self.model.rvs_to_values[rv].astype(rv.dtype))
            for rv in self.model.observed_RVs
        }
        return clone_replace(pt.concatenate([part.ravel() for part in parts]), data | given)

    @functools.cached_property
    def _forward(self) -> tuple[Any, list[tuple[int, ...]]]:
        """What draws from the prior, on the sampler's scale, and each variable's shape there."""
        point = self.model.initial_point(random_seed=0)
        shapes = [point[self.model.rvs_to_values[rv].name].shape for rv in self.model.free_RVs]
        return self._on_the_samplers_scale({}), shapes

    @functools.cached_property
    def _draw(self) -> tuple[Any, list[Any]]:
        import pymc
        from pymc.pytensorf import find_rng_nodes

        function = pymc.compile([], self._forward[0], random_seed=0)
        function.trust_input = True
        return function, [
            shared
            for shared in function.get_shared()
            if shared in find_rng_nodes([self._forward[0]])
        ]

    @property
    def dims(self) -> int:
        return sum(map(math.prod, self._forward[1]))

    @functools.cached_property
    def _functions(self) -> dict[str, Any]:
        import pymc
        import pytensor.tensor as pt
        from pymc.logprob.utils import local_check_parameter_to_ninf_switch
        from pytensor.compile import get_default_mode
        from pytensor.graph import vectorize_graph
        from pytensor.graph.replace import graph_replace
        from pytensor.graph.rewriting.basic import in2out
        from pytensor.graph.rewriting.utils import rewrite_graph

        model, one = self.model, pt.tensor("theta", shape=(self.dims,))
        values: dict[Any, Any] = {}
        first, shifts = 0, dict.fromkeys(model.free_RVs, pt.constant(0.0, dtype="float64"))
        for rv, shape in zip(model.free_RVs, self._forward[1], strict=True):
            part = one[first : (first := first + math.prod(shape))].reshape(shape)
            if spread := model.replace_rvs_by_values(self._spread(rv)):
                loc, scale = graph_replace(spread, values, strict=False)
                part = loc + scale * part
                shifts[rv] = pt.log(scale * pt.ones(shape)).sum()
            value = model.rvs_to_values[rv]
            values[value] = value.type.filter_variable(
                pt.specify_shape(part, shape).astype(value.dtype)
            )
        prior, shift = model.logp(model.free_RVs), sum(shifts.values())
        # This rewrite fails on a batch of matrices.
        mode = get_default_mode().excluding("slogdet_specialization")
        outputs = {
            "prior": [prior + sum(map(missing_constant, model.free_RVs)) + shift],
            "jacobian": [prior - model.logp(model.free_RVs, jacobian=False) + shift],
            "factors": [
                model.logp([rv]) + missing_constant(rv) + shifts[rv] for rv in model.free_RVs
            ],
            "likelihood": [model.logp([*model.observed_RVs, *model.potentials]) + self.constant],
            "reported": model.replace_rvs_by_values(self.reported),
        }
        many, functions = pt.tensor("many", shape=(None, self.dims)), {}

        def compiled(graphs: list[Any], of_slopes: bool) -> Any:
            batched = vectorize_graph(graphs, {one: many})
            if of_slopes:  # The particles are independent, so the sum's gradient is each one's own.
                batched = [pt.grad(batched[0].sum(), many, disconnected_inputs="ignore")]
            return pymc.compile([many], batched, mode=mode, on_unused_input="ignore")

        for role, graphs in outputs.items():
            graphs = [pt.as_tensor(g) for g in graph_replace(graphs, values, strict=False)]
            # Before vectorising, so that one particle's invalid arguments are its own affair.
            checks = in2out(local_check_parameter_to_ninf_switch)
            graphs = rewrite_graph(graphs, include=(), custom_rewrite=checks)
            functions[role] = functools.cache(functools.partial(compiled, graphs, False))
            functions[f"{role} slopes"] = functools.cache(functools.partial(compiled, graphs, True))
        return functions

    def evaluate(self, role: str, theta: Floats) -> list[Floats]:
        """Each output at (n, dims) points, with the particles first."""
        function = self._functions[role]()
        size = 1 if role.startswith(("prior", "factors")) or self.data is None else len(self.data)
        most, blocks = max(_CALL_VALUES // size, 64), []
        for first in range(0, len(theta), most):
            block = np.ascontiguousarray(theta[first : first + most])
            ranks = (
                [rv.ndim for rv in self.reported]
                if role == "reported"
                else itertools.repeat(int("slopes" in role))
            )
            with np.errstate(all="ignore"):
                found = zip(function(block), ranks, strict=False)
            blocks.append(
                [np.broadcast_to(v, (len(block), *v.shape[v.ndim - r :])) for v, r in found]
            )
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        function, generators = self._draw
        for shared in generators:
            shared.set_value(np.random.default_rng(random_state.integers(2**63)), borrow=True)
        draws = np.empty((size, self.dims))
        with np.errstate(all="ignore"):
            for row in draws:
                row[:] = function()
        # A draw that underflows onto its bound is as good as one just inside it.
        return np.nan_to_num(draws, nan=np.nan, posinf=700.0, neginf=-700.0)

    def require_proper(self) -> None:
        """Each variable's draws are held to its density, given its parents."""
        draws, first = self.rvs(audit.DRAWS, np.random.default_rng(0)), 0

        def own(number: int, rows: slice, values: Floats) -> Floats:
            theta = draws.copy()
            theta[:, rows] = values.T
            return self.evaluate("factors", theta)[number]

        for number, (rv, shape) in enumerate(
            zip(self.model.free_RVs, self._forward[1], strict=True)
        ):
            rows = slice(first, first := first + math.prod(shape))
            is_bounded = np.full(math.prod(shape), self.model.rvs_to_transforms[rv] is not None)
            density = functools.partial(own, number, rows)
            if fault := audit.fault_of(draws[:, rows].T, density, is_bounded):
                raise InputError(
                    f"the {kind_of(rv)} prior of {rv.name!r} is no proper distribution on PyMC's "
                    f"unconstrained scale, so log ML would be wrong: {fault}"
                )

    def logpdf(self, theta: Floats) -> Floats:
        return self.evaluate("prior", theta)[0]

    def log_density_slopes(self, theta: Floats) -> Floats:
        return self.evaluate("prior slopes", theta)[0]

    def sizes(self) -> list[int]:
        return list(map(math.prod, self._forward[1]))

    def theta_of(self, draws: dict[str, Floats]) -> Floats:
        """(dims, n), from draws of the free variables on their own scale."""
        import pymc

        free = self.model.free_RVs
        if missing := [rv.name for rv in free if rv.name not in draws]:
            raise InputError(f"it has no value for {', '.join(missing)}")
        given = [rv.type() for rv in free]
        theta = self._on_the_samplers_scale(dict(zip(free, given, strict=True)))
        function = pymc.compile(given, theta, on_unused_input="ignore")
        shapes = [value.shape[1:] for value in self.evaluate("reported", np.zeros((1, self.dims)))]
        try:
            columns = [
                np.reshape(draws[rv.name], (-1, *shape))
                for rv, shape in zip(free, shapes, strict=False)
            ]
            with np.errstate(all="ignore"):
                return np.array([function(*draw) for draw in zip(*columns, strict=True)]).T
        except (TypeError, ValueError) as error:
            raise InputError(f"its shapes are not the model's: {error}") from None

    def log_jacobian(self, theta: Floats) -> Floats:
        return self.evaluate("jacobian", theta)[0]


class _FromPyMC(InPython, Reparameterised):
    size = 1

    def __init__(self, graph: _Graph, name: str) -> None:
        self._graph, self.name, self.data = graph, name, graph.data
        self.warnings = unchecked(graph.model)
        names = tuple(f"unconstrained[{i}]" for i in range(graph.dims))
        self.prior = Prior([Term(names, JOINT, {"shape": [graph.dims]}, custom=graph)])
        trial = self.prior.draw(2, np.random.default_rng(0)).T
        self._arrays: Arrays = {}
        for rv, values in zip(graph.reported, graph.evaluate("reported", trial), strict=True):
            dims = graph.model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
            labels = {
                dim or f"{rv.name}_dim_{i}": list(graph.model.coords.get(dim) or range(size))
                for i, (dim, size) in enumerate(zip(dims, values.shape[1:], strict=True))
            }
            places = (",".join(map(str, at)) for at in itertools.product(*labels.values()))
            self._arrays[rv.name] = (
                tuple(f"{rv.name}[{at}]" if labels else rv.name for at in places),
                labels,
            )

    def log_density(self, p: Any, start: int, stop: int) -> Floats:
        return self._graph.evaluate("likelihood", p["unconstrained"])[0]

    def measure(self) -> Measure | None:
        if self.data is None:
            return None
        observed = self._graph.model.observed_RVs
        are_counts = {not rv.dtype.startswith("float") for rv in observed}
        # A censored or hurdle value has a probability, though its neighbours have a density.
        has_atoms = any(re.search("Censored|Hurdle|CustomSymbolic", kind_of(rv)) for rv in observed)
        is_known = are_counts == {True} or (are_counts == {False} and not has_atoms)
        return Measure(self.data, is_discrete=are_counts.pop() if is_known else None)

    def why_no_gradient(self, with_prior: bool) -> str:
        try:
            for role in ("likelihood slopes", "prior slopes")[: 1 + with_prior]:
                self._graph.evaluate(role, np.zeros((1, self.prior.dims)))
        except Exception as error:
            return f"PyTensor cannot differentiate it ({type(error).__name__}: {error})"
        return ""

    def likelihood_slopes(self, natural: Floats) -> Floats:
        groups = [
            self._graph.evaluate("likelihood slopes", group.T)[0].T
            for group in natural.swapaxes(0, 1)
        ]
        return np.stack(groups, axis=1)

    def local_rows(self) -> np.ndarray:
        return np.repeat(np.greater_equal(sizes := self._graph.sizes(), LONG_ARRAY), sizes)

    def theta_of_draws(self, draws: dict[str, Floats]) -> Floats:
        for name, (elements, _) in self._arrays.items():
            if name not in draws and draws.keys() >= set(elements):
                draws = draws | {name: np.stack([draws[element] for element in elements], axis=-1)}
        return self._graph.theta_of(draws)

    def arrays(self) -> Arrays:
        return {name: array for name, array in self._arrays.items() if array[1]}

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        theta = np.stack([natural[name] for name in self.prior.names], axis=-1)
        found = self._graph.evaluate("reported", theta.reshape(-1, theta.shape[-1]))
        return {
            name: column.reshape(theta.shape[:-1]).astype(float)
            for (names, _), values in zip(self._arrays.values(), found, strict=True)
            for name, column in zip(names, values.reshape(len(values), -1).T, strict=True)
        }

    as_drawn = reported

    def outcome_names(self) -> tuple[str, ...]:
        raise InputError(
            "a PyMC model simulates in PyMC: call "
            "pm.sample_posterior_predictive(fit.to_datatree().posterior.to_dataset(), model)"
        )


class PyMCModel(Model):
    def __init__(self, graph: _Graph, name: str) -> None:
        self._inner = _FromPyMC(graph, name)
