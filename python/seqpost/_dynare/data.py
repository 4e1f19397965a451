"""The observed series, from the files that Dynare takes or from a frame, matched by name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.text import decode_text
from .._reading.calendar import dates_of, in_time_order, require_time_order
from .._reading.frames import as_pandas
from .._reading.labels import by_name
from .._reading.regression_table import read_table
from .._reading.series import finite_table

_SUFFIXES = (".m", ".mat", ".csv", ".xls", ".xlsx")
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|NaN|nan)"
_COLUMN = re.compile(r"(\w+)\s*=\s*(\w+)\s*\(\s*:\s*,\s*(\d+)\s*\)")
_ARRAY = re.compile(r"(\w+)\s*=\s*\[([^\[\]]*)\]\s*'?")


def located(folder: Path, name: str) -> Path:
    """Dynare's datafile may leave out its suffix."""
    found = [
        path
        for path in (folder / name, *(folder / (name + suffix) for suffix in _SUFFIXES))
        if path.is_file()
    ]
    if not found:
        raise InputError(f"its datafile {name} is not in {folder.resolve()}")
    return found[0]


def _assignments(path: Path) -> dict[str, np.ndarray]:
    """Arrays of numbers, and columns of them. Anything else could change the data, so it is refused."""
    text = re.sub(
        r"\.\.\.[^\n]*\n",
        " ",
        re.sub(r"%[^\n]*", "", (decode_text(path.read_bytes()) or "").replace("\r", "")),
    )
    found, at = dict[str, np.ndarray](), 0
    while (at := len(text) - len(text[at:].lstrip(" \t\n;,"))) < len(text):
        if (array := _ARRAY.match(text, at)) and not re.sub(
            rf"{_NUMBER}(?![\w.+-])|[\s,;]", "", array[2]
        ):
            rows = [
                cells
                for row in re.split(r"[;\n]", array[2])
                if (cells := row.replace(",", " ").split())
            ]
            if len(set(map(len, rows))) != 1:
                raise InputError(f"{path}: the rows of {array[1]} differ in length")
            found[array[1]], at = np.array(rows, float), array.end()
        elif (column := _COLUMN.match(text, at)) and 0 < int(column[3]) <= np.shape(
            found.get(column[2], [[]])
        )[1]:
            found[column[1]], at = found[column[2]][:, [int(column[3]) - 1]], column.end()
        else:
            shown = text[at:].partition("\n")[0][:80]
            raise InputError(
                f"{path} has {shown!r}, which is no plain array of numbers. MATLAB is never run; "
                "save the data as CSV"
            )
    return found


def _arrays(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    try:
        return {
            name: value
            for name, value in loadmat(path).items()
            if getattr(value, "dtype", np.dtype(str)).kind in "fiu"
        }
    except Exception as error:  # SciPy's reader raises many kinds.
        raise InputError(f"cannot read {path} ({error}); save it with -v7, or as CSV") from None


def read_file(path: Path, names: list[str], sheet: str | None = None) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if path.suffix.lower() not in (".m", ".mat"):
        table = read_table(path, sheet=sheet)
        for name in (name for name in table if name not in names):
            cells = (
                table[name].astype(str) if table[name].dtype.kind != "f" else pd.Series(dtype=str)
            )
            if (dates := dates_of(cells.set_axis(cells))) is not None:
                return table.set_axis(dates)
        return table
    arrays = (_assignments if path.suffix.lower() == ".m" else _arrays)(path)
    columns = {
        name: array.ravel() for name, array in arrays.items() if array.size == max(array.shape)
    }
    if len(lengths := {len(columns[name]) for name in names if name in columns}) > 1:
        raise InputError(
            f"the series in {path} have different lengths: {', '.join(map(str, sorted(lengths)))}"
        )
    return pd.DataFrame(
        {name: column for name, column in columns.items() if not lengths or len(column) in lengths}
        if lengths
        else dict.fromkeys(columns, ())
    )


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
