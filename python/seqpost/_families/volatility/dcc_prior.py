"""The default prior of the DCC, and the check of a user's own. docs/portfolios.md lists it."""

import math
from collections.abc import Mapping
from typing import Any

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.scaling import mean_scale, typical_size
from seqpost._priors.names import element_names
from seqpost._priors.prior import Prior
from seqpost._priors.terms import CORRELATION, DIRICHLET, Term, scalar

# The kinds of parameter that each series has one of.
_MARGIN_KINDS = ("mu", "omega", "alpha", "beta", "gamma")
_LOWER_BOUNDS = {"omega": 0, "alpha": 0, "beta": 0, "a": 0, "b": 0, "nu": 2}


def _uniform_on_triangle(*names: str) -> Term:
    """Returns a flat prior for two positive parameters whose sum is under one."""
    return Term(names, DIRICHLET, {"alpha": [1.0, 1.0, 1.0]})


def margin_terms(name: str, values: Floats, mean: bool, asymmetric: bool) -> list[Term]:
    """Returns the priors of one series' own GARCH parameters."""
    terms = []
    if mean:
        terms.append(scalar(f"mu[{name}]", "norm", scale=mean_scale(values)))
    terms.append(scalar(f"omega[{name}]", "lognorm", scale=0.05 * typical_size(values) ** 2, s=2.0))
    terms.append(_uniform_on_triangle(f"alpha[{name}]", f"beta[{name}]"))
    if asymmetric:
        terms.append(scalar(f"gamma[{name}]", "halfnorm", scale=0.2))
    return terms


def joint_terms(
    series: int, is_t: bool, dynamic: bool, asymmetric: bool, target: bool
) -> list[Term]:
    """Returns the priors of the parameters that the series share."""
    terms = []
    if dynamic:
        terms.append(_uniform_on_triangle("a", "b"))
    if dynamic and asymmetric:
        terms.append(scalar("g", "halfnorm", scale=0.05))
    if is_t:
        terms.append(scalar("nu", "expon", 2.0, 10.0))
    if not target:
        terms.append(Term(element_names("R", (series, series)), CORRELATION, {"eta": 1.0}))
    return terms


def expand_kinds(changes: Any, names: list[str]) -> Any:
    """Returns the user's changes to the prior, with each kind replaced by every series' own.

    So "omega" stands for "omega[A]" and "omega[B]", and ("alpha", "beta") for each series' pair. A
    key that names a series wins over its kind. Anything but a mapping is returned as it is.
    """
    if not isinstance(changes, Mapping):
        return changes
    from_kinds: dict[Any, Any] = {}
    as_named = {}
    for key, law in changes.items():
        kinds = key if isinstance(key, tuple) else (key,)
        if not all(kind in _MARGIN_KINDS for kind in kinds):
            as_named[key] = law
            continue
        for name in names:
            own_key = tuple(f"{kind}[{name}]" for kind in kinds)
            from_kinds[own_key if len(own_key) > 1 else own_key[0]] = law
    return from_kinds | as_named


def require_valid(prior: Prior) -> None:
    """Refuses a prior under which a variance could be negative or infinite."""
    for term in prior.terms:
        name = term.names[0]
        bound = _LOWER_BOUNDS.get(name.partition("[")[0], -math.inf)
        if term.is_scalar and term.support[0] < bound:
            raise InputError(f"the prior of {name} must keep above {bound}")
