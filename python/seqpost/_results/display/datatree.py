"""A fit in ArviZ's layout."""

import contextlib
from typing import Any

import numpy as np

from seqpost._core import CloudRow
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Grouped
from seqpost._model.inner import Arrays
from seqpost._model.model import simulated
from seqpost._model.rows import by_observation
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._version import __version__

from .. import tables

_DIMS = ("chain", "draw")
# The most values in a group that has some for each observation.
_MOST_VALUES, _PRIOR_DRAWS = 1 << 24, 4000


def _dataset(values: dict[str, Floats], arrays: Arrays, draws: np.ndarray) -> Any:
    import xarray as xr

    values, variables = dict(values), {}
    coords: dict[str, Any] = {"chain": np.arange(len(next(iter(values.values())))), "draw": draws}
    for name, (elements, labels) in arrays.items():
        if values.keys() >= set(elements):
            whole = np.stack([values.pop(element) for element in elements], axis=-1)
            variables[name] = (
                (*_DIMS, *labels),
                whole.reshape(*whole.shape[:2], *map(len, labels.values())),
            )
            coords |= labels
    variables |= {name: (_DIMS, np.array(column)) for name, column in values.items()}
    # A slash would make a path, and the dimensions' names are taken.
    named = {
        name.replace("/", "\u2215") + "_" * (name in coords): v for name, v in variables.items()
    }
    return xr.Dataset(
        named, coords, {"inference_library": "seqpost", "inference_library_version": __version__}
    )


def _spaced(count: int, total: int) -> np.ndarray:
    return np.arange(min(count, total)) * total // min(count, total)


def to_datatree(fit: InnerFit, draws: int | None) -> Any:
    import xarray as xr

    results, model = fit.results, fit.model
    particles, first = results.log_weights.shape[1], len(results.theta_names)
    kept = _spaced(particles if draws is None else whole_number("draws", draws, 1), particles)
    log_posterior, arrays = (
        results.cloud[first : first + len(CloudRow)].sum(axis=0),
        model.arrays() if model else {},
    )
    groups = {
        name: _dataset(
            {n: tables.equally_weighted(fit, v)[:, kept] for n, v in values.items()}, arrays, kept
        )
        for name, values in {"posterior": fit.values, "sample_stats": {"lp": log_posterior}}.items()
    }
    if model:
        before = {name: v[None] for name, v in tables.prior_values(fit, _PRIOR_DRAWS).items()}
        groups["prior"] = _dataset(before, arrays, np.arange(next(iter(before.values())).size))
        groups |= _by_observation(fit, kept if draws else None)
    return xr.DataTree.from_dict(groups)


def _by_observation(fit: InnerFit, kept: np.ndarray | None) -> dict[str, Any]:
    import xarray as xr

    model, theta = fit.job("to_datatree").model, tables.theta(fit)
    observed, index = model.observed(), tables.observation_index(model.size, fit.dates)
    width = 1 if observed is None else observed.shape[1]
    if kept is None:
        kept = _spaced(max(_MOST_VALUES // (model.size * width * len(theta)), 1), theta.shape[1])
    rows, groups = theta[:, kept].reshape(-1, theta.shape[2]).T, {}
    coords = {"chain": np.arange(len(theta)), "draw": kept, index.name: index}

    def by_draw(values: Floats) -> Any:
        dims = (*_DIMS, index.name, "outcome")[: values.ndim + 1]
        return xr.Dataset({"y": (dims, values.reshape(len(theta), -1, *values.shape[1:]))}, coords)

    if observed is not None:
        dims, own = (
            (index.name, "outcome")[: 1 + (width > 1)],
            {index.name: index} if len(observed) == model.size else {},
        )
        groups["observed_data"] = xr.Dataset(
            {"y": (dims, observed.copy() if width > 1 else observed[:, 0].copy())}, own
        )
    if isinstance(model, Grouped) and (units := model.units()) is not None:
        values = by_observation(model, rows)[units].T.reshape(len(theta), -1, len(units))
        labels = {"chain": coords["chain"], "draw": kept, "group": units.index.to_numpy(str)}
        groups["log_likelihood"] = xr.Dataset({"y": ((*_DIMS, "group"), values)}, labels)
    elif model.size > 1:
        groups["log_likelihood"] = by_draw(by_observation(model, rows).T)
    with contextlib.suppress(InputError):  # Not every model can simulate.
        groups["posterior_predictive"] = by_draw(
            simulated(model, rows, model.size, fit.results.seed, "cpu")
        )
    return groups
