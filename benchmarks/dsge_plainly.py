"""Blanchard and Kahn's test by SciPy's QZ, on Jacobians from NumPy's evaluation of the file's own text."""

import re
from typing import Any

import numpy as np
import seqpost as sp
from scipy import linalg


def jacobians(model: sp.DSGE, values: dict[str, np.ndarray]) -> np.ndarray:
    """Of a linear model: (draws, lag or now or lead, equations, variables). A lagged shock is left out."""
    file = model._inner.file
    names, shocks = file.variables, file.shocks
    units = np.eye(3 * len(names) + 1)[:, :, None]
    scope: dict[str, Any] = (
        file.parameters
        | values
        | {"at": lambda name, shift: units[(shift + 1) * len(names) + names.index(name)]}
    )
    rows = []
    for piece in file.equations:
        left, right = " ".join(re.sub(r"\[.*?\]", "", piece.text).replace("^", "**").split()).split(
            "="
        )
        if left.startswith("#"):
            scope[left[1:].strip()] = eval(right, scope)
            continue
        text = re.sub(rf"\b({'|'.join(shocks)})\b(\(-1\))?", "0", f"{left} - ({right})")
        text = re.sub(
            rf"\b({'|'.join(names)})\b(?:\(([-+]1)\))?",
            lambda m: f"at({m[1]!r}, {m[2] or 0})",
            text,
        )
        residuals = eval(text, scope) + 0 * next(iter(values.values()))
        rows.append(residuals[:-1] - residuals[-1])
    return np.reshape(rows, (len(names), 3, len(names), -1)).transpose(3, 1, 0, 2)


def verdicts_by_qz(model: sp.DSGE, count: int) -> tuple[np.ndarray, ...]:
    """Ours, QZ's, and the nearest root's distance from the circle that divides stable from unstable.

    A third of the draws are the prior's, a third have a root near one, and a third a policy near passive.
    """
    rng, draws = np.random.default_rng(0), model.prior_draws(count, seed=0)
    kind, near = (
        np.arange(count) % 3,
        1 + rng.choice([-1, 1], count) * 10 ** rng.uniform(-8, -2, count),
    )
    response = "psi1" if "psi1" in draws else "r_pi"
    draws["rho_g"] = np.where(kind == 1, near, draws["rho_g"])
    draws[response] = np.where(kind == 2, near * rng.choice([0.97, 1], count), draws[response])
    inner = model._inner
    radius = inner.estimation.stable_radius
    expected, distance = np.empty(count, bool), np.empty(count)
    for i, (lag, now, lead) in enumerate(
        jacobians(model, {name: column.to_numpy() for name, column in draws.items()})
    ):
        zero, one = 0 * now, np.eye(len(now))
        pencil = np.block([[zero, one], [-lag, -now]]), np.block([[one, zero], [zero, lead]])
        _, _, top, bottom, _, z = linalg.ordqz(*pencil, sort=lambda a, b: abs(a) < radius * abs(b))
        is_stable = abs(top) < radius * abs(bottom)
        expected[i] = (
            is_stable.sum() == len(now) and np.linalg.cond(z[: len(now), : len(now)]) < 1e12
        )
        distance[i] = (
            abs(abs(top) - radius * abs(bottom)) / np.maximum(abs(top), abs(bottom))
        ).min()
    return inner.solve(draws.to_numpy().T).verdicts == 0, expected, distance
