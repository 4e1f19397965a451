"""What each way of writing a model costs, for the autoregression of docs/add-a-model.md.

Times are the CPU seconds of all threads and compilers. A first fit includes building and compiling the
model, but not importing a library. PyTensor keeps its compiled code, so run this twice for PyMC's figure.
"""

import os
import re
import tempfile
from pathlib import Path

import harness
import jax
import numpy as np
import numpyro
import pymc as pm
import seqpost as sp
from scipy import stats

Y = sp.datasets.us_macro()["inflation"][-80:].to_numpy()
LAGS = np.append(4.0, Y[:-1])
PRIOR = {"c": stats.norm(0, 3), "rho": stats.uniform(-1, 2), "sigma": stats.lognorm(1, scale=2)}


def step_function() -> sp.Model:
    def step(p, previous, y):
        return stats.norm(p["c"] + p["rho"] * previous, p["sigma"]), y

    return sp.StepModel(PRIOR, Y, step, start=4.0)


def cu_file() -> sp.Model:
    page = (Path(__file__).parents[1] / "docs/add-a-model.md").read_text()
    path = Path(os.environ["SEQPOST_CACHE"], "ar1.cu")
    path.write_text(re.findall(r"(?ms)^```cpp\n(.*?)^```", page)[0])
    return sp.register_model("ar1", path, prior=PRIOR)(Y)


def python_function() -> sp.Model:
    def log_density(p, start, stop):
        mean = p["c"][:, None] + p["rho"][:, None] * LAGS[start:stop]
        return stats.norm.logpdf(Y[start:stop], mean, p["sigma"][:, None])

    return sp.PythonModel(PRIOR, len(Y), log_density)


def jax_function() -> sp.Model:
    norm = jax.scipy.stats.norm
    return sp.JaxModel(PRIOR, lambda p: norm.logpdf(Y, p["c"] + p["rho"] * LAGS, p["sigma"]))


def numpyro_model() -> sp.Model:
    dist = numpyro.distributions

    def model():
        c, rho = numpyro.sample("c", dist.Normal(0, 3)), numpyro.sample("rho", dist.Uniform(-1, 1))
        sigma = numpyro.sample("sigma", dist.LogNormal(np.log(2), 1))
        numpyro.sample("y", dist.Normal(c + rho * LAGS, sigma), obs=Y)

    return sp.from_numpyro(model)


def pymc_model() -> sp.Model:
    with pm.Model() as model:
        mean = pm.Normal("c", 0, 3) + pm.Uniform("rho", -1, 1) * LAGS
        pm.Normal("y", mean, pm.LogNormal("sigma", np.log(2), 1), observed=Y)
    return sp.from_pymc(model)


def measure(build) -> list[str]:
    started = harness.cpu_seconds()
    model = build()
    sp.sample(model, seed=0, threads=1)
    compiled = harness.cpu_seconds()
    fits = [sp.sample(model, seed=seed, threads=1) for seed in (1, 2, 3)]
    later = (harness.cpu_seconds() - compiled) / len(fits)
    return [build.__name__, f"{compiled - started:.2g}", f"{later:.2g}", str(fits[0].log_ml)]


if __name__ == "__main__":
    print(harness.hardware())
    routes = step_function, cu_file, python_function, jax_function, numpyro_model, pymc_model
    with tempfile.TemporaryDirectory() as os.environ["SEQPOST_CACHE"]:
        rows = [measure(build) for build in routes]
    harness.print_table(["", "first fit", "each later fit", "log ML"], rows)
