"""A DCC and a VAR as their papers write them, sharing no code with seqpost, and data to try them on."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special


def dcc_densities(y: Any, p: dict[str, Any], xp: Any = np) -> Any:
    """A step's log density, from the variances and Q, and those that follow. `xp` is NumPy or JAX's."""
    count, lgamma = y.shape[1], p.get("lgamma", special.gammaln)
    e, a, b, g, gamma = y - p["mu"], p["a"], p["b"], p.get("g", 0), p.get("gamma", 0)
    r = xp.clip(p["R"], -1, 1)
    falls = (r * (np.pi - xp.arccos(r)) + xp.sqrt(1 - r * r)) / (2 * np.pi)

    def step(state: Any, e: Any) -> Any:
        h, q = state
        z, sd = e / xp.sqrt(h), xp.sqrt(xp.diag(q))
        root = xp.linalg.cholesky(q)
        distance = (p.get("solve", np.linalg.solve)(root, z * sd) ** 2).sum()
        density = -xp.log(xp.diag(root) / sd * xp.sqrt(h)).sum()
        if (nu := p.get("nu")) is None:
            density -= 0.5 * (distance + count * np.log(2 * np.pi))
        else:
            density += (
                lgamma((nu + count) / 2) - lgamma(nu / 2) - count / 2 * xp.log(np.pi * (nu - 2))
            )
            density -= (nu + count) / 2 * xp.log1p(distance / (nu - 2))
        q = (1 - a - b) * r + a * xp.outer(z, z) + b * q
        if "g" in p:
            q += g * (xp.outer(xp.minimum(z, 0), xp.minimum(z, 0)) - falls)
        return (p["omega"] + (p["alpha"] + gamma * (e < 0)) * e**2 + p["beta"] * h, q), density

    return step, (p["omega"] + (p["alpha"] + gamma / 2 + p["beta"]) * (e**2).mean(axis=0), r), e


def simulated_dcc(series: int, days: int, seed: int) -> pd.DataFrame:
    """Daily log returns, with Student-t errors of 8 degrees of freedom."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.4, 0.8, series)
    r = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    h, q, rows = np.full(series, 1e-4), r, []
    for _ in range(days):
        z = (
            np.linalg.cholesky(q)
            @ rng.normal(size=series)
            / np.sqrt(np.diag(q) * rng.chisquare(8) / 6)
        )
        rows.append(z * np.sqrt(h))
        h, q = 3e-6 + 0.07 * rows[-1] ** 2 + 0.9 * h, 0.04 * r + 0.03 * np.outer(z, z) + 0.93 * q
    return pd.DataFrame(
        rows, pd.bdate_range("2010-01-04", periods=days), [f"s{i}" for i in range(series)]
    )


def simulated_var(series: int, rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    slopes = 0.7 * np.eye(series) + rng.normal(0, 0.2 / np.sqrt(series), (series, series))
    root, y = np.eye(series) + np.tril(rng.normal(0, 0.4, (series, series)), -1), [np.zeros(series)]
    for _ in range(rows):
        y.append(0.5 + slopes @ y[-1] + root @ rng.normal(size=series))
    return pd.DataFrame(
        y[1:], pd.date_range("1960", periods=rows, freq="QS"), [f"y{i}" for i in range(series)]
    )


def var_posterior(
    y: np.ndarray, x: np.ndarray, mean: np.ndarray, omega: np.ndarray, psi: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """By normal equations: log ML, the coefficients' mean and row covariance, and the scale matrix."""
    (size, count), dof = y.shape, y.shape[1] + 2
    precision = x.T @ x + np.diag(1 / omega)
    b = np.linalg.solve(precision, x.T @ y + mean / omega[:, None])
    scale = (
        np.diag(psi) + (y - x @ b).T @ (y - x @ b) + (b - mean).T @ ((b - mean) / omega[:, None])
    )
    log_ml = special.multigammaln((size + dof) / 2, count) - special.multigammaln(dof / 2, count)
    log_ml -= (
        count / 2 * (size * np.log(np.pi) + np.log(omega).sum() + np.linalg.slogdet(precision)[1])
    )
    log_ml += dof / 2 * np.log(psi).sum() - (size + dof) / 2 * np.linalg.slogdet(scale)[1]
    return float(log_ml), b, np.linalg.inv(precision), scale
