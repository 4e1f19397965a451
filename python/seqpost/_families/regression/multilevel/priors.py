"""The priors of group effects: their SDs and correlations, or their covariance."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._priors.dist import LKJ
from seqpost._priors.names import element_names
from seqpost._priors.reading import read_term
from seqpost._priors.terms import CORRELATED, COVARIANCE, Term, scalar

from .terms import Block

_KINDS = ("sd", "correlation", "covariance")


def split_prior(prior: Any) -> tuple[Any, dict[str, Any]]:
    """The regression's own part, and the groups'."""
    if not isinstance(prior, Mapping):
        return prior, {}
    theirs = {k: v for k, v in prior.items() if k in _KINDS or str(k).startswith("sd(")}
    return {k: v for k, v in prior.items() if k not in theirs}, theirs


def sd_names(block: Block) -> list[str]:
    return [f"sd({column}|{block.factor})" for column in block.columns]


def matrix_names(block: Block) -> tuple[str, ...]:
    """Empty for a lone SD."""
    if len(block.columns) == 1 and not block.has_covariance:
        return ()
    kind = "covariance" if block.has_covariance else "correlation"
    return element_names(
        f"{kind}({','.join(block.columns)}|{block.factor})", (len(block.columns),) * 2
    )


def effect_names(block: Block) -> tuple[str, ...]:
    name = f"effect({','.join(block.columns)}|{block.factor})"
    return element_names(name, (len(block.levels), len(block.columns)))


def default_sd(name: str, column: Floats, unit: float) -> Term:
    """An effect may move the index by about `unit`, for each standard deviation of its column."""
    spread = float(column.std() if np.ptp(column) else abs(column[0])) or 1.0
    return scalar(name, "halfnorm", scale=unit / spread)


def default_notes(defaults: list[Term], correlated: list[str]) -> list[str]:
    """The groups' defaults in words. `correlated` are the factors whose correlations have one."""
    parts = [
        f"{term.names[0]} is half-normal with scale {term.arguments['scale']:.3g}"
        for term in defaults
        if term.family == "halfnorm"
    ]
    parts += [f"the correlations within {factor} are LKJ(2)" for factor in correlated]
    if not parts:
        return []
    return [f"By default {', and '.join(parts)}. A Bayes factor for a group term depends on that."]


def spread_terms(blocks: list[Block], given: dict[str, Any], defaults: list[Term]) -> list[Term]:
    """From the user's priors, and each SD's default."""
    known = {name for block in blocks for name in sd_names(block)}
    if unknown := given.keys() - known - set(_KINDS):
        raise InputError(
            f"the prior names {', '.join(sorted(unknown))}, but the SDs are {', '.join(sorted(known))}"
        )
    if "covariance" in given and len(given) > 1:
        raise InputError(
            '"covariance" stands for "sd" and "correlation", so give the one or the others'
        )
    terms, by_name = list[Term](), {term.names[0]: term for term in defaults}
    for block in blocks:
        block.has_covariance, size = "covariance" in given, len(block.columns)
        if block.has_covariance:
            law = given["covariance"]
            if "wishart" not in type(law).__name__ or law.dim != size:
                raise InputError(
                    f"the covariance of the effects of {block.factor} needs a {size} x {size} "
                    "stats.invwishart or stats.wishart"
                )
            terms.append(read_term(matrix_names(block), law))
            assert terms[-1].family == COVARIANCE
            continue
        for name in sd_names(block):
            if (law := given.get(name, given.get("sd"))) is None:
                terms.append(by_name[name])
            elif not (term := read_term(name, law)).is_scalar or term.support[0] < 0:
                raise InputError(
                    f"the prior of {name} must be on the positive numbers, as stats.halfnorm is"
                )
            else:
                terms.append(term)
        if size > 1:
            if not isinstance(law := given.get("correlation", LKJ(size, 2)), LKJ):
                raise InputError('"correlation" must be an sp.LKJ')
            terms.append(read_term(matrix_names(block), dataclasses.replace(law, size=size)))
    return terms


def effect_term(block: Block) -> Term:
    count, size = len(block.levels), len(block.columns)
    scales: list[Any] = [1.0] * size if block.has_covariance else sd_names(block)
    given = {"mean": [0.0] * (count * size), "scale": scales * count, "rows": None}
    return Term(
        effect_names(block),
        CORRELATED,
        given | {"shape": [count, size], "columns": list(matrix_names(block)) or None},
    )


def spreads(block: Block, p: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The SDs, (size, ...), and the correlations, (size, size, ...)."""
    size, names = len(block.columns), matrix_names(block)
    if not names:
        return (sds := np.array([p[sd_names(block)[0]]])), np.ones_like(sds)[None]
    matrix = np.reshape([p[name] for name in names], (size, size, *p[names[0]].shape))
    if not block.has_covariance:
        return np.array([p[name] for name in sd_names(block)]), matrix
    sds = np.sqrt(np.einsum("ii...->i...", matrix))
    return sds, matrix / sds / sds[:, None]


def reported_spreads(block: Block, p: Mapping[str, Floats]) -> dict[str, Floats]:
    (sds, correlations), columns = spreads(block, p), block.columns
    pairs = itertools.combinations(range(len(columns)), 2)
    named = {f"cor({columns[i]},{columns[j]}|{block.factor})": correlations[i, j] for i, j in pairs}
    return dict(zip(sd_names(block), sds, strict=True)) | named
