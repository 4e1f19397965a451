"""Times the egarch_23 and logit likelihoods beside JAX, Numba and NumPy, on one core.

For a fair AVX2 row, hold JAX to it too: XLA_FLAGS=--xla_cpu_max_isa=AVX2, with --egarch-only.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import harness

harness.pin_to_one_core()

import egarch_peers as peers  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import seqpost as sp  # noqa: E402
from seqpost import _core  # noqa: E402

ROUNDS = 7


def ours(model: sp.Model, theta: np.ndarray, level: str, precision: str) -> np.ndarray:
    os.environ["SEQPOST_SIMD"] = level
    return model.log_likelihood(theta, device="cpu", threads=1, precision=precision)


def jitted(function: Callable[[Any], Any], theta: np.ndarray) -> Callable[[], np.ndarray]:
    compiled, on_device = jax.jit(function), jax.device_put(theta)
    return lambda: np.asarray(compiled(on_device))


def report(entrants: dict[str, Any], exact: np.ndarray, observations: int, peer: str) -> None:
    answers = {name: run() for name, run in entrants.items()}
    seconds = harness.race(entrants, ROUNDS)
    rates = {
        name: len(answers[name]) * observations / spent / 1e6 for name, spent in seconds.items()
    }
    best = max(rate for name, rate in rates.items() if name.startswith(peer))
    rows = [
        [
            name,
            f"{rates[name]:,.1f}",
            f"{rates[name] / best:.2f}",
            f"{abs(v - exact[: len(v)]).max():.1g}",
        ]
        for name, v in answers.items()
    ]
    harness.print_table(["", "million/s", f"ratio to the best {peer}", "largest error"], rows)


def egarch() -> None:
    y = sp.datasets.sp500().to_numpy()
    model = sp.EGARCH(y, 2, 3)
    theta = peers.PRIOR_MEAN + 0.05 * peers.PRIOR_SD * np.random.default_rng(0).normal(
        size=(16384, 17)
    )
    entrants: dict[str, Any] = {
        f"seqpost {level}, {precision}": functools.partial(ours, model, theta, level, precision)
        for level in _core.vector_levels()
        for precision in ("mixed", "double")
    }
    for count, unroll in [(256, 1), (1024, 1), (4096, 1), (1024, 2)]:
        rows = theta[:count].T.astype(np.float32)
        entrants[f"JAX, {count} particles, unroll {unroll}"] = jitted(
            peers.jax_function(y, unroll), rows
        )
    entrants["Numba"] = functools.partial(peers.numba_function(), theta[:512], y)
    entrants["NumPy"] = functools.partial(peers.with_numpy, theta[:4096], y)
    report(entrants, model.log_likelihood(theta, precision="double"), len(y), "JAX")


def logit(precision: str, dtype: type) -> None:
    rng = np.random.default_rng(0)
    X, theta = rng.normal(size=(1000, 50)), 0.2 * rng.normal(size=(16384, 50))
    y = rng.integers(0, 2, 1000)
    model = sp.Logit(X, y)
    signed, beta = (X * (2 * y - 1)[:, None]).T.astype(dtype), theta.astype(dtype)

    def log_likelihood(xp: Any, block: Any) -> Any:
        index = block @ signed
        return (xp.minimum(index, 0) - xp.log1p(xp.exp(-xp.abs(index)))).sum(axis=1)

    # Blocks of 64 particles stay in the cache.
    blocks = beta.reshape(-1, 64, 50)
    in_jax = functools.partial(log_likelihood, jax.numpy)
    entrants = {
        f"seqpost, {precision}": functools.partial(
            ours, model, theta, _core.vector_levels()[0], precision
        ),
        "peer: NumPy with BLAS": lambda: np.concatenate([log_likelihood(np, b) for b in blocks]),
        "peer: JAX": jitted(in_jax, beta),
        "peer: JAX in blocks": jitted(lambda b: jax.lax.map(in_jax, b).ravel(), blocks),
    }
    report(entrants, model.log_likelihood(theta, precision="double"), len(y), "peer")


if __name__ == "__main__":
    print(harness.hardware(), "| JAX", jax.__version__, "| NumPy", np.__version__)
    egarch()
    if "--egarch-only" in sys.argv:
        sys.exit()
    logit("mixed", np.float32)
    jax.config.update("jax_enable_x64", True)
    logit("double", np.float64)
