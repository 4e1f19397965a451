"""A year of weekly counts, whose log intensity is a hidden autoregression."""

import numpy as np
import seqpost as sp
from scipy import stats

rng, truth = np.random.default_rng(0), [2.0]
for _ in range(51):
    truth.append(2 + 0.9 * (truth[-1] - 2) + 0.2 * rng.normal())

model = sp.LatentModel(
    {"mean": stats.norm(2, 1), "rho": stats.beta(8, 2), "sigma": stats.halfnorm(0, 0.5)},
    rng.poisson(np.exp(truth)),
    start=lambda p: stats.norm(p["mean"], p["sigma"] / np.sqrt(1 - p["rho"] ** 2)),
    move=lambda p, x: stats.norm(p["mean"] + p["rho"] * (x - p["mean"]), p["sigma"]),
    observe=lambda p, x: stats.poisson(np.exp(x)),
)
# Each draw runs a particle filter of its own, so the fit is kept small.
fit = sp.sample(model, groups=8, particles=64, nse=0.05, seed=1)
print(fit)
print(fit.forecast(4))
states = fit.states()
fit.plot.states().savefig("intensity.png")
