"""Reads data from a MATLAB script, which may only assign arrays of numbers and take their columns.

Any other statement is refused, since it could change the data.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from seqpost._ground.types import Floats

from .modfile.lines import Line, read_lines

_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|NaN|nan)")
_ENDING = r"[ \t]*(?P<transpose>\.?')?[ \t]*(?:[;,\n]|\Z)"
# As in `data = [1 2; 3 4];`.
_ARRAY = re.compile(r"(?P<name>\w+)\s*=\s*\[(?P<cells>[^\[\]]*)\]" + _ENDING)
# As in `y = data(:, 2);`.
_COLUMN = re.compile(
    r"(?P<name>\w+)\s*=\s*(?P<array>\w+)\s*\(\s*:\s*,\s*(?P<column>\d{1,9})\s*\)" + _ENDING
)
_START_OF_STATEMENT = re.compile(r"[^\s;,]")


def read_m_file(path: Path, encoding: str | None = None) -> dict[str, Floats]:
    """Returns each array that the script assigns, with two dimensions."""
    lines = read_lines(path, encoding)
    code_by_line = list(_without_comments(lines))
    code = "".join(code_by_line)
    arrays: dict[str, Floats] = {}
    position = 0
    while start := _START_OF_STATEMENT.search(code, position):
        statement = _ARRAY.match(code, start.start()) or _COLUMN.match(code, start.start())
        array = _right_side(statement, arrays) if statement else None
        if statement is None or array is None:
            line_ends = np.cumsum([len(text) for text in code_by_line])
            raise lines[line_ends.searchsorted(start.start(), side="right")].error(
                "this is no plain array of numbers with rows of one length, nor a column of one. "
                "MATLAB is never run; save the data as CSV"
            )
        arrays[statement["name"]] = array.T if statement["transpose"] else array
        position = statement.end()
    return arrays


def _without_comments(lines: list[Line]) -> Iterator[str]:
    """Yields each line's code. That ends in a newline, unless `...` joins it to the next line."""
    open_comments = 0  # Block comments, from %{ to %}, may nest.
    for line in lines:
        stripped = line.text.strip()
        if stripped == "%{":
            open_comments += 1
        if open_comments or stripped.startswith("%"):
            yield ""
        else:
            code, dots, _ = line.text.partition("%")[0].partition("...")
            yield code + (" " if dots else "\n")
        if open_comments and stripped == "%}":
            open_comments -= 1


def _right_side(statement: re.Match[str], arrays: dict[str, Floats]) -> Floats | None:
    """Returns the array that a statement assigns, or None if that is not a valid one."""
    if statement.re is _ARRAY:
        return _parse_cells(statement["cells"])
    array, column = arrays.get(statement["array"]), int(statement["column"])
    if array is None or not 1 <= column <= array.shape[1]:
        return None
    return array[:, column - 1 : column]


def _parse_cells(cells: str) -> Floats | None:
    rows = [text.replace(",", " ").split() for text in re.split(r"[;\n]", cells)]
    rows = [row for row in rows if row]
    is_rectangular = len({len(row) for row in rows}) == 1
    if is_rectangular and all(_NUMBER.fullmatch(cell) for row in rows for cell in row):
        return np.array(rows, float)
    return None
