"""Ten-day value at risk for the S&P 500, averaged over two models, and its past record."""

import seqpost as sp

y = sp.datasets.sp500()["2004":]  # or sp.read_returns("prices.csv")
models = {"garch": sp.GARCH(y, "t"), "gjr": sp.GARCH(y, "skew_t", asymmetric=True)}
table = sp.compare(models, seed=1, burn_in=250)
print(table[["log_ml", "log_ml_nse", "probability"]])
print(table.diebold_mariano())
print(table.forecast(10, cumulative=True).loc[10, ["value_at_risk", "expected_shortfall"]])

best = table.fits[table.index[0]]
print(best.backtest(level=0.01).tests)
best.report("risk.html")
