"""Data in a MATLAB script: arrays of numbers, and their columns. Anything else could change them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from seqpost._ground.types import Floats

from .lines import Line, read_lines

_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|NaN|nan)")
_TRANSPOSE = r"[ \t]*(?P<quote>\.?')?[ \t]*(?:[;,\n]|\Z)"
_ARRAY = re.compile(r"(?P<name>\w+)\s*=\s*\[(?P<cells>[^\[\]]*)\]" + _TRANSPOSE)
_COLUMN = re.compile(
    r"(?P<name>\w+)\s*=\s*(?P<whole>\w+)\s*\(\s*:\s*,\s*(?P<place>\d{1,9})\s*\)" + _TRANSPOSE
)
_FILLER = re.compile(r"[\s;,]*")


def _code(lines: list[Line]) -> Iterator[str]:
    """Each line without its comments. One that three dots continue does not end in a newline."""
    depth = 0
    for line in lines:
        mark = line.text.strip()
        depth += mark == "%{"
        if depth or mark.startswith("%"):
            yield ""
        else:
            code, dots, _ = line.text.partition("%")[0].partition("...")
            yield code + (" " if dots else "\n")
        if depth and mark == "%}":
            depth -= 1


def _array(cells: str) -> Floats | None:
    rows = [row for text in re.split(r"[;\n]", cells) if (row := text.replace(",", " ").split())]
    if len(set(map(len, rows))) != 1:
        return None
    if not all(_NUMBER.fullmatch(cell) for row in rows for cell in row):
        return None
    return np.array(rows, float)


def arrays_in(path: Path) -> dict[str, Floats]:
    lines = read_lines(path)
    parts = list(_code(lines))
    text, arrays, at = "".join(parts), dict[str, Floats](), 0
    while (filler := _FILLER.match(text, at)) and (at := filler.end()) < len(text):
        array = None
        if found := _ARRAY.match(text, at):
            array = _array(found["cells"])
        elif (found := _COLUMN.match(text, at)) and found["whole"] in arrays:
            whole, place = arrays[found["whole"]], int(found["place"])
            array = whole[:, place - 1 : place] if 0 < place <= whole.shape[1] else None
        if not found or array is None:
            line = lines[np.cumsum(list(map(len, parts))).searchsorted(at, side="right")]
            raise line.error(
                "this is no plain array of numbers with rows of one length, nor a column of one. "
                "MATLAB is never run; save the data as CSV"
            )
        arrays[found["name"]], at = array.T if found["quote"] else array, found.end()
    return arrays
