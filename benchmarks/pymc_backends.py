"""Whole fits of PyMC models on a CPU, with PyTensor and with JAX evaluating them.

Times are the CPU seconds of all threads and compilers. Each first fit has a new process, and includes
`from_pymc` and the import of JAX, but not that of PyMC. It is made twice: with PyTensor's cache of
compiled code empty, and then with what that run left there.
"""

import argparse
import functools
import os
import tempfile
from pathlib import Path

import harness
import large_models
import numpy as np
import pymc as pm
import seqpost as sp
from scipy import special


def regression(rng: np.random.Generator, folder: Path, rows: int = 200) -> None:
    x = rng.normal(size=(rows, 4))
    y = x @ rng.normal(size=4) + rng.normal(size=rows)
    pm.Normal("y", x @ pm.Normal("b", 0, 3, shape=4), pm.HalfNormal("sigma", 2), observed=y)


def long_regression(rng: np.random.Generator, folder: Path) -> None:
    regression(rng, folder, 2000)


def logit(rng: np.random.Generator, folder: Path) -> None:
    x = rng.normal(size=(2000, 8))
    y = rng.binomial(1, special.expit(x @ rng.normal(0, 0.5, size=8)))
    pm.Bernoulli("y", logit_p=x @ pm.Normal("b", 0, 2.5, shape=8), observed=y)


def eight_schools(rng: np.random.Generator, folder: Path) -> None:
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    sd = np.array([15, 10, 16, 11, 9, 11, 10, 18])
    pm.Normal("y", theta, sd, observed=[28, 8, -3, 7, -1, 1, 18, 12])


def radon(rng: np.random.Generator, folder: Path) -> None:
    y, x = large_models.radon_data(folder, "radon_mn")
    b, county = pm.Normal("b", 0, 10, shape=3), x[:, 0].astype(int)
    u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=int(county.max()) + 1)
    pm.Normal("y", b[0] + x[:, 1:] @ b[1:] + u[county], pm.HalfNormal("sigma"), observed=y)


def mixture(rng: np.random.Generator, folder: Path) -> None:
    y = rng.normal(np.where(rng.random(300) < 0.4, -2, 2), 1)
    means, sds = pm.Normal("means", [-2, 2], 1), pm.LogNormal("sds", 0, 0.5, shape=2)
    pm.NormalMixture("y", pm.Dirichlet("shares", [2.0, 2.0]), means, sds, observed=y)


def gaussian_process(rng: np.random.Generator, folder: Path) -> None:
    x = np.linspace(0, 10, 30)
    y = np.sin(x) + rng.normal(0, 0.3, size=30)
    kernel = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2))
    process = pm.gp.Marginal(cov_func=kernel)
    process.marginal_likelihood("y", x[:, None], y, sigma=pm.LogNormal("sigma", -1, 0.5))


MODELS = {
    build.__name__: build
    for build in (
        eight_schools,
        gaussian_process,
        regression,
        mixture,
        radon,
        long_regression,
        logit,
    )
}


def time_fits(name: str, backend: str, folder: Path, count: int) -> tuple[list[float], str]:
    """Returns the seconds of each fit, and the first one's log ML."""
    with pm.Model() as written:
        MODELS[name](np.random.default_rng(0), folder)
    clock, estimates = [harness.cpu_seconds()], []
    model = sp.from_pymc(written, backend=backend)
    for seed in range(count):
        estimates.append(sp.sample(model, seed=seed, threads=1, device="cpu").log_ml)
        clock.append(harness.cpu_seconds())
    return np.diff(clock).tolist(), str(estimates[0])


def row_of(name: str, backend: str, folder: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        cold, _ = harness.in_own_process(time_fits, name, backend, folder, 1)
        warm, log_ml = harness.in_own_process(time_fits, name, backend, folder, 2)
    return [name, backend, *(f"{seconds:.1f}" for seconds in cold + warm), log_ml]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of radon_mn.csv")
    given = parser.parse_args()
    print(harness.hardware())
    rows = [
        harness.remembered(
            f"pymc_backends/{name}-{backend}", functools.partial(row_of, name, backend, given.data)
        )
        for name in given.models
        for backend in ("pytensor", "jax")
    ]
    header = ["model", "backend", "first fit, empty cache", "first fit", "second fit", "log ML"]
    harness.print_table(header, rows)
