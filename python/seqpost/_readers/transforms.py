"""Applies the codes with which FRED-MD and FRED-QD say how to make each series stationary."""

import re

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

# The first cell of the row of codes under the header.
CODES_ROW = re.compile(r"(?i)(transform|tcode):?")
# The first cell of another row there, which is neither codes nor data.
FACTORS_ROW = re.compile(r"(?i)factors:?")
MEANINGS = {
    1: "the level",
    2: "the first difference",
    3: "the second difference",
    4: "the log",
    5: "the first difference of the log",
    6: "the second difference of the log",
    7: "the first difference of the growth rate",
}
_LOG_CODES = (4, 5, 6)
_GROWTH_CODE = 7
# How many times each code takes differences, after any log or growth rate.
_DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}


def read_code(cell: str, name: str) -> int:
    """Returns the code in a cell of the column `name`, which a spreadsheet may have saved as 5.0."""
    if not re.fullmatch(r"[1-7]([.,]0*)?", cell):
        raise InputError(
            f"column {name!r} has the transformation code {cell!r}, and the codes are 1 to 7; "
            "kind='level' takes the values as they are"
        )
    return int(cell[0])


def apply_code(
    values: Floats, periods: np.ndarray, code: int, lines: np.ndarray, name: str
) -> Floats:
    """Returns the transformed series, which is as long as `values`.

    `periods` numbers each value's period. A result is NaN if a value that it needs is missing, or
    if that value's period is absent. `lines` and `name` are for errors.
    """
    has_previous = np.append(False, np.diff(periods) == 1)

    def previous(series: Floats) -> Floats:
        return np.where(has_previous, np.roll(series, 1), np.nan)

    def refuse(is_bad: np.ndarray) -> None:
        if is_bad.any():
            row = is_bad.argmax()
            raise InputError(
                f"line {lines[row]}: column {name!r} is {values[row]:g}, but its code {code} asks "
                f"for {MEANINGS[code]}"
            )

    series = values
    if code in _LOG_CODES:
        refuse(values <= 0)
        series = np.log(values)
    elif code == _GROWTH_CODE:
        refuse(values[:-1] == 0)
        series = values / previous(values) - 1
    for _ in range(_DIFFERENCES[code]):
        series = series - previous(series)
    return series
