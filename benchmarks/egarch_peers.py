"""The egarch_23 likelihood as a careful user of NumPy, Numba or JAX would write it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

K, I = 2, 3  # noqa: E741
MEAN_ABS = math.sqrt(2 / math.pi)
PRIOR_MEAN = np.repeat(
    [0, math.log(0.01), math.atanh(0.95), math.log(0.1), 0, 0], [1, 1, K, K, K, 9]
)
PRIOR_SD = np.repeat([1, 0.2, 1], [2 + 2 * K, K, 9])


def unpack(xp: Any, theta: Any) -> tuple[Any, ...]:
    """`theta` is (17, ...), so that particles lie along the contiguous axis."""
    p = xp.tanh(theta[8:11]) + 1
    p = p / p.sum(0)
    mean, sd = theta[11:14] - (p * theta[11:14]).sum(0), xp.exp(theta[14:17])
    c = (p * (mean**2 + sd**2)).sum(0) ** -0.5
    normaliser = p / (c * sd) / math.sqrt(2 * math.pi)
    factors = xp.tanh(theta[2:4]), xp.exp(theta[4:6]), theta[6:8]
    return theta[0] / 1000, theta[1], *factors, normaliser, c * mean, -0.5 / (c * sd) ** 2


def observe(xp: Any, parameters: tuple[Any, ...], v: list[Any], y: Any) -> tuple[list[Any], Any]:
    mu, log_sigma, alpha, beta, gamma, normaliser, mean, curve = parameters
    log_h = log_sigma + 0.5 * (v[0] + v[1])
    e = (y - mu) * xp.exp(-log_h)
    density = sum(normaliser[i] * xp.exp(curve[i] * (e - mean[i]) ** 2) for i in range(I))
    size = xp.abs(e) - MEAN_ABS
    return [alpha[k] * v[k] + beta[k] * size + gamma[k] * e for k in range(K)], xp.log(
        density
    ) - log_h


def with_numpy(theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    parameters = unpack(np, np.ascontiguousarray(theta.T, np.float32))
    v, total = [np.zeros(len(theta), np.float32)] * K, np.zeros(len(theta))
    for value in y.astype(np.float32):
        v, log_density = observe(np, parameters, v, value)
        total += log_density
    return total


def jax_function(y: np.ndarray, unroll: int = 1) -> Callable[[Any], Any]:
    """Of a (17, ...) float32 array."""
    import jax
    import jax.numpy as jnp

    data = jnp.asarray(y, jnp.float32)

    def log_likelihood(theta: Any) -> Any:
        parameters, zero = unpack(jnp, theta), jnp.zeros_like(theta[0])

        def step(carry: Any, value: Any) -> Any:
            v, log_density = observe(jnp, parameters, carry[0], value)
            return (v, carry[1] + log_density), None

        return jax.lax.scan(step, ([zero] * K, zero), data, unroll=unroll)[0][1]

    return log_likelihood


def numba_function() -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    import numba

    @numba.njit(fastmath=True, error_model="numpy")
    def loop(y, mu, log_sigma, alpha, beta, gamma, normaliser, mean, curve):  # type: ignore[no-untyped-def]
        half, mean_abs = np.float32(0.5), np.float32(MEAN_ABS)
        v, total = np.zeros((K, len(mu)), np.float32), np.zeros(len(mu))
        for value in y:
            for n in range(len(mu)):  # Particles innermost: they are independent.
                log_h = log_sigma[n] + half * (v[0, n] + v[1, n])
                e = (value - mu[n]) * np.exp(-log_h)
                density = np.float32(0)
                for i in range(I):
                    density += normaliser[i, n] * np.exp(curve[i, n] * (e - mean[i, n]) ** 2)
                total[n] += np.log(density) - log_h
                for k in range(K):
                    v[k, n] = (
                        alpha[k, n] * v[k, n] + beta[k, n] * (abs(e) - mean_abs) + gamma[k, n] * e
                    )
        return total

    return lambda theta, y: loop(
        y.astype(np.float32), *unpack(np, np.ascontiguousarray(theta.T, np.float32))
    )
