"""Estimates a model's log ML by importance sampling in NumPy.

A GARCH must have the prior of `lost_modes.daily_garch`, and an EGARCH its default one.
Only the likelihood is shared with what is being checked, and for other models the prior's density.
The answer is unbiased for any proposal, so the proposal may start from any particles, and takes in
all that it is given.
"""

from typing import Any

import numpy as np
import seqpost as sp
from scipy import special, stats
from scipy.cluster.vq import kmeans2
from seqpost._model.model import inner_model

_BATCH, _DOF = 50_000, 5


def log_prior(model: sp.Model, x: np.ndarray) -> np.ndarray:
    """On the sampler's scale."""
    if model.name.startswith("egarch"):
        k, i = map(int, model.name[-2:])
        counts = [1, 1, k, k, k, i, i, i]
        mean = np.repeat([0, np.log(0.01), np.arctanh(0.95), np.log(0.1), 0, 0, 0, 0], counts)
        sd = np.repeat([1, 1, 1, 1, 0.2, 1, 1, 1], counts)
        is_tied = i > 1 and (inner_model(model).rows == 0).mean() >= 0.02
        low, high = (-1.25, 1.25) if is_tied else (-3, np.inf)
        widths = np.diff(x[:, -i:], prepend=low, append=high)
        inside = (np.diff(x[:, 2 : 2 + k]) >= 0).all(1) & (widths >= 0).all(1)
        kept = stats.norm.cdf(high) - stats.norm.cdf(low)
        constant = special.gammaln([k + 1, i + 1]).sum() - i * np.log(kept)
        return np.where(inside, stats.norm.logpdf(x, mean, sd).sum(1) + constant, -np.inf)

    if model.name not in ("garch_normal", "gjr_t"):
        return inner_model(model).prior.log_density(np.ascontiguousarray(x.T), False)

    def beta(z: Any, a: float, b: float) -> Any:
        return a * special.log_expit(z) + b * special.log_expit(-z) - special.betaln(a, b)

    laws = {
        "mu": lambda z: stats.norm.logpdf(z, 0, 0.001),
        "omega": lambda z: stats.norm.logpdf(z, np.log(2e-6), 2),
        "alpha": lambda z: beta(z, 1, 6),
        "gamma": lambda z: beta(z, 1, 6),
        "beta": lambda z: beta(z, 6, 1.5),
        "nu": lambda z: stats.loggamma.logpdf(z, 2, np.log(5)),
    }
    return sum(laws[name](z) for name, z in zip(model.parameter_names, x.T, strict=True))


def _components(x: np.ndarray, count: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
    labels = kmeans2((x - x.mean(0)) / x.std(0), count, minit="points", seed=0)[1]
    parts = [x[labels == c] for c in range(count)] + [x]
    parts = [p for p in parts if len(np.unique(p[:, 0])) > 5 * x.shape[1]]
    return [
        (min(len(p) / len(x), 0.1) + 0.02, p.mean(0), np.linalg.cholesky(np.cov(p.T)))
        for p in parts
    ]


def _draw(model: sp.Model, components: list[Any], rng: Any) -> tuple[np.ndarray, np.ndarray]:
    shares, dims = np.array([c[0] for c in components]), len(components[0][1])
    counts, standard = (
        rng.multinomial(_BATCH, shares / shares.sum()),
        stats.multivariate_t(np.zeros(dims), df=_DOF),
    )
    x = np.vstack(
        [
            m + standard.rvs(n, rng).reshape(n, dims) @ f.T
            for (_, m, f), n in zip(components, counts, strict=True)
        ]
    )
    log_constant = standard.logpdf(np.zeros(dims))
    each = [
        np.log(share / shares.sum() / f.diagonal().prod())
        - (_DOF + dims) / 2 * np.log1p((((x - m) @ np.linalg.inv(f).T) ** 2).sum(1) / _DOF)
        for share, m, f in components
    ]
    with np.errstate(all="ignore"):
        logs = log_prior(model, x) + model.log_likelihood(x, device="cpu")
    return x, logs - log_constant - special.logsumexp(each, axis=0)


def reference_log_ml(model: sp.Model, *others: np.ndarray, batches: int = 6) -> tuple[float, float]:
    """The value and its error. It starts from a plain power-tempered run, and any `others`' theta."""
    rng, plain = (
        np.random.default_rng(0),
        sp.Settings(tempering="power", evidence=False, max_steps=30),
    )
    clouds = [sp.sample(model, plain, groups=4, particles=1024, seed=10**6).theta, *others]
    first = [
        c for cloud in clouds for c in _components(cloud.reshape(-1, cloud.shape[-1])[:8192], 5)
    ]
    x, logs = _draw(model, first, rng)
    chosen = rng.choice(len(x), 8192, p=special.softmax(0.8 * logs))
    both = [(share / 2, m, f) for share, m, f in first] + _components(x[chosen], 8)
    logs = np.concatenate([_draw(model, both, rng)[1] for _ in range(batches)])
    weights = special.softmax(logs)
    return float(special.logsumexp(logs) - np.log(len(logs))), float(
        np.sqrt(weights @ weights - 1 / len(logs))
    )
