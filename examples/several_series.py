"""A portfolio's risk from a DCC, and a VAR's impulse responses. The VAR's data come with statsmodels."""

import numpy as np
import pandas as pd
import seqpost as sp
from statsmodels.datasets import macrodata

index, rng = sp.datasets.sp500()["2008":], np.random.default_rng(0)
returns = pd.DataFrame(
    {"index": index, "fund": 0.6 * index + 0.006 * rng.standard_t(6, len(index))}
)
risk = sp.sample(sp.DCC(returns), nse=0.02, seed=1).forecast(1, weights={"index": 0.4, "fund": 0.6})
print(risk)

raw = macrodata.load().data.set_index(pd.period_range("1959Q1", "2009Q3", freq="Q"))
macro = 100 * np.log(raw[["realgdp", "cpi"]]).assign(rate=raw["tbilrate"] / 100)
fit = sp.sample(sp.VAR(macro, lags=5), seed=1)
responses = fit.impulse_responses(20).loc["rate", "realgdp"]
print(responses)
fit.plot.impulse_responses(20).savefig("responses.png")
