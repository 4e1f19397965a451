"""Models of public data sets, which the project may not ship. `folder` holds their CSV files."""

from pathlib import Path
from typing import Any

import numpy as np
import seqpost as sp
from exact_targets import Target, conjugate
from scipy import stats

# By importance sampling outside this project, to ±0.05.
FACTOR_TRUTH = {1: -1014.27, 2: -903.23, 3: -905.38}


def logit_data(problem: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Regressors signed by the outcome, and the prior's standard deviations."""
    name = {"pima": "pima532.csv", "sonar": "sonar.csv"}[problem]
    table = np.loadtxt(folder / name, delimiter=",", skiprows=1)
    X, sd = table[:, [1, 2, 5, 6]], np.full(5, 10.0)
    if problem == "sonar":
        X = 0.5 * (table[:, 1:] - table[:, 1:].mean(0)) / table[:, 1:].std(0)
        sd = np.array([20.0] + [5.0] * 60)
    return np.column_stack([np.ones(len(X)), X]) * (2 * table[:, :1] - 1), sd


def logit(signed: np.ndarray, sd: np.ndarray) -> sp.Model:
    return sp.Logit(signed, np.ones(len(signed)), [stats.norm(0, one) for one in sd])


def factor_prior(factors: int) -> dict[str, Any]:
    """B, by column, and then the diagonal of D."""
    laws = {
        f"b{i}{j}": stats.norm() if i > j else stats.halfnorm()
        for j in range(factors)
        for i in range(j, 6)
    }
    return laws | {f"d{i}": stats.invgamma(1.1, scale=0.05) for i in range(6)}


def factor_likelihood(folder: Path, factors: int) -> Any:
    """Rows are N(0, BB' + D). The function takes (n, parameters), in the prior's order."""
    y = np.loadtxt(folder / "exchange_rate_factors.csv", delimiter=",", skiprows=1)
    root = np.linalg.cholesky(y.T @ y)
    columns, rows = np.triu_indices(factors, m=6)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        B, total = np.zeros((6, factors, len(x))), 0.0
        B[rows, columns] = x[:, :-6].T
        # Cholesky and the solve are written out, with the particles on the last axis.
        L, solved = np.zeros((6, 6, len(x))), np.zeros((6, 6, len(x)))
        for i in range(6):
            for j in range(i + 1):
                rest = (B[i] * B[j]).sum(0) - (L[i, :j] * L[j, :j]).sum(0)
                L[i, j] = np.sqrt(rest + x[:, i - 6]) if i == j else rest / L[j, j]
            solved[i] = (root[i, :, None] - (L[i, :i, None] * solved[:i]).sum(0)) / L[i, i]
            total = total + len(y) * np.log(L[i, i])
        return -total - 0.5 * (solved**2).sum((0, 1)) - 0.5 * y.size * np.log(2 * np.pi)

    return log_likelihood


def black_box(prior: dict[str, Any], log_likelihood: Any) -> sp.Model:
    return sp.PythonModel(prior, 1, lambda p, *_: log_likelihood(np.array([p[n] for n in prior]).T))


def wide_regression(seed: int = 0, columns: int = 150, rows: int = 600) -> Target:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    y = X @ rng.normal(size=columns) + rng.normal(size=rows)
    return conjugate(X, y, sp.NormalGamma(np.zeros(columns), np.ones(columns), 3, 2))
