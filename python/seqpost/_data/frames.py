"""Any library's frame or series as plain pandas, and pandas inputs side by side."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, one_of


def is_pandas(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame)


def as_pandas(data: Any, dated: bool = True) -> Any:
    """With NumPy's own types. If `dated`, a frame's one column of dates becomes its index."""
    if type(data).__module__.split(".")[0] not in ("builtins", "numpy", "pandas"):
        import narwhals

        found: Any = narwhals.from_native(data, allow_series=True, pass_through=True)
        if isinstance(found, narwhals.LazyFrame):
            found = found.collect()
        if isinstance(found, narwhals.DataFrame | narwhals.Series):
            dates = [n for n, t in getattr(found, "schema", {}).items() if t == narwhals.Date]
            data = found.to_pandas()
            if isinstance(found, narwhals.DataFrame):
                for name, dtype in found.schema.items():
                    if dtype.is_integer() and _loses_digits(data[name]):
                        exact = [np.nan if v is None else v for v in found[name].to_list()]
                        data[name] = pd.Series(exact, data.index, object)
            data = data.astype(dict.fromkeys(dates, "M8[us]")) if dates else data
    if isinstance(data, pd.Series):
        return _plain(data)
    if not isinstance(data, pd.DataFrame):
        return data
    if not all(isinstance(dtype, np.dtype) for dtype in data.dtypes):
        data = data.copy()
        for j in range(data.shape[1]):
            data.isetitem(j, _plain(data.iloc[:, j]))
    times = [name for name, dtype in data.dtypes.items() if dtype.kind == "M"]
    return data.set_index(times) if dated and len(times) == 1 < data.shape[1] else data


def _loses_digits(whole_numbers: pd.Series) -> bool:
    """Whether a gap would make floats of ids that are too long for a float to tell apart."""
    return bool(whole_numbers.hasnans and whole_numbers.dropna().astype(float).abs().max() >= 2**53)


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if dtype.kind in "biuf" and not (dtype.kind in "iu" and _loses_digits(column)):
        return column.astype(float if column.hasnans else dtype.numpy_dtype)
    if dtype.kind == "M":
        return pd.Series(pd.DatetimeIndex(list(column)), column.index, name=column.name)
    return column.astype(object).where(column.notna(), np.nan)


def aligned(data: Any, to: Any, what: str) -> Any:
    """The rows of `data` that go with those of `to`, where both have an index."""
    data = as_pandas(data)
    if not (is_pandas(data) and is_pandas(to)) or data.index.equals(to.index):
        return data
    if not (data.index.is_unique and to.index.isin(data.index).all()):
        raise InputError(
            f"{what} and the outcomes have different indexes or dates; align them, or pass plain arrays"
        )
    return data.loc[to.index]


def rows_of(data: Any, chosen: Any) -> Any:
    return data.iloc[chosen] if is_pandas(data) else np.asarray(data)[chosen]


def without_missing(missing: str, *parts: Any) -> tuple[list[Any], tuple[str, ...]]:
    """The parts, which have a row for each observation or are None, and a count of what went."""
    given = [part for part in parts if np.ndim(part)]
    if one_of("missing", missing, ("raise", "drop")) == "raise" or len({*map(len, given)}) != 1:
        return list(parts), ()
    gaps = np.column_stack([pd.DataFrame(part).isna().any(axis=1) for part in given]).any(axis=1)
    return [rows_of(part, ~gaps) if np.ndim(part) else part for part in parts], dropped(gaps)


def dropped(gaps: Any) -> tuple[str, ...]:
    if gaps.all():
        raise InputError("every row has a missing value")
    return (f"Dropped {gaps.sum():,} of {len(gaps):,} rows, for a missing value.",) * bool(
        gaps.any()
    )


def column_names(data: Any) -> tuple[str, ...]:
    return tuple(map(str, data.columns)) if isinstance(data, pd.DataFrame) else ()
