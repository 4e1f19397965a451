"""NumPyro models: agreement with known values, JAX's share of the time, and NUTS as a peer.

--data is a folder with data/radon_mn.csv and posteriordb/. Compiling is left out of the times.
JAX's share is of the time on the clock. Efficiency counts the CPU seconds of all threads, since the
peer's one chain leaves a core idle.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np
import numpyro
import seqpost as sp
from bridge import bridge
from numpyro_models import PROBLEMS, predators
from seqpost._families.custom.jax.sharing import SharedProgram

SEEDS = range(1, 6)
# The draws of each run of NUTS, which first warms up for a quarter as many. The ODE's are costly.
DRAWS, DRAWS_OF_THE_ODE = 8000, 1000


def _clock_jax() -> list[float]:
    """From now on, adds the time from calling JAX to having its results to the number in this list.

    Lending it the particles, and taking the results back, count as seqpost's time.
    """
    seconds, call = [0.0], SharedProgram._call

    def clocked(*arguments: Any) -> Any:
        started = time.perf_counter()
        results = call(*arguments)
        seconds[0] += time.perf_counter() - started
        return results

    SharedProgram._call = clocked
    return seconds


def ours(folder: Path, name: str) -> list[dict[str, Any]]:
    problem, in_jax = PROBLEMS[name](folder), _clock_jax()
    model = sp.from_numpyro(problem.model)
    sp.sample(model, seed=0, nse=0.01)  # This compiles it.
    runs = []
    for seed in SEEDS:
        in_jax[0], started, started_on_clock = 0, time.process_time(), time.perf_counter()
        fit = sp.sample(model, seed=seed)
        seconds, on_clock = time.process_time() - started, time.perf_counter() - started_on_clock
        table = fit.moments()
        gaps = [
            abs(table.loc[key, "mean"] - mean) / np.hypot(table.loc[key, "nse"], error)
            for key, (mean, error) in problem.means.items()
        ]
        runs.append(
            {
                "error": fit.log_ml.value - problem.log_ml,
                "nse": fit.log_ml.nse,
                "worst mean": max(gaps, default=np.nan),
                "seconds": seconds,
                "on the clock": on_clock,
                "in JAX": in_jax[0],
                "is_reliable": bool(fit.reliable),
            }
        )
    return runs


def nuts(folder: Path, name: str) -> list[dict[str, Any]]:
    """One chain for each seed. It starts at the prior's median, from which it finds the main mode."""
    numpyro.enable_x64()
    problem = PROBLEMS[name](folder)
    model, count = problem.model, DRAWS
    if getattr(model, "func", None) is predators:
        # Under NUTS a solve that fails must not raise.
        model, count = functools.partial(model, throw=False), DRAWS_OF_THE_ODE
    median = numpyro.infer.init_to_median(num_samples=1001)
    found = numpyro.infer.util.initialize_model(jax.random.key(0), model, init_strategy=median)
    start, by_name = jax.flatten_util.ravel_pytree(found.param_info.z)

    def potential(theta: Any) -> Any:
        return found.potential_fn(by_name(theta))

    def chain(key: Any) -> Any:
        kernel = numpyro.infer.NUTS(potential_fn=potential)
        run = numpyro.infer.MCMC(
            kernel, num_warmup=count // 4, num_samples=count, progress_bar=False
        )
        run.run(key, init_params=start)
        return run.get_samples()

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    potentials = jax.jit(jax.vmap(potential)).lower(np.zeros((count // 2, len(start)))).compile()
    runs = []
    for seed in SEEDS:
        started = time.process_time()
        draws = np.asarray(compiled(jax.random.key(seed)))
        log_ml = bridge(draws, lambda theta: -np.asarray(potentials(theta)), seed)
        runs.append({"error": log_ml - problem.log_ml, "seconds": time.process_time() - started})
    return runs


def apart(function: Callable[..., Any], folder: Path, name: str) -> dict[str, np.ndarray]:
    """Returns each figure by seed. It takes a process of its own, since NUTS changes JAX's settings."""
    run = functools.partial(harness.in_own_process, function, folder, name)
    runs = harness.remembered(f"jax_models/{function.__name__}/{name}", run)
    return {figure: np.array([run[figure] for run in runs]) for figure in runs[0]}


def agreement(folder: Path) -> None:
    rows = []
    for name in PROBLEMS:
        runs = apart(ours, folder, name)
        rows.append(
            [
                name,
                f"{abs(runs['error']).max():.4f}",
                f"{runs['nse'].mean():.4f}",
                f"{runs['worst mean'].max():.1f}",
                np.count_nonzero(~runs["is_reliable"]),
                f"{runs['on the clock'].mean():.2g}",
                f"{runs['in JAX'].sum() / runs['on the clock'].sum():.0%}",
            ]
        )
    header = [
        "",
        "largest error",
        "NSE",
        "worst mean, in errors",
        "unreliable",
        "seconds",
        "in JAX",
    ]
    harness.print_table(header, rows)


def peers(folder: Path) -> None:
    """Efficiency is 1 / (the mean squared error of log ML x seconds)."""
    rows = []
    for name in PROBLEMS:
        row, costs = [name], []
        for function in (ours, nuts):
            runs = apart(function, folder, name)
            square, seconds = np.mean(runs["error"] ** 2), runs["seconds"].mean()
            row += [f"{square**0.5:.2g}", f"{seconds:.2g}"]
            costs.append(square * seconds)
        rows.append([*row, f"{costs[1] / costs[0]:.3g}"])
    harness.print_table(
        ["", "RMSE", "CPU seconds", "NUTS's RMSE", "CPU seconds", "times as efficient"], rows
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, agreement, peers)
