"""A fit in ArviZ's layout."""

from typing import Any

import numpy as np

from .._analysis import tables
from .._core import CloudRow
from .._models.compiled import Compiled
from .._runs.fitted import Fitted
from .._version import __version__


def to_datatree(fit: Fitted) -> Any:
    import xarray as xr

    results = fit.results
    dims = ("chain", "draw")
    coords = {
        name: np.arange(size) for name, size in zip(dims, results.log_weights.shape, strict=True)
    }

    def variable_name(name: str) -> str:
        """A slash would make a path, and the dimensions' names are taken."""
        return name.replace("/", "\u2215") + "_" * (name in dims)

    posterior = {
        variable_name(n): (dims, tables.equally_weighted(fit, v).copy())
        for n, v in fit.values.items()
    }
    first = len(results.theta_names)
    log_posterior = results.cloud[first : first + len(CloudRow)].sum(axis=0)
    attrs = {"inference_library": "seqpost", "inference_library_version": __version__}
    groups = {
        "posterior": xr.Dataset(posterior, coords, attrs),
        "sample_stats": xr.Dataset(
            {"lp": (dims, tables.equally_weighted(fit, log_posterior))}, coords
        ),
    }
    if isinstance(fit.model, Compiled):
        index = tables.observation_index(results.size, fit.dates)
        groups["observed_data"] = xr.Dataset(
            {"y": (index.name, fit.model.rows[:, 0].copy())}, {index.name: index}
        )
    return xr.DataTree.from_dict(groups)
