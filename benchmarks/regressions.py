"""Regressions that are easy to maximise and hard to temper, and the regression kernel's rate.

--data is a folder with diamonds.csv.gz and radiata_pine.csv.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import seqpost as sp
from problems import wide_regression
from scipy import special, stats

Known = tuple[sp.Model, float]


def conjugate(X: np.ndarray, y: np.ndarray, precision: float, shape: float) -> Known:
    """From the normal equations, which stay accurate however vague the prior is."""
    gram = X.T @ X + precision * np.eye(X.shape[1])
    b, after = np.linalg.solve(gram, X.T @ y), shape + len(y) / 2
    rate = shape + (((y - X @ b) ** 2).sum() + precision * b @ b) / 2
    volume = np.linalg.slogdet(gram / precision)[1] + len(y) * np.log(2 * np.pi)
    gammas = special.gammaln(after) - special.gammaln(shape)
    log_ml = gammas + shape * np.log(shape) - after * np.log(rate) - volume / 2
    return sp.LinearRegression(X, y, sp.NormalGamma(0, precision, shape, shape)), log_ml


def diamonds(folder: Path, seed: int) -> Known:
    """The value is from importance sampling outside this project."""
    d = pd.read_csv(folder / "diamonds.csv.gz")
    y, X = d.pop("log_price"), (d - d.mean()).assign(one=1.0)
    prior = dict.fromkeys(d, stats.norm()) | {
        "one": stats.t(3, 8, 10),
        "sigma2": stats.lognorm(3, scale=0.02),
    }
    return sp.LinearRegression(X, y, prior), 3193.975


def vague(folder: Path, seed: int, rows: int = 42, shape: float = 0.001) -> Known:
    d = pd.read_csv(folder / "radiata_pine.csv").sample(rows, random_state=seed)
    X = np.column_stack([np.ones(rows), d["x"] - d["x"].mean()])
    return conjugate(X, d["y"].to_numpy(float), 1e-6, shape)


def factor(folder: Path, seed: int) -> Known:
    rng = np.random.default_rng(seed)
    X = np.eye(200)[rng.permutation(2000) % 200]
    return conjugate(X, X @ rng.normal(size=200) + rng.normal(size=2000), 1.0, 2.0)


CASES: dict[str, Callable[[Path, int], Known]] = {
    "diamonds": diamonds,
    "vague prior": vague,
    "vague prior, 2 to 5 rows": lambda folder, seed: vague(folder, seed, 2 + seed % 4, 0.01),
    "150 coefficients": lambda folder, seed: wide_regression(seed)[:2],
    "a factor of 200 levels": factor,
}


def run(folder: Path, name: str, seed: int, nse: float | None) -> list[float]:
    model, truth = CASES[name](folder, seed)
    fit, seconds = harness.timed(lambda: sp.sample(model, seed=seed, nse=nse))
    return [fit.log_ml.value - truth, fit.log_ml.nse, seconds, bool(fit.warnings)]


def table(folder: Path, names: list[str], seeds: range, nse: float | None) -> None:
    rows = []
    for name in names:
        errors, nses, seconds, warned = np.transpose(
            [
                harness.remembered(
                    f"regressions/{name}/{seed}", functools.partial(run, folder, name, seed, nse)
                )
                for seed in seeds
            ]
        )
        figures = [abs(errors).max(), abs(errors / nses).max(), nses.max(), np.median(seconds)]
        rows.append([name, len(seeds), *(f"{v:.2g}" for v in figures), int(warned.sum())])
    header = ["", "seeds", "largest error", "in NSEs", "largest NSE", "seconds", "warned"]
    harness.print_table(header, rows)


def hard(folder: Path) -> None:
    table(folder, list(CASES)[:3], range(4000, 4020), None)


def times(folder: Path) -> None:
    table(folder, ["diamonds", *list(CASES)[3:]], range(1, 4), 0.01)


def kernel(folder: Path) -> None:
    """Only the index's multiply-adds are counted, though the time includes the link's."""
    harness.pin_to_one_core()
    rng, rate, rows = np.random.default_rng(0), harness.fma_rate(), []
    for kind in (sp.LinearRegression, sp.Logit, sp.Probit):
        for columns in (10, 50, 150):
            model = kind(rng.normal(size=(2000, columns)), rng.integers(0, 2, 2000))
            theta = 0.1 * rng.normal(size=(8192, len(model.parameter_names)))
            work = functools.partial(model.log_likelihood, theta, threads=1, precision="double")
            seconds = harness.race({"own": work}, 5)["own"]
            rows.append([kind.__name__, columns, f"{8192 * 2000 * columns / seconds / rate:.0%}"])
    harness.print_table(["in double", "columns", "share of the core's FMA rate"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, hard, times, kernel)
