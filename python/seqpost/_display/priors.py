"""A prior in words."""

from typing import Any

from .._models.definition import LONG_ARRAY
from .._priors import terms as kinds
from .._priors.prior import Prior
from .._priors.terms import Term

_JOINT = {
    kinds.NORMAL: "joint normal",
    kinds.CORRELATED: "correlated normal",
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
    arrays: dict[str, dict[str, str]] = {}
    for term in prior.terms:
        for name, law in dict.fromkeys(term.names, _law(term)).items():
            arrays.setdefault(name.partition("[")[0], {})[name] = law
    found: dict[str, str] = {}
    for array, laws in arrays.items():
        is_alike = len(laws) >= LONG_ARRAY and len(set(laws.values())) == 1
        found |= (
            {f"{array} ({len(laws):,} elements)": next(iter(laws.values()))} if is_alike else laws
        )
    return found
