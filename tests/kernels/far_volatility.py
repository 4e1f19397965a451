"""The volatility models' likelihoods, each beside its truth in mpmath."""

import mpmath as mp
import precisely as exactly
import seqpost as sp
from far_ends import DATA, SEVERAL, Case, Y
from precisely import exact


def garch(errors, truth=exactly.garch, compiles=False, **options):
    start = [mp.mpf(options["initial_variance"])] if "initial_variance" in options else []
    return Case(
        lambda: sp.GARCH(DATA["y"], errors, **options),
        lambda p: truth(Y, p, *start),
        tolerance=1e-3 if start else 1e-7,
        compiles=compiles,
    )


def likeliest_volatilities(p):
    """No integral over the volatility can be higher, for normal errors."""
    return [exactly.normal(e, e**2) for e in Y - p.get("mean", 0)]


CASES = {
    "garch normal": garch("normal"),
    "garch gjr t": garch("t", asymmetric=True),
    "volatility skewed": garch("skew_t", asymmetric=True),
    "volatility from a given start": garch("skew_t", asymmetric=True, initial_variance=0.7),
    "volatility aparch": garch(
        "ged", exactly.aparch, True, variance="aparch", initial_variance=0.7
    ),
    "volatility nelson": garch(
        "normal", exactly.nelson, True, variance="egarch", initial_variance=0.7
    ),
    "egarch": Case(lambda: sp.EGARCH(DATA["y"] / 100, 1, 2), lambda p: exactly.egarch(Y / 100, p)),
    "stochastic": Case(
        lambda: sp.StochasticVolatility(DATA["y"]), likeliest_volatilities, may_be_low=True
    ),
    "stochastic t": Case(
        lambda: sp.StochasticVolatility(DATA["y"], "t", leverage=True),
        likeliest_volatilities,
        may_be_low=True,
        compiles=True,
    ),
    "dcc": Case(
        lambda: sp.DCC(SEVERAL, initial_variance=1.0),
        lambda p: exactly.dcc(exact(SEVERAL), p, "abc", 1),
        digits=1,
        tolerance=1e-3,
        compiles=True,
    ),
}
