"""Builds the index of a table that has several axes."""

from typing import Any

import numpy as np
import pandas as pd


def grid_index(**axes: Any) -> pd.MultiIndex:
    """Returns every combination of the axes' labels, with the last axis changing fastest.

    Each axis keeps its own order, yet pandas takes the whole as sorted, so a lookup gives no warning.
    """
    levels = [pd.Index(labels) for labels in axes.values()]
    codes = np.indices(list(map(len, levels))).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=list(axes))
