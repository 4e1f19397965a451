"""Lays a fit out as ArviZ expects, with each group of particles as a chain."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from seqpost._core import CloudRow
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model.abilities import Grouped
from seqpost._model.inner import Arrays
from seqpost._model.model import simulate_samples
from seqpost._model.rows import by_observation
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._version import __version__

from .. import tables
from ..sites import HasObservedSites, Labelled

_SAMPLE_DIMS = ("chain", "draw")
# By default a node with a value for each draw and observation holds at most so many, or 134 MB.
_MOST_VALUES = 1 << 24
_PRIOR_DRAWS = 4000


def _evenly_spaced(count: int, total: int) -> np.ndarray:
    """Returns `count` positions out of `total`, or all of them if there are no more."""
    count = min(count, total)
    return np.arange(count) * total // count


def _allowed_name(name: str, coords: dict[str, Any]) -> str:
    """A slash would make a path in the tree, and a variable cannot have a dimension's name."""
    ending = "_" if name in coords else ""
    return name.replace("/", "\N{DIVISION SLASH}") + ending


def _with_allowed_dims(dataset: Any) -> Any:
    """A dimension's labels are a variable too, so its name may not have a slash either."""
    return dataset.rename({dim: _allowed_name(dim, {}) for dim in dataset.dims if "/" in str(dim)})


def _dataset(values: dict[str, Floats], arrays: Arrays, draws: np.ndarray) -> Any:
    """Returns (chains, draws) of each quantity as a Dataset, with an array's elements put together."""
    import xarray as xr

    scalars, variables = dict(values), {}
    chains = len(next(iter(values.values())))
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": draws}
    for name, (elements, labels) in arrays.items():
        if scalars.keys() >= set(elements):
            stacked = np.stack([scalars.pop(element) for element in elements], axis=-1)
            shape = (*stacked.shape[:2], *map(len, labels.values()))
            variables[name] = ((*_SAMPLE_DIMS, *labels), stacked.reshape(shape))
            coords |= labels
    variables |= {name: (_SAMPLE_DIMS, np.array(column)) for name, column in scalars.items()}

    renamed = {_allowed_name(name, coords): one for name, one in variables.items()}
    attrs = {"inference_library": "seqpost", "inference_library_version": __version__}
    return xr.Dataset(renamed, coords, attrs)


def _observed_dataset(observed: Floats, index: pd.Index) -> Any:
    import xarray as xr

    coords = {index.name: index} if len(observed) == len(index) else {}
    if observed.shape[1] == 1:
        return xr.Dataset({"y": ((index.name,), observed[:, 0].copy())}, coords)
    return xr.Dataset({"y": ((index.name, "outcome"), observed.copy())}, coords)


def _nodes_by_site(
    model: HasObservedSites, theta: Floats, kept: np.ndarray, seed: int
) -> dict[str, Any]:
    """Returns what `_nodes_by_observation` does, with a variable for each of the model's own arrays."""
    import xarray as xr

    def dataset(sites: dict[str, Labelled], coords: dict[str, np.ndarray]) -> Any:
        """`coords` has the labels of the chains and the draws, if the arrays have those."""
        variables, labels = {}, dict(coords)
        for name, (dims, values) in sites.items():
            shape = values.shape[1:] if coords else values.shape
            variables[name] = (*coords, *dims), values.reshape((*map(len, coords.values()), *shape))
            labels |= {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)}
        return xr.Dataset(
            {_allowed_name(name, labels): one for name, one in variables.items()}, labels
        )

    draws = {"chain": np.arange(theta.shape[1] // len(kept)), "draw": kept}
    nodes = {
        "observed_data": dataset(model.observed_sites(), {}),
        "log_likelihood": dataset(model.log_likelihood_by_site(theta), draws),
    }
    with contextlib.suppress(InputError):  # Not every model can simulate.
        replicates = model.replicates_by_site(theta, host_generator(seed, "simulate"))
        nodes["posterior_predictive"] = dataset(replicates, draws)
    return {name: node for name, node in nodes.items() if node.data_vars}


def _nodes_by_observation(fit: InnerFit, kept: np.ndarray | None) -> dict[str, Any]:
    """Returns the data, and the log likelihood and a replicated sample at each kept particle.

    With None for `kept`, as many particles are kept as `_MOST_VALUES` allows.
    """
    import xarray as xr

    model, theta = fit.job("to_datatree").model, tables.theta(fit)
    chains, particles, dims = theta.shape
    observed, index = model.observed(), tables.observation_index(model.size, fit.dates)
    if kept is None:
        values = max(model.size, 0 if observed is None else observed.size)
        kept = _evenly_spaced(max(_MOST_VALUES // (values * chains), 1), particles)
    kept_theta = theta[:, kept].reshape(-1, dims).T
    if isinstance(model, HasObservedSites):
        return _nodes_by_site(model, kept_theta, kept, fit.results.seed)

    def dataset(values: Floats, labels: pd.Index) -> Any:
        """Takes values as (draws, labels) or (draws, labels, outcomes)."""
        names = (*_SAMPLE_DIMS, labels.name, "outcome")[: values.ndim + 1]
        coords = {"chain": np.arange(chains), "draw": kept, labels.name: labels}
        return xr.Dataset({"y": (names, values.reshape(chains, -1, *values.shape[1:]))}, coords)

    nodes = {}
    if observed is not None:
        nodes["observed_data"] = _observed_dataset(observed, index)
    group_rows = model.units() if isinstance(model, Grouped) else None
    if group_rows is not None:
        labels = pd.Index(group_rows.index.to_numpy(str), dtype=object, name="group")
        nodes["log_likelihood"] = dataset(by_observation(model, kept_theta)[group_rows].T, labels)
    elif model.size > 1:
        nodes["log_likelihood"] = dataset(by_observation(model, kept_theta).T, index)
    with contextlib.suppress(InputError):  # Not every model can simulate.
        replicates = simulate_samples(model, kept_theta, model.size, fit.results.seed, "cpu")
        nodes["posterior_predictive"] = dataset(replicates, index)
    return nodes


def to_datatree(fit: InnerFit, draws: int | None) -> Any:
    """Returns the tree of `Fit.to_datatree`."""
    import xarray as xr

    results, model = fit.results, fit.model
    particles, dims = results.log_weights.shape[1], len(results.theta_names)
    count = particles if draws is None else whole_number("draws", draws, 1)
    kept, arrays = _evenly_spaced(count, particles), model.arrays() if model else {}

    def kept_draws(values: dict[str, Floats]) -> Any:
        thinned = {name: tables.equally_weighted(fit, one)[:, kept] for name, one in values.items()}
        return _dataset(thinned, arrays, kept)

    log_posterior = results.cloud[dims : dims + len(CloudRow)].sum(axis=0)
    nodes = {"posterior": kept_draws(fit.values), "sample_stats": kept_draws({"lp": log_posterior})}
    if model:
        prior_draws = tables.prior_values(fit, _PRIOR_DRAWS)
        one_chain = {name: values[None] for name, values in prior_draws.items()}
        numbers = np.arange(next(iter(prior_draws.values())).size)
        nodes["prior"] = _dataset(one_chain, arrays, numbers)
        nodes |= _nodes_by_observation(fit, kept if draws else None)
    return xr.DataTree.from_dict({name: _with_allowed_dims(node) for name, node in nodes.items()})
