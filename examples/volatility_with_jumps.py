"""Stochastic volatility with a slow factor, a fast one and jumps, on five weeks of the S&P 500."""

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
    variance = np.exp(p["level"] + x["slow"] + x["fast"]) + x["jump"] * p["size"] ** 2
    return stats.norm(0, np.sqrt(variance))


# Each draw runs a particle filter of its own, so the sample and the fit are kept small.
y = 100 * sp.datasets.sp500()["2007-02-12":"2007-03-16"]
model = sp.LatentModel(prior, y, start, move, observe)
fit = sp.sample(model, groups=8, particles=64, nse=0.1, seed=1)
print(fit)
# The days that most probably had a jump.
jumps = fit.states()["jump_smoothed"].nlargest(3)
print(jumps)
