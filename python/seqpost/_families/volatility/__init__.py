"""Models of returns whose variance changes: EGARCH, GARCH, stochastic volatility and DCC."""
