"""Fits a PyMC model with JAX on the card and with PyTensor on the host, and prints a row as JSON.

The model is a conjugate regression, whose log ML is known in closed form.
"""

import argparse
import json
import os
import time
from typing import Any

import numpy as np
import pymc as pm
import seqpost as sp
from scipy import stats

from .agreement import MOST_NSES, nses_apart

_TOLERANCE = 1e-8


def check_route(emulated: bool) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    rows, columns = (24, 2) if emulated else (300, 10)
    x = rng.normal(size=(rows, columns))
    y = x.sum(axis=1) + rng.normal(size=rows)
    with pm.Model() as written:
        sd = pm.math.sqrt(pm.InverseGamma("variance", 3, 2))
        pm.Normal("y", x @ pm.Normal("b", 0, sd, shape=columns), sd, observed=y)
    known = stats.multivariate_t.logpdf(y, shape=2 / 3 * (np.eye(rows) + x @ x.T), df=6)

    theta = rng.normal(size=(100, columns + 1))
    size = {"groups": 16, "particles": 16} if emulated else {}
    row: dict[str, Any] = {}
    densities, gaps = [], []
    for backend, device, column in (("jax", "cuda", "seconds"), ("pytensor", "cpu", "by PyTensor")):
        model = sp.from_pymc(written, backend=backend)
        densities.append(model.log_likelihood(theta, device=device))
        # The first fit compiles, and only the second is timed.
        sp.sample(model, seed=0, device=device, **size)
        started = time.perf_counter()
        log_ml = sp.sample(model, seed=1, device=device, **size).log_ml
        row[column] = time.perf_counter() - started
        gaps.append(nses_apart((log_ml.value, log_ml.nse), (known, 0)))

    error = float(abs(densities[0] / densities[1] - 1).max())
    faults = [] if error < _TOLERANCE else ["likelihood"]
    if max(gaps) > MOST_NSES:
        faults.append("log ML")
    # In a rehearsal JAX is on the CPU, where so small a model stays with PyTensor.
    os.environ.pop("SEQPOST_DEVICE", None)
    if sp.from_pymc(written).backend != ("pytensor" if emulated else "jax"):
        faults.append('"auto" chose the wrong backend')
    return row | {
        "largest error": error,
        "NSEs from the known log ML": max(gaps),
        "note": ", ".join(faults),
        "disagrees": bool(faults),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--emulated", action="store_true")
    print(json.dumps(check_route(parser.parse_args().emulated)))
