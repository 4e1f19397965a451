"""Finds the natural size of each variable and equation, so that fixed tolerances suit any units."""

from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from .modfile.numeric import Linearised, Point

# A model whose sizes are all within this factor of one is left in its own units.
_ORDINARY_FACTOR = 1e4
# No unit is beyond 2 to this power, so that products of a few of them cannot overflow.
_LARGEST_EXPONENT = 300


class Units(NamedTuple):
    """The unit of each variable, static equation and dynamic equation.

    Each is a power of two, so that dividing by it loses no digits.
    """

    variables: Floats
    static: Floats
    dynamic: Floats


def natural_units(point: Point, are_logged: np.ndarray) -> Units:
    """Measures each variable by its response to the shocks, and each equation by its largest term.

    All sizes in this module are logs to base 2, in which a zero is minus infinity.
    """
    log_factors = np.where(are_logged, point.steady, 1.0)  # These give derivatives in a log.
    with np.errstate(all="ignore"):
        static = _derivative_sizes(point.static, log_factors)
        dynamic = _derivative_sizes(point.dynamic, log_factors)
        shock_effects = abs(point.dynamic.shock_jacobian) * np.sqrt(np.diag(point.shock_covariance))
        shock_sizes = np.log2(np.nan_to_num(shock_effects, posinf=0).max(axis=1))
        variables = _variable_sizes(dynamic, shock_sizes)
        sizes = [variables, (static + variables).max(axis=1), (dynamic + variables).max(axis=1)]

    exponents = [_whole_exponents(part) for part in sizes]
    if max(abs(part).max() for part in exponents) < np.log2(_ORDINARY_FACTOR):
        return Units(*(np.ones(len(part)) for part in exponents))
    return Units(*(2.0**part for part in exponents))


def _whole_exponents(sizes: Floats) -> Floats:
    finite = np.where(np.isfinite(sizes), sizes, 0)
    return np.asarray(finite.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).round())


def _derivative_sizes(equations: Linearised, factors: Floats) -> Floats:
    """Returns (equations, variables): the size of the largest derivative, at any lead or lag."""
    largest = np.nan_to_num(abs(equations.jacobians[:3] * factors), posinf=0).max(axis=0)
    return np.asarray(np.log2(largest))


def _variable_sizes(derivatives: Floats, shock_sizes: Floats) -> Floats:
    """Returns the size of the largest effect that a shock has on each variable by any one chain.

    Each equation is first given the variable that it mainly determines, by the matching with the
    largest product of derivatives (Olschowka and Neumaier's scaling). No loop of equations then
    amplifies, so the sizes settle after one pass for each variable.
    """
    from scipy.optimize import linear_sum_assignment

    count = len(derivatives)
    _, determined = linear_sum_assignment(np.maximum(derivatives, -1e6), maximize=True)
    pivots = derivatives[np.arange(count), determined]
    if not np.isfinite(pivots).all():
        return np.zeros(count)  # The system is singular, which the solver will report.
    sizes = np.full(count, -np.inf)
    for _ in range(count):
        sizes[determined] = np.maximum((derivatives + sizes).max(axis=1), shock_sizes) - pivots

    # A variable that no shock moves is made small enough to be no equation's largest term.
    equation_sizes = (derivatives + sizes).max(axis=1)[:, None]
    room = np.where(np.isfinite(equation_sizes), equation_sizes - derivatives, np.inf)
    return np.where(np.isfinite(sizes), sizes, np.minimum(room.min(axis=0), 0))
