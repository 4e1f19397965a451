"""Bridge sampling from MCMC draws, as R's bridgesampling does it (Meng and Wong, 1996)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special


def bridge(draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], seed: int) -> float:
    """Half of the (n, dims) draws fit a normal, and the other half meet as many of its own.

    Its covariance is full, diagonal or half way, whichever suits draws that it has not seen.
    """
    fitting, kept = np.array_split(draws, 2)
    mean, full = fitting.mean(axis=0), np.cov(fitting.T)

    def log_normal(x: np.ndarray, root: np.ndarray) -> np.ndarray:
        white = linalg.solve_triangular(root, (x - mean).T, lower=True)
        return np.asarray(
            -0.5 * ((white**2).sum(axis=0) + len(mean) * np.log(2 * np.pi))
            - np.log(np.diag(root)).sum()
        )

    roots = [
        np.linalg.cholesky(share * full + (1 - share) * np.diag(np.diag(full)))
        for share in (0, 0.5, 1)
    ]
    root = max(roots, key=lambda one: log_normal(kept, one).mean())
    new = mean + np.random.default_rng(seed).normal(size=kept.shape) @ root.T
    own, other = (
        np.nan_to_num(log_density(x), nan=-np.inf) - log_normal(x, root) for x in (kept, new)
    )
    log_ml = float(np.median(own))
    for _ in range(500):
        log_ml = special.logsumexp(other - np.logaddexp(other, log_ml)) - special.logsumexp(
            -np.logaddexp(own, log_ml)
        )
    return log_ml
