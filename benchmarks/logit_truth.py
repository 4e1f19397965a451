"""A binary logit's log ML by importance sampling, with no code of seqpost's."""

import numpy as np
from scipy import special, stats

_DOF = 30
_BATCH = 100_000


def logit_log_ml(signed: np.ndarray, sd: np.ndarray, batches: int = 40) -> list[float]:
    """The value and its error. `signed` is the regressors times the outcome's sign."""
    rng, dims = np.random.default_rng(0), len(sd)

    def draw(mean: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor = np.linalg.cholesky(scale)
        white = rng.standard_normal((_BATCH, dims))
        white *= np.sqrt(_DOF / rng.chisquare(_DOF, (_BATCH, 1)))
        beta = mean + white @ factor.T
        log_q = stats.multivariate_t(np.zeros(dims), df=_DOF).logpdf(white)
        log_p = special.log_expit(beta @ signed.T).sum(1) + stats.norm.logpdf(beta, 0, sd).sum(1)
        return beta, log_p - log_q + np.log(factor.diagonal()).sum()

    mean = np.zeros(dims)
    for _ in range(30):  # Newton's method, to the mode.
        miss = special.expit(-signed @ mean)
        scale = np.linalg.inv(signed.T * miss * (1 - miss) @ signed + np.diag(sd**-2))
        mean = mean + scale @ (miss @ signed - mean / sd**2)
    # The posterior is skewed, so the proposal moves on to its moments, by flattened weights at first.
    for power in (0.2, 0.3, 0.5, 0.7, 1):
        beta, logs = draw(mean, scale)
        weights = special.softmax(power * logs)
        mean, scale = weights @ beta, np.cov(beta.T, aweights=weights) * (_DOF - 2) / _DOF

    logs = np.concatenate([draw(mean, scale)[1] for _ in range(batches)])
    weights = special.softmax(logs)
    return [special.logsumexp(logs) - np.log(len(logs)), np.sqrt(weights @ weights - 1 / len(logs))]
