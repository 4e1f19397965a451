"""Makes the regression that has only some of another's columns, on the same rows."""

import copy
import dataclasses
from collections.abc import Collection

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._priors.prior import Prior
from seqpost._priors.terms import NORMAL, SCALE_MIXTURE, Term, joint_normal

from ..smooths import HasSmooths


def without_columns(model: HasSmooths, dropped: Collection[str]) -> HasSmooths:
    """Returns a copy without these columns, which is fit only to be sampled.

    Its default prior or g-prior is the one that its own formula would get, if that were scaled to
    the same rows. A prior that the user stated is conditioned on the dropped coefficients being zero.
    """
    assert model.recipe
    narrow = copy.copy(model)
    is_kept = np.array([column not in dropped for column in model.columns], bool)
    head = np.ones(model.rows.shape[1] - len(is_kept), bool)
    narrow.columns = [column for column in model.columns if column not in dropped]
    narrow.set_data(model.rows[:, np.append(head, is_kept)], model.dates)
    smooths = [smooth for smooth in model.smooths if smooth.columns[0] not in dropped]
    narrow.trusted_formula = dataclasses.replace(model.formula, smooths=smooths)

    gone = {*model.coefficient_names(), *(smooth.sd_name for smooth in model.smooths)}
    gone -= {*narrow.coefficient_names(), *(smooth.sd_name for smooth in smooths)}
    terms = _narrowed_terms(model, narrow, gone)
    if not terms:
        raise InputError(
            "the model with no candidate has no parameter. Keep the intercept, or name a term in always="
        )
    narrow.prior = Prior(terms)
    if model.layout:
        own = model.layout.own_parameters - len(gone)
        narrow.set_layout(dataclasses.replace(model.layout, own_parameters=own))
    return narrow


def _narrowed_terms(model: HasSmooths, narrow: HasSmooths, gone: set[str]) -> list[Term]:
    # The defaults cover only a smooth's line, and its wiggly columns are the last.
    plain, wiggly = copy.copy(narrow), len(narrow.formula.wiggly_columns)
    plain.columns = narrow.columns[: len(narrow.columns) - wiggly]
    plain.rows = narrow.rows[:, : narrow.rows.shape[1] - wiggly]
    coefficients, others = plain.defaults()
    offered = {term.slot: term for term in (*coefficients.default_terms(), *others)}

    terms, g = [], model.scaling["g"]
    for place, term in enumerate(model.prior.terms):
        names = tuple(name for name in term.names if name not in gone)
        if not names:
            continue
        slot = dataclasses.replace(term, names=names).slot
        if (
            g
            and place == 0
            and names == coefficients.names
            and term.family in (NORMAL, SCALE_MIXTURE)
        ):
            terms.append(coefficients.g_prior(g, term.variance))
        elif term.names[0] in model.scaling["terms"] and slot in offered:
            terms.append(offered[slot])
        else:
            terms.append(term if names == term.names else _conditioned(term, names))
    return terms


def _conditioned(term: Term, names: tuple[str, ...]) -> Term:
    """Returns a joint normal's term for these names, given that its other parameters are zero."""
    if term.family != NORMAL:
        raise InputError(
            f"the joint prior of {term.names[0]} to {term.names[-1]} has no form without some of "
            "them. Use a multivariate normal, a GPrior, or a distribution for each"
        )
    whitener = np.array(term.arguments["whitener"])
    root = whitener[:, [term.names.index(name) for name in names]]
    norms = np.linalg.norm(root, axis=0)
    mean = np.linalg.lstsq(root / norms, whitener @ term.arguments["mean"], rcond=None)[0] / norms
    return joint_normal(names, mean, root, term.variance)
