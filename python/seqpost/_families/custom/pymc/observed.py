"""Log ML needs the whole density of the data, and a few of PyMC's leave out a constant."""

import math
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .priors import kind_of, missing_constant

# These have no normalised density. All of PyMC's others are held to one in the tests.
_IMPROPER = ("Flat", "HalfFlat", "ICAR")
# These lack a constant, which can be restored where they stand alone.
_INCOMPLETE = ("CAR", "LKJCorr", "LKJCholeskyCov")


def refuse_random_likelihoods(model: Any) -> None:
    from pytensor.graph.traversal import ancestors

    for rv in (*model.observed_RVs, *model.potentials):
        graph = [rv] if rv in model.potentials else [rv, model.rvs_to_values[rv]]
        ops = {
            kind.__name__ for v in ancestors(graph) if v.owner for kind in type(v.owner.op).__mro__
        }
        if found := [word for word in ("Minibatch", "Simulator") if any(word in op for op in ops)]:
            raise InputError(
                f"{rv.name!r} uses {found[0]} or total_size, so its logp is random or rescaled, and "
                "not the likelihood of the data"
            )


def lost_constant(model: Any) -> float:
    """What to add to PyMC's log likelihood. Raises where no constant would make it a density."""
    total = 0.0
    for rv in model.observed_RVs:
        for part in _components(rv, model):
            if kind_of(part) in _IMPROPER:
                raise InputError(
                    f"the observed {rv.name!r} has the improper distribution {kind_of(part)}, so "
                    "there is no marginal likelihood"
                )
            if kind_of(part) in _INCOMPLETE and part is not rv:
                raise InputError(
                    f"the observed {rv.name!r} is built from {kind_of(part)}, whose density in PyMC "
                    "lacks a constant, so log ML would be wrong"
                )
        if kind_of(rv) in _INCOMPLETE:
            shape = model.rvs_to_values[rv].eval().shape
            count = math.prod(shape[: len(shape) - rv.owner.op.ndim_supp])
            total += count * (_of_car(rv, model) if kind_of(rv) == "CAR" else missing_constant(rv))
    return total


def _components(rv: Any, model: Any) -> list[Any]:
    """It and all that it is built from, such as a mixture's parts, up to the model's other variables."""
    from pytensor.graph.traversal import ancestors

    others = [other for other in model.basic_RVs if other is not rv]
    found = [v for v in ancestors([rv], others) if v.owner and v not in others]
    for variable in found:  # The list grows, since an op may hold a graph of its own.
        found += [v for v in ancestors(getattr(variable.owner.op, "inner_outputs", ())) if v.owner]
    return [v for v in found if v.type.__class__.__name__ == "TensorType"]


def _of_car(rv: Any, model: Any) -> float:
    """A CAR is the normal with precision tau (D - alpha W), where D holds the row sums of W.

    What PyMC lacks depends on W alone, so it is measured at the mean, with alpha = 0 and tau = 1.
    """
    import pymc
    from pytensor.graph.traversal import ancestors

    neighbours = rv.owner.op.dist_params(rv.owner)[1]
    if set(ancestors([neighbours])) & set(model.basic_RVs):
        raise InputError(
            f"the CAR {rv.name!r} has a W that depends on parameters, and PyMC's density lacks a "
            "term in W; use pm.MvNormal"
        )
    W = neighbours.eval()
    W = (W.toarray() if hasattr(W, "toarray") else W).reshape(W.shape[-2:])
    right = 0.5 * np.log(W.sum(axis=0) / (2 * math.pi)).sum()
    probe = pymc.CAR.dist(np.zeros(len(W)), W, alpha=0.0, tau=1.0)
    return float(right - pymc.logp(probe, np.zeros(len(W))).eval(mode="FAST_COMPILE").sum())
