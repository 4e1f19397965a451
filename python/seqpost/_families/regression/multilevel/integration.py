"""Arranges a sample by group, for the kernels in multilevel.h that integrate the effects out."""

import functools
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from . import quadrature
from .layout import Layout

# If less than this share of an effect's column is left in a group, what is left is only rounding.
_COLLINEAR = 1e-12


class GroupedSample(NamedTuple):
    """What an integrating kernel reads. A group's density is given at its last row, and 0 at others."""

    # For each row of the sample, the start and length of the group in the table that ends there.
    spans: Floats
    # The constants that follow the law's own: sizes, the blocks' shapes, the nodes and the table.
    constants: Floats
    # Each group's last row in the sample.
    last_rows: np.ndarray


def group_sample(layout: Layout, rows: Floats) -> GroupedSample:
    """Sorts the rows by group into a table, and packs that with all else that the kernel needs."""
    codes = layout.codes(rows)[:, 0]
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    last_rows = order[sizes.cumsum() - 1]
    table = rows[order]
    if layout.law == "linear_normal":
        table = _orthogonalise(layout, table, sizes)
        sizes = sizes + layout.effects
    spans = np.zeros((len(rows), 2))
    spans[last_rows] = np.column_stack([sizes.cumsum() - sizes, sizes])

    nodes = np.empty(0) if layout.rule is None else quadrature.nodes(layout.effects, layout.rule)
    # For each effect: the size of its block if it is the block's first, and the kind of prior.
    shapes = [
        (len(block.columns) if effect == 0 else 0, block.has_covariance)
        for block in layout.blocks
        for effect in range(len(block.columns))
    ]
    header = [layout.own_parameters, rows.shape[1], len(nodes)]
    return GroupedSample(
        spans, np.concatenate((header, shapes, nodes, table), axis=None), last_rows
    )


def _orthogonalise(layout: Layout, table: Floats, sizes: np.ndarray) -> Floats:
    """Returns an equivalent table for a normal outcome, in which each group gains a row per effect.

    Gram-Schmidt within each group moves all that depends on the effects into those rows. This also
    finds, once and from the data alone, which effects a group's rows cannot tell apart.
    """
    weights = table[:, layout.weight_column]
    group_of_row = np.repeat(np.arange(len(sizes)), sizes)
    starts = sizes.cumsum() - sizes
    group_sums = functools.partial(np.add.reduceat, indices=starts)
    columns = range(table.shape[1])[layout.value_columns][::-1]

    residuals = table * np.sqrt(weights)[:, None]
    first_lengths = np.sqrt(group_sums(residuals[:, columns] ** 2))
    projections = np.empty((len(sizes), layout.effects, table.shape[1]))
    # Each group's rows span at most this many further directions.
    freedom = group_sums(weights > 0, dtype=int)
    for step, column in enumerate(columns):
        length = np.sqrt(group_sums(residuals[:, column] ** 2))
        is_new = (length > _COLLINEAR * first_lengths[:, step]) & (freedom > 0)
        direction = residuals[:, [column]] / np.where(is_new, length, np.inf)[group_of_row, None]
        projections[:, step] = group_sums(direction * residuals)
        residuals -= direction * projections[group_of_row, step]
        residuals[:, column] = 0
        freedom = freedom - is_new
    residuals[freedom[group_of_row] == 0] = 0

    residuals[:, layout.weight_column] = weights
    projections[:, :, layout.weight_column] = 0
    return np.insert(residuals, starts.repeat(layout.effects), np.concatenate(projections), axis=0)
