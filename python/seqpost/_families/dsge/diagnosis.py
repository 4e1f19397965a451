"""Explains why a model has no solution at some parameters.

The explanations are phrases that follow "the model has", such as "no steady state: ...".
"""

import numpy as np

from seqpost._ground.text import counted
from seqpost._ground.types import Floats

from .kernel import Kernel
from .kernel_source import DYNAMIC_TOLERANCE
from .modfile.numeric import Label, Linearised, Point
from .modfile.options import Estimation
from .solution import Verdict
from .units import natural_units

# Dynare accepts a closed form whose static residuals are all below this.
_CLOSED_FORM_TOLERANCE = 6e-6
# A generalised eigenvalue whose two parts are both below this is 0/0, so the system is singular.
_SINGULAR = 1e-11
# A root whose modulus is this close to one is reported as a unit root.
_NEAR_ONE = 1e-5


def explain_failure(kernel: Kernel, options: Estimation, point: Point, verdict: int) -> str:
    """Says what is wrong at a point for which the kernel has given this verdict."""
    if verdict == Verdict.NO_COVARIANCE:
        return "shocks or measurement errors whose covariance matrix has a negative eigenvalue"
    if fault := steady_state_fault(kernel, options, point):
        return fault
    if verdict == Verdict.NO_STEADY_STATE:
        return "no steady state that Newton's method finds from the one at the file's values"
    return _explain_roots(kernel, options, point)


def steady_state_fault(kernel: Kernel, options: Estimation, point: Point) -> str:
    """Says why the point's steady state cannot be used, or returns "" if it can."""
    numeric, steady = kernel.numeric, point.steady
    for variable, level in zip(kernel.variables, steady, strict=True):
        if not np.isfinite(level):
            return f"no steady state: that of {variable.name} is {level}"

    misfit = static_misfit(kernel, point)
    if misfit and not numeric.has_closed_form:
        return f"no steady state that is found from initval. Where the search ends, at {misfit}"
    if misfit and options.checks_steady_state:
        return f"no steady state, since the one that it gives does not solve {misfit}"

    is_dynamic_only = [label not in numeric.static.labels for label in numeric.dynamic.labels]
    holds = point.dynamic.relative_residuals(steady) < DYNAMIC_TOLERANCE
    if not holds[is_dynamic_only].all():
        misfit = _describe_worst(numeric.dynamic.labels, point.dynamic, steady)
        return f"no steady state, since that of the static equations does not solve {misfit}"

    for variable, level, is_logged in zip(kernel.variables, steady, kernel.are_logged, strict=True):
        if is_logged and level <= 0:
            return (
                f"no log-linear form: the steady state of {variable.name} is {level:.4g}, and "
                "loglinear needs it to be positive"
            )
    return ""


def static_misfit(kernel: Kernel, point: Point) -> str:
    """Describes the equation that the steady state fits worst, or returns "" if it fits them all."""
    is_close = (abs(point.static.residuals) < _CLOSED_FORM_TOLERANCE).all()
    if point.is_solved or (kernel.numeric.has_closed_form and is_close):
        return ""
    return _describe_worst(kernel.numeric.static.labels, point.static, point.steady)


def has_undetermined_level(point: Point) -> np.ndarray:
    """Returns, for each variable, whether a unit root lets its steady state take any value.

    Those are the variables in the null space of the static Jacobian.
    """
    units = natural_units(point, are_logged=np.zeros(len(point.steady), bool))
    jacobians = point.static.jacobians * units.variables / units.static[:, None]
    _, singular_values, directions = np.linalg.svd(jacobians.sum(axis=0))
    null_space = directions[singular_values < 1e-12 * abs(jacobians).max()]
    return np.asarray((abs(null_space) > 1e-8).any(axis=0))


def _describe(label: Label, predicate: str) -> str:
    sentence = f"{label.title} {predicate}"
    return str(label.piece.error(sentence)) if label.piece else sentence


def _describe_worst(labels: list[Label], equations: Linearised, levels: Floats) -> str:
    misfits = equations.relative_residuals(levels)
    worst = int(np.where(np.isnan(misfits), np.inf, misfits).argmax())
    return _describe(labels[worst], f"has a residual of {equations.residuals[worst]:.4g}")


def _explain_roots(kernel: Kernel, options: Estimation, point: Point) -> str:
    """Gives Blanchard and Kahn's count of unstable roots against forward-looking variables."""
    from scipy.linalg import eigvals

    jacobians = point.dynamic.jacobians[:3]
    is_finite = np.isfinite(np.hstack([*jacobians, point.dynamic.shock_jacobian])).all(axis=1)
    if not is_finite.all():
        label = kernel.numeric.dynamic.labels[is_finite.argmin()]
        return f"no linear form at its steady state: {_describe(label, 'has no finite derivative')}"

    # The roots are the generalised eigenvalues of the system in the stacked lag and present.
    units = natural_units(point, kernel.are_logged)
    factors = np.where(kernel.are_logged, point.steady, 1) * units.variables
    lag, present, lead = jacobians * factors / units.dynamic[:, None]
    zero, identity = np.zeros_like(present), np.eye(len(present))
    left = np.block([[zero, identity], [-lag, -present]])
    right = np.block([[identity, zero], [zero, lead]])
    numerators, denominators = abs(eigvals(left, right, homogeneous_eigvals=True))
    if (np.maximum(numerators, denominators) < _SINGULAR).any():
        return (
            "no unique solution: an equation follows from the others, or a variable has no effect"
        )

    forward = int(lead.any(axis=0).sum())
    # Each variable with no lead adds an infinite root, which Dynare does not count.
    infinite = len(present) - forward
    unstable = int((numerators > options.stable_radius * denominators).sum()) - infinite
    count = (
        f"it has {counted(unstable, 'unstable root')} for "
        f"{counted(forward, 'forward-looking variable')}"
    )
    if unstable < forward:
        return f"no unique stable solution: {count}, so it is indeterminate"
    if unstable == forward:
        return (
            f"no unique stable solution: {count}, but the rank condition fails, or rounding hides "
            "on which side of the unit circle a root lies"
        )
    has_unit_root = (abs(numerators - denominators) < _NEAR_ONE * denominators).any()
    if has_unit_root and options.stable_radius < 1:
        return f"no stationary solution: {count}, counting a unit root. Use diffuse_filter"
    return f"no stable solution: {count}, so it is explosive"
