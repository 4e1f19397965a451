"""Stochastic volatility with a slow factor, a fast one and jumps, on four months of the S&P 500."""

import numpy as np
import seqpost as sp
from scipy import stats

prior = {
    "level": stats.norm(0, 1),
    "slow": stats.uniform(0.9, 0.1),
    "fast": stats.uniform(0, 0.9),
    "sigma": sp.Dist(stats.halfnorm, 0, 0.3, labels=["slow", "fast"]),
    "chance": stats.beta(1, 49),
    "size": stats.lognorm(0.5, scale=3),
}


def start(p):
    return {
        "slow": stats.norm(0, p["sigma"][:, 0] / np.sqrt(1 - p["slow"] ** 2)),
        "fast": stats.norm(0, p["sigma"][:, 1] / np.sqrt(1 - p["fast"] ** 2)),
        "jump": stats.bernoulli(p["chance"]),
    }


def move(p, x):
    return {
        "slow": stats.norm(p["slow"] * x["slow"], p["sigma"][:, 0]),
        "fast": stats.norm(p["fast"] * x["fast"], p["sigma"][:, 1]),
        "jump": stats.bernoulli(p["chance"]),
    }


def observe(p, x):
    return stats.norm(
        0, np.sqrt(np.exp(p["level"] + x["slow"] + x["fast"]) + x["jump"] * p["size"] ** 2)
    )


y = 100 * sp.datasets.sp500()["2007-01":"2007-04"]
fit = sp.sample(sp.LatentModel(prior, y, start, move, observe), nse=0.05, seed=1)
print(fit)
jumps = fit.states()["jump_smoothed"].nlargest(3)
print(jumps)
