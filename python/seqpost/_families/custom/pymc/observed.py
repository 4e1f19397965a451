"""Makes sure that a PyMC model's likelihood is the whole density of the data, as log ML needs."""

import math
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from .. import constants
from .priors import IMPROPER, distribution_name, lkj_correction

# These densities lack a constant, which can be restored unless they are part of another.
_INCOMPLETE = ("CAR", "LKJCorr", "LKJCholeskyCov")
_ON_THE_UNIT_INTERVAL = ("Beta", "BetaClipped", "Kumaraswamy")


def refuse_random_likelihoods(model: Any) -> None:
    """Raises if the log likelihood is estimated from a minibatch or from simulations."""
    from pytensor.graph.traversal import ancestors

    for rv in (*model.observed_RVs, *model.potentials):
        outputs = [rv] if rv in model.potentials else [rv, model.rvs_to_values[rv]]
        ops = [variable.owner.op for variable in ancestors(outputs) if variable.owner]
        class_names = {base.__name__ for op in ops for base in type(op).__mro__}
        for word in ("Minibatch", "Simulator"):
            if any(word in name for name in class_names):
                constants.refuse_rescaled(rv.name, f"{word} or total_size")


def refuse_rounded_limits(model: Any) -> None:
    """Raises if float32 has moved censored values off their limit, where PyMC looks for them exactly."""
    from pytensor.graph.traversal import ancestors

    for rv in model.observed_RVs:
        if distribution_name(rv) != "Censored":
            continue
        data = model.rvs_to_values[rv].eval()
        for symbol in rv.owner.inputs[1:]:
            if set(ancestors([symbol])) & set(model.basic_RVs):
                continue
            values, limits = np.broadcast_arrays(data, symbol.eval(mode="FAST_COMPILE"))
            with np.errstate(over="ignore"):
                is_moved = (values != limits) & (values == limits.astype(np.float32))
            if is_moved.any():
                raise InputError(
                    f"{rv.name!r} is censored at {limits[is_moved][0]}, but float32 has rounded "
                    f"{is_moved.sum()} of its values to {values[is_moved][0]}, so PyMC would not "
                    "count them as censored. Give the data and the limit the same type"
                )


def log_likelihood_terms(model: Any) -> list[Any]:
    """Returns the graphs of each observed variable's log densities, and then of each potential."""
    import pytensor.tensor as pt

    terms = model.logp([*model.observed_RVs, *model.potentials], sum=False)
    for place, rv in enumerate(model.observed_RVs):
        if not _may_be_unbounded(rv, model):
            # Plus infinity then means that an argument has overflowed, or that the mass left by a
            # truncation has underflowed. The density is unknown, and as NaN gets a warning and no weight.
            terms[place] = pt.switch(pt.eq(terms[place], np.inf), np.nan, terms[place])
    return list(terms)


def _may_be_unbounded(rv: Any, model: Any) -> bool:
    """Returns whether an observed variable's density could truly be infinite at its data.

    For PyMC's own distributions that happens only at the edge of the support, as for a gamma at zero.
    """
    if not rv.dtype.startswith("float"):
        return False
    components = _components(rv, model)
    if any("Custom" in distribution_name(part) for part in components):
        return True
    ends_at_one = any(distribution_name(part) in _ON_THE_UNIT_INTERVAL for part in components)
    return bool(np.isin(model.rvs_to_values[rv].eval(), [0, 1] if ends_at_one else [0]).any())


def require_independent_values(model: Any, correction: float) -> None:
    """Raises unless the log likelihood is a sum of terms that each hold one observed value alone."""
    from pytensor.graph.traversal import ancestors

    if model.potentials or correction:
        raise InputError(
            "loo needs the likelihood as a term for each observed value, which a pm.Potential, a CAR "
            "or an observed LKJ does not give"
        )
    for rv in model.basic_RVs:
        if parents := set(ancestors(rv.owner.inputs)) & set(model.observed_RVs):
            raise InputError(
                f"loo cannot leave out a value of {parents.pop().name!r}, since {rv.name!r} depends on it"
            )


def likelihood_correction(model: Any) -> float:
    """Returns what to add to PyMC's log likelihood. Raises if no constant would make it a density."""
    total = 0.0
    for rv in model.observed_RVs:
        _refuse_unnormalised_components(rv, model)
        distribution = distribution_name(rv)
        if distribution in _INCOMPLETE:
            shape = model.rvs_to_values[rv].eval().shape
            copies = math.prod(shape[: len(shape) - rv.owner.op.ndim_supp])
            each = _car_correction(rv, model) if distribution == "CAR" else lkj_correction(rv)
            total += copies * each
    return total


def _refuse_unnormalised_components(rv: Any, model: Any) -> None:
    for component in _components(rv, model):
        distribution = distribution_name(component)
        if distribution in IMPROPER:
            constants.refuse_improper_data(rv.name, distribution)
        if distribution in _INCOMPLETE and component is not rv:
            raise InputError(
                f"the observed {rv.name!r} is built from {distribution}, whose density in PyMC "
                "lacks a constant, so log ML would be wrong"
            )


def _components(rv: Any, model: Any) -> list[Any]:
    """Lists a variable and all that it is built from, such as a mixture's parts.

    The search stops at the model's other variables.
    """
    from pytensor.graph.traversal import ancestors

    others = [other for other in model.basic_RVs if other is not rv]
    components = [part for part in ancestors([rv], others) if part.owner and part not in others]
    for component in components:  # The list grows, since an op may hold a graph of its own.
        inner_outputs = getattr(component.owner.op, "inner_outputs", ())
        components += [part for part in ancestors(inner_outputs) if part.owner]
    return [part for part in components if type(part.type).__name__ == "TensorType"]


def _car_correction(rv: Any, model: Any) -> float:
    """Returns the constant that PyMC leaves out of a CAR's log density.

    A CAR is the normal with precision tau (D - alpha W), where D holds the row sums of W. What PyMC
    lacks depends on W alone, so it is measured at the mean, with alpha = 0 and tau = 1.
    """
    import pymc
    from pytensor.graph.traversal import ancestors

    adjacency = rv.owner.op.dist_params(rv.owner)[1]
    if set(ancestors([adjacency])) & set(model.basic_RVs):
        raise InputError(
            f"the CAR {rv.name!r} has a W that depends on parameters, and PyMC's density lacks a "
            "term in W; use pm.MvNormal"
        )
    W = adjacency.eval()
    if hasattr(W, "toarray"):  # It is sparse.
        W = W.toarray()
    W = W.reshape(W.shape[-2:])
    right_value = 0.5 * np.log(W.sum(axis=0) / (2 * math.pi)).sum()
    probe = pymc.CAR.dist(np.zeros(len(W)), W, alpha=0.0, tau=1.0)
    return float(right_value - pymc.logp(probe, np.zeros(len(W))).eval(mode="FAST_COMPILE").sum())
