"""Log ML needs a prior that integrates to one, which PyMC itself does not."""

import math
from typing import Any

import numpy as np
from scipy.special import betaln

from seqpost._ground.errors import InputError


def refuse_what_has_no_evidence(model: Any, potentials: str | None) -> None:
    from pymc.distributions.transforms import _default_transform

    if not model.free_RVs or not (model.observed_RVs or model.potentials):
        raise InputError("the PyMC model needs at least one free variable and one observed")
    if model.potentials and not potentials:
        raise InputError(
            f"the potential {model.potentials[0].name!r} could belong to the prior, which would then "
            "not integrate to one. If it is part of the likelihood, pass potentials='likelihood'"
        )
    for rv in model.free_RVs:
        kind, transform = type(rv.owner.op).__name__, model.rvs_to_transforms[rv]
        if not rv.dtype.startswith("float"):
            raise InputError(f"{rv.name!r} is discrete; sum it out, as with pm.Mixture")
        if kind in ("FlatRV", "HalfFlatRV", "ICARRV"):
            raise InputError(
                f"{rv.name!r} has an improper prior, so there is no marginal likelihood"
            )
        if kind in ("CARRV", "CensoredRV"):
            raise InputError(
                f"{rv.name!r} has a {kind.removesuffix('RV')} prior, whose density in PyMC does not "
                "integrate to one; use pm.MvNormal or pm.Truncated"
            )
        if transform is not None and type(transform) is not type(
            _default_transform(rv.owner.op, rv)
        ):
            raise InputError(
                f"{rv.name!r} has the transform {transform.name!r}, which cuts its prior without "
                "renormalising it. Use pm.Truncated, or sp.Dist(..., ordered=True) in a StepModel"
            )


def kind_of(rv: Any) -> str:
    return type(rv.owner.op).__name__.removesuffix("RV").strip("_")


def missing_constant(rv: Any) -> float:
    """What to add to its log prior. Before release 6, PyMC's LKJ densities have a wrong constant."""
    import pymc
    from pytensor.graph.basic import Constant

    if "LKJ" not in kind_of(rv):
        return 0.0
    n, eta = rv.owner.op.dist_params(rv.owner)[:2]
    if int(pymc.__version__.split(".")[0]) >= 6 and not isinstance(eta, Constant):
        return 0.0
    n, eta = int(n.eval()), float(eta.eval())
    # Lewandowski, Kurowicka and Joe's integral of det(R)^(eta - 1).
    k = np.arange(1, n)
    shape = eta + (k - 1) / 2
    right = -k @ ((2 * shape - 1) * math.log(2) + betaln(shape, shape))
    probe = pymc.LKJCholeskyCov.dist(eta, n, pymc.Exponential.dist(1), compute_corr=False)
    at_identity = pymc.logp(probe, np.eye(n)[np.tril_indices(n)])
    return float(right - float(at_identity.eval(mode="FAST_COMPILE")) - n)


def unchecked(model: Any) -> tuple[str, ...]:
    return tuple(
        f"Log ML takes the logp of the prior {rv.name!r} to integrate to one, "
        "which can be checked only roughly."
        for rv in model.free_RVs
        if "CustomDistRV" in (kind.__name__ for kind in type(rv.owner.op).__mro__)
    )
