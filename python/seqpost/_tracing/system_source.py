"""Writes a state space's traced matrices as a system for csrc/include/seqpost/kalman.h."""

import dataclasses
from typing import Any

import numpy as np

from . import blocks
from .bodies import Body, Shared
from .nodes import ROW, Node, needs_of
from .source import GeneratedSource, constructor_lines, format_file, format_method

Matrices = dict[str, np.ndarray]

# The axes of each matrix, with m for the states and n for the series.
AXES = {
    "transition": "mm",
    "design": "nm",
    "state_cov": "mm",
    "obs_cov": "nn",
    "state_intercept": "m",
    "obs_intercept": "n",
}
START_AXES = {"the start's mean": "m", "the start's covariance": "mm"}
# The filter's covariance recursion reads these, and not the intercepts.
_IN_COVARIANCE_RECURSION = ("transition", "design", "state_cov", "obs_cov")
# A matrix is multiplied as a dense one if more than this share of its entries can be other than zero.
_DENSE_SHARE = 0.3
# So is every matrix of a system with at most this many states.
_MOST_STATES_ALWAYS_DENSE = 4
# Rotating the state pays if a dense transition reads at least this many states, and most of them.
_FEWEST_STATES_TO_ROTATE = 12


@dataclasses.dataclass(frozen=True)
class TracedSystem:
    """A state space's matrices, as arrays of expressions."""

    at_any_row: Matrices
    # These include the first state's mean and covariance, unless the start is stationary.
    at_first_row: Matrices
    is_stationary: bool


@dataclasses.dataclass(frozen=True)
class Form:
    """What the caller must know of the generated kernel."""

    # The size of its state, with any measurement errors that had to join it.
    states: int
    # Whether Chandrasekhar's recursions, which follow the changes in the covariance, are both valid
    # and cheaper than the usual ones. They also need data without gaps.
    follows_changes: bool
    # Whether the usual recursions are cheaper in the coordinates of rotated.h, which allow gaps.
    rotates: bool


def is_zero(value: Any, depth: int = 4) -> bool:
    """Says whether an expression is certainly zero, looking only so deep into sums and products."""
    if not isinstance(value, Node):
        return bool(value == 0)
    if depth == 0 or value.op not in ("*", "+", "-"):
        return False
    are_zero = (is_zero(arg, depth - 1) for arg in value.args)
    return any(are_zero) if value.op == "*" else all(are_zero)


def _move_errors_into_state(matrices: Matrices) -> Matrices:
    """Returns the same system, with the measurement errors as further states.

    The kernel takes one series at a time, which is right only if their errors are independent.
    """
    series, states = matrices["design"].shape
    error_cov = matrices["obs_cov"]
    widened = dict(matrices)
    for name, matrix in matrices.items():
        if "n" in (AXES | START_AXES)[name]:
            continue
        wider = np.zeros((states + series,) * matrix.ndim, matrix.dtype)
        wider[(slice(states),) * matrix.ndim] = matrix
        if name in ("state_cov", "the start's covariance"):
            wider[states:, states:] = error_cov
        widened[name] = wider
    widened["design"] = np.hstack([matrices["design"], np.eye(series).astype(error_cov.dtype)])
    widened["obs_cov"] = np.zeros_like(error_cov)
    return widened


def _write_array(body: Body, items: np.ndarray) -> str:
    """Computes these items into one flat array, and returns a pointer to it."""
    values = [0.0 if is_zero(item) else item for item in items.flat]
    # C++ has no empty arrays.
    return body.name(blocks.pack(np.array(values or [0.0], object)).block) + ".data()"


def _used_columns(nonzero: np.ndarray) -> int:
    """A dense matrix leaves out any columns of zeros at its end."""
    return int(np.flatnonzero(nonzero.any(axis=0)).max(initial=0)) + 1


def _is_dense(nonzero: np.ndarray) -> bool:
    is_small = nonzero.shape[1] <= _MOST_STATES_ALWAYS_DENSE
    return is_small or bool(nonzero[:, : _used_columns(nonzero)].mean() > _DENSE_SHARE)


def _write_matrix(body: Body, items: np.ndarray, nonzero: np.ndarray) -> tuple[str, str]:
    """Computes a matrix in dense or sparse form, and returns its C++ type and its initialiser."""
    states = items.shape[1]
    used = _used_columns(nonzero)
    if _is_dense(nonzero):
        entries = _write_array(body, items[:, :used])
        return f"sp::kalman::Dense<T, {states}, {used}>", f"{{{entries}}}"
    row_starts = body.shared.start_of(np.append(0, nonzero.sum(axis=1).cumsum()))
    columns = body.shared.start_of(np.append(np.nonzero(nonzero)[1], 0))
    entries = _write_array(body, items[nonzero])
    initialiser = f"{{{entries}, k.data() + {row_starts}, k.data() + {columns}}}"
    return f"sp::kalman::Sparse<T, {states}>", initialiser


def _at_method(body: Body, matrices: Matrices, nonzero: Matrices) -> list[str]:
    """Writes the method that hands the matrices at a row to the filter."""
    transition_type, transition = _write_matrix(body, matrices["transition"], nonzero["transition"])
    design_type, design = _write_matrix(body, matrices["design"], nonzero["design"])
    members = [
        transition,
        design,
        _write_array(body, matrices["state_cov"]),
        _write_array(body, matrices["state_intercept"]),
        _write_array(body, np.diagonal(matrices["obs_cov"])),
        _write_array(body, matrices["obs_intercept"]),
    ]
    states = len(matrices["transition"])
    kind = f"sp::kalman::Matrices<T, {states}, {transition_type}, {design_type}>"
    return format_method(
        "template <class Use>\n  SP_FN void at([[maybe_unused]] const sp::Row<T>& row, Use use) const",
        [*body.text(), f"use({kind}{{{', '.join(members)}}});"],
    )


def _begin_method(
    body: Body, first: Matrices, is_stationary: bool, is_diffuse: np.ndarray
) -> list[str]:
    """Writes the method that gives the filter the first state's distribution."""
    states = len(first["transition"])
    last_lines = []
    if is_stationary:
        # The routine turns these two into the stationary mean and covariance, in place.
        mean, covariance = first["state_intercept"], first["state_cov"]
        transition = _write_array(body, first["transition"])
        last_lines.append(f"sp::kalman::stationary<{states}>({transition}, mean, covariance);")
    else:
        mean, covariance = (first[name].copy() for name in START_AXES)
        # The diffuse variances are the last constants, so that the smoother can rescale them.
        for from_end, state in enumerate(np.flatnonzero(is_diffuse)[::-1], 1):
            covariance[state, :] = 0
            covariance[:, state] = 0
            last_lines.append(
                f"sp::set(diffuse[{state * (states + 1)}], k[k.size() - {from_end}]);"
            )
    copies = [
        f"sp::kalman::assign({target}, {items.size}, {_write_array(body, items)});"
        for target, items in (("mean", mean), ("covariance", covariance))
    ]
    head = "SP_LARGE_FN void begin(T* mean, T* covariance, [[maybe_unused]] T* diffuse) const"
    return format_method(head, [*body.text(), *copies, *last_lines], inline=False)


def _are_fixed(matrices: Matrices, names: tuple[str, ...]) -> bool:
    """Says whether these matrices are the same at every row."""
    return not any(needs_of(item) & ROW for name in names for item in matrices[name].flat)


def _suits_rotation(matrices: Matrices, nonzero: Matrices) -> bool:
    """Says whether the state's law is the same at every row, and its transition large and dense."""
    used, states = _used_columns(nonzero["transition"]), len(matrices["transition"])
    is_large = used >= max(_FEWEST_STATES_TO_ROTATE, 0.75 * states)
    are_fixed = _are_fixed(matrices, (*_IN_COVARIANCE_RECURSION, "state_intercept"))
    return is_large and are_fixed and _is_dense(nonzero["transition"])


def _suits_chandrasekhar(matrices: Matrices, nonzero: Matrices) -> bool:
    """Says whether the matrices are the same at every row, and those recursions would be cheaper."""
    if not _are_fixed(matrices, _IN_COVARIANCE_RECURSION):
        return False
    series, states = matrices["design"].shape
    transition_entries = int(nonzero["transition"].sum())
    its_products = series * (3 * series * states + transition_entries)
    usual_products = states * (transition_entries + series * states)
    return its_products < usual_products


def write_traced_system(
    system: TracedSystem,
    nonzero: Matrices,
    is_diffuse: np.ndarray,
    names: tuple[str, ...],
    most_lines: int,
) -> tuple[GeneratedSource, Form]:
    """Returns a system's .cu file and its form. `nonzero` marks the entries that may not be zero."""
    matrices, first = system.at_any_row, system.at_first_row
    has_correlated_errors = np.triu(nonzero["obs_cov"] | nonzero["obs_cov"].T, 1).any()
    if has_correlated_errors:
        matrices, first, nonzero = map(_move_errors_into_state, (matrices, first, nonzero))

    shared = Shared(most_lines, for_team=True)
    setup = Body(shared)
    at_row, at_start = Body(shared, setup), Body(shared)
    methods = _at_method(at_row, matrices, nonzero)
    methods += _begin_method(at_start, first, system.is_stationary, is_diffuse)
    series, states = matrices["design"].shape
    held = sum(setup.array_members.values()) + sum(at_row.arrays.values())
    passing = sum(setup.arrays.values()) + sum(at_start.arrays.values())
    lines = [
        f"  static constexpr int states = {states}, series = {series};",
        f"  static constexpr int held = {held}, passing = {passing};",
        "  static constexpr bool has_exact_zeros = true;",
        *constructor_lines(setup),
        *methods,
    ]

    recursion = "diffuse" if is_diffuse.any() else "plain"
    variants = {
        "traced": f"Traced<T>, sp::kalman::{recursion}",
        "recorded": f"Traced<T>, sp::kalman::{recursion}, true",
        "changes": "Traced<T>, sp::kalman::chandrasekhar",
    }
    exports = [
        f"SEQPOST_MODEL({entry}, sp::kalman::Filter<T, {arguments}>)"
        for entry, arguments in variants.items()
    ]
    exports.append("SEQPOST_MODEL(rotated, sp::kalman::RotatingFilter<T, Traced<T>>)")
    constants = np.append(shared.constants(), np.ones(is_diffuse.sum()))
    source = GeneratedSource(format_file(lines, names, "rotated", exports), constants)
    return source, Form(
        states,
        follows_changes=system.is_stationary and _suits_chandrasekhar(matrices, nonzero),
        rotates=system.is_stationary and _suits_rotation(matrices, nonzero),
    )
