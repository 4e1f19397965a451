"""Traces a state space's matrices, and writes them as a system for the Kalman kernel."""

import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from . import blocks
from .arrays import Traced, as_items
from .bodies import Body, Shared
from .nodes import PARAMETER, PARTICLE, ROW, Node, TooLong, allowance, needs_of
from .source import Written, constructor, file_of, method
from .standins import Swapper
from .trace import Named, over_branches

# The axes of each matrix, as states and series.
AXES = {
    "transition": "mm",
    "design": "nm",
    "state_cov": "mm",
    "obs_cov": "nn",
    "state_intercept": "m",
    "obs_intercept": "n",
}
_START = {"the start's mean": "m", "the start's covariance": "mm"}
_MOST_OPERATIONS, _MOST_LINES = 200_000, {False: 1500, True: 12_000}
# A matrix with a larger share of entries that are not zero is multiplied whole.
_DENSE = 0.3
Matrices = dict[str, np.ndarray]


def _stacked(value: Any, count: int, kind: type) -> np.ndarray:
    """Nested lists may mix numbers with parameters."""
    if not isinstance(value, list | tuple):
        return as_items(value) if kind is object else np.asarray(value, float)
    parts = [_stacked(part, count, kind) for part in value]
    parts = [
        part if part.shape[:1] == (count,) else np.broadcast_to(part, (count, *part.shape))
        for part in parts
    ]
    return np.stack(parts, axis=1)


@dataclasses.dataclass
class System:
    """`exog` names the regressors, if there are any. `states` is found at the first call."""

    function: Callable[..., Any]
    start: str | Callable[..., Any]
    series: int
    exog: tuple[str, ...] | None
    states: int = 0

    def _shaped(self, name: str, value: Any, count: int, kind: type) -> np.ndarray:
        """With a first axis for the particles, which may have length one."""
        try:
            array = _stacked(value, count, kind)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from None
        has_particles = array.shape[:1] == (count,)
        own = array.shape[has_particles:]
        self.states = self.states or (own[0] if own else 1)
        shape = tuple({"m": self.states, "n": self.series}[axis] for axis in (AXES | _START)[name])
        if kind is float and [n for n in own if n != 1] != [n for n in shape if n != 1]:
            raise InputError(
                f"{name} has shape {own}{' for each particle' * has_particles}, but it must be {shape}, for "
                f"{self.states} state{'s' * (self.states > 1)} and {self.series} series. What "
                "depends on p has the particles first"
            )
        return array.reshape(-1, *shape)

    def matrices(
        self, function: Callable[..., Any], p: Any, x: Any, count: int, kind: type = float
    ) -> Matrices:
        found = function(p) if self.exog is None else function(p, x)
        if not isinstance(found, Mapping) or not {*list(AXES)[:3]} <= found.keys() <= AXES.keys():
            has = f", not {', '.join(map(str, found))}" if isinstance(found, Mapping) else ""
            raise InputError(
                "system must return a dict of transition, design, state_cov and any of obs_cov, "
                f"state_intercept and obs_intercept{has}"
            )
        given = {
            name: self._shaped(name, found[name], count, kind)
            for name in AXES
            if found.get(name) is not None
        }
        sizes = {"m": self.states, "n": self.series}
        return {
            name: given.get(name, np.zeros((1, *map(sizes.__getitem__, axes)), kind))
            for name, axes in AXES.items()
        }

    def first_state(
        self, function: Callable[..., Any], p: Any, count: int, kind: type = float
    ) -> Matrices:
        found = function(p)
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise InputError("start must return a pair: the first state's mean, and its covariance")
        return {
            name: self._shaped(name, value, count, kind)
            for name, value in zip(_START, found, strict=True)
        }


@dataclasses.dataclass(frozen=True)
class Form:
    """`states` counts any measurement errors that had to join them."""

    states: int
    follows_changes: bool


def _is_zero(value: Any, depth: int = 4) -> bool:
    if not isinstance(value, Node):
        return bool(value == 0)
    join = {"*": any, "+": all, "-": all}.get(value.op)
    return bool(depth and join and join(_is_zero(arg, depth - 1) for arg in value.args))


def _traced(
    system: System, named: Named, count: int, first_row: Floats, loops: bool
) -> tuple[Matrices, Matrices]:
    """The matrices at any row, and those at the first with the start."""
    blocks.looping.set(loops)
    allowance.set([_MOST_OPERATIONS])
    swap, skipped = Swapper(), 2 * system.series
    parameters = blocks.Block(count, needs=PARAMETER | PARTICLE, name="p").elements((count,))
    row = blocks.Block(len(first_row), needs=ROW, name="row").elements((len(first_row),))

    def at(x: np.ndarray) -> Matrices:
        p = named([Traced([node]) for node in parameters])
        found = system.matrices(
            swap(system.function), p, Traced(x[skipped:].copy(), system.exog or ()), 1, object
        )
        return {name: matrix[0] for name, matrix in found.items()}

    first = at(first_row)
    parts = over_branches(
        lambda: [[*matrix.flat] for matrix in at(row).values()], [], itertools.count(1)
    )
    anywhere = {
        name: np.array(part, object).reshape(first[name].shape)
        for name, part in zip(AXES, parts, strict=True)
    }
    if callable(system.start):
        law = system.first_state(
            swap(system.start), named([Traced([node]) for node in parameters]), 1, object
        )
        first |= {name: matrix[0] for name, matrix in law.items()}
    return anywhere, first


def _with_errors(found: Matrices) -> Matrices:
    """Correlated measurement errors join the state, since the kernel takes one series at a time."""
    count, side = found["design"].shape

    def widened(matrix: np.ndarray, corner: Any = 0) -> np.ndarray:
        whole = np.zeros((side + count,) * matrix.ndim, matrix.dtype)
        whole[(slice(side),) * matrix.ndim], whole[(slice(side, None),) * matrix.ndim] = (
            matrix,
            corner,
        )
        return whole

    errors = found["obs_cov"]
    wider = {
        name: widened(matrix, errors if "cov" in name else 0)
        for name, matrix in found.items()
        if set((AXES | _START)[name]) == {"m"}
    }
    return (
        found
        | wider
        | {
            "design": np.hstack([found["design"], np.eye(count).astype(errors.dtype)]),
            "obs_cov": np.zeros_like(errors),
        }
    )


def _array(body: Body, items: np.ndarray) -> str:
    return body.name(
        blocks.packed(
            np.array([0.0 if _is_zero(item) else item for item in items.flat] or [0.0], object)
        ).block
    )


def _matrix(body: Body, items: np.ndarray, pattern: np.ndarray) -> tuple[str, str]:
    """Its type in csrc/include/seqpost/kalman.h, and its members."""
    side = items.shape[1]
    used = int(np.flatnonzero(pattern.any(axis=0)).max(initial=0)) + 1
    if side <= 4 or pattern[:, :used].mean() > _DENSE:
        return f"sp::kalman::Dense<T, {side}, {used}>", f"{{{_array(body, items[:, :used])}}}"
    tables = np.append(0, pattern.sum(axis=1).cumsum()), np.append(np.nonzero(pattern)[1], 0)
    starts = "".join(f", k.data() + {body.shared.start_of(table)}" for table in tables)
    return f"sp::kalman::Sparse<T, {side}>", f"{{{_array(body, items[pattern])}{starts}}}"


def _begin(system: System, body: Body, first: Matrices, is_diffuse: np.ndarray) -> list[str]:
    side, lines = len(first["transition"]), list[str]()
    if system.start == "stationary":
        mean, covariance = first["state_intercept"], first["state_cov"]
        lines = [
            f"sp::kalman::stationary<{side}>({_array(body, first['transition'])}, mean, covariance);"
        ]
    else:
        mean, covariance = (first[name].copy() for name in _START)
        # The last constants are the diffuse variances, which the smoother may rescale.
        for last, i in enumerate(np.flatnonzero(is_diffuse)[::-1], 1):
            covariance[i], covariance[:, i] = 0, 0
            lines.append(f"diffuse[{i * (side + 1)}] = k[k.size() - {last}];")
    copies = [
        f"sp::kalman::assign({to}, {items.size}, {_array(body, items)});"
        for to, items in {"mean": mean, "covariance": covariance}.items()
    ]
    return [*body.text(), *copies, *lines]


def _source(
    system: System,
    traced: tuple[Matrices, Matrices],
    patterns: Matrices,
    is_diffuse: np.ndarray,
    names: tuple[str, ...],
    loops: bool,
) -> tuple[Written, Form]:
    found, first = traced
    if system.start == "diffuse":
        first = first | {
            name: np.zeros((system.states,) * len(axes), object) for name, axes in _START.items()
        }
    if np.triu(patterns["obs_cov"] | patterns["obs_cov"].T, 1).any():
        found, first, patterns = map(_with_errors, (found, first, patterns))
    setup = Body(shared := Shared(_MOST_LINES[loops]))
    body, (count, side) = Body(shared, setup), found["design"].shape
    kinds, members = zip(
        *(_matrix(body, found[name], patterns[name]) for name in ("transition", "design")),
        strict=True,
    )
    arrays = [
        _array(body, items)
        for items in (
            found["state_cov"],
            found["state_intercept"],
            np.diagonal(found["obs_cov"]),
            found["obs_intercept"],
        )
    ]
    use = f"use(sp::kalman::Matrices<T, {side}, {', '.join(kinds)}>{{{', '.join([*members, *arrays])}}});"
    begin = _begin(system, Body(shared), first, is_diffuse)
    is_fixed = not any(needs_of(item) & ROW for name in list(AXES)[:4] for item in found[name].flat)
    text = [
        f"  static constexpr int states = {side}, series = {count};",
        "  static constexpr bool has_exact_zeros = true;",
        *constructor(setup),
        *method(
            "template <class Use>\n  SP_FN void at([[maybe_unused]] const sp::Row<T>& row, Use use) const",
            [*body.text(), use],
        ),
        *method(
            "SP_LARGE_FN void begin(T* mean, T* covariance, [[maybe_unused]] T* diffuse) const",
            begin,
            False,
        ),
    ]
    recursion = "diffuse" if is_diffuse.any() else "plain"
    exports = {"traced": recursion, "recorded": f"{recursion}, true", "changes": "chandrasekhar"}
    last = [
        f"SEQPOST_MODEL({entry}, sp::kalman::Filter<T, Traced<T>, sp::kalman::{how}>)"
        for entry, how in exports.items()
    ]
    moves = int(patterns["transition"].sum())
    is_cheaper = count * (3 * count * side + moves) < side * (moves + count * side)
    written = Written(
        file_of(text, names, "kalman", last),
        np.concatenate([*shared.tables, np.ones(is_diffuse.sum())]),
    )
    return written, Form(side, system.start == "stationary" and is_fixed and is_cheaper)


def written(
    system: System, named: Named, names: tuple[str, ...], first_row: Floats, is_diffuse: np.ndarray
) -> tuple[Written, Form]:
    """Unrolled where that is short. Only an unrolled trace shows which entries are always zero."""

    def trace(loops: bool) -> tuple[Matrices, Matrices]:
        return contextvars.copy_context().run(_traced, system, named, len(names), first_row, loops)

    patterns = None
    with contextlib.suppress(TooLong):
        unrolled = trace(False)
        patterns = {
            name: ~np.vectorize(_is_zero, [bool])(matrix) for name, matrix in unrolled[0].items()
        }
        return _source(system, unrolled, patterns, is_diffuse, names, False)
    looped = trace(True)
    patterns = patterns or {name: np.ones(matrix.shape, bool) for name, matrix in looped[0].items()}
    return _source(system, looped, patterns, is_diffuse, names, True)
