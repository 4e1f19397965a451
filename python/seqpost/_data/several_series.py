"""Checks a table of several series, as a model takes it."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .calendar import in_time_order, require_time_order
from .frames import as_pandas
from .series import row_text, side_by_side

# A series that the earlier ones explain to within this share of its SD adds nothing of its own.
_COLLINEAR = 1e-7


def check_several_series(
    data: Any, model: str, fewest: int, exog: Any = None
) -> tuple[list[Floats], pd.DatetimeIndex | None, list[str]]:
    """The tables, their dates and the series' names. It needs `fewest` rows, and one for each series."""
    data = as_pandas(data)
    if np.ndim(data) != 2 or np.shape(data)[1] < 2:
        raise InputError(
            f"{model} needs a table with a column for each of two or more series, not one of "
            f"shape {np.shape(data)}"
        )
    frame = in_time_order(pd.DataFrame(data))[0]
    names = list(map(str, frame.columns))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two series are named {twice[0]!r}")
    for name, (_, known) in zip(names, frame.notna().items(), strict=True):
        if not known.any():
            raise InputError(f"{name} has no values")
        if not (known.iloc[0] and known.iloc[-1]):
            places = np.flatnonzero(known)
            verb, place = (
                ("ends early", places[-1]) if known.iloc[0] else ("starts late", places[0])
            )
            raise InputError(
                f"{name} {verb}, at {row_text(frame, int(place))}; cut the others to match, as "
                "Y.dropna() does"
            )
    tables, dates = side_by_side({"the data": data} | ({} if exog is None else {"exog": exog}))
    require_time_order(dates)
    if len(values := tables[0]) < fewest + len(names):
        raise InputError(
            f"{model} needs {fewest + len(names)} rows or more for {', '.join(names)}, and there "
            f"are {len(values)}"
        )
    if (is_constant := np.ptp(values, axis=0) == 0).any():
        raise InputError(
            f"{names[is_constant.argmax()]} is constant, so there is nothing to explain; drop it"
        )
    centred = values - values.mean(axis=0)
    upper = np.linalg.qr(centred / np.linalg.norm(centred, axis=0)).R
    for j in np.flatnonzero(abs(np.diag(upper)) < _COLLINEAR)[:1]:
        shares = np.linalg.lstsq(upper[:j, :j], upper[:j, j], rcond=None)[0]
        others = [names[i] for i in np.flatnonzero(abs(shares) > 1e-5)]
        raise InputError(
            f"{names[j]} {'duplicates' if len(others) == 1 else 'is a combination of'} "
            f"{', '.join(others)}; drop one"
        )
    return tables, dates, names
