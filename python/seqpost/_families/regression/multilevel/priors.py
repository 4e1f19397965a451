"""The priors of group effects: their SDs and correlations, or their covariance matrix."""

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
from seqpost._priors.terms import CORRELATED, Term, scalar

from .terms import Block

# These keys of a user's prior are about the group effects, as is any name such as "sd(x|g)".
_KEYS = ("sd", "correlation", "covariance")
# By default correlations are LKJ with this shape, which leans a little towards zero.
_DEFAULT_ETA = 2
# This is added to a correlation matrix's diagonal, so that a singular one has a Cholesky factor.
_JITTER = 1e-12


def split_prior(prior: Any) -> tuple[Any, dict[str, Any]]:
    """Splits a user's prior into the regression's own part and the group effects' part."""
    if not isinstance(prior, Mapping):
        return prior, {}
    of_groups = {k: v for k, v in prior.items() if k in _KEYS or str(k).startswith("sd(")}
    return {k: v for k, v in prior.items() if k not in of_groups}, of_groups


def sd_names(block: Block) -> list[str]:
    """Returns the name of the SD of each of the block's effects."""
    return [f"sd({column}|{block.factor})" for column in block.columns]


def matrix_names(block: Block) -> tuple[str, ...]:
    """Returns the names in the block's covariance or correlation matrix. A lone SD has no matrix."""
    size = len(block.columns)
    if size == 1 and not block.has_covariance:
        return ()
    kind = "covariance" if block.has_covariance else "correlation"
    return element_names(f"{kind}({','.join(block.columns)}|{block.factor})", (size, size))


def effect_names(block: Block) -> tuple[str, ...]:
    """Returns the names of the block's effects as sampled parameters, one group after another."""
    name = f"effect({','.join(block.columns)}|{block.factor})"
    return element_names(name, (len(block.levels), len(block.columns)))


def default_sd(name: str, column: Floats, unit: float) -> Term:
    """Returns a prior that lets an effect move the linear predictor by about `unit` per SD of its column."""
    spread = float(column.std() if np.ptp(column) else abs(column[0])) or 1.0
    return scalar(name, "halfnorm", scale=unit / spread)


def default_notes(defaults: list[Term], correlated: list[str]) -> list[str]:
    """Describes the groups' default priors. `correlated` are the factors whose correlations have one."""
    parts = [
        f"{term.names[0]} is half-normal with scale {term.arguments['scale']:.3g}"
        for term in defaults
        if term.family == "halfnorm"
    ]
    parts += [f"the correlations within {factor} are LKJ({_DEFAULT_ETA})" for factor in correlated]
    if not parts:
        return []
    return [f"By default {', and '.join(parts)}. A Bayes factor for a group term depends on that."]


def spread_terms(blocks: list[Block], given: dict[str, Any], defaults: list[Term]) -> list[Term]:
    """Returns the priors of all the SDs and matrices, from the user's and from each SD's default."""
    known = {name for block in blocks for name in sd_names(block)}
    if unknown := given.keys() - known - set(_KEYS):
        raise InputError(
            f"the prior names {', '.join(sorted(unknown))}, but the SDs are {', '.join(sorted(known))}"
        )
    if "covariance" in given and len(given) > 1:
        raise InputError(
            '"covariance" stands for "sd" and "correlation", so give the one or the others'
        )
    default_by_name = {term.names[0]: term for term in defaults}
    terms = []
    for block in blocks:
        if block.has_covariance:
            terms.append(_covariance_term(block, given["covariance"]))
            continue
        for name in sd_names(block):
            law = given.get(name, given.get("sd"))
            terms.append(default_by_name[name] if law is None else _sd_term(name, law))
        if len(block.columns) > 1:
            law = given.get("correlation", LKJ(len(block.columns), _DEFAULT_ETA))
            terms.append(_correlation_term(block, law))
    return terms


def _covariance_term(block: Block, law: Any) -> Term:
    size = len(block.columns)
    if "wishart" not in type(law).__name__ or law.dim != size:
        raise InputError(
            f"the covariance of the effects of {block.factor} needs a {size} x {size} "
            "stats.invwishart or stats.wishart"
        )
    return read_term(matrix_names(block), law)


def _sd_term(name: str, law: Any) -> Term:
    term = read_term(name, law)
    if not term.is_scalar or term.support[0] < 0:
        raise InputError(
            f"the prior of {name} must be on the positive numbers, as stats.halfnorm is"
        )
    return term


def _correlation_term(block: Block, law: Any) -> Term:
    if not isinstance(law, LKJ):
        raise InputError('"correlation" must be an sp.LKJ')
    return read_term(matrix_names(block), dataclasses.replace(law, size=len(block.columns)))


def effect_term(block: Block) -> Term:
    """Returns the prior of the block's sampled effects, given their SDs and matrix."""
    groups, size = len(block.levels), len(block.columns)
    scales: list[Any] = [1.0] * size if block.has_covariance else sd_names(block)
    arguments = {
        "mean": [0.0] * (groups * size),
        "scale": scales * groups,
        "rows": None,
        "shape": [groups, size],
        "columns": list(matrix_names(block)) or None,
    }
    return Term(effect_names(block), CORRELATED, arguments)


def sds_and_correlations(block: Block, draws: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """Returns the SDs as (effects, ...), and the correlations as (effects, effects, ...)."""
    names = matrix_names(block)
    if not names:
        sds = np.array([draws[name] for name in sd_names(block)])
        return sds, np.ones_like(sds)[None]
    size = len(block.columns)
    matrix = np.reshape([draws[name] for name in names], (size, size, *draws[names[0]].shape))
    if not block.has_covariance:
        return np.array([draws[name] for name in sd_names(block)]), matrix
    sds = np.sqrt(np.einsum("ii...->i...", matrix))
    return sds, matrix / sds / sds[:, None]


def reported_spreads(block: Block, draws: Mapping[str, Floats]) -> dict[str, Floats]:
    """Returns each SD and each distinct correlation, by the names that a fit shows."""
    sds, correlations = sds_and_correlations(block, draws)
    reported = dict(zip(sd_names(block), sds, strict=True))
    for (i, one), (j, other) in itertools.combinations(enumerate(block.columns), 2):
        reported[f"cor({one},{other}|{block.factor})"] = correlations[i, j]
    return reported


def draw_new_effects(
    block: Block, draws: Mapping[str, Floats], groups: int, rng: np.random.Generator
) -> Floats:
    """Draws the effects of so many groups that have no data, as (groups, effects, draws)."""
    sds, correlations = sds_and_correlations(block, draws)
    roots = np.linalg.cholesky(np.moveaxis(correlations, -1, 0) + _JITTER * np.eye(len(sds)))
    normals = rng.standard_normal((groups, *sds.shape))
    return np.asarray(sds * np.einsum("nij,gjn->gin", roots, normals))
