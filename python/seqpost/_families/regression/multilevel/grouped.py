"""Gives a regression its weights and its group terms."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, one_of
from seqpost._priors.prior import Prior

from ..likelihood import Regression
from . import priors as group_priors
from . import quadrature
from .terms import read_blocks

# Adaptive quadrature takes as many nodes again for each further effect. The normal's integral is exact.
_MOST_INTEGRATED, _MOST_EXACT = 2, 8


def add_groups(
    model: Regression, terms: list[str], frame: pd.DataFrame, prior: dict[str, Any], effects: str
) -> None:
    """`frame` has a row for each of the model's."""
    one_of("effects", effects, ("auto", "integrated", "sampled"))
    if model.law == "logit_multinomial":
        raise InputError(
            "a logit with more than two outcomes takes no group terms. For counts give trials=, "
            "and for ordered outcomes use sp.OrderedLogit"
        )
    blocks, warnings = read_blocks(terms, model.options["recipe"]["outcome"], frame)
    size, is_normal = sum(len(block.columns) for block in blocks), model.law == "linear_normal"
    can_integrate = len({block.factor for block in blocks}) == 1 and size <= (
        _MOST_EXACT if is_normal else _MOST_INTEGRATED
    )
    if effects == "integrated" and not can_integrate:
        raise InputError(
            f"effects integrate out only for one factor with up to {_MOST_INTEGRATED} of them, "
            f"or {_MOST_EXACT} for a normal outcome"
        )
    is_integrated = can_integrate and effects != "sampled"
    old, weights = model.layout or model.plain_layout(), model.weights()
    rule = quadrature.FINEST - 1 if is_integrated and not is_normal else None
    layout = dataclasses.replace(old, blocks=blocks, is_integrated=is_integrated, rule=rule)
    middle = np.column_stack([weights, np.zeros((model.size, 2 * size))])
    rows = np.hstack([model.rows[:, : layout.head], middle, model.regressors(model.rows)])
    layout.place(rows, frame, True)
    for block, codes in zip(blocks, layout.codes(rows).T, strict=True):
        if np.bincount(codes, weights).max() <= 1 and not model.shows_overdispersion():
            raise InputError(
                f"{block.factor} has one row in each group, so its effects cannot be told from "
                "the outcome's own noise. Drop that term"
            )
    model.set_data(rows, None)
    model.layout = layout
    spreads = group_priors.spread_terms(blocks, prior, defaults := model.default_spreads())
    model.set_layout(layout)  # Only now, since the prior says whether a block has a covariance.
    sampled = [] if is_integrated else list(map(group_priors.effect_term, blocks))
    model.prior = Prior([*model.prior.terms, *spreads, *sampled])
    scaling = model.options["scaling"]
    scaling["terms"] += [term.names[0] for term in spreads if any(term is t for t in defaults)]
    if not prior.keys() & {"correlation", "covariance"}:
        scaling["correlated"] = [block.factor for block in blocks if len(block.columns) > 1]
    model.warnings += tuple(warnings)
    factors = {block.factor: len(block.levels) for block in blocks}
    counts = " and ".join(f"{count:,} groups of {factor}" for factor, count in factors.items())
    how = (
        "integrated out" + (" exactly" if is_normal else " by quadrature")
        if is_integrated
        else "sampled"
    )
    unit = "group" if is_integrated else "row, given the effects"
    model.options["notes"] = [
        *model.options.get("notes", []),
        f"The effects of {counts} are {how}, so fit.predictive and pointwise likelihoods are by {unit}.",
    ]
