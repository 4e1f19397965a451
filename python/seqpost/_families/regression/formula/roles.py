"""Which columns a regression's formula and options use, and as what. A reader parses only those."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from .expressions import column_of
from .syntax import (
    coded_column,
    columns_in,
    explaining,
    group_term,
    lag_unit,
    lags_in,
    nodes_of,
    split,
)

# A value is computed with, unless it is text. A label is only told from other labels, so it is never
# a number. A clue is not named, but may hold the time or the panel's unit that a lag follows.
Role = Literal["value", "label", "clue"]
# The arguments that have a value for each row, and so may name a column.
BY_ROW = ("weights", "trials", "event", "offset", "exposure")


def column_roles(
    formula: str, columns: Sequence[str], options: Mapping[str, Any] | None = None
) -> dict[str, Role]:
    """`options` are the other arguments of `from_formula`. A column that is not used is left out."""
    named = [given for name in BY_ROW if isinstance(given := (options or {}).get(name), str)]
    parts = split(formula, columns, named)
    texts = [parts.outcome, *parts.extras.values(), parts.offset or "", *named]
    texts += [factor for term in parts.terms for factor in term]
    # A column that is only subtracted from a dot must be there, but is never read.
    subtracted: dict[str, Role] = dict.fromkeys(columns_in(parts.names, columns), "label")
    return subtracted | roles_in(formula, texts, parts.groups, columns)


def mentioned_names(formula: str) -> set[str]:
    """Whatever in a formula could be a column, for finding a file's header. Functions are among them."""
    parts = split(formula, ())
    texts = [parts.outcome, *parts.extras.values(), parts.offset or "", *parts.names]
    texts += [factor for term in parts.terms for factor in term]
    texts += [name for text in parts.groups for each in group_term(text).factors for name in each]
    found = {column_of(node) for text in texts for node in nodes_of(text)}
    return {name for name in found | set(texts) if name}


def roles_in(
    formula: str, texts: list[str], groups: list[str], columns: Sequence[str]
) -> dict[str, Role]:
    """Of the columns in these expressions and group terms."""
    with explaining(formula):
        labels, has_lags = lag_unit(texts), bool(lags_in(texts))
        for term in map(group_term, groups):
            labels += [name for factor in term.factors for name in factor]
            effects = split(f"_ ~ {term.effects}", columns).terms
            texts = texts + [factor for each in effects for factor in each]
    labels += [name for name in map(coded_column, texts) if name]
    values = columns_in((text for text in texts if not coded_column(text)), columns)
    roles: dict[str, Role] = dict.fromkeys(columns if has_lags else (), "clue")
    roles |= dict.fromkeys(columns_in(labels, columns), "label")
    return roles | dict.fromkeys(values, "value")
