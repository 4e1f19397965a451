"""Gives a NumPyro model's rows the labels of the pandas objects that it observes."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.frames import is_pandas
from seqpost._data.given_rows import GivenRows

from .sites import Dims, Observed


def index_of(value: Any, row_dims: Dims) -> pd.Index | None:
    """Returns a label for each of a site's rows, or None if its observed value has none for them."""
    if not is_pandas(value):
        return None
    shape = tuple(size for size in row_dims.values() if size != 1)
    if shape == (len(value),):
        return value.index
    if shape == value.shape and value.index.nlevels == 1:
        return pd.MultiIndex.from_product([value.index, value.columns.to_flat_index()])
    return None


def given_rows_of(observed: dict[str, Observed]) -> GivenRows | None:
    """Returns where the rows stood in the user's data, or None if no site has labels."""
    sites = list(observed.values())
    if all(site.index is None for site in sites):
        return None
    if len(sites) == 1:
        assert sites[0].index is not None
        return GivenRows(len(sites[0].index), sites[0].seen_rows, sites[0].index)
    # Several sites may share their labels, so each row goes by its site's name too.
    pairs = [
        (name, label)
        for name, site in observed.items()
        for label in (site.seen_rows if site.index is None else site.index[site.seen_rows])
    ]
    index = pd.MultiIndex.from_tuples(pairs, names=["site", "row"])
    return GivenRows(len(index), np.arange(len(index)), index)
