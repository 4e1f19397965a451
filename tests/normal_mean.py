"""A .cu model in which everything has a closed form: y ~ N(mu, 1), mu ~ N(0, 2^2)."""

from pathlib import Path

import numpy as np
import seqpost as sp
from scipy import stats

SOURCE = Path(__file__).parent / "models" / "normal_mean.cu"
Y = np.random.default_rng(5).normal(1.5, 1, 80)


def register(source=SOURCE, **changes):
    options = {"prior": {"mu": stats.norm(0, 2)}, "constants": {"sd": 1}, "functions": ["total"]}
    return sp.register_model("normal_mean", source, **options | changes)


def model(y=Y):
    return register()(y)


def posterior(y):
    precision = len(y) + 1 / 4
    return stats.norm(np.sum(y) / precision, precision**-0.5)


def predictive(y):
    """The law of each observation given those before it, and of the next one last."""
    precision = np.arange(len(y) + 1) + 1 / 4
    return np.append(0, np.cumsum(y)) / precision, np.sqrt(1 + 1 / precision)


def log_pl(y):
    mean, sd = predictive(y)
    return stats.norm.logpdf(y, mean[:-1], sd[:-1])


def python_twin(y=Y):
    return sp.PythonModel(
        {"mu": stats.norm(0, 2)},
        len(y),
        lambda p, start, stop: stats.norm.logpdf(y[start:stop], p["mu"][:, None]),
        cdf=lambda p, start, stop: stats.norm.cdf(y[start:stop], p["mu"][:, None]),
    )
