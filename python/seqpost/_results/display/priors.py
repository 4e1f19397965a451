"""A prior in words."""

from typing import Any

import numpy as np

from seqpost._model.inner import LONG_ARRAY
from seqpost._priors import terms as kinds
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

_MOST_MARGINALS = 200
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
    law = f"{family}({', '.join(f'{k}={_argument(v)}' for k, v in shown.items())}){within}"
    if "slopes" not in given:
        return law
    shift = " + ".join(f"{slope:.3g} {name}" for name, slope in given["slopes"].items())
    return f"{law} x exp({shift})" if family == "lognorm" else f"{law} + ({shift})"


def _by_parameter(term: Term) -> dict[str, str]:
    """A joint normal's parameters each show their own marginal."""
    if term.family != kinds.NORMAL or len(term.names) > _MOST_MARGINALS:
        return dict.fromkeys(term.names, _law(term))
    root = np.linalg.inv(term.arguments["whitener"])
    sds, factor = np.linalg.norm(root, axis=1), f" x sqrt({term.variance})" * bool(term.variance)
    is_joint = (abs(root @ root.T) > 1e-6 * np.outer(sds, sds)).sum(axis=1) > 1
    return {
        name: f"norm({f'loc={mean:.3g}, ' * bool(mean)}scale={sd:.3g}{factor}){', correlated' * bool(joint)}"
        for name, mean, sd, joint in zip(
            term.names, term.arguments["mean"], sds, is_joint, strict=True
        )
    }


def described(prior: Prior) -> dict[str, str]:
    """By parameter, in SciPy's terms."""
    arrays: dict[str, dict[str, str]] = {}
    for term in prior.terms:
        for name, law in _by_parameter(term).items():
            arrays.setdefault(name.rpartition("[")[0] or name, {})[name] = law
    found: dict[str, str] = {}
    for array, laws in arrays.items():
        is_alike = (len(laws) >= LONG_ARRAY or (len(laws) > 1 and "|" in array)) and len(
            set(laws.values())
        ) == 1
        found |= (
            {f"{array} ({len(laws):,} elements)": next(iter(laws.values()))} if is_alike else laws
        )
    return found
