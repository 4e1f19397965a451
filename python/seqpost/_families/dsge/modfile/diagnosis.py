"""Says why a model has no solution at some parameters."""

import numpy as np

from seqpost._ground.types import Floats

from .equations import DYNAMIC_TOLERANCE, Equations
from .numeric import Linearised, Point
from .options import Choices
from .statements import Piece
from .units import units_at

# Dynare's own, for a closed form.
_STATIC_TOLERANCE = 6e-6


def _about(title: tuple[str, Piece | None], what: str) -> str:
    name, piece = title
    return str(piece.error(f"{name} {what}")) if piece else f"{name} {what}"


def _worst(titles: list[tuple[str, Piece | None]], found: Linearised, levels: Floats) -> str:
    misfits = abs(found.misfits(np.maximum(abs(levels), 1)))
    at = int(np.where(np.isnan(misfits), np.inf, misfits).argmax())
    return _about(titles[at], f"has a residual of {found.residuals[at]:.4g}")


def static_misfit(equations: Equations, point: Point) -> str:
    """The equation that the steady state fits worst, or nothing if it fits them all."""
    numeric = equations.numeric
    is_close = numeric.closed_form and (abs(point.static.residuals) < _STATIC_TOLERANCE).all()
    if point.is_solved or is_close:
        return ""
    return _worst(numeric.static.titles, point.static, point.steady)


def steady_state_fault(equations: Equations, choices: Choices, point: Point) -> str:
    numeric, names = equations.numeric, [name for name, _ in equations.variables]
    if (lost := np.flatnonzero(~np.isfinite(point.steady))).size:
        return f"no steady state: that of {names[lost[0]]} is {point.steady[lost[0]]}"
    if misfit := static_misfit(equations, point):
        if not numeric.closed_form:
            return f"no steady state that is found from initval. Where the search ends, at {misfit}"
        if choices.is_checked:
            return f"no steady state, since the one that it gives does not solve {misfit}"
    sizes = np.maximum(abs(point.steady), 1)
    is_apart = [title not in numeric.static.titles for title in numeric.dynamic.titles]
    if (~(abs(point.dynamic.misfits(sizes)) < DYNAMIC_TOLERANCE) & is_apart).any():
        misfit = _worst(numeric.dynamic.titles, point.dynamic, point.steady)
        return f"no steady state, since that of the static equations does not solve {misfit}"
    if (low := np.flatnonzero(equations.are_logged & (point.steady <= 0))).size:
        return (
            f"no log-linear form: the steady state of {names[low[0]]} is "
            f"{point.steady[low[0]]:.4g}, and loglinear needs it to be positive"
        )
    return ""


def undetermined(equations: Equations, point: Point) -> np.ndarray:
    """For each variable, whether a unit root lets its steady state take any value."""
    units = units_at(point, np.zeros(len(point.steady), bool))
    slopes = point.static.slopes * units.variables / units.static[:, None]
    _, sizes, directions = np.linalg.svd(slopes.sum(axis=0))
    return np.asarray((abs(directions[sizes < 1e-12 * abs(slopes).max()]) > 1e-8).any(axis=0))


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def _of_the_roots(equations: Equations, choices: Choices, point: Point) -> str:
    """Blanchard and Kahn's count, from the generalised eigenvalues of the stacked lag and present."""
    from scipy.linalg import eigvals

    slopes = np.concatenate([*point.dynamic.slopes[:3], point.dynamic.impacts], axis=1)
    if (lost := np.flatnonzero(~np.isfinite(slopes).all(axis=1))).size:
        where = _about(equations.numeric.dynamic.titles[lost[0]], "has no finite derivative")
        return f"no linear form at its steady state: {where}"
    units = units_at(point, equations.are_logged)
    factors = np.where(equations.are_logged, point.steady, 1) * units.variables
    lag, now, lead = point.dynamic.slopes[:3] * factors / units.dynamic[:, None]
    zero, one = np.zeros_like(now), np.eye(len(now))
    pencil = np.block([[zero, one], [-lag, -now]]), np.block([[one, zero], [zero, lead]])
    top, bottom = abs(eigvals(*pencil, homogeneous_eigvals=True))
    if (np.maximum(top, bottom) < 1e-11).any():
        return (
            "no unique solution: an equation follows from the others, or a variable has no effect"
        )
    # Each variable with no lead adds an infinite root, which Dynare does not count.
    forward = int(lead.any(axis=0).sum())
    unstable = int((top > choices.radius * bottom).sum()) - (len(now) - forward)
    count = (
        f"it has {_counted(unstable, 'unstable root')} for "
        f"{_counted(forward, 'forward-looking variable')}"
    )
    if unstable < forward:
        return f"no unique stable solution: {count}, so it is indeterminate"
    if unstable > forward:
        if choices.radius < 1 and (abs(top - bottom) < 1e-5 * bottom).any():
            return f"no stationary solution: {count}, counting a unit root. Use diffuse_filter"
        return f"no stable solution: {count}, so it is explosive"
    return (
        f"no unique stable solution: {count}, but the rank condition fails, or rounding hides "
        "on which side of the unit circle a root lies"
    )


def failure(equations: Equations, choices: Choices, point: Point, verdict: int) -> str:
    """What the model "has", where the kernel has given this verdict."""
    if verdict == 3:
        return "shocks or measurement errors whose covariance matrix has a negative eigenvalue"
    if found := steady_state_fault(equations, choices, point):
        return found
    if verdict == 1:
        return "no steady state that Newton's method finds from the one at the file's values"
    return _of_the_roots(equations, choices, point)
