"""The observed series, from the files that Dynare takes or from a frame, matched by name."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order
from seqpost._data.frames import as_pandas
from seqpost._data.labels import by_name
from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._readers.regression_table import read_columns

from .mfile import arrays_in

_SUFFIXES = (".m", ".mat", ".csv", ".xls", ".xlsx")
# Of the series in a .mat file, which may be compressed.
MOST_VALUES = 25_000_000


def located(folder: Path, name: str) -> Path:
    """Dynare's datafile may leave out its suffix."""
    if (folder / name).is_file():
        return folder / name
    found = [path for suffix in _SUFFIXES if (path := folder / (name + suffix)).is_file()]
    if not found:
        raise InputError(f"its datafile {name} is not in {folder.resolve()}")
    if found[1:]:
        raise InputError(f"its datafile {name} could be {found[0].name} or {found[1].name}")
    return found[0]


def _saved_arrays(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Only the series are loaded. Whatever else the file holds is left alone."""
    from scipy import io, sparse

    try:
        shapes = {name: shape for name, shape, _ in io.whosmat(path)}
        if sum(math.prod(shapes.get(name, ())) for name in names) > MOST_VALUES:
            raise InputError(f"the series in {path} have over {MOST_VALUES:,} values, the limit")
        loaded = io.loadmat(path, variable_names=names)
    except InputError:
        raise
    except Exception as error:  # SciPy's reader raises many kinds.
        raise InputError(f"cannot read {path} ({error}); save it with -v7, or as CSV") from None
    arrays = {name: np.empty(0) for name in shapes}
    for name in shapes.keys() & names:
        arrays[name] = loaded[name].toarray() if sparse.issparse(loaded[name]) else loaded[name]
    return arrays


def _from_matlab(path: Path, names: list[str]) -> pd.DataFrame:
    arrays = arrays_in(path) if path.suffix.lower() == ".m" else _saved_arrays(path, names)
    for name in names:
        if name not in arrays:
            raise InputError(
                f"{path} has no {name}, but has {', '.join(arrays)[:300] or 'nothing'}"
            )
        if arrays[name].dtype.kind not in "fiu" or arrays[name].size != max(arrays[name].shape):
            raise InputError(f"{name} in {path} is not one row or column of real numbers")
    if len(lengths := {arrays[name].size for name in names}) > 1:
        raise InputError(
            f"the series in {path} have different lengths: {', '.join(map(str, sorted(lengths)))}"
        )
    return pd.DataFrame({name: arrays[name].ravel().astype(float) for name in names})


def read_file(path: Path, names: list[str], sheet: str | None, first_sheet: bool) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if path.suffix.lower() in (".m", ".mat"):
        return _from_matlab(path, names)
    is_workbook = path.suffix.lower() in (".xls", ".xlsx")
    table = read_columns(path, names, sheet if is_workbook else None, first_sheet)
    for name in table.columns.difference(names, sort=False):
        cells = table[name].astype(str)
        if (dates := dates_of(cells.set_axis(cells))) is not None:
            return table.set_axis(dates)
    return table


def series_of(data: Any, names: list[str]) -> pd.DataFrame:
    """As numbers in time order, indexed by their dates if they have any."""
    if not isinstance(data := as_pandas(data), pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"data must be a file or a frame with the columns {', '.join(names)}")
    if isinstance(data, pd.DataFrame) and dates_of(data) is None:
        for name in (name for name in data if name not in names and data[name].dtype.kind == "O"):
            data = data.set_index(name) if dates_of(data.set_index(name)) is not None else data
            break
    if isinstance(data, pd.DataFrame) and not set(names) & set(data):
        raise InputError(
            f"the data need the columns {', '.join(names)}, and have "
            f"{', '.join(map(str, data.columns))[:300] or 'none'}"
        )
    table = in_time_order(pd.DataFrame(by_name(data, names, "the data")))[0]
    require_time_order(dates := dates_of(table))
    return pd.DataFrame(finite_table(table, "the data", allow_missing=True), dates, names)
