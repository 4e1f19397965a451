"""Checks users' data."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .calendar import date_text, dates_of, in_time_order
from .frames import aligned, as_pandas, is_pandas


def row_text(data: Any, row: int) -> str:
    """Names a row by its position from 0, and by its label where that says more."""
    label = data.index[row] if isinstance(data, pd.Series | pd.DataFrame) else row
    if isinstance(label, pd.Timestamp):
        label = date_text(label)
    return f"position {row}" + ("" if str(label) == str(row) else f" ({label})")


def finite_table(data: Any, what: str, allow_missing: bool = False) -> Floats:
    """A fresh (rows, columns) array of finite numbers, or an error that names the cell."""
    data = as_pandas(data)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        frame = pd.DataFrame(data if is_pandas(data) else np.atleast_1d(np.asarray(data)))
    except (ValueError, TypeError) as error:
        raise InputError(f"{what} must be a column or a table of numbers: {error}") from None
    if frame.size == 0:
        raise InputError(f"{what} is empty")
    values = np.empty(frame.shape)
    for j, (label, column) in enumerate(frame.items()):
        one_column = frame.shape[1] == 1 and not isinstance(data, pd.DataFrame)
        name = what if one_column else f"column {label!r} of {what}"
        if column.dtype.kind in "cmM":
            raise InputError(f"{name} holds {column.dtype} values, not real numbers")
        values[:, j] = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        if (
            bad := np.flatnonzero(~np.isfinite(values[:, j]) & ~(allow_missing & column.isna()))
        ).size:
            cell = column.iloc[bad[0]]
            found = "a missing value (NaN)" if pd.isna(cell) else f"the non-numeric value {cell!r}"
            found = "an infinite value" if np.isinf(values[bad[0], j]) else found
            others = f", and {bad.size - 1} more bad values" if bad.size > 1 else ""
            raise InputError(f"{name} has {found} at {row_text(data, int(bad[0]))}{others}")
    return values


def finite_column(data: Any, what: str) -> Floats:
    values = finite_table(data, what)
    if values.shape[1] != 1:
        raise InputError(f"{what} must be one column, but it has {values.shape[1]}")
    return values[:, 0]


def side_by_side(data: dict[str, Any]) -> tuple[list[Floats], pd.DatetimeIndex | None]:
    """Tables with a row for each observation, by what errors call them, and their dates."""
    parts = [as_pandas(part) for part in data.values()]
    if len({len(np.atleast_1d(part)) for part in parts}) > 1:
        sizes = ", ".join(
            f"{n} has {len(np.atleast_1d(p)):,}" for n, p in zip(data, parts, strict=True)
        )
        raise InputError(f"the data need a row for each observation, but {sizes}")
    first = next(filter(is_pandas, parts), None)
    parts = in_time_order(
        *(aligned(part, first, name) for name, part in zip(data, parts, strict=True))
    )
    tables = [finite_table(part, name) for name, part in zip(data, parts, strict=True)]
    return tables, dates_of(next(filter(is_pandas, parts), None))


def reading_options(y: Any) -> dict[str, Any]:
    """Where the series came from, and how it was read, so that tomorrow's file is read alike."""
    attrs = y.attrs if is_pandas(y) else {}
    origin = {name: attrs[name] for name in ("file", "column", "kind", "notes") if name in attrs}
    if "column" not in origin and isinstance(getattr(y, "name", None), str):
        origin["column"] = y.name
    return {
        "reading": dict(attrs.get("reading", {})),
        "origin": origin if "file" in attrs else {"column": origin.get("column")},
    }
