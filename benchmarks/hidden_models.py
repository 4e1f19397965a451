"""State spaces and latent models with answers that share no code with seqpost."""

from typing import Any

import numpy as np
import seqpost as sp
from scipy import special, stats

NOISY_AR_PRIOR = {
    "rho": stats.uniform(-1, 2),
    "vx": stats.invgamma(2, scale=2),
    "vy": stats.invgamma(2, scale=2),
}


def random_system(
    states: int, series: int, seed: int, kind: str = "dense"
) -> dict[str, np.ndarray]:
    """Its state_cov is singular. A "sparse" one has a banded transition, and "joint" correlated errors."""
    rng = np.random.default_rng(seed)
    transition, design = rng.normal(size=(states, states)), rng.normal(size=(series, states))
    if kind == "sparse":
        transition = np.diag(rng.normal(size=states)) + np.eye(states, k=-1)
        design *= np.arange(states) % 4 == np.arange(series)[:, None]
    root, errors = rng.normal(size=(states, max(states - 1, 1))), rng.normal(size=(series, series))
    return {
        "transition": transition / abs(np.linalg.eigvals(transition)).max(),
        "design": design,
        "state_cov": root @ root.T,
        "obs_cov": errors @ errors.T if kind == "joint" else np.diag(rng.uniform(0.5, 1, series)),
        "state_intercept": rng.normal(size=states),
        "obs_intercept": rng.normal(size=series),
    }


def scaled(base: dict[str, np.ndarray], y: np.ndarray, start: Any = "stationary") -> sp.StateSpace:
    def system(p):
        return base | {
            "transition": p["rho"][:, None, None] * base["transition"],
            "state_cov": p["scale"][:, None, None] * base["state_cov"],
        }

    return sp.StateSpace(
        {"rho": stats.uniform(0, 0.99), "scale": stats.lognorm(0.5)}, y, system, start
    )


def by_statsmodels(
    matrices: dict[str, np.ndarray], y: np.ndarray, start: Any = "stationary"
) -> Any:
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    states = len(matrices["transition"])
    peer = KalmanSmoother(y.shape[1], states)
    peer.bind(np.ascontiguousarray(y))
    for name, matrix in (matrices | {"selection": np.eye(states)}).items():
        peer[name] = matrix
    getattr(peer, f"initialize_{start}")() if isinstance(start, str) else peer.initialize_known(
        *start
    )
    return peer


def noisy_ar_data(size: int, seed: int) -> np.ndarray:
    rng, x = np.random.default_rng(seed), 0.0
    return np.array([(x := 0.8 * x + rng.normal()) + 0.7 * rng.normal() for _ in range(size)])


def noisy_ar_exactly(y: Any) -> sp.StateSpace:
    def system(p):
        return {"transition": p["rho"], "design": 1, "state_cov": p["vx"], "obs_cov": p["vy"]}

    return sp.StateSpace(NOISY_AR_PRIOR, y, system, lambda p: (0, p["vx"]))


def noisy_ar_simulated(y: Any, **options: Any) -> sp.LatentModel:
    return sp.LatentModel(
        NOISY_AR_PRIOR,
        y,
        lambda p: stats.norm(0, np.sqrt(p["vx"])),
        lambda p, x: stats.norm(p["rho"] * x, np.sqrt(p["vx"])),
        lambda p, x: stats.norm(x, np.sqrt(p["vy"])),
        **options,
    )


def noisy_ar_likelihood(y: np.ndarray, rho: Any, vx: Any, vy: Any) -> Any:
    mean, variance, total = 0.0, vx, 0.0
    for value in y:
        if not np.isnan(value):
            total = total - 0.5 * (
                np.log(2 * np.pi * (variance + vy)) + (value - mean) ** 2 / (variance + vy)
            )
            mean, variance = (
                mean + variance / (variance + vy) * (value - mean),
                variance * vy / (variance + vy),
            )
        mean, variance = rho * mean, rho**2 * variance + vx
    return total


def noisy_ar_log_ml(y: np.ndarray) -> float:
    """By quadrature."""
    (rho, weights), logs = special.roots_legendre(48), np.linspace(-4, 5, 61)
    prior = NOISY_AR_PRIOR["vx"].logpdf(np.exp(logs)) + logs + np.log(logs[1] - logs[0])
    total = noisy_ar_likelihood(y, rho[:, None, None], np.exp(logs)[:, None], np.exp(logs))
    return float(
        special.logsumexp(total + np.log(weights / 2)[:, None, None] + prior[:, None] + prior)
    )
