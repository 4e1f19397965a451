"""A model of one's own, in NumPy: volatility that follows an average of past absolute returns."""

import numpy as np
import seqpost as sp
from scipy import stats

prior = {
    "floor": stats.lognorm(1, scale=1e-4),
    "news": stats.beta(1, 6),
    "memory": stats.beta(6, 1.5),
    "nu": stats.gamma(2, loc=2, scale=5),
}


def step(p, scale, y):
    """This return's law, and the next one's scale."""
    following = p["floor"] + p["news"] * np.abs(y) + p["memory"] * scale
    return stats.t(p["nu"], 0, scale), following


y = sp.datasets.sp500()[:1000]
model = sp.StepModel(prior, y, step, start=0.008, name="absolute")
table = sp.compare({"absolute": model, "garch": sp.GARCH(y, "t")}, seed=1)
print(table[["log_ml", "log_ml_nse", "probability"]])
print(table.fits["absolute"].forecast(5))
