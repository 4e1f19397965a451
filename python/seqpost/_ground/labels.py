"""The index of a table that has several axes."""

from typing import Any

import numpy as np
import pandas as pd


def grid_index(**axes: Any) -> pd.MultiIndex:
    """Each axis keeps its own order, and pandas takes the whole as sorted, so lookups raise no warning."""
    levels = [pd.Index(labels) for labels in axes.values()]
    codes = np.indices(list(map(len, levels))).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=list(axes))
