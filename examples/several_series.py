"""A portfolio's risk from a DCC, and a VAR's responses to a rise in the interest rate."""

import numpy as np
import seqpost as sp

returns = sp.datasets.stock_indices().loc["2018"]
fit = sp.sample(sp.DCC(returns), groups=8, particles=256, nse=0.05, seed=1)
risk = fit.forecast(1, weights={"sp500": 0.4, "nasdaq": 0.6})
print(risk)

quarters = sp.datasets.us_macro()
macro = (100 * np.log(quarters[["gdp", "cpi"]])).assign(rate=quarters["interest_rate"])
fit = sp.sample(sp.VAR(macro, lags=5), seed=1)
responses = fit.impulse_responses(20).loc["rate", "gdp"]
print(responses)
fit.plot.impulse_responses(20).savefig("responses.png")
