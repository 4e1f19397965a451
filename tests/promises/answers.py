"""Ordinary programs. Run under a release, it records their default priors and their log ML."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import seqpost as sp

DAILY = sp.datasets.sp500()[:300].round(6)
MONTHLY = sp.datasets.sp500().resample("MS").sum()[:150].round(6)
_T = np.arange(120)
# Rounded, and from no generator, so that every machine and release has the same bits.
_NOISE = (100 * DAILY.to_numpy()[:240].reshape(2, -1)).round(4)
FRAME = pd.DataFrame({"x": 10 + 2 * _NOISE[0], "g": np.array(["a", "b", "c"])[_T % 3]})
FRAME["y"] = 3 + 0.5 * FRAME.x + (FRAME.g == "b") + _NOISE[1]
FRAME["yes"], FRAME["k"] = FRAME.y > 8.2, np.exp(FRAME.y / 4 - 1).astype(int)
FRAME["year"], FRAME["n"] = 1900 + _T, 1 + _T % 4
QUARTERLY = pd.Series(
    (50 + _NOISE[0].cumsum() + np.tile([4, -1, -5, 2], 30) + _NOISE[1]).round(4),
    pd.period_range("1990Q1", periods=120, freq="Q"),
)
SHIFTING = pd.Series(_NOISE[1] + 3 * (_T // 30 % 2))

PROGRAMS = {
    "egarch, dated": lambda: sp.EGARCH(DAILY),
    "egarch, array": lambda: sp.EGARCH(DAILY.to_numpy(), 1, 2),
    "egarch, percent": lambda: sp.EGARCH(100 * DAILY),
    "egarch, volatile and dated": lambda: sp.EGARCH(3 * DAILY),
    "egarch, volatile array": lambda: sp.EGARCH(3 * DAILY.to_numpy()),
    "garch, dated": lambda: sp.GARCH(DAILY),
    "garch, array": lambda: sp.GARCH(DAILY.to_numpy(), "t", asymmetric=True),
    "garch, percent": lambda: sp.GARCH(100 * DAILY, "skew_t", asymmetric=True),
    "garch, monthly": lambda: sp.GARCH(MONTHLY),
    "garch, aparch": lambda: sp.GARCH(DAILY, variance="aparch"),
    "markov, returns": lambda: sp.MarkovSwitching(100 * MONTHLY),
    "markov, shifting mean": lambda: sp.MarkovSwitching(SHIFTING),
    "markov, mean alone": lambda: sp.MarkovSwitching(SHIFTING, switching="mean"),
    "stochastic, daily": lambda: sp.StochasticVolatility(DAILY[:150]),
    "stochastic, percent": lambda: sp.StochasticVolatility(100 * DAILY.to_numpy()[150:]),
    "components, level": lambda: sp.UnobservedComponents(QUARTERLY),
    "components, seasonal": lambda: sp.UnobservedComponents(QUARTERLY, seasonal=4),
    "components, gaps": lambda: sp.UnobservedComponents(QUARTERLY.mask(_T % 17 == 8)),
    "linear, formula": lambda: sp.LinearRegression.from_formula("y ~ x + g", FRAME),
    "linear, trend": lambda: sp.LinearRegression.from_formula("y ~ year + I(year**2)", FRAME),
    "linear, lag": lambda: sp.LinearRegression.from_formula("y ~ lag(y)", FRAME, errors="t"),
    "linear, arrays": lambda: sp.LinearRegression(FRAME[["x"]].to_numpy(), FRAME.y.to_numpy()),
    "logit, binary": lambda: sp.Logit.from_formula("yes ~ x + g", FRAME),
    "logit, three outcomes": lambda: sp.Logit.from_formula("g ~ y", FRAME),
    "poisson, formula": lambda: sp.PoissonRegression.from_formula("k ~ x", FRAME),
    "poisson, exposure": lambda: sp.PoissonRegression.from_formula("k ~ g", FRAME, exposure="n"),
    "negative binomial, x": lambda: sp.NegativeBinomialRegression.from_formula("k ~ x", FRAME),
    "negative binomial, g": lambda: sp.NegativeBinomialRegression.from_formula("k ~ g", FRAME),
}


def terms_of(prior):
    """Each term's family and numbers. Which block is kept in order only labels the regimes."""
    terms = [term.to_tree() for term in prior.terms]
    terms = [part for term in terms for part in term[2].get("parts", [term])]
    return {" ".join(names): [family, arguments] for names, family, arguments, *_ in terms}


if __name__ == "__main__":
    found = {}
    for name, make in PROGRAMS.items():
        fit = sp.sample(model := make(), seed=1)
        found[name] = {
            "prior": terms_of(model._definition.prior),
            "log_ml": [fit.log_ml.value, fit.log_ml.nse],
        }
        print(name, fit.log_ml, f"{fit.seconds:.1f} s", fit.warnings, flush=True)
    Path(sys.argv[1]).write_text(json.dumps(found, indent=1) + "\n")
