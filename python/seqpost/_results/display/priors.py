"""Describes a prior in words."""

from typing import Any

import numpy as np

from seqpost._model.inner import LONG_ARRAY, InnerModel
from seqpost._priors import terms as kinds
from seqpost._priors.terms import Term

from ..abilities import presentation_of

# A larger joint normal is only named, since its marginals take the inverse of a matrix that size.
_MOST_MARGINALS = 200
# Correlations below this are taken for rounding.
_SMALLEST_CORRELATION = 1e-6
# The terms whose arguments are too many to list.
_JOINT_NAMES = {
    kinds.NORMAL: "joint normal",
    kinds.SCALE_MIXTURE: "mixture of g-priors",
    kinds.CORRELATED: "correlated normal",
    kinds.JOINT: "the user's own, joint",
    kinds.CUSTOM: "the user's own",
    kinds.COVARIANCE: "Wishart family",
}
# SciPy's defaults, which go without saying.
_DEFAULT_ARGUMENTS = (("loc", 0), ("scale", 1))


def _argument_text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_argument_text, value))
    if value is None:
        return "a function"
    # Text is the name of another parameter.
    return value if isinstance(value, str) else f"{value:.3g}"


def _scipy_text(term: Term) -> str:
    """Returns a term as the call that would make it in SciPy, with any bounds and shift."""
    usual_name = "LKJ" if term.family == kinds.CORRELATION else term.family
    family = term.arguments.get("of", usual_name)
    arguments = [
        f"{name}={_argument_text(value)}"
        for name, value in term.arguments.get("given", term.arguments).items()
        if (name, value) not in _DEFAULT_ARGUMENTS
    ]
    text = f"{family}({', '.join(arguments)})"
    if term.bounds:
        text += f" within ({_argument_text(list(term.bounds))})"
    if "slopes" not in term.arguments:
        return text
    shift = " + ".join(f"{slope:.3g} {name}" for name, slope in term.arguments["slopes"].items())
    return f"{text} x exp({shift})" if family == "lognorm" else f"{text} + ({shift})"


def _term_text(term: Term) -> str:
    if term.family in _JOINT_NAMES:
        name = _JOINT_NAMES[term.family]
        return f"{name}, scaled by {term.variance}" if term.variance else name
    if term.family == kinds.ORDERED:
        parts = [_term_text(Term.from_tree(part)) for part in term.arguments["parts"]]
        return "; ".join(dict.fromkeys(parts)) + ", in order"
    return _scipy_text(term)


def _normal_marginals(term: Term) -> dict[str, str]:
    """Returns the marginal of each parameter of a joint normal."""
    root = np.linalg.inv(term.arguments["whitener"])
    sds = np.linalg.norm(root, axis=1)
    is_linked = abs(root @ root.T) > _SMALLEST_CORRELATION * np.outer(sds, sds)
    factor = f" x sqrt({term.variance})" if term.variance else ""
    marginals = {}
    for name, mean, sd, links in zip(
        term.names, term.arguments["mean"], sds, is_linked, strict=True
    ):
        location = f"loc={mean:.3g}, " if mean else ""
        # Every parameter is linked to itself.
        remark = ", correlated" if links.sum() > 1 else ""
        marginals[name] = f"norm({location}scale={sd:.3g}{factor}){remark}"
    return marginals


def _text_by_parameter(term: Term) -> dict[str, str]:
    if term.family == kinds.NORMAL and len(term.names) <= _MOST_MARGINALS:
        return _normal_marginals(term)
    return dict.fromkeys(term.names, _term_text(term))


def describe_prior(model: InnerModel) -> dict[str, str]:
    """Returns each parameter's prior in the model's own words, or else in SciPy's terms.

    A long array, or a group term's effects, gets a single entry if all its elements are alike.
    """
    if of_variables := presentation_of(model).priors_of_variables():
        return dict(of_variables)
    own_words = presentation_of(model).prior_in_words()
    arrays: dict[str, dict[str, str]] = {}
    for term in model.prior.terms:
        for name, text in _text_by_parameter(term).items():
            arrays.setdefault(name.rpartition("[")[0] or name, {})[name] = own_words.get(name, text)

    descriptions = {}
    for array, texts in arrays.items():
        is_long = len(texts) >= LONG_ARRAY or (len(texts) > 1 and "|" in array)
        distinct = set(texts.values())
        if is_long and len(distinct) == 1:
            descriptions[f"{array} ({len(texts):,} elements)"] = distinct.pop()
        else:
            descriptions |= texts
    return descriptions
