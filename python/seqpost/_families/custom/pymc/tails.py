"""Keeps the digits of a censored or truncated density far in its upper tail.

PyMC takes the probability above a limit as one minus the distribution function. For a gamma, a Poisson
and others, that is zero once it is below 1e-16. A censored value is then impossible, which cuts off a
part of the posterior, and a truncated density is infinite. Here the upper tail is computed directly.
"""

import math
from typing import Any

from .widening import scalar_operation

# For each of these functions, the one in `pytensor.tensor` that adds to it to make one.
_COMPLEMENTS = {"GammaInc": "gammaincc", "GammaIncC": "gammainc", "Erfc": "erf"}


def accurate_tails() -> Any:
    """Returns a rewriter for `log1mexp`, the log(1 - exp(x)) with which PyMC takes a complement."""
    import pytensor.tensor as pt
    from pytensor.graph.rewriting.basic import in2out, node_rewriter

    def rewrite(_: Any, node: Any) -> list[Any] | None:
        (argument,), (result,) = node.inputs, node.outputs
        if scalar_operation(argument) == "Sub":
            better = _log_share_between(*argument.owner.inputs)
        else:
            better = _log_complement(argument)
        return None if better is None else [better.astype(result.dtype)]

    return in2out(node_rewriter([pt.log1mexp])(rewrite), ignore_newtrees=True)


def _log_complement(log_cdf: Any) -> Any | None:
    """Returns the graph of log(1 - F) from that of log F, or None if its form is not known."""
    import pytensor.tensor as pt
    from pytensor.tensor.basic import Alloc
    from pytensor.tensor.elemwise import DimShuffle
    from pytensor.tensor.shape import SpecifyShape

    operation = scalar_operation(log_cdf)
    if log_cdf.owner and isinstance(log_cdf.owner.op, (Alloc, DimShuffle, SpecifyShape)):
        # These only broadcast or rearrange their first operand.
        values, *shape = log_cdf.owner.inputs
        inner = _log_complement(values)
        return None if inner is None else log_cdf.owner.op(inner, *shape)
    if operation == "Log1mexp":
        return log_cdf.owner.inputs[0]
    if operation == "Log":
        complement = _complement(log_cdf.owner.inputs[0])
        return None if complement is None else pt.log(complement)
    if operation == "Switch":
        # The other branch is for a value outside the support, or for invalid arguments.
        condition, *branches = log_cdf.owner.inputs
        known = list(map(_log_complement, branches))
        if any(one is not None for one in known):
            complements = [
                pt.log1mexp(branch.astype("float64")) if one is None else one
                for branch, one in zip(branches, known, strict=True)
            ]
            return pt.switch(condition, *complements)
    return None


def _complement(cdf: Any) -> Any | None:
    """Returns the graph of 1 - F from that of F, or None if its form is not known."""
    import pytensor.tensor as pt

    operation = scalar_operation(cdf)
    if operation in _COMPLEMENTS:
        return getattr(pt, _COMPLEMENTS[operation])(*cdf.owner.inputs)
    if operation == "BetaInc":
        # 1 - I(a, b, x) is I(b, a, 1 - x). That is used only above the mean, since 1 - x would lose
        # the digits of a small x.
        a, b, x = cdf.owner.inputs
        is_above = x > a / (a + b)
        tail = pt.betainc(
            pt.switch(is_above, b, a), pt.switch(is_above, a, b), pt.switch(is_above, 1 - x, x)
        )
        return pt.switch(is_above, tail, 1 - tail)
    return None


def _log_share_between(at_lower: Any, at_upper: Any) -> Any | None:
    """Returns the graph of log(1 - F(lower) / F(upper)) from those of log F at two limits.

    Above the median, F(upper) - F(lower) is taken as the difference of the two upper tails.
    """
    import pytensor.tensor as pt

    above_lower, above_upper = _log_complement(at_lower), _log_complement(at_upper)
    if above_lower is None or above_upper is None:
        return None
    is_high = at_lower > math.log(0.5)
    larger = pt.switch(is_high, above_lower, at_upper)
    smaller = pt.switch(is_high, above_upper, at_lower)
    return larger - at_upper + pt.log1mexp(smaller - larger)
