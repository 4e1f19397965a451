"""Models with many parameters: times, memory, coverage, the cost of gradients, and NUTS as a peer.

--data is a folder with radon_mn.csv, radon_all.csv and pines.csv. Compile times are left out.
"""

import concurrent.futures
import functools
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import large_models as known
import numpy as np
import seqpost as sp
from bridge import bridge
from scipy import stats


def radon_in_pymc(folder: Path, name: str) -> known.Known:
    import pymc as pm

    y, x = known.radon_data(folder, name)
    with pm.Model() as model:
        b, u = (
            pm.Normal("b", 0, 10, shape=3),
            pm.Normal("u", 0, pm.HalfNormal("tau"), shape=int(x[:, 0].max()) + 1),
        )
        pm.Normal(
            "y",
            b[0] + x[:, 1:] @ b[1:] + u[x[:, 0].astype(int)],
            pm.HalfNormal("sigma"),
            observed=y,
        )
    return sp.from_pymc(model), known.RADON[name]


def problems(folder: Path) -> dict[str, Callable[[], known.Known]]:
    later = functools.partial
    return {
        "radon_mn": later(known.radon, folder, "radon_mn"),
        "radon_all": later(known.radon, folder, "radon_all"),
        "radon_mn, from PyMC": later(radon_in_pymc, folder, "radon_mn"),
        "radon_all, from PyMC": later(radon_in_pymc, folder, "radon_all"),
        "intercepts": known.intercepts,
        "crossed": known.crossed,
        "random walk": known.random_walk,
        **{f"hierarchy {dims}": later(known.hierarchy, dims) for dims in (100, 1000, 5000)},
        **{f"pines {side}": later(known.pines, folder, side) for side in (30, 40)},
    }


def ours(folder: Path, name: str, seed: int) -> dict[str, float]:
    model, truth = problems(folder)[name]()
    model.gradient(np.zeros((1, dims := model._inner.prior.dims)))
    started = time.perf_counter()
    fit = sp.sample(model, seed=seed)
    seconds, table = time.perf_counter() - started, fit.moments()
    return {
        "parameters": dims,
        "error": fit.log_ml.value - truth,
        "nse": fit.log_ml.nse,
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "warnings": len(fit.warnings),
        "draws": float(((table["sd"] / table["nse"]) ** 2).median()),
    }


def nuts(folder: Path, name: str, seed: int) -> dict[str, float]:
    """A chain on each core, in the non-centred form for a hierarchy. It is compiled before it is timed."""
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    import jax
    import jax.numpy as jnp
    import numpyro
    from jax.scipy.stats import norm

    numpyro.enable_x64()

    def log_half_normal(log: Any) -> Any:
        return norm.logpdf(jnp.exp(log)) + log + np.log(2)

    if name == "pines 30":
        counts, mean, covariance = known.pines_data(folder, 30)
        precision, dims = np.linalg.inv(covariance), 900
        constant = stats.multivariate_normal(mean, covariance).logpdf(mean)

        def log_density(t: Any) -> Any:
            return (
                constant
                - 0.5 * t @ (precision @ t)
                + (counts * (t + mean) - jnp.exp(t + mean) / dims).sum()
            )

        truth = known.PINES[30]
    else:
        y, x = known.logit_data() if name == "intercepts" else known.radon_data(folder, name)
        group, is_logit = x[:, 0].astype(int), name == "intercepts"
        first, truth = 5 - 2 * is_logit, problems(folder)[name]()[1]
        dims = first + group.max() + 1

        def log_density(t: Any) -> Any:
            b, z = t[: x.shape[1]], t[first:]
            index = b[0] + x[:, 1:] @ b[1:] + jnp.exp(t[x.shape[1]]) * z[group]
            prior = norm.logpdf(b, 0, 2 if is_logit else 10).sum() + norm.logpdf(z).sum()
            data = (
                jax.nn.log_sigmoid((2 * y - 1) * index)
                if is_logit
                else norm.logpdf(y, index, jnp.exp(t[4]))
            )
            return prior + log_half_normal(t[x.shape[1] : first]).sum() + data.sum()

    many = jax.jit(jax.vmap(log_density))
    kernel = numpyro.infer.NUTS(potential_fn=lambda t: -log_density(t))

    @jax.pmap
    def chain(key: Any) -> Any:
        run = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        run.run(key, init_params=0.1 * jax.random.normal(key, (dims,)))
        return run.get_samples()

    keys = jax.random.split(jax.random.PRNGKey(seed), 2)
    compiled = chain.lower(keys).compile()
    many(np.zeros((4000, dims)))
    started = time.perf_counter()
    draws = np.asarray(compiled(keys))
    sampled = time.perf_counter() - started
    error = (
        bridge(draws.swapaxes(0, 1).reshape(-1, dims), lambda t: np.asarray(many(t)), seed) - truth
    )
    seconds = time.perf_counter() - started
    return {
        "error": error,
        "seconds": seconds,
        "sampling": sampled,
        "draws": float(np.median(numpyro.diagnostics.effective_sample_size(draws))),
    }


def apart(function: Callable[..., Any], folder: Path, name: str, seed: int) -> dict[str, float]:
    """In a process of its own, so that its peak memory is its own."""
    run = functools.partial(harness.in_own_process, function, folder, name, seed)
    return dict(harness.remembered(f"large/{function.__name__}/{name}/{seed}", run))


def times(folder: Path) -> None:
    columns = ["parameters", "error", "nse", "seconds", "megabytes", "warnings"]
    runs = {name: apart(ours, folder, name, 1) for name in problems(folder)}
    harness.print_table(
        ["", *columns], [[name, *(f"{run[c]:.4g}" for c in columns)] for name, run in runs.items()]
    )


def peers(folder: Path) -> None:
    rows = []
    for name, seeds in {"radon_mn": 4, "intercepts": 4, "pines 30": 2}.items():
        for function in (ours, nuts):
            runs = [apart(function, folder, name, seed) for seed in range(1, seeds + 1)]
            seconds, square = np.mean([[run["seconds"], run["error"] ** 2] for run in runs], axis=0)
            rate = np.mean([run["draws"] / run.get("sampling", run["seconds"]) for run in runs])
            rows.append(
                [
                    name,
                    function.__name__,
                    seeds,
                    *(f"{v:.3g}" for v in (seconds, square**0.5, 1 / (square * seconds), rate)),
                ]
            )
    harness.print_table(
        ["", "", "seeds", "seconds", "RMSE", "efficiency", "effective draws a second"], rows
    )


def _score(seed: int) -> list[float]:
    model, truth = known.hierarchy(100, seed, [0.1, 0.3, 0.7, 2.0][seed % 4])
    fit = sp.sample(model, seed=seed, threads=1)
    return [(fit.log_ml.value - truth) / fit.log_ml.nse, len(fit.warnings)]


def _remembered_score(seed: int) -> list[float]:
    return list(harness.remembered(f"large/coverage/{seed}", lambda: _score(seed)))


def coverage(folder: Path) -> None:
    """Each seed has new data, whose groups differ by between a tenth of the noise and twice it."""
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        scores, warned = np.transpose(list(pool.map(_remembered_score, range(2000, 2200))))
    covered = np.mean(abs(scores) < stats.t.ppf(0.975, 31))
    print(
        f"covered {covered:.1%}, mean score {scores.mean():.2f}, worst {abs(scores).max():.1f}, "
        f"{np.count_nonzero(warned)} warned"
    )


def _dcc(series: int) -> sp.Model:
    def step(p, state, y):
        h, q = state
        scale, z = np.sqrt(h / np.diagonal(q, 0, 1, 2)), y / np.sqrt(h)
        a, b = p["a"][:, None, None], p["b"][:, None, None]
        law = sp.MultivariateNormal(0 * h, q * scale[:, :, None] * scale[:, None, :])
        return law, (
            p["omega"] + 0.1 * y**2 + 0.8 * h,
            (1 - a - b) * p["R"] + a * z[:, :, None] * z[:, None, :] + b * q,
        )

    prior = {"omega": sp.Dist(stats.uniform, 0.05, 0.1, shape=series), "a": stats.uniform(0, 0.1)}
    prior |= {"b": stats.uniform(0.6, 0.3), "R": sp.LKJ(series, 4)}
    return sp.StepModel(
        prior,
        np.random.default_rng(0).normal(size=(50, series)),
        step,
        lambda p: (10 * p["omega"], p["R"]),
    )


def gradients(folder: Path) -> None:
    def garch(p, variance, y):
        return stats.norm(0, np.sqrt(variance)), p["omega"] + p["alpha"] * y**2 + p[
            "beta"
        ] * variance

    rng, y = np.random.default_rng(0), sp.datasets.sp500()
    x, prior = (
        rng.normal(size=(5000, 10)),
        {"omega": stats.expon(0, 1e-6), "alpha": stats.beta(1, 9), "beta": stats.beta(8, 2)},
    )
    makers: dict[str, Callable[[], sp.Model]] = {
        "traced GARCH": lambda: sp.StepModel(prior, y, garch, 1e-4),
        "traced radon_all": lambda: known.radon(folder, "radon_all")[0],
        "traced Kalman filter, 40 states": lambda: known.kalman(40, 20),
        "traced DCC, 20 series": lambda: _dcc(20),
        "logit, 10 columns": lambda: sp.Logit(x, x[:, 0] > x[:, 1] + rng.normal(size=5000)),
        "linear, 10 columns": lambda: sp.LinearRegression(x, rng.normal(size=5000)),
        "multinomial logit": lambda: sp.Logit(x, rng.choice(list("abc"), 5000)),
        "garch.cu": lambda: sp.GARCH(y),
    }
    rows, os.environ["SEQPOST_CACHE"] = [], (cache := tempfile.TemporaryDirectory()).name
    for name, make in makers.items():
        started = time.perf_counter()
        theta = (model := make())._inner.prior.draw(512 if "40" in name else 4096, rng).T
        built = time.perf_counter()
        model.gradient(theta[:1])
        compiled, where = time.perf_counter(), {"device": "cpu", "threads": 1}
        entrants: dict[str, Any] = {
            "likelihood": functools.partial(
                model.log_likelihood, theta, precision="double", **where
            ),
            "gradient": functools.partial(model.gradient, theta, **where),
        }
        spent = harness.race(entrants, 3)
        rows.append(
            [
                name,
                *(
                    f"{v:.1f}"
                    for v in (
                        built - started,
                        compiled - built,
                        spent["gradient"] / spent["likelihood"],
                    )
                ),
            ]
        )
    cache.cleanup()
    harness.print_table(
        ["", "seconds to build", "to compile its gradient", "likelihoods in a gradient"], rows
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, times, peers, coverage, gradients)
