"""Calm and turbulent months in the S&P 500, with no starting values."""

import seqpost as sp

y = 100 * sp.datasets.sp500().resample("MS").sum()
model = sp.MarkovSwitching(y, regimes=2, switching=("variance", "mean"))
print(sp.optimize(model, seed=1))

fit = sp.sample(model, groups=16, particles=256, nse=0.02, seed=1)
print(fit)
turbulent = fit.states()["regime_2_smoothed"]  # Regimes are ordered by what is named first.
print(turbulent.groupby(turbulent.index.year).mean().round(2))
