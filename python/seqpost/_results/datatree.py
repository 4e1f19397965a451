"""A fit in ArviZ's layout."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._core import CloudRow
from .._models.compiled import CompiledModel
from .._version import __version__

if TYPE_CHECKING:
    from .fit import Fit


def to_datatree(fit: "Fit") -> xr.DataTree:
    results = fit._results
    dims = ("chain", "draw")
    coords = {
        name: np.arange(size) for name, size in zip(dims, results.log_weights.shape, strict=True)
    }

    def variable_name(name: str) -> str:
        """A slash would make a path, and the dimensions' names are taken."""
        return name.replace("/", "\u2215") + "_" * (name in dims)

    posterior = {
        variable_name(n): (dims, fit._equally_weighted(v).copy()) for n, v in fit._values.items()
    }
    first = len(results.theta_names)
    log_posterior = results.cloud[first : first + len(CloudRow)].sum(axis=0)
    attrs = {"inference_library": "seqpost", "inference_library_version": __version__}
    groups = {
        "posterior": xr.Dataset(posterior, coords, attrs),
        "sample_stats": xr.Dataset({"lp": (dims, fit._equally_weighted(log_posterior))}, coords),
    }
    if isinstance(fit.model, CompiledModel):
        index = fit.predictive.index
        groups["observed_data"] = xr.Dataset(
            {"y": (index.name, fit.model._rows[:, 0].copy())}, {index.name: index}
        )
    return xr.DataTree.from_dict(groups)
