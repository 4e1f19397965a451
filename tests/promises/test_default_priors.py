"""No default prior changes by accident, since that would silently change its model's log ML."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._model.model import inner_model

# The second release recorded these priors.
RELEASED = json.loads((Path(__file__).parent / "v2/answers.json").read_text())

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

MODELS = {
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
    "stochastic, daily": lambda: sp.StochasticVolatility(DAILY[:150], mean=False),
    "stochastic, percent": lambda: sp.StochasticVolatility(
        100 * DAILY.to_numpy()[150:], mean=False
    ),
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
# These defaults were changed on purpose, so that they move with the data's units and see only the
# first rows. Each model has the start of the names of the parameters that were affected.
CHANGED = {
    **dict.fromkeys(["egarch, percent", "egarch, volatile array"], ("theta1", "theta2")),
    **dict.fromkeys(["garch, dated", "garch, array", "garch, aparch"], ("mu", "omega", "beta")),
    **dict.fromkeys(["garch, percent", "garch, monthly"], ("mu", "omega")),
    **{name: ("mu", "sigma") for name in MODELS if name.startswith("markov")},
    **{name: ("mu",) for name in MODELS if name.startswith("stochastic")},
    **{name: ("sigma",) for name in MODELS if name.startswith("components")},
    "linear, lag": ("Intercept", "sigma"),
    "poisson, exposure": ("Intercept",),
}


def terms_of(prior):
    """Returns each term's family and numbers, by its parameters' names."""
    terms = [term.to_tree() for term in prior.terms]
    terms = [part for term in terms for part in term[2].get("parts", [term])]
    return {" ".join(names): [family, arguments] for names, family, arguments, *_ in terms}


def assert_alike(actual, expected):
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        actual, expected = list(actual.values()), list(expected.values())
    if isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_alike(*pair)
    elif isinstance(expected, str):
        assert actual == expected
    else:
        assert actual == pytest.approx(expected, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_default_prior_is_the_released_one(name):
    terms, released = terms_of(inner_model(MODELS[name]()).prior), RELEASED[name]["prior"]
    assert list(terms) == list(released)
    for parameters, term in terms.items():
        if not parameters.startswith(CHANGED.get(name, ())):
            assert_alike(term, released[parameters])
