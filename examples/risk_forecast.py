"""Forecasts the S&P 500's ten-day value at risk, averaged over two models, and tests its past record."""

import seqpost as sp

y = sp.datasets.sp500()["2007":"2008"]  # or sp.read_returns("prices.csv")

# In the second model, volatility rises more after a fall than after a rise.
models = {"garch": sp.GARCH(y, "t"), "gjr": sp.GARCH(y, "skew_t", asymmetric=True)}
table = sp.compare(models, seed=1, burn_in=250)
print(table[["log_ml", "log_ml_nse", "probability"]])
print(table.diebold_mariano())
print(table.forecast(10, cumulative=True).loc[10, ["value_at_risk", "expected_shortfall"]])

# A small p-value would show that the best model misjudged its risks in the past.
best = table.fits[table.index[0]]
print(best.backtest(level=0.01).tests)
best.report("risk.html")
