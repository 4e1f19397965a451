"""A regression with weights or group effects, by csrc/include/seqpost/regression.h and multilevel.h.

A row gains its weight, and each effect's group and value. The model's `options` say so, and
`Layout` reads them.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.types import Floats, Tree

from . import priors as group_priors
from . import quadrature
from .terms import Block

# Of an effect's column in a group, a smaller share than this is only rounding.
_COLLINEAR = 1e-12
NO_GROUP = -1


class Place(NamedTuple):
    codes: slice
    values: slice


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """`head` counts the law's own columns, and `own` its parameters with the coefficients."""

    law: str
    head: int
    own: int
    blocks: list[Block]
    is_integrated: bool
    # Of quadrature: the rule in use, where the integral is not exact.
    rule: int | None

    @classmethod
    def from_tree(cls, tree: Tree) -> "Layout":
        return cls(**{**tree, "blocks": [Block(**block) for block in tree["blocks"]]})

    def to_tree(self) -> Tree:
        return dataclasses.asdict(self)

    @functools.cached_property
    def effects(self) -> int:
        return sum(len(block.columns) for block in self.blocks)

    @property
    def width(self) -> int:
        """Of all that comes before the regressors."""
        return self.head + 1 + 2 * self.effects

    def entry(self, of_mean: bool = False, as_sampled: bool = False) -> str:
        kind = "Integrated" if self.is_integrated and not as_sampled else "Sampled"
        return f"{self.law}{'_mean' * of_mean}_as_{kind}_{self.effects}"

    def places(self) -> list[Place]:
        places, start = [], self.head + 1
        for block in self.blocks:
            end = start + 2 * len(block.columns)
            places.append(Place(slice(start, end, 2), slice(start + 1, end, 2)))
            start = end
        return places

    def codes(self, rows: Floats) -> np.ndarray:
        """Each row's group in each block: (rows, blocks)."""
        firsts = np.cumsum([0, *(len(block.columns) for block in self.blocks)])[:-1]
        return rows[:, self.head + 1 + 2 * firsts].astype(int)

    def place(self, rows: Floats, frame: pd.DataFrame, must_have: bool) -> "Layout":
        """Fills in the rows' groups, and gives the layout that knows their levels.

        A factor that the frame lacks gets no effect, unless it `must_have` them all.
        """
        column, blocks = self.head + 1, []
        for block in self.blocks:
            own = rows[:, column : (column := column + 2 * len(block.columns))]
            if must_have or set(block.variables) <= {*frame.columns, *frame.index.names}:
                labels = block.labels(frame)
                block = dataclasses.replace(
                    block, levels=list(dict.fromkeys(block.levels + labels))
                )
                own[:, ::2], own[:, 1::2] = (
                    pd.Index(block.levels).get_indexer(labels)[:, None],
                    block.values(frame),
                )
            else:
                own[:, ::2] = -1
            blocks.append(block)
        return dataclasses.replace(self, blocks=blocks)

    def sampled_constants(self, first: int, counts: list[int]) -> list[float]:
        """For effects from parameter `first` on, with so many groups in each block."""
        found = [float(self.own)]
        for block, count in zip(self.blocks, counts, strict=True):
            size = len(block.columns)
            found += [value for j in range(size) for value in (first + j, size)]
            first += count * size
        return found

    def by_group(self, rows: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """The integrating kernel's rows and its constants after the law's, and each group's last row.

        A group's density is given at its last row, and the others give none.
        """
        codes = self.codes(rows)[:, 0]
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
        spans, last = np.zeros((len(rows), 2)), order[counts.cumsum() - 1]
        table = rows[order]
        if self.law == "linear_normal":
            table, counts = self._rotated(table, counts), counts + self.effects
        spans[last] = np.column_stack([counts.cumsum() - counts, counts])
        nodes = np.empty(0) if self.rule is None else quadrature.nodes(self.effects, self.rule)
        shapes = [
            (len(b.columns) * (j == 0), b.has_covariance)
            for b in self.blocks
            for j in range(len(b.columns))
        ]
        parts = ([self.own, rows.shape[1], len(nodes)], shapes, nodes, table)
        return spans, np.concatenate(parts, axis=None), last

    def _rotated(self, table: Floats, counts: np.ndarray) -> Floats:
        """An equivalent table for a normal outcome, in which each group gains a row for each effect.

        Gram-Schmidt within each group moves all that depends on the effects into those rows. This
        also finds, once and from the data alone, which effects a group's rows cannot tell apart.
        """
        weights, codes = table[:, self.head], np.repeat(np.arange(len(counts)), counts)
        rest, starts = table * np.sqrt(weights)[:, None], counts.cumsum() - counts
        group_sums = functools.partial(np.add.reduceat, indices=starts)
        columns = range(self.width - 1, self.head, -2)
        lengths = np.sqrt(group_sums(rest[:, columns] ** 2))
        added = np.empty((len(counts), self.effects, table.shape[1]))
        unexplained = group_sums(weights > 0, dtype=int)
        for j, column in enumerate(columns):
            length = np.sqrt(group_sums(rest[:, column] ** 2))
            is_new = (length > _COLLINEAR * lengths[:, j]) & (unexplained > 0)
            direction = rest[:, [column]] / np.where(is_new, length, np.inf)[codes, None]
            added[:, j] = group_sums(direction * rest)
            rest -= direction * added[codes, j]
            rest[:, column], unexplained = 0, unexplained - is_new
        rest[unexplained[codes] == 0] = 0
        rest[:, self.head], added[:, :, self.head] = weights, 0
        return np.insert(rest, starts.repeat(self.effects), np.concatenate(added), axis=0)

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """With SDs and correlations in place of matrices, and sampled effects under their groups' labels."""
        found = dict(list(natural.items())[: self.own])
        for block in self.blocks:
            found |= group_priors.reported_spreads(block, natural)
        for block in [] if self.is_integrated else self.blocks:
            labels = (
                f"({column}|{block.factor})[{level}]"
                for level in block.levels
                for column in block.columns
            )
            found |= {
                label: natural[name]
                for label, name in zip(labels, group_priors.effect_names(block), strict=True)
            }
        return found

    def new_effects(
        self, block: Block, p: Mapping[str, Floats], count: int, rng: np.random.Generator
    ) -> Floats:
        """Those of so many groups that have no data: (groups, columns, draws)."""
        sds, correlations = group_priors.spreads(block, p)
        roots = np.linalg.cholesky(np.moveaxis(correlations, -1, 0) + 1e-12 * np.eye(len(sds)))
        return np.asarray(
            sds * np.einsum("nij,gjn->gin", roots, rng.standard_normal((count, *sds.shape)))
        )
