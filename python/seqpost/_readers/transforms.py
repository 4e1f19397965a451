"""FRED-MD and FRED-QD give each series a code, which says how to make it stationary."""

import re

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

# How the rows under the header begin. Only the first kind holds the codes.
CODES_ROW = re.compile(r"(?i)(transform|tcode):?")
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
_DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}


def code_in(cell: str, name: str) -> int:
    if not re.fullmatch(r"[1-7]([.,]0*)?", cell):
        raise InputError(
            f"column {name!r} has the transformation code {cell!r}, and the codes are 1 to 7; "
            "kind='level' takes the values as they are"
        )
    return int(cell[0])


def transformed(
    values: Floats, periods: np.ndarray, code: int, lines: np.ndarray, name: str
) -> Floats:
    """Of the same length, with NaN wherever a value that it needs is missing, or its period absent."""
    has_previous = np.append(False, np.diff(periods) == 1)

    def previous(series: Floats) -> Floats:
        return np.where(has_previous, np.roll(series, 1), np.nan)

    if code >= 4:
        is_bad = values[:-1] == 0 if code == 7 else values <= 0
        if is_bad.any():
            raise InputError(
                f"line {lines[is_bad.argmax()]}: column {name!r} is {values[is_bad.argmax()]:g}, but "
                f"its code {code} asks for {MEANINGS[code]}"
            )
        values = values / previous(values) - 1 if code == 7 else np.log(values)
    for _ in range(_DIFFERENCES[code]):
        values = values - previous(values)
    return values
