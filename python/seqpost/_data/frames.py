"""Converts any library's frame or series to plain pandas, and matches the rows of several inputs."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, one_of


def is_pandas(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame)


def as_pandas(data: Any, dated: bool = True) -> Any:
    """Returns a frame or series as pandas with NumPy's own types, and anything else unchanged.

    If `dated`, a frame's one column of dates becomes its index.
    """
    if type(data).__module__.split(".")[0] not in ("builtins", "numpy", "pandas"):
        data = _from_other_library(data)
    if isinstance(data, pd.Series):
        return _with_numpy_type(data)
    if not isinstance(data, pd.DataFrame):
        return data
    if not all(isinstance(dtype, np.dtype) for dtype in data.dtypes):
        data = data.copy()
        for place in range(data.shape[1]):
            data.isetitem(place, _with_numpy_type(data.iloc[:, place]))
    date_columns = [name for name, dtype in data.dtypes.items() if dtype.kind == "M"]
    if dated and len(date_columns) == 1 and data.shape[1] > 1:
        return data.set_index(date_columns)
    return data


def _from_other_library(data: Any) -> Any:
    """Converts what Narwhals knows, such as Polars and Arrow, and returns the rest unchanged."""
    import narwhals

    wrapped: Any = narwhals.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, narwhals.Series):
        return wrapped.to_pandas()
    if not isinstance(wrapped, narwhals.DataFrame):
        return data
    frame = wrapped.to_pandas()
    for name, dtype in wrapped.schema.items():
        if dtype.is_integer() and _loses_digits(frame[name]):
            exact = [np.nan if value is None else value for value in wrapped[name].to_list()]
            frame[name] = pd.Series(exact, frame.index, object)
    dates = [name for name, dtype in wrapped.schema.items() if dtype == narwhals.Date]
    return frame.astype(dict.fromkeys(dates, "M8[us]")) if dates else frame


def _loses_digits(whole_numbers: pd.Series) -> bool:
    """Returns whether a gap would make floats of ids that are too long for a float to tell apart."""
    return bool(whole_numbers.hasnans and whole_numbers.dropna().astype(float).abs().max() >= 2**53)


def _with_numpy_type(column: pd.Series) -> pd.Series:
    """Converts a column of a nullable or an Arrow type. Its missing values become NaN."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if dtype.kind in "biuf" and not (dtype.kind in "iu" and _loses_digits(column)):
        return column.astype(float if column.hasnans else dtype.numpy_dtype)
    if dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(list(column)), column.index, name=column.name)
    return column.astype(object).where(column.notna(), np.nan)


def align_rows(data: Any, to: Any, what: str) -> Any:
    """Returns the rows of `data` that match those of `to` by index, if both have an index."""
    data = as_pandas(data)
    if not (is_pandas(data) and is_pandas(to)) or data.index.equals(to.index):
        return data
    if not (data.index.is_unique and to.index.isin(data.index).all()):
        raise InputError(
            f"{what} and the outcomes have different indexes or dates; align them, or pass plain arrays"
        )
    return data.loc[to.index]


def rows_of(data: Any, chosen: Any) -> Any:
    """Returns the rows at these positions, of a pandas object or of anything like an array."""
    return data.iloc[chosen] if is_pandas(data) else np.asarray(data)[chosen]


def without_missing(missing: str, *parts: Any) -> tuple[list[Any], tuple[str, ...]]:
    """Applies a model's `missing=` argument, and returns the parts with a note of what was dropped.

    Each part has a row for each observation, or else is None or a scalar and stays as it is. Parts
    of different lengths are left for a later check to refuse.
    """
    one_of("missing", missing, ("raise", "drop"))
    tables = [part for part in parts if np.ndim(part)]
    if missing == "raise" or len({len(table) for table in tables}) != 1:
        return list(parts), ()
    gaps_by_table = [pd.DataFrame(table).isna().any(axis=1) for table in tables]
    has_gap = np.column_stack(gaps_by_table).any(axis=1)
    complete = [rows_of(part, ~has_gap) if np.ndim(part) else part for part in parts]
    return complete, dropped_rows_note(has_gap)


def dropped_rows_note(has_gap: Any) -> tuple[str, ...]:
    """Returns a note that counts the rows with a missing value, if any. Raises if all have one."""
    if has_gap.all():
        raise InputError("every row has a missing value")
    if not has_gap.any():
        return ()
    return (f"Dropped {has_gap.sum():,} of {len(has_gap):,} rows, for a missing value.",)


def column_names(data: Any) -> tuple[str, ...]:
    """Returns a frame's column names as text. Anything else has none."""
    return tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else ()
