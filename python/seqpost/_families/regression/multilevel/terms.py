"""Group terms as lme4 writes them, such as (1 + x | g), and their columns in a frame."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.series import finite_table, row_text
from seqpost._data.timeline import with_index
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats, Tree

from ..formula.categories import label, look_alike_warnings, require_exact
from ..formula.design_matrix import Formula
from ..formula.syntax import group_term


@dataclasses.dataclass
class Block:
    """Effects that may be correlated: those of `columns`, for each of a factor's `levels`.

    The factor is the combination of its `variables`. `columns` are among those that `recipe` makes.
    """

    variables: list[str]
    columns: list[str]
    recipe: Tree
    levels: list[str] = dataclasses.field(default_factory=list)
    has_covariance: bool = False

    @property
    def factor(self) -> str:
        return ":".join(self.variables)

    def labels(self, frame: pd.DataFrame) -> list[str]:
        frame, parts = with_index(frame), []
        for name in self.variables:
            if name not in frame:
                raise InputError(f"the data have no column {name!r} to group by")
            require_exact(name, frame[name])
            codes, found = pd.factorize(frame[name])
            texts = np.array([*(label(value).strip() for value in found), ""], object)[codes]
            if (texts == "").any():
                where = row_text(frame, int((texts == "").argmax()))
                raise InputError(
                    f"the group label {name!r} is missing at {where}; fill it in, or drop the row"
                )
            parts.append(texts)
        return [
            ":".join(part.replace(":", "\\:") if len(row) > 1 else part for part in row)
            for row in zip(*parts, strict=True)
        ]

    def values(self, frame: pd.DataFrame) -> Floats:
        made = Formula.from_tree(self.recipe, self.columns).rows(frame, {}, False).X
        return finite_table(made[self.columns], f"the effects of {self.factor}")


def _natural_order(text: str) -> list[Any]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,18})", text))]


def read_blocks(
    terms: list[str], outcome: str, frame: pd.DataFrame
) -> tuple[list[Block], list[str]]:
    """With their levels, and any warnings."""
    blocks, warnings = list[Block](), list[str]()
    for term in terms:
        parts = group_term(term)
        effects = Formula.read(f"{outcome} ~ {parts.effects}", frame)
        if effects.has_lags or effects.offset or effects.groups:
            raise InputError(
                f"({term}) may hold no lag, offset or group term; make it a column of the data"
            )
        columns = list(map(str, effects.learn(frame)[0].X.columns))
        if not columns:
            raise InputError(f"({term}) has no effects")
        for variables in parts.factors:
            for part in [columns] if parts.is_correlated else [[column] for column in columns]:
                blocks.append(Block(variables, part, effects.to_tree()))
    seen: set[tuple[str, str]] = set()
    for block in blocks:
        if twice := seen & {(column, block.factor) for column in block.columns}:
            raise InputError("the formula has the effect ({} | {}) twice".format(*min(twice)))
        seen |= {(column, block.factor) for column in block.columns}
        block.levels = sorted(
            set(block.labels(frame)), key=lambda text: (_natural_order(text), text)
        )
        if len(block.levels) < 2:
            raise InputError(
                f"{block.factor} has only one level, {block.levels[0]}, so nothing can vary by it"
            )
        warnings += look_alike_warnings(block.factor, block.levels)
    return blocks, list(dict.fromkeys(warnings))
