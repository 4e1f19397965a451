"""Finds which regressors belong in a logit, by Bayes factors, on simulated loans."""

import numpy as np
import pandas as pd
import seqpost as sp

# Debt makes a default more likely, and age has no effect.
rng = np.random.default_rng(1)
loans = pd.DataFrame({"debt": rng.gamma(4, 0.1, 600), "age": rng.uniform(20, 70, 600)})
loans["status"] = np.where(4 * loans["debt"] - 3 + rng.logistic(size=600) > 0, "default", "current")

formulas = ["status ~ 1", "status ~ debt", "status ~ debt + age"]
models = {text: sp.Logit.from_formula(text, loans, prior=sp.GPrior(1.0)) for text in formulas}
table = sp.compare(models, seed=1)
print(table[["log_bayes_factor", "log_bayes_factor_nse", "probability"]])

# The best model says how much debt matters, and what to expect of two new borrowers.
best = table.fits[table.index[0]]
print(best.marginal_effects())
print(best.predict(pd.DataFrame({"debt": [0.2, 0.9], "age": [30, 30]})))
