"""A prior in words."""

from typing import Any

from .._priors import terms as kinds
from .._priors.prior import Prior
from .._priors.terms import Term

_JOINT = {
    kinds.NORMAL: "joint normal",
    kinds.JOINT: "the user's own, joint",
    kinds.CUSTOM: "the user's own",
    kinds.COVARIANCE: "Wishart family",
}


def _argument(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_argument, value))
    return "a function" if value is None else value if isinstance(value, str) else f"{value:.3g}"


def _law(term: Term) -> str:
    given = term.arguments
    if term.family in _JOINT:
        return _JOINT[term.family] + f", scaled by {term.variance}" * bool(term.variance)
    if term.family == kinds.ORDERED:
        return (
            "; ".join(dict.fromkeys(_law(Term.from_tree(part)) for part in given["parts"]))
            + ", in order"
        )
    family = given.get("of", {kinds.CORRELATION: "LKJ"}.get(term.family, term.family))
    shown = {
        k: v
        for k, v in given.get("given", given).items()
        if (k, v) not in (("loc", 0), ("scale", 1))
    }
    within = f" within ({_argument(list(term.bounds))})" if term.bounds else ""
    return f"{family}({', '.join(f'{k}={_argument(v)}' for k, v in shown.items())}){within}"


def described(prior: Prior) -> dict[str, str]:
    """By parameter, in SciPy's terms."""
    return {name: law for term in prior.terms for law in [_law(term)] for name in term.names}
