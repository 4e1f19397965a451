"""The posterior of a multilevel model's group effects, and which effects a prediction uses."""

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, number_between, one_of
from seqpost._ground.types import Floats
from seqpost._results.quantiles import summarise_draws
from seqpost._sampler.run.inner_fit import InnerFit

from ..likelihood import Regression
from ..multilevel.layout import NO_GROUP
from .posterior import draw_posterior

_DRAWS = 8192


def group_effects(
    model: Regression, fit: InnerFit, factor: str | None, level: float
) -> pd.DataFrame:
    """Returns the posterior of one factor's effects, with a row for each effect and group."""
    level = number_between("level", level, 0, 1)
    factors = model.group_factors()
    if factor is None and len(factors) == 1:
        factor = factors[0]
    if factor not in factors:
        raise InputError(f"name one of the factors, which are {', '.join(factors)}")
    predictor, particle_groups = draw_posterior(model, fit, _DRAWS)
    tables = {}
    for block, effects in zip(model.blocks, predictor.effects, strict=True):
        if block.factor == factor:
            for column, draws in zip(block.columns, effects.swapaxes(0, 1), strict=True):
                tables[column] = summarise_draws(draws, particle_groups, level, block.levels)
    return pd.concat(tables, names=["effect", factor])


def with_groups(model: Regression, rows: Floats, groups: str) -> Floats:
    """Returns the rows in their own groups, in new groups, or in none, as `groups` asks."""
    one_of("groups", groups, ("known", "new", "population"))
    if groups == "known" or not model.layout:
        return rows
    rows = rows.copy()
    for block, place in zip(model.blocks, model.layout.places(), strict=True):
        if groups == "population":
            rows[:, place.codes] = NO_GROUP
        elif (rows[:, place.codes] == NO_GROUP).any():
            raise InputError(
                f"groups='new' needs a column of {block.factor}, to say which rows share a group"
            )
        else:
            # The predictor draws fresh effects for any code beyond the sample's levels.
            rows[:, place.codes] += len(block.levels)
    return rows


def describe_groups(model: Regression, rows: Floats) -> pd.Series:
    """Returns "known", "new" or "population" for each row, by factor where the factors differ."""
    assert model.layout
    by_factor = {}
    for block, codes in zip(model.blocks, model.layout.codes(rows).T, strict=True):
        cases = [codes == NO_GROUP, codes < len(block.levels)]
        by_factor[block.factor] = np.select(cases, ["population", "known"], "new")
    descriptions = []
    for words in zip(*by_factor.values(), strict=True):
        if len(set(words)) == 1:
            descriptions.append(words[0])
        else:
            pairs = zip(words, by_factor, strict=True)
            descriptions.append(", ".join(f"{word} {factor}" for word, factor in pairs))
    return pd.Series(descriptions, dtype=str)
