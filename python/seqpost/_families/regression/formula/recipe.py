"""The columns of a formula whose file kept only their names, as in format version 1."""

import re
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Tree

from .categories import label
from .expressions import Absent, Expressions


def _outside_brackets(text: str, separator: str) -> list[str]:
    """Splits a column's name, such as g[T.a:b]:x, which no formula parser reads."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character in "([{") - (character in ")]}")
        if character == separator and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def from_names(columns: list[str], data: pd.DataFrame) -> pd.DataFrame:
    state: Tree = {}
    values = Expressions(data.reset_index(drop=True), state)

    def factor(text: str) -> Any:
        if text == "Intercept" and text not in data:
            return np.ones(len(data))
        if not (found := text not in data and re.fullmatch(r"(.+?)\[(?:T\.)?(.*)\]", text)):
            return np.broadcast_to(values(text), len(data)).astype(float)
        coded = values(found[1])
        if getattr(coded, "contrasts", None) is not None and "reatment" not in found[1]:
            raise KeyError(text)
        labels = np.array(
            [label(value) for value in (coded[0] if isinstance(coded, tuple) else coded)]
        )
        dummies = re.findall(
            re.escape(found[1]) + r"\[(?:T\.)?(.*?)(?:\.0)?\](?=[:\n])", "\n".join([*columns, ""])
        )
        # No levels were kept, so any one other value may be the base.
        if len(others := np.setdiff1d(labels, dummies)) > 1:
            raise InputError(
                f"{found[1]} is {others[1]}, but the categories are {', '.join([others[0], *dummies])}"
            )
        return (labels == found[2]) | (labels == found[2].removesuffix(".0"))

    try:
        parts = {c: [c] if c in data else _outside_brackets(c, ":") for c in columns}
        found = {name: np.prod(list(map(factor, each)), axis=0) for name, each in parts.items()}
    except Absent as name:
        raise InputError(f"the data need the column {name}") from None
    except (KeyError, TypeError):
        raise InputError(
            "this file does not keep all that its formula needs. Pass the model again, as in "
            "sp.load(path, model=model), or a frame with the design's own columns"
        ) from None
    return pd.DataFrame(found, index=data.index)
