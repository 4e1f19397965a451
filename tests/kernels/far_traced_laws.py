"""The laws that the tracer knows, each beside its truth in mpmath."""

import numpy as np
import precisely as exactly
import seqpost as sp
from far_ends import DATA, SIZE, Case
from precisely import exact
from scipy import stats

TRACED = list(exactly.traced_laws(1, 1, 1, 1, 1))
FEW_DIGITS = ("tail of t", "tail of gamma", "multivariate normal")


def traced(name):
    """One source holds all the laws, and a row says which is meant."""
    rows = np.column_stack([DATA["time"], DATA["k"], np.full(SIZE, TRACED.index(name))])

    def step(p, state, y):
        t, k, a, b = y[0], y[1], p["a"], p["b"]
        near_singular = np.stack([a, p["chance"], p["chance"], 1 / a], -1).reshape(-1, 2, 2)
        log_densities = [
            stats.t(a, 0, b).logpdf(t),
            stats.gamma(a, 0, b).logpdf(t),
            stats.invgamma(a, 0, b).logpdf(t),
            stats.weibull_min(a, 0, b).logpdf(t),
            stats.lognorm(a, 0, b).logpdf(t),
            stats.beta(a, b).logpdf(t / (1 + t)),
            stats.poisson(a * b).logpmf(k),
            stats.nbinom(a, p["chance"]).logpmf(k),
            stats.binom(3, p["chance"]).logpmf(k),
            stats.norm(a, b).logpdf(t),
            stats.cauchy(a, b).logpdf(t),
            stats.laplace(a, b).logpdf(t),
            stats.logistic(a, b).logpdf(t),
            stats.gumbel_r(a, b).logpdf(t),
            stats.t(a).logsf(3 * t),
            stats.gamma(a / (1 + a)).logsf(t),
            sp.MultivariateNormal(0, near_singular).logpdf(y[:2]),
            sp.MultivariateT(0, np.eye(2) * b[:, None, None], a).logpdf(y[:2]),
        ]
        return np.stack(log_densities)[y[2].astype(int)], state

    def make():
        prior = dict.fromkeys("ab", stats.lognorm(0.5)) | {"chance": stats.uniform()}
        model = sp.StepModel(prior, rows, step)
        assert model.compiled
        return model

    def truth(p):
        return [exactly.traced_laws(t, k, **p)[name]() for t, k, _ in exact(rows)]

    return Case(make, truth, tolerance=1e-2 if name in FEW_DIGITS else 1e-7, compiles=True)


CASES = {f"traced {name}": traced(name) for name in TRACED}
