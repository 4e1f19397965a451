"""Data for examples."""

from pathlib import Path as _Path

import numpy as _np
import pandas as _pd

__all__ = ["sp500"]


def sp500(*, prices: bool = False) -> _pd.Series:
    """The S&P 500's 5,103 daily log returns from 1990-01-03 to 2010-03-31, or its closes.

    The closes come from the skfolio package (BSD-3), and the index belongs to S&P Dow Jones
    Indices. They are for examples only, not for investment or any commercial use.
    """
    table = _pd.read_csv(_Path(__file__).parent / "data/sp500.csv", index_col=0, parse_dates=True)
    closes = table["Close"].rename("sp500").rename_axis("date")
    return closes if prices else _np.log(closes).diff().iloc[1:]
