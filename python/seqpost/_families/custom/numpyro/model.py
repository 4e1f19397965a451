"""`from_numpyro`, and the model that it returns."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._priors.names import element_names
from seqpost._results.sites import HasObservedSites, Labelled

from ..constants import require_known_potentials, require_placed_potentials
from ..extras import require_extra
from ..jax.likelihood import InJax
from ..jax.prior import JaxPrior
from ..jax.program import Program
from ..leaving_out import DOUBT_OF_INDEPENDENCE, are_distinct_dates
from ..unconstrained import Unconstrained, joint_term, named_elements
from .graph import Graph
from .row_labels import given_rows_of
from .source import Source
from .survey import Survey
from .trials import complete_by_trials

_NO_FORECASTS = (
    "a NumPyro model cannot forecast here, since only you know its arguments for new rows. Give "
    "numpyro.infer.Predictive the draws in fit.to_datatree().posterior"
)


def from_numpyro(
    model: Callable[..., Any],
    /,
    *args: Any,
    potentials: str | None = None,
    name: str | None = None,
    **kwargs: Any,
) -> Model:
    """Converts a NumPyro model that has proper priors. It needs the extra `[numpyro]`.

    A fit reports the model's own sites and deterministics, with its plates as their dims. Discrete
    sites are summed out. Everything is computed in double precision, whatever JAX's own settings are.

    Args:
        model: the model function.
        *args: its arguments, as for `MCMC.run`.
        potentials: "likelihood" counts each `numpyro.factor` as part of the likelihood. One that
            belongs to the prior would leave it unnormalised, so by default they are refused.
        name: what fits call the model. By default, the function's name.
        **kwargs: its keyword arguments.

    Returns:
        A model to pass to `sample`.

    Examples:
        >>> import numpyro
        >>> import seqpost as sp
        >>> from numpyro.distributions import Normal
        >>> def river(flow):
        ...     mean = numpyro.sample("mean", Normal(1000, 200))
        ...     numpyro.sample("flow", Normal(mean, 170), obs=flow)
        >>> model = sp.from_numpyro(river, sp.datasets.nile().to_numpy())
        >>> model.log_likelihood({"mean": [900, 1000]}).round().tolist()
        [-655.0, -666.0]
    """
    require_extra("numpyro", "numpyro", "from_numpyro")
    if not callable(model):
        raise InputError(
            f"from_numpyro takes a model function, and then its arguments, not {model!r}"
        )
    _refuse_shadowed(model, potentials=potentials, name=name)
    require_known_potentials(potentials)
    source = Source(model, args, kwargs)
    survey = Survey(source)
    complete_by_trials(survey, source)
    require_placed_potentials(list(survey.potentials.values()), potentials)
    graph = Graph(source, survey)
    graph.require_sound()
    graph.require_proper()
    graph.record_replicates()
    own_name = getattr(model, "__name__", "")
    default_name = own_name if own_name.isidentifier() else "numpyro_model"
    return NumPyroModel(graph, default_name if name is None else str(name))


def _refuse_shadowed(model: Callable[..., Any], **ours: Any) -> None:
    """Raises if a keyword that `from_numpyro` took may have been meant for the model."""
    with contextlib.suppress(TypeError):  # Not every callable has a signature.
        for keyword, parameter in inspect.signature(model).parameters.items():
            if ours.get(keyword) is not None:
                raise InputError(
                    f"{parameter.name}= is an argument of both from_numpyro and the model. Pass the "
                    "model's by position or with functools.partial, and leave out the other"
                )


class _FromNumPyro(Unconstrained, InJax, HasObservedSites):
    """A NumPyro model. Its rows are those of its observed sites in turn, or else it is one row."""

    doubt_of_independence = DOUBT_OF_INDEPENDENCE.format("the model")

    def __init__(self, graph: Graph, name: str) -> None:
        self._graph, self._survey = graph, graph.survey
        survey = graph.survey
        self.name = name
        self.warnings = tuple(survey.warnings)
        coordinates = (
            element_names(f"unconstrained {site}", free.shape) for site, free in survey.free.items()
        )
        self.prior = JaxPrior([joint_term(graph, list(itertools.chain(*coordinates)))])
        self.sizes = [math.prod(free.shape) for free in survey.free.values()]
        self.distributions = {site: free.distribution for site, free in survey.free.items()}
        self.are_bounded = [free.is_bounded for free in survey.free.values()]
        self.variables = named_elements(
            {
                site: {dim: list(range(size)) for dim, size in dims.items()}
                for site, dims in survey.reported.items()
            }
        )
        self.size = self.programs.size
        self.given_rows = given_rows_of(survey.observed) if survey.has_rows else None
        if survey.observed:
            self.data = self._table([site.values[None] for site in survey.observed.values()])[0]
            # The budget is counted in rows, and one row may hold the whole sample.
            self.most_evaluations = self.most_evaluations * self.size // len(self.data)

    def _table(self, by_site: Sequence[Floats]) -> Floats:
        """Lays out samples of the observed sites as (samples, rows, values), with NaN to fill a row."""
        parts = []
        for site, values in zip(self._survey.observed.values(), by_site, strict=True):
            rows = values.reshape(len(values), math.prod(site.row_dims.values()), -1)
            parts.append(rows[:, site.seen_rows])
        width = max(part.shape[2] for part in parts)
        padding = [[(0, 0), (0, 0), (0, width - part.shape[2])] for part in parts]
        padded = [
            np.pad(*pair, constant_values=np.nan) for pair in zip(parts, padding, strict=True)
        ]
        return np.concatenate(padded, axis=1)

    def record_rows(self) -> Program:
        return self._graph.program_of("rows")

    def variables_at(self, theta: Floats) -> Sequence[Floats]:
        return list(self._graph.reported(theta))

    def theta_of_variables(self, draws: dict[str, Floats]) -> Floats:
        return self._graph.theta_of(draws)

    def measure(self) -> Measure | None:
        if self.data is None:
            return None
        kinds = {site.is_discrete for site in self._survey.observed.values()}
        return Measure(self.data, is_discrete=kinds.pop() if len(kinds) == 1 else None)

    # Cross-validation.

    def why_in_time(self) -> str:
        scanned = self._survey.scanned
        if scanned:
            return f"{min(scanned)!r} is inside a scan"
        for name, site in self._survey.observed.items():
            if are_distinct_dates(site.index):
                return (
                    f"{name!r} is indexed by dates (if their order means nothing, drop that index)"
                )
        return ""

    def row_counts(self) -> Floats:
        if not self._survey.has_rows:
            raise InputError(
                "loo needs the likelihood as a term for each row, which a factor does not give. With "
                "discrete sites, it needs one observed site whose rows each have their own"
            )
        survey = self._survey
        if self._graph.has_observed_parent([*survey.free, *survey.labels, *survey.observed]):
            raise InputError(
                "loo needs rows that are independent given the parameters, but one site's distribution "
                "depends on an observed site's value. For a time series, use fit.log_score"
            )
        return super().row_counts()

    # Simulation.

    def outcome_names(self) -> tuple[str, ...]:
        survey = self._survey
        if survey.potentials:
            raise InputError(f"{next(iter(survey.potentials.values()))} cannot be simulated")
        if survey.has_masked_labels or any(free.is_mixed for free in survey.free.values()):
            raise InputError(
                f"{self.name} cannot simulate, since its discrete sites are masked or are the parents "
                "of continuous ones"
            )
        assert self.data is not None
        count = self.data.size // self.size
        return tuple(map(str, range(count))) if count > 1 else (next(iter(survey.observed)),)

    def future_rows(self, count: int, exog: Any) -> Floats:
        raise InputError(_NO_FORECASTS)

    def draw(self, natural: Floats, rows: Floats, done: int, rng: np.random.Generator) -> Floats:
        if done:
            raise InputError(_NO_FORECASTS)
        table = self._table(self._graph.replicates(natural.T, rng))
        return table.reshape(len(table), self.size, -1)[:, : len(rows)]

    def observed_sites(self) -> dict[str, Labelled]:
        observed = self._survey.observed
        return {name: Labelled(tuple(site.dims), site.values) for name, site in observed.items()}

    def log_likelihood_by_site(self, theta: Floats) -> dict[str, Labelled]:
        if not self._survey.has_rows:
            return {}
        rows, by_site = self.programs.rows(theta.T), {}
        for name, site in self._survey.observed.items():
            logs = np.zeros((len(rows), math.prod(site.row_dims.values())))
            logs[:, site.seen_rows], rows = np.hsplit(rows, [len(site.seen_rows)])
            by_site[name] = Labelled(
                tuple(site.row_dims), logs.reshape(-1, *site.row_dims.values())
            )
        return by_site

    def replicates_by_site(self, theta: Floats, rng: np.random.Generator) -> dict[str, Labelled]:
        self.outcome_names()  # This raises if the model cannot simulate.
        pairs = zip(
            self._survey.observed.items(), self._graph.replicates(theta.T, rng), strict=True
        )
        return {name: Labelled(tuple(site.dims), values) for (name, site), values in pairs}


class NumPyroModel(Model):
    """What `from_numpyro` returns."""

    def __init__(self, graph: Graph, name: str) -> None:
        self._inner = _FromNumPyro(graph, name)
        self._graph = graph

    def prior_predictive(self, n: int, *, seed: int | None = None) -> Floats:
        if self._graph.has_observed_parent(self._graph.survey.free):
            raise InputError(
                f"{self.name} has a free site that depends on an observed one, so its prior draws have "
                "seen the data. Use numpyro.infer.Predictive, and leave out the observations"
            )
        return super().prior_predictive(n, seed=seed)
