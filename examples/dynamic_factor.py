"""One factor behind four monthly series, of which one starts late and one is published late."""

import numpy as np
import pandas as pd
import seqpost as sp
from scipy import stats

rng, truth = np.random.default_rng(0), [0.0]
for _ in range(119):
    truth.append(0.8 * truth[-1] + rng.normal())
Y = pd.DataFrame(
    np.outer(truth, [1.0, 0.6, -0.5, 0.8]) + 0.7 * rng.normal(size=(120, 4)),
    pd.period_range("2010-01", periods=120, freq="M"),
    ["output", "sales", "unemployment", "orders"],
)
Y.iloc[:36, 3] = Y.iloc[-2:, 0] = np.nan

prior = {
    "rho": stats.uniform(-1, 2),
    "first": stats.halfnorm(),  # A positive loading settles the factor's sign.
    "loading": sp.Dist(stats.norm, 0, 1, labels=Y.columns[1:]),
    "sigma": sp.Dist(stats.halfnorm, 0, 1, labels=Y.columns),
}


def system(p):
    return {
        "transition": p["rho"],
        "state_cov": 1,
        "design": np.column_stack([p["first"], p["loading"]]),
        "obs_cov": p["sigma"][:, None] ** 2 * np.eye(4),
    }


model = sp.StateSpace(prior, Y, system, states=["factor"])
fit = sp.sample(model, groups=8, particles=256, nse=0.02, seed=1)
print(fit)
states = fit.states()
print(states.tail(3))
fit.plot.states().savefig("factor.png")
