"""The natural size of each variable and equation, so that the solver's tolerances fit any units."""

from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from .numeric import Linearised, Point

# A model whose sizes are all within this factor of one is left in its own units.
_ORDINARY = 1e4


class Units(NamedTuple):
    """Powers of two, so that dividing by them loses nothing."""

    variables: Floats
    static: Floats
    dynamic: Floats


def _log_slopes(equations: Linearised, factors: Floats) -> Floats:
    sizes = np.nan_to_num(abs(equations.slopes[:3] * factors), posinf=0).max(axis=0)
    return np.asarray(np.log2(sizes))


def _variable_sizes(slopes: Floats, impacts: Floats) -> Floats:
    """The log of the largest effect that a shock has on each variable by any one chain of equations.

    Each equation is first given the variable that it mainly determines, by the matching with the
    largest product of slopes (Olschowka and Neumaier's scaling). No loop of equations then amplifies.
    """
    from scipy.optimize import linear_sum_assignment

    _, own = linear_sum_assignment(np.maximum(slopes, -1e6), maximize=True)
    sizes, pivots = np.full(len(own), -np.inf), slopes[np.arange(len(own)), own]
    if not np.isfinite(pivots).all():
        return np.zeros(len(own))
    for _ in own:
        sizes[own] = np.maximum((slopes + sizes).max(axis=1), impacts) - pivots
    # A variable that no shock moves is made small enough to lead no equation.
    equations = (slopes + sizes).max(axis=1)
    room = np.where(np.isfinite(equations)[:, None], equations[:, None] - slopes, np.inf)
    return np.where(np.isfinite(sizes), sizes, np.minimum(room.min(axis=0), 0))


def units_at(point: Point, are_logged: np.ndarray) -> Units:
    factors = np.where(are_logged, point.steady, 1.0)
    with np.errstate(all="ignore"):
        static, dynamic = (_log_slopes(part, factors) for part in (point.static, point.dynamic))
        sds = np.sqrt(np.diag(point.covariances[0]))
        impacts = np.log2(np.nan_to_num(abs(point.dynamic.impacts) * sds, posinf=0).max(axis=1))
        variables = _variable_sizes(dynamic, impacts)
        logs = [variables, *((slopes + variables).max(axis=1) for slopes in (static, dynamic))]
    logs = [np.where(np.isfinite(part), part, 0).clip(-300, 300).round() for part in logs]
    is_ordinary = max(abs(part).max() for part in logs) < np.log2(_ORDINARY)
    return Units(*(np.ones(len(part)) if is_ordinary else 2.0**part for part in logs))
