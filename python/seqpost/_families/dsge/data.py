"""Reads the observed series, by name, from a frame or from any of the files that Dynare takes."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import dates_of, in_time_order, require_time_order
from seqpost._data.frames import as_pandas
from seqpost._data.labels import select_model_columns
from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.text import ENCODING_ADVICE
from seqpost._readers.regression_table import read_columns

from .m_file import read_m_file

_SUFFIXES = (".m", ".mat", ".csv", ".xls", ".xlsx")
# A .mat file may be compressed, so its size does not bound the values in its series. This does.
_MOST_MAT_VALUES = 25_000_000
# An error lists the names that the data do have, up to this many characters.
_LONGEST_LISTING = 300


def find_datafile(folder: Path, name: str) -> Path:
    """Finds the file that Dynare's `datafile` option names, which may leave out the suffix."""
    if (folder / name).is_file():
        return folder / name
    candidates = [folder / (name + suffix) for suffix in _SUFFIXES]
    existing = [path for path in candidates if path.is_file()]
    if not existing:
        raise InputError(f"its datafile {name} is not in {folder.resolve()}")
    if len(existing) > 1:
        raise InputError(f"its datafile {name} could be {existing[0].name} or {existing[1].name}")
    return existing[0]


def read_datafile(
    path: Path, names: list[str], sheet: str | None, encoding: str | None
) -> pd.DataFrame:
    """Reads a file that holds these series. A workbook gives its first sheet, unless one is named."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    suffix = path.suffix.lower()
    if suffix == ".m":
        return _table_of_arrays(read_m_file(path, encoding), names, path)
    if suffix == ".mat":
        return _table_of_arrays(_read_mat_file(path, names), names, path)

    is_workbook = suffix in (".xls", ".xlsx")
    sheet = sheet if is_workbook else None
    table = read_columns(path, names, sheet, first_sheet=True, encoding=encoding)
    missing = [name for name in names if name not in table]
    if missing:
        advice = "" if is_workbook else f"; {ENCODING_ADVICE}"
        raise InputError(
            f"the data need the columns {', '.join(names)}, but {path} has no {missing[0]}. It has "
            f"{_listing(table.columns) or 'none'}{advice}"
        )
    for other in table.columns.difference(names, sort=False):
        cells = table[other].astype(str)
        dates = dates_of(cells.set_axis(cells))
        if dates is not None:
            return table.set_axis(dates)
    return table


def observed_series(data: Any, names: list[str]) -> pd.DataFrame:
    """Returns the named series as numbers in time order, indexed by their dates if they have any."""
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"data must be a file or a frame with the columns {', '.join(names)}")
    if isinstance(data, pd.DataFrame):
        data = _indexed_by_dates(data, names)
        if not set(names) & set(data):
            raise InputError(
                f"the data need the columns {', '.join(names)}, and have "
                f"{_listing(data.columns) or 'none'}"
            )
    table = in_time_order(pd.DataFrame(select_model_columns(data, names, "the data")))[0]
    dates = dates_of(table)
    require_time_order(dates)
    return pd.DataFrame(finite_table(table, "the data", allow_missing=True), dates, names)


def _indexed_by_dates(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Makes an undated frame's first column of text its index, if that holds dates such as 1990Q1."""
    if dates_of(frame) is not None:
        return frame
    texts = (name for name in frame if name not in names and frame[name].dtype.kind == "O")
    first_text = next(texts, None)
    if first_text is None:
        return frame
    indexed = frame.set_index(first_text)
    return frame if dates_of(indexed) is None else indexed


def _listing(names: Iterable[object]) -> str:
    return ", ".join(map(str, names))[:_LONGEST_LISTING]


def _read_mat_file(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Loads only the named arrays. Each of the file's others is given as empty, for its name."""
    from scipy import io, sparse

    try:
        shapes = {name: shape for name, shape, _ in io.whosmat(path)}
        if sum(math.prod(shapes.get(name, ())) for name in names) > _MOST_MAT_VALUES:
            raise InputError(
                f"the series in {path} have over {_MOST_MAT_VALUES:,} values, the limit"
            )
        loaded = io.loadmat(path, variable_names=names)
    except InputError:
        raise
    except Exception as error:  # SciPy's reader raises many kinds.
        raise InputError(f"cannot read {path} ({error}); save it with -v7, or as CSV") from None
    arrays = {name: np.empty(0) for name in shapes}
    for name in shapes.keys() & names:
        arrays[name] = loaded[name].toarray() if sparse.issparse(loaded[name]) else loaded[name]
    return arrays


def _table_of_arrays(
    arrays: Mapping[str, np.ndarray], names: list[str], path: Path
) -> pd.DataFrame:
    """Puts MATLAB's vectors side by side, whether each is a row or a column."""
    for name in names:
        if name not in arrays:
            raise InputError(f"{path} has no {name}, but has {_listing(arrays) or 'nothing'}")
        array = arrays[name]
        if array.dtype.kind not in "fiu" or array.size != max(array.shape):
            raise InputError(f"{name} in {path} is not one row or column of real numbers")
    lengths = sorted({arrays[name].size for name in names})
    if len(lengths) > 1:
        raise InputError(f"the series in {path} have different lengths: {_listing(lengths)}")
    return pd.DataFrame({name: arrays[name].ravel().astype(float) for name in names})
